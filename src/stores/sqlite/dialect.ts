// The statements and transactions of SQLite.

import { andFilter, compared, encodeKey, selectList } from '../sql/clauses.js'
import type { Lease } from '../sql/connection.js'
import {
  type Description,
  type Dialect,
  type Fault,
  GIVE_WAY_MS,
  KEYSETS_AS_TEXT,
  type KeysetSql,
} from '../sql/dialect.js'
import { codeAndConstraint, codeOf, insideTransaction } from '../sql/errors.js'
import type { Layout, SnapshotSource, SqlColumn } from '../sql/layout.js'
import {
  inTransaction,
  isUnchangedBy,
  plainly,
  quoted,
  type Statement,
  statementOf,
  type Transaction,
} from '../sql/statements.js'
import type { Change, PrimaryKey, TableName } from '../store.js'
import { readTable } from './catalogue.js'
import { layoutOf } from './layout.js'
import { schemaOf } from './schema.js'
import { searcherOf } from './searcher.js'

interface Prepared {
  readonly reader: boolean
  raw(): Prepared
  safeIntegers(): Prepared
  all(parameters: unknown[]): unknown[][]
  iterate(parameters: unknown[]): Iterable<unknown[]>
  run(parameters: unknown[]): unknown
}

/** A database of better-sqlite3. */
export interface SqliteClient {
  readonly inTransaction: boolean
  prepare(sql: string): Prepared
  pragma(source: string, options?: { simple: boolean }): unknown
  transaction<T>(work: () => T): { immediate(): T }
}

const IN_TRANSACTION = 'IN_TRANSACTION'
/** The driver's wait stops the whole process, which may be what holds the lock. */
const LONGEST_WAIT_MS = 250

const KEYSETS: KeysetSql = {
  ...KEYSETS_AS_TEXT,
  rowLock: '',
  // The driver has no code for it.
  isMissingTable: ({ message }) => String(message).startsWith('no such table'),
  outOfReach: ({ schema = 'main' }) => ({
    sql: 'SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM pragma_database_list WHERE name = ? COLLATE NOCASE)',
    parameters: [schema],
  }),
  isInMemory: "SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM pragma_database_list WHERE file <> '')",
}

const parameter = (): string => '?'

const isOneRow = ({ keys }: Layout): string =>
  keys.map((key) => compared(key, '=', '?')).join(' AND ')

/** The transaction locks the whole database, and a statement costs no round trip. */
function lookUp(layout: Layout, keys: readonly PrimaryKey[]): Statement[] {
  const select = `SELECT ${selectList(layout)} FROM ${layout.source}`
  const { sql, parameters } = statementOf(
    parameter,
    (add) => `${select} WHERE ${isOneRow(layout)}${andFilter(layout, add)}`,
  )
  return keys.map((key) => ({ sql, parameters: [...encodeKey(layout, key), ...parameters] }))
}

function update(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): Statement[] {
  const columns = positions.map((position) => layout.columns[position] as SqlColumn)
  const assignments = columns.map(({ name }) => `${quoted(name)} = ?`).join(', ')
  // Without OR ABORT, a constraint's own ON CONFLICT REPLACE would delete the other row.
  const sql = `UPDATE OR ABORT ${layout.source} SET ${assignments} WHERE ${isOneRow(layout)}`
  return changes.map(({ key, after }) => {
    const cells = positions.map((position, i) => columns[i]?.encode(after[position]))
    return { sql, parameters: [...cells, ...encodeKey(layout, key)] }
  })
}

function faultOf(error: unknown): Fault {
  const code = codeOf(error)
  if (code === IN_TRANSACTION) return 'busy'
  if (/^SQLITE_(BUSY|LOCKED)/.test(code)) return 'locked'
  if (code === 'SQLITE_CONSTRAINT_UNIQUE') return 'duplicate'
  return /^SQLITE_(CONSTRAINT|TOOBIG)/.test(code) ? 'row' : 'other'
}

