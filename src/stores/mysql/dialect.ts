// The statements and transactions of MariaDB and MySQL.

import { EversealError } from '../../errors.js'
import { andFilter, isRow, selectList } from '../sql/clauses.js'
import type { Lease } from '../sql/connection.js'
import type { Description, Dialect, Fault, KeysetSql, LockPolicy } from '../sql/dialect.js'
import { hexOf, textFromHex } from '../sql/encoding.js'
import { insideTransaction, rethrowAfter } from '../sql/errors.js'
import type { Layout, SnapshotSource, SqlColumn } from '../sql/layout.js'
import {
  type AddParameter,
  inTransaction,
  qualified,
  runTransaction,
  type Statement,
  statementOf,
  type Transaction,
} from '../sql/statements.js'
import type { Change, PrimaryKey, TableName } from '../store.js'
import { NO_SUCH_TABLE, readTable } from './catalogue.js'
import { layoutOf } from './layout.js'
import { schemaOf } from './schema.js'
import { type MysqlStreams, searcherOf } from './searcher.js'
import { backticked, bindBytes, bindText, selectText } from './values.js'

/** One connection of `mysql2/promise`. */
export interface MysqlClient {
  /** The driver's connection beneath this one, of which there can be several. */
  readonly connection: MysqlStreams
  query(statement: string | object): Promise<[unknown, unknown]>
  execute(statement: object, parameters: unknown[]): Promise<[unknown, unknown]>
  unprepare(statement: object): void
}

interface MysqlStatement extends Statement {
  /** What to throw if the user may not write one of its columns. */
  readonly denial?: (said: string) => EversealError | undefined
}

const COLUMN_DENIED = 1143
const PACKET_OVERHEAD = 1024
const PARAMETER_OVERHEAD = 12
const CANNOT_SKIP = /^10\.[0-5]\./
const STATUS_IN_TRANSACTION = 1
const ROWS_PER_STATEMENT = 100
const MAX_PARAMETERS = 65_535

const SESSION = {
  // In a zone with summer time, one spelling of a TIMESTAMP key could mean two moments.
  time_zone: "'+00:00'",
  // Without it, every page would be read from the snapshot of the first.
  autocommit: '1',
  // A sort looks only at this many bytes of a key, where a comparison looks at all.
  max_sort_length: '65536',
  // These change from statement to statement, and are here to be put back.
  innodb_lock_wait_timeout: '@@innodb_lock_wait_timeout',
  lock_wait_timeout: '@@lock_wait_timeout',
}

const setEach = (assign: (name: string, value: string) => string): string =>
  `SET ${Object.entries(SESSION)
    .map(([name, value]) => assign(name, value))
    .join(', ')}`

// Even a binary collation ignores trailing spaces, and hex is safe from the connection's character set.
const KEYSETS: KeysetSql = {
  quote: backticked,
  columns: { name: 'varbinary(1020)', tenant: 'varbinary(1020)', document: 'mediumtext' },
  tableOptions: ' ENGINE = InnoDB ROW_FORMAT = DYNAMIC CHARACTER SET utf8mb4',
  encode: hexOf,
  decode: textFromHex,
  bindLabel: bindBytes,
  bindDocument: bindText,
  select: selectText,
  rowLock: ' FOR UPDATE',
  now: '1000 * UNIX_TIMESTAMP(NOW(3))',
  isMissingTable: ({ errno }) => errno === NO_SUCH_TABLE,
}

const isMariaDb = (version: string): boolean => version.includes('MariaDB')
const parameter = (): string => '?'

const PACKET_TOO_LARGE = 1153

/** By number, as the driver's names are MySQL's alone, and MariaDB gives some of those numbers to other errors. */
const FAULTS: readonly [errnos: number[], Fault, meaning?: string][] = [
  [[1020, 1213], 'busy'],
  [[1205, 3572], 'locked'],
  [[1969, 3024], 'timeout'],
  [[1062, 1586], 'duplicate', 'duplicate entry'],
  [[PACKET_TOO_LARGE], 'row', 'over max_allowed_packet'],
  [[1390], 'row', 'too many values in one document'],
  [[1048], 'row', 'NULL is not allowed'],
  [[1264, 1265, 1292, 1366, 3140, 3141], 'row', "not of the column's type or character set"],
  [[1406], 'row', 'too long'],
  [[1451, 1452, 1761], 'row', 'foreign key'],
  [[1644], 'row', 'signalled by a trigger'],
  [[3819, 4025], 'row', 'CHECK constraint'],
]

