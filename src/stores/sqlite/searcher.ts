// Every table of a SQLite connection. Any column can hold anything, whatever type it declares.
import { type Dialect, LOCK_POLL_MS } from '../sql/dialect.js'
import {
  BATCH_BYTES,
  BATCH_ROWS,
  failure,
  type Listing,
  type Searcher,
  type SqlRelation,
  sizeOf,
} from '../sql/inventory.js'
import { qualified, quoted, type Transaction } from '../sql/statements.js'
import type { OpenTransactions, Place } from '../store.js'
import { readColumns, readIndexes, readTables } from './catalogue.js'

type Cells = (Uint8Array | null)[]

/** While its rows are being iterated, the connection cannot write: wait for nothing meanwhile. */
type Prepare = (sql: string) => Promise<{ iterate(parameters: unknown[]): Iterable<unknown[]> }>

const ROLL_BACK = Symbol('roll back')

const ROWID_NAMES = ['rowid', '_rowid_', 'oid']

export function searcherOf(
  { query, transact, faultOf }: Pick<Dialect, 'query' | 'transact' | 'faultOf'>,
  prepare: Prepare,
): Searcher {
  async function primaryKeyOf(place: Place): Promise<string[]> {
    const { parts = [] } =
      (await readIndexes(query, place)).find(({ isPrimary }) => isPrimary) ?? {}
    return parts.map(
      ({ name, collation }) => `t.${quoted(name ?? '')} COLLATE ${quoted(collation)}`,
    )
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
    for (const { place, hasRowid } of await readTables(query)) {
      // A virtual table has none if its module is not loaded.
      const all = await readColumns(query, place).catch(() => [])
      const columns = all.filter(({ isArgument }) => !isArgument).map(({ name }) => name)
      const source = `${qualified(place)} AS t`
      relations.push({
        place,
        source,
        columns,
        version: JSON.stringify([hasRowid, columns]),
        obstacle: columns.length === 0 ? 'failed' : undefined,
        async *rows() {
          const key = hasRowid ? rowidOf(columns) : await primaryKeyOf(place)
          yield* rowsOf(source, key, columns)
        },
      })
    }
    return { relations }
  }

  /** SQLite passes over the lock on a file that it may not write to, so only a write shows that it was had. */
  function* writeNothing(schemas: readonly string[]): Transaction<never> {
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
      if (!['busy', 'locked'].includes(faultOf(outcome))) throw outcome
      yield { names: ['the one that is writing'], isPrepared: false }
    }
  }

  return { list, openTransactions, replication: async () => 'none' }
}