export async function sqlite({ client, isShared, release }: Lease<SqliteClient>): Promise<Dialect> {
  if (client.inTransaction) throw insideTransaction()

  /** What is read or written inside a transaction of the application's could be rolled back with it. */
  function checkIdle(): void {
    if (!isShared || !client.inTransaction) return
    const message = 'the application has a transaction open on this connection'
    throw Object.assign(new Error(message), { code: IN_TRANSACTION })
  }

  let last: { sql: string; prepared: Prepared } | undefined

  function execute({ sql, parameters }: Statement): unknown[][] {
    if (last?.sql !== sql) last = { sql, prepared: client.prepare(sql) }
    const { prepared } = last
    if (prepared.reader) return prepared.raw().safeIntegers().all(parameters)
    prepared.run(parameters)
    return []
  }

  const run = (sql: string): unknown[][] => execute(plainly(sql))

  function waitingUpTo<T>(waitMs: number, work: () => T): T {
    const usual = client.pragma('busy_timeout', { simple: true })
    client.pragma(`busy_timeout = ${Math.min(waitMs, LONGEST_WAIT_MS)}`)
    try {
      return work()
    } finally {
      client.pragma(`busy_timeout = ${usual}`)
    }
  }

  async function query(statement: Statement, waitMs?: number): Promise<unknown[][]> {
    // The driver is synchronous, and a long run must not starve the event loop.
    await new Promise(setImmediate)
    checkIdle()
    return waitMs === undefined ? execute(statement) : waitingUpTo(waitMs, () => execute(statement))
  }

  async function prepare(sql: string): Promise<Pick<Prepared, 'iterate'>> {
    await new Promise(setImmediate)
    checkIdle()
    return client.prepare(sql).raw().safeIntegers()
  }

  async function describe(name: TableName): Promise<Description | undefined> {
    const table = await readTable(query, name)
    return (
      table && {
        ...table,
        layout: (columnNames, options) => layoutOf(query, table, columnNames, options),
        schema: () => schemaOf(query, table),
      }
    )
  }

  /** With a write-ahead log, the driver's default lets a power cut undo a commit. */
  function durably<T>(work: () => T): T {
    const usual = run("SELECT name FROM pragma_database_list WHERE name <> 'temp'")
      .map(([schema]) => `${quoted(String(schema))}.synchronous`)
      .map((setting) => [setting, client.pragma(setting, { simple: true })])
    try {
      for (const [setting] of usual) client.pragma(`${setting} = EXTRA`)
      return work()
    } finally {
      for (const [setting, value] of usual) client.pragma(`${setting} = ${value}`)
    }
  }

  async function transact<T>(
    transaction: Transaction<T>,
    waitMs: number,
    isDurable = false,
  ): Promise<T> {
    checkIdle()
    const write = (): T => {
      let step = transaction.next()
      while (!step.done) step = transaction.next(execute(step.value))
      return step.value
    }
    const commit = (): T => client.transaction(write).immediate()
    return waitingUpTo(waitMs || GIVE_WAY_MS, isDurable ? () => durably(commit) : commit)
  }

  async function snapshot(
    layouts: readonly SnapshotSource[],
    work: () => Promise<void>,
  ): Promise<boolean> {
    const pragma = (name: string): unknown[] =>
      layouts.map(({ place }) => run(`PRAGMA ${quoted(place.schema)}.${name}`))
    // Without a write-ahead log, a reader's transaction would keep every writer out.
    if (isShared || pragma('journal_mode').some((mode) => String(mode) !== 'wal')) {
      return isUnchangedBy(work, async () => [
        pragma('data_version'),
        pragma('schema_version'),
        run('SELECT total_changes()'),
      ])
    }
    await inTransaction(async (sql) => run(sql), work, 'BEGIN')
    return true
  }

  return {
    family: 'sqlite',
    parameter,
    query,
    searcher: searcherOf({ query, transact, faultOf }, prepare),
    keysets: KEYSETS,
    describe,
    lookUp,
    update,
    transact,
    snapshot,
    faultOf,
    reasonOf: codeAndConstraint,
    close: release,
  }
}