const errnoOf = (error: unknown): number => Number((error as { errno?: unknown })?.errno)
const entryOf = (error: unknown): (typeof FAULTS)[number] | undefined =>
  FAULTS.find(([errnos]) => errnos.includes(errnoOf(error)))

function faultOf(error: unknown): Fault {
  return entryOf(error)?.[1] ?? 'other'
}

function reasonOf(error: unknown): string {
  const meaning = entryOf(error)?.[2]
  // Of these messages, only that of a failed CHECK is sure to quote no data.
  const name =
    meaning === 'CHECK constraint'
      ? /[`'"](.*?)[`'"]/.exec((error as Error).message)?.[1]
      : undefined
  return `error ${errnoOf(error)}, ${meaning}${name ? ` "${name}"` : ''}`
}

function inStatements<T>(
  { keys, columns }: Layout,
  rows: readonly T[],
  write: (some: readonly T[], add: AddParameter) => string,
): Statement[] {
  const fitting = Math.floor(MAX_PARAMETERS / ((keys.length + 1) * (columns.length + 1)))
  const size = Math.min(ROWS_PER_STATEMENT, fitting)
  return Array.from({ length: Math.ceil(rows.length / size) }, (_, i) =>
    statementOf(parameter, (add) => write(rows.slice(i * size, (i + 1) * size), add)),
  )
}

function isAnyOf(layout: Layout, keys: readonly PrimaryKey[], add: AddParameter): string {
  return keys.map((key) => isRow(layout, key, add)).join(' OR ')
}

function lookUp(
  version: string,
  layout: Layout,
  keys: readonly PrimaryKey[],
  lock?: LockPolicy,
): Statement[] {
  const givingWay = CANNOT_SKIP.test(version) ? ' NOWAIT' : ' SKIP LOCKED'
  const locking = lock ? ` FOR UPDATE${lock === 'wait' ? '' : givingWay}` : ''
  // MariaDB cannot commit a transaction that skipped a row while this limit was 0.
  const start =
    lock === 'give way' && isMariaDb(version)
      ? 'SET STATEMENT innodb_lock_wait_timeout = 1 FOR SELECT'
      : 'SELECT'
  return inStatements(
    layout,
    keys,
    (some, add) =>
      `${start} ${selectList(layout)} FROM ${layout.source} WHERE (${isAnyOf(layout, some, add)})${andFilter(layout, add)}${locking}`,
  )
}

/** The server's message names a column that the user never asked to have written. */
function denialOfStamp(
  { place, selfUpdating = [] }: Layout,
  said: string,
): EversealError | undefined {
  if (!selfUpdating.some((name) => said.includes(`'${name}'`))) return undefined
  const columns = selfUpdating.map(backticked).join(', ')
  const grant = `GRANT SELECT (${columns}), UPDATE (${columns}) ON ${qualified(place, backticked)}`
  return new EversealError(
    'DATABASE_ERROR',
    `A column with ON UPDATE keeps its time only if it is assigned to itself, which this user may not do. It needs: ${grant}.`,
  )
}

function update(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): MysqlStatement[] {
  const statements = inStatements(layout, changes, (some, add) => {
    const assignments = positions.map((position) => {
      const { name, bind, encode, edit } = layout.columns[position] as SqlColumn
      const cases = some.map(({ key, before, after }) => {
        // Encoding refuses a cell that is too large, even if only its edits are sent.
        const [row, encoded] = [isRow(layout, key, add), encode(after[position])]
        return `WHEN ${row} THEN ${edit?.(before[position], after[position], add) ?? bind(add(encoded))}`
      })
      return `t.${backticked(name)} = CASE ${cases.join(' ')} END`
    })
    for (const name of layout.selfUpdating ?? [])
      assignments.push(`t.${backticked(name)} = t.${backticked(name)}`)
    const keys = some.map(({ key }) => key)
    return `UPDATE ${layout.source} SET ${assignments.join(', ')} WHERE ${isAnyOf(layout, keys, add)}`
  })
  return statements.map((one) => ({ ...one, denial: (said) => denialOfStamp(layout, said) }))
}

export async function mysql({ client, isShared, release }: Lease<MysqlClient>): Promise<Dialect> {
  const run = (sql: string): Promise<[unknown, unknown]> => client.query(sql)

  /** Starting a transaction, or turning autocommit on, would commit the one that is open. */
  async function checkIdle(): Promise<void> {
    const [{ serverStatus }] = (await run('DO 0')) as [{ serverStatus: number }, unknown]
    if (serverStatus & STATUS_IN_TRANSACTION) throw insideTransaction()
  }

  const optionsOf = (sql: string): object => ({
    sql,
    rowsAsArray: true,
    nestTables: false,
    namedPlaceholders: false,
  })

  async function execute({ sql, parameters }: Statement): Promise<unknown[][]> {
    return (await client.execute(optionsOf(sql), parameters))[0] as unknown[][]
  }

  await checkIdle()
  const [[packetLimit, version]] = (await execute({
    sql: 'SELECT @@max_allowed_packet, @@version',
    parameters: [],
  })) as [[unknown, unknown]]
  await run(setEach((name) => `@everseal_${name} = @@session.${name}`))
  await run(setEach((name, value) => `${name} = ${value}`))

  const server = { query, faultOf, isMariaDb: isMariaDb(String(version)) }
  let waitSeconds: number | undefined

  /** The server counts whole seconds, and MySQL at least one. */
  async function limitWaits(waitMs: number | undefined): Promise<void> {
    const least = server.isMariaDb ? 0 : 1
    const seconds = waitMs === undefined ? undefined : Math.max(least, Math.floor(waitMs / 1000))
    if (seconds === waitSeconds) return
    const limits = ['innodb_lock_wait_timeout', 'lock_wait_timeout'].map(
      (name) => `${name} = ${seconds ?? `@everseal_${name}`}`,
    )
    await run(`SET ${limits.join(', ')}`)
    waitSeconds = seconds
  }

  async function query(statement: Statement, waitMs?: number): Promise<unknown[][]> {
    await limitWaits(waitMs)
    return execute(statement)
  }

  async function transact<T>(transaction: Transaction<T>, waitMs: number): Promise<T> {
    const prepared = new Set<string>()
    function send(statement: MysqlStatement): Promise<unknown[][]> {
      const { sql, parameters } = statement
      const size = parameters.join('').length + PARAMETER_OVERHEAD * parameters.length
      // The server would answer a packet over its limit by dropping the connection.
      if (Math.max(size, sql.length) + PACKET_OVERHEAD > Number(packetLimit))
        throw Object.assign(new Error(), { errno: PACKET_TOO_LARGE })
      prepared.add(sql)
      return execute(statement).catch((error) => {
        throw (error?.errno === COLUMN_DENIED && statement.denial?.(error.message)) || error
      })
    }
    if (isShared) await checkIdle()
    await limitWaits(waitMs)
    // Each size of batch is another statement, and the server keeps only so many for all its clients.
    return inTransaction(run, () => runTransaction(transaction, send)).finally(() => {
      for (const sql of prepared) forget(sql)
      // The application's own statements must not fail at the first lock.
      return isShared && limitWaits(undefined).catch(() => {})
    })
  }

  async function describe(name: TableName): Promise<Description | undefined> {
    const table = await readTable(server, name)
    return (
      table && {
        ...table,
        layout: (columnNames, options) => layoutOf(server, table, columnNames, options),
        schema: () => schemaOf(server, table, warnings),
      }
    )
  }

  /** MySQL cannot prepare a statement that asks for these. */
  async function warnings(): Promise<number[]> {
    const [rows] = await client.query(optionsOf('SHOW WARNINGS'))
    return (rows as unknown[][]).map(([, code]) => Number(code))
  }

  function forget(sql: string): void {
    try {
      client.unprepare(optionsOf(sql))
    } catch {
      // A lost connection has forgotten it already.
    }
  }

  async function snapshot(
    layouts: readonly SnapshotSource[],
    work: () => Promise<void>,
  ): Promise<boolean> {
    if (layouts.some(({ limitation }) => limitation)) return work().then(() => false)
    if (isShared) await checkIdle()
    await run('SET TRANSACTION ISOLATION LEVEL REPEATABLE READ')
    // Being read-only, it cannot swallow a write that someone else sends on this connection.
    await run('START TRANSACTION WITH CONSISTENT SNAPSHOT, READ ONLY')
    await run('SAVEPOINT everseal')
    // If the savepoint is gone, someone ended the transaction, and any that is open now is theirs.
    const end = (): Promise<boolean> =>
      run('RELEASE SAVEPOINT everseal')
        .then(() => run('COMMIT'))
        .then(
          () => true,
          () => false,
        )
    await work().catch(rethrowAfter(end))
    return end()
  }

  async function close(): Promise<void> {
    await run(setEach((name) => `${name} = @everseal_${name}`)).catch(() => {})
    await release()
  }

  return {
    family: 'mysql',
    parameter,
    query,
    searcher: searcherOf(server, client.connection),
    keysets: KEYSETS,
    describe,
    lookUp: (layout, keys, lock) => lookUp(String(version), layout, keys, lock),
    update,
    transact,
    snapshot,
    faultOf,
    reasonOf,
    close,
  }
}
