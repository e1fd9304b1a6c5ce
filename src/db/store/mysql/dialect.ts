import { andFilter, isRow, selectList } from '../clauses.js'
import {
  type AddParameter,
  type Dialect,
  type Fault,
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
import type { Change, PrimaryKey } from '../rows.js'
import { type MysqlStreams, mysqlSearcher } from '../search/mysql.js'
import { describe } from './catalogue.js'
import { backticked } from './values.js'

/** One connection of `mysql2/promise`. */
export interface MysqlClient {
  /** The driver's connection beneath this one, of which there can be several. */
  readonly connection: MysqlStreams
  query(sql: string): Promise<[unknown, unknown]>
  execute(statement: object, parameters: unknown[]): Promise<[unknown, unknown]>
  unprepare(statement: object): void
}

const PACKET_TOO_LARGE = 1153
const PACKET_OVERHEAD = 1024
const PARAMETER_OVERHEAD = 12
const ROW_FAULTS = [PACKET_TOO_LARGE, 1048, 1062, 1264, 1366, 1406, 1451, 1452, 1644, 3819, 4025]
const BUSY_FAULTS = [1020, 1213]
const LOCK_FAULTS = [1205, 3572]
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

function lookUp(layout: Layout, keys: readonly PrimaryKey[], lock?: LockPolicy): Statement[] {
  const locking = lock ? ` FOR UPDATE${lock === 'wait' ? '' : ' NOWAIT'}` : ''
  return inStatements(
    layout,
    keys,
    (some, add) =>
      `SELECT ${selectList(layout)} FROM ${layout.source} WHERE (${isAnyOf(layout, some, add)})${andFilter(layout, add)}${locking}`,
  )
}

function update(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): Statement[] {
  return inStatements(layout, changes, (some, add) => {
    const assignments = positions.map((position) => {
      const { name, bind, encode } = layout.columns[position] as SqlColumn
      const cases = some.map(
        ({ key, after }) =>
          `WHEN ${isRow(layout, key, add)} THEN ${bind(add(encode(after[position])))}`,
      )
      return `t.${backticked(name)} = CASE ${cases.join(' ')} END`
    })
    const keys = some.map(({ key }) => key)
    return `UPDATE ${layout.source} SET ${assignments.join(', ')} WHERE ${isAnyOf(layout, keys, add)}`
  })
}

function faultOf(error: unknown): Fault {
  const errno = Number((error as { errno?: unknown })?.errno)
  if (LOCK_FAULTS.includes(errno)) return 'locked'
  if (BUSY_FAULTS.includes(errno)) return 'busy'
  return ROW_FAULTS.includes(errno) ? 'row' : 'other'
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

  async function query({ sql, parameters }: Statement): Promise<unknown[][]> {
    return (await client.execute(optionsOf(sql), parameters))[0] as unknown[][]
  }

  await checkIdle()
  const [[packetLimit]] = (await query({ sql: 'SELECT @@max_allowed_packet', parameters: [] })) as [
    [unknown],
  ]
  await run(setEach((name) => `@everseal_${name} = @@session.${name}`))
  await run(setEach((name, value) => `${name} = ${value}`))

  async function transact<T>(steps: Steps<T>): Promise<T> {
    const prepared = new Set<string>()
    function send(statement: Statement): Promise<unknown[][]> {
      const { sql, parameters } = statement
      const size = parameters.join('').length + PARAMETER_OVERHEAD * parameters.length
      // The server would answer a packet over its limit by dropping the connection.
      if (Math.max(size, sql.length) + PACKET_OVERHEAD > Number(packetLimit))
        throw Object.assign(new Error(), {
          errno: PACKET_TOO_LARGE,
          code: 'over max_allowed_packet',
        })
      prepared.add(sql)
      return query(statement)
    }
    if (isShared) await checkIdle()
    // Each size of batch is another statement, and the server keeps only so many for all its clients.
    return inTransaction(run, () => runSteps(steps, send)).finally(() => {
      for (const sql of prepared) forget(sql)
    })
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
    parameter,
    query,
    searcher: mysqlSearcher(query, client.connection),
    describe: (name, columnNames, options = {}) => describe(query, name, columnNames, options),
    lookUp,
    update,
    transact,
    snapshot,
    faultOf,
    close,
  }
}
