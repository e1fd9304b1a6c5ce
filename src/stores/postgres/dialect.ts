// The statements and transactions of PostgreSQL.
import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import {
  type Dialect,
  type Fault,
  GIVE_WAY_MS,
  inTransaction,
  isUnchangedBy,
  type Lease,
  readWaitOf,
  runSteps,
  type Statement,
  type Steps,
  type Watched,
} from '../dialect.js'
import { codeAndConstraint, insideTransaction, rethrowAfter } from '../errors.js'
import { postgresSchema } from '../schema/postgres.js'
import { postgresSearcher } from '../search/postgres.js'
import { lookUp, parameter, update, updateVersions } from './batches.js'
import { describe } from './catalogue.js'

/** One connection of `pg`, or PGlite. */
export interface PostgresClient {
  query(sql: string, parameters?: unknown[]): Promise<{ rows: object[] }>
  /** PGlite's, which keeps other users of its one connection out. */
  transaction?<T>(work: (client: PostgresClient) => Promise<T>): Promise<T>
  /** PGlite's. */
  isInTransaction?(): boolean
}

const IN_FAILED_TRANSACTION = '25P02'
const NO_PRIVILEGE = '42501'
const PGLITE_PATIENCE_MS = 5000
const COMMIT_TO_DISK =
  "SELECT set_config('synchronous_commit', 'on', true) WHERE current_setting('synchronous_commit') = 'off'"

function faultOf(error: unknown): Fault {
  const code = String((error as { code?: unknown })?.code)
  if (code === '55P03') return 'locked'
  if (code === '57014') return 'timeout'
  if (code === '23505') return 'duplicate'
  if (code === '40001' || code === '40P01') return 'busy'
  return /^(22|23|27|44|54|P0)/.test(code) ? 'row' : 'other'
}

function queryOn(client: PostgresClient): Dialect['query'] {
  return async ({ sql, parameters }) =>
    (await client.query(sql, parameters)).rows.map(Object.values)
}

/** A local setting outlives its statement only inside a transaction. */
async function checkIdle(client: PostgresClient): Promise<void> {
  await client.query("SELECT set_config('everseal.probe', 'open', true)").catch((error) => {
    throw error?.code === IN_FAILED_TRANSACTION ? insideTransaction() : error
  })
  const { rows } = await client.query(
    "SELECT WHERE current_setting('everseal.probe', true) = 'open'",
  )
  if (rows.length > 0) throw insideTransaction()
}

/** PGlite makes a statement wait for its `transaction()`, which never ends if that awaits this job. */
async function awaitPglite(client: PostgresClient): Promise<void> {
  const answered = new AbortController()
  const giveUp = sleep(PGLITE_PATIENCE_MS, undefined, answered).then(() => {
    throw insideTransaction()
  })
  const turn = client.query('SELECT').catch(() => {})
  await Promise.race([turn, giveUp]).finally(() => answered.abort())
}

export async function postgres(lease: Lease<PostgresClient>): Promise<Dialect> {
  const { client, isShared } = lease
  const run = (sql: string): Promise<unknown> => client.query(sql)
  if (client.isInTransaction?.()) await awaitPglite(client)
  await checkIdle(client)

  let isInSnapshot = false
  let lastTurn: Promise<unknown> = Promise.resolve()

  /** Transactions that overlapped on the one connection would end each other. */
  function inTurn<T>(work: () => Promise<T>): Promise<T> {
    const turn = lastTurn.then(work)
    lastTurn = turn.catch(() => {})
    return turn
  }

  /** A setting of the session could outlive the job behind a pooler, so the wait is limited locally. */
  function query(statement: Statement, waitMs?: number): Promise<unknown[][]> {
    const send = (): Promise<unknown[][]> => queryOn(client)(statement)
    // On the application's connection, a transaction would take in its statements too.
    if (waitMs === undefined || isShared) return send()
    const limit = `SET LOCAL lock_timeout = ${waitMs}`
    if (!isInSnapshot) return inTurn(() => inTransaction(run, send, `START TRANSACTION; ${limit}`))
    return inTurn(async () => {
      await run(`SAVEPOINT everseal_read; ${limit}`)
      const rows = await send().catch(
        rethrowAfter(() => run('ROLLBACK TO everseal_read; RELEASE everseal_read')),
      )
      await run('RELEASE everseal_read')
      return rows
    })
  }

  /** For the catalogue, which locks a table to spell its defaults, checks and partial indexes. */
  function waitingUpTo(waitMs: number): Dialect['query'] {
    return (statement) => query(statement, waitMs)
  }

  async function transact<T>(steps: Steps<T>, waitMs: number, isDurable = false): Promise<T> {
    const settings = [
      // Deferred triggers too must have run before the values are read back.
      'SET CONSTRAINTS ALL IMMEDIATE',
      `SET LOCAL lock_timeout = ${waitMs || GIVE_WAY_MS}`,
      ...(isDurable ? [COMMIT_TO_DISK] : []),
    ]
    const write = (inside: PostgresClient): Promise<T> => runSteps(steps, queryOn(inside))
    if (isShared) await checkIdle(client)
    if (client.transaction === undefined) {
      return inTurn(() =>
        inTransaction(run, () => run(settings.join('; ')).then(() => write(client))),
      )
    }
    return client.transaction(async (inside) => {
      for (const sql of settings) await inside.query(sql)
      return write(inside)
    })
  }

  /** Any write gives a row a new version, and even one that is rolled back leaves its mark in xmax. */
  async function versionsOf({ source }: Watched): Promise<unknown> {
    const version = "concat_ws(' ', t.tableoid, t.ctid, t.xmin, t.xmax)"
    const sql = `SELECT concat_ws(' ', count(*), sum(hashtextextended(${version}, 0))) FROM ${source}`
    return query({ sql, parameters: [] }).catch((error) => {
      // A role that may read only some columns cannot see versions, and so cannot show them unchanged.
      // Nor can a statement that times out.
      if (error?.code === NO_PRIVILEGE || faultOf(error) === 'timeout') return randomUUID()
      throw error
    })
  }

  async function snapshot(
    layouts: readonly Watched[],
    work: () => Promise<void>,
  ): Promise<boolean> {
    if (isShared) {
      return isUnchangedBy(work, async () => {
        const stamps = []
        for (const layout of layouts) stamps.push(await versionsOf(layout))
        return stamps
      })
    }
    // With row security off, a policy that was added meanwhile is an error and not a filter.
    isInSnapshot = true
    await inTransaction(
      run,
      () => run('SET LOCAL row_security = off').then(work),
      'START TRANSACTION ISOLATION LEVEL REPEATABLE READ, READ ONLY',
    ).finally(() => {
      isInSnapshot = false
    })
    return true
  }

  return {
    family: 'postgres',
    parameter,
    query,
    searcher: postgresSearcher(query, isShared),
    schema: (place, waitMs) => postgresSchema(waitingUpTo(waitMs), place),
    describe: (name, columnNames, options = {}) =>
      describe(waitingUpTo(readWaitOf(options)), name, columnNames, options),
    lookUp,
    update,
    updateVersions,
    transact,
    snapshot,
    faultOf,
    reasonOf: codeAndConstraint,
    close: lease.release,
  }
}
