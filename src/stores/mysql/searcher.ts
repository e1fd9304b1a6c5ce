// Every table of some databases of MariaDB or MySQL. Rows are streamed, since a table may have no key.

import { randomUUID } from 'node:crypto'
import type { EventEmitter } from 'node:events'
import type { Readable } from 'node:stream'
import { textFromHex } from '../sql/encoding.js'
import {
  BATCH_BYTES,
  BATCH_ROWS,
  failure,
  type Listing,
  type Searcher,
  type SqlRelation,
  sizeOf,
} from '../sql/inventory.js'
import { plainly, qualified } from '../sql/statements.js'
import { activityOf } from './activity.js'
import { ALL_ROWS, NO_SUCH_TABLE, readTables, type Server } from './catalogue.js'
import { backticked, selectText } from './values.js'

type Cells = (Uint8Array | null)[]

/** The connection beneath one of `mysql2/promise`. */
export interface MysqlStreams extends EventEmitter {
  query(statement: object): { stream(options: object): Readable }
}

const ACCESS_DENIED = [1044, 1142]

/** Too short for any envelope, or numbers. Every other type is searched, known or not. */
const TEXTLESS =
  /^((tiny|small|medium|big)?int|decimal|float|double|bit|date|datetime|timestamp|time|year|uuid|inet[46])$/

export function searcherOf(server: Server, connection: MysqlStreams): Searcher {
  const { query } = server
  const select = (sql: string): Promise<unknown[][]> => query(plainly(sql))

  async function* stream(sql: string, rowsAsArray = true): AsyncGenerator<Cells> {
    const typeCast = (field: { buffer(): Uint8Array | null }): unknown => field.buffer()
    const options = {
      sql,
      typeCast,
      rowsAsArray,
      nestTables: false,
      namedPlaceholders: false,
    }
    // The driver tells a stream nothing of a connection that is lost, or was lost already.
    await select('SELECT 1')
    const rows = connection.query(options).stream({ highWaterMark: 1 })
    const fail = (error: Error): unknown => rows.destroy(error)
    connection.on('error', fail)
    try {
      yield* rows
    } finally {
      connection.off('error', fail)
    }
  }

  /**
   * The catalogue leaves out what a user has no grant on. Only one who may read the whole database
   * is told that a table does not exist, so the server itself weighs the roles and wildcards.
   */
  function mayReadAllOf(schema: string): Promise<boolean> {
    return select(`SELECT 1 FROM ${backticked(schema)}.${backticked(randomUUID())}`).then(
      () => false,
      (error) => {
        if (error?.errno !== NO_SUCH_TABLE && !ACCESS_DENIED.includes(error?.errno)) throw error
        return error.errno === NO_SUCH_TABLE
      },
    )
  }

  async function* rowsOf(name: string, source: string, columns: string[]): AsyncGenerator<Cells[]> {
    for await (const [, definition] of stream(`SHOW CREATE TABLE ${name}`))
      if (String(definition).startsWith('CREATE TEMPORARY'))
        throw failure('hidden by a temporary table')

    // Unlike HEX and CAST, CONVERT gives a value that is over max_allowed_packet, and not NULL.
    const cells = columns.map((column) => `CONVERT(t.${backticked(column)} USING binary)`)
    let batch: Cells[] = []
    let bytes = 0
    for await (const row of stream(`SELECT ${cells.join(', ')} FROM ${source} ${ALL_ROWS}`)) {
      bytes += sizeOf(row)
      if (batch.push(row) < BATCH_ROWS && bytes < BATCH_BYTES) continue
      yield batch
      batch = []
      bytes = 0
    }
    yield batch
  }

  async function relationsOf(schema: string): Promise<SqlRelation[]> {
    return (await readTables(query, schema)).map(
      ({ table, kind, engine, created, columns: all }) => {
        const columns = all.filter(({ type }) => !TEXTLESS.test(type)).map(({ name }) => name)
        const name = qualified({ schema, table }, backticked)
        const source = `${name}${kind === 'SYSTEM VERSIONED' ? ' FOR SYSTEM_TIME ALL' : ''} AS t`
        const hasSnapshots = engine === 'InnoDB' || columns.length === 0
        const obstacle = hasSnapshots ? undefined : 'no snapshots'
        return {
          place: { database: schema, schema, table },
          source,
          columns,
          version: JSON.stringify([kind, engine, created, all.map(Object.values).sort()]),
          obstacle: all.length === 0 ? 'failed' : obstacle,
          rows: () => rowsOf(name, source, columns),
        }
      },
    )
  }

  async function list(schemas: readonly string[]): Promise<Listing> {
    const [own] = await select(`SELECT ${selectText("IFNULL(DATABASE(), '')")} LIMIT 1`)
    const partlyHidden: string[] = []
    const relations: SqlRelation[][] = []
    for (const schema of new Set([textFromHex(own?.[0]) ?? '', ...schemas].filter(Boolean))) {
      if (!(await mayReadAllOf(schema))) partlyHidden.push(schema)
      relations.push(await relationsOf(schema))
    }
    return { relations: relations.flat(), partlyHidden }
  }

  async function show(sql: string): Promise<object[]> {
    const rows: object[] = []
    for await (const row of stream(sql, false)) rows.push(row)
    return rows
  }

  return { list, ...activityOf(server, show) }
}
