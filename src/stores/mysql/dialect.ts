// The statements and transactions of MariaDB and MySQL.
import { EversealError } from '../../errors.js'
import { andFilter, isRow, selectList } from '../clauses.js'
import {
  type AddParameter,
  type Dialect,
  inTransaction,
  type Lease,
  type LockPolicy,
  runSteps,
  type Statement,
  type Steps,
  statementOf,
  type Watched,
} from '../dialect.js'
import { insideTransaction, rethrowAfter } from '../errors.js'
import type { Layout, SqlColumn } from '../layout.js'
import { mysqlSchema } from '../schema/mysql.js'
import { type MysqlStreams, mysqlSearcher } from '../search/mysql.js'
import type { Change, PrimaryKey } from '../store.js'
import { describe, isMariaDb } from './catalogue.js'
import { faultOf, PACKET_TOO_LARGE, reasonOf } from './faults.js'
import { backticked } from './values.js'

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

const parameter = (): string => '?'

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
  const grant = `GRANT SELECT (${columns}), UPDATE (${columns}) ON ${backticked(place.schema)}.${backticked(place.table)}`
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

  let waitSeconds: number | undefined

  /** The server counts whole seconds, and MySQL at least one. */
  async function limitWaits(waitMs: number | undefined): Promise<void> {
    const least = isMariaDb(String(version)) ? 0 : 1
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

  async function transact<T>(steps: Steps<T>, waitMs: number): Promise<T> {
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
    return inTransaction(run, () => runSteps(steps, send)).finally(() => {
      for (const sql of prepared) forget(sql)
      // The application's own statements must not fail at the first lock.
      return isShared && limitWaits(undefined).catch(() => {})
    })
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
    layouts: readonly Watched[],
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
    searcher: mysqlSearcher(query, client.connection, isMariaDb(String(version))),
    schema: (place) =>
      mysqlSchema({ query, isMariaDb: isMariaDb(String(version)), warnings }, place),
    describe: (name, columnNames, options = {}) => describe(query, name, columnNames, options),
    lookUp: (layout, keys, lock) => lookUp(String(version), layout, keys, lock),
    update,
    transact,
    snapshot,
    faultOf,
    reasonOf,
    close,
  }
}
