// Every table of a SQLite connection. Any column can hold anything, whatever type it declares.
import { type Dialect, LOCK_POLL_MS, quoted, type Steps } from '../dialect.js'
import type { OpenTransactions, Place } from '../store.js'
import {
  BATCH_BYTES,
  BATCH_ROWS,
  failure,
  type Listing,
  type Searcher,
  type SqlRelation,
  sizeOf,
} from './searcher.js'

type Cells = (Uint8Array | null)[]

/** While its rows are being iterated, the connection cannot write: wait for nothing meanwhile. */
type Prepare = (sql: string) => Promise<{ iterate(parameters: unknown[]): Iterable<unknown[]> }>

// The statistics hold samples of values that may be long gone, and nothing decrypts them.
const TABLES = `SELECT base.file, list.schema, list.name, list.wr
  FROM pragma_table_list AS list JOIN pragma_database_list AS base ON base.name = list.schema
  WHERE list.type <> 'view' AND list.name NOT GLOB 'sqlite_*' ORDER BY 2, 3`

/** A virtual table's hidden columns are its arguments. */
const COLUMNS = 'SELECT name FROM pragma_table_xinfo(?, ?) WHERE hidden <> 1'

const PRIMARY_KEY = `SELECT part.name, part.coll
  FROM pragma_index_list(?, ?) AS list, pragma_index_xinfo(list.name, ?) AS part
  WHERE list.origin = 'pk' AND part.key ORDER BY part.seqno`

const ROLL_BACK = Symbol('roll back')

const ROWID_NAMES = ['rowid', '_rowid_', 'oid']

export function sqliteSearcher(
  query: Dialect['query'],
  prepare: Prepare,
  transact: Dialect['transact'],
): Searcher {
  const read = async (sql: string, ...parameters: string[]): Promise<string[][]> =>
    (await query({ sql, parameters })).map((row) => row.map(String))

  async function primaryKeyOf(schema: string, table: string): Promise<string[]> {
    const parts = await read(PRIMARY_KEY, table, schema, schema)
    return parts.map(([name = '', order = '']) => `t.${quoted(name)} COLLATE ${quoted(order)}`)
  }

  function rowidOf(columns: readonly string[]): string[] {
    const free = ROWID_NAMES.find((name) => !columns.some((one) => one.toLowerCase() === name))
    if (free === undefined) throw failure('its columns hide its rowid')
    return [`t.${free}`]
  }

  async function* rowsOf(
    source: string,
    key: string[],
    columns: string[],
  ): AsyncGenerator<Cells[]> {
    const cells = columns
      .map((name) => `t.${quoted(name)}`)
      .map((value) => `iif(typeof(${value}) IN ('text', 'blob'), CAST(${value} AS BLOB), NULL)`)
    const exactKey = key.map((part) => `typeof(${part}) || hex(${part})`).join(" || ' ' || ")
    const select = `SELECT ${[exactKey, ...key, ...cells].join(', ')} FROM ${source}`
    const fromLast = `WHERE (${key.join(', ')}) >= (${key.map(() => '?').join(', ')})`

    for (let last: unknown[] | undefined; ; ) {
      const sql = `${select} ${last ? fromLast : ''} ORDER BY ${key.join(', ')} LIMIT ${BATCH_ROWS + 1}`
      const batch: Cells[] = []
      let bytes = 0
      // A page begins with the last row again, which shows that its key came back unaltered.
      let repeated = last?.[0]
      for (const row of (await prepare(sql)).iterate(last?.slice(1) ?? [])) {
        if (repeated !== undefined) {
          if (row[0] !== repeated) throw failure('its key does not read back as it is stored')
          repeated = undefined
          continue
        }
        last = row.slice(0, 1 + key.length)
        batch.push(row.slice(1 + key.length) as Cells)
        bytes += sizeOf(batch.at(-1) as Cells)
        if (bytes >= BATCH_BYTES) break
      }
      if (batch.length === 0) return
      yield batch
    }
  }

  async function list(): Promise<Listing> {
    const relations: SqlRelation[] = []
    for (const [file, schema = '', table = '', withoutRowid] of await read(TABLES)) {
      // A virtual table has none if its module is not loaded.
      const columns = (await read(COLUMNS, table, schema).catch(() => [])).flat()
      const source = `${quoted(schema)}.${quoted(table)} AS t`
      relations.push({
        place: { database: file || ':memory:', schema, table },
        source,
        columns,
        version: JSON.stringify([withoutRowid, columns]),
        obstacle: columns.length === 0 ? 'failed' : undefined,
        async *rows() {
          const key = withoutRowid === '1' ? await primaryKeyOf(schema, table) : rowidOf(columns)
          yield* rowsOf(source, key, columns)
        },
      })
    }
    return { relations }
  }

  /** SQLite passes over the lock on a file that it may not write to, so only a write shows that it was had. */
  function* writeNothing(schemas: readonly string[]): Steps<never> {
    for (const schema of new Set(schemas)) {
      const pragma = `PRAGMA ${quoted(schema)}.user_version`
      const version = yield { sql: pragma, parameters: [] }
      yield { sql: `${pragma} = ${Number(version[0]?.[0])}`, parameters: [] }
    }
    throw ROLL_BACK
  }

  /** One transaction writes at a time. */
  async function* openTransactions(tables: readonly Place[]): AsyncGenerator<OpenTransactions> {
    const schemas = tables.map(({ schema }) => schema)
    for (;;) {
      const outcome = await transact(writeNothing(schemas), LOCK_POLL_MS).catch((error) => error)
      if (outcome === ROLL_BACK) return
      if (!/^(SQLITE_BUSY|IN_TRANSACTION)/.test(outcome?.code)) throw outcome
      yield { names: ['the one that is writing'], isPrepared: false }
    }
  }

  return { list, openTransactions, replication: async () => 'none' }
}
