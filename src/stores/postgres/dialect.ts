// The statements and transactions of PostgreSQL.

import { randomUUID } from 'node:crypto'
import { setTimeout as sleep } from 'node:timers/promises'
import { andFilter, compared, selectList } from '../sql/clauses.js'
import type { Lease } from '../sql/connection.js'
import {
  type Description,
  type Dialect,
  type Fault,
  GIVE_WAY_MS,
  KEYSETS_AS_TEXT,
  type KeysetSql,
  type LockPolicy,
} from '../sql/dialect.js'
import { codeAndConstraint, codeOf, insideTransaction, rethrowAfter } from '../sql/errors.js'
import type { Layout, SnapshotSource, SqlColumn, Versions } from '../sql/layout.js'
import {
  type AddParameter,
  inTransaction,
  isUnchangedBy,
  plainly,
  type Query,
  quoted,
  runTransaction,
  type Statement,
  statementOf,
  type Transaction,
} from '../sql/statements.js'
import type { Change, KeyPart, PrimaryKey, TableName } from '../store.js'
import { readTable } from './catalogue.js'
import { layoutOf } from './layout.js'
import { schemaOf } from './schema.js'
import { searcherOf } from './searcher.js'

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

/** The search path passes over a schema that the role may not use, without a word. */
const IN_FORBIDDEN_SCHEMA = `
  SELECT 1 FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE relname = $1 AND NOT has_schema_privilege(relnamespace, 'USAGE')
    AND nspname::text = ANY (regexp_split_to_array(
      replace(replace(current_setting('search_path'), '"', ''), '$user', current_user), ' *, *'))`

const KEYSETS: KeysetSql = {
  ...KEYSETS_AS_TEXT,
  rowLock: ' FOR UPDATE',
  now: '(1000 * extract(epoch FROM clock_timestamp()))::text',
  isMissingTable: ({ code }) => code === '42P01',
  outOfReach: ({ schema, table }) =>
    schema === undefined ? { sql: IN_FORBIDDEN_SCHEMA, parameters: [table] } : undefined,
}

function faultOf(error: unknown): Fault {
  const code = codeOf(error)
  if (code === '55P03') return 'locked'
  if (code === '57014') return 'timeout'
  if (code === '23505') return 'duplicate'
  if (code === '40001' || code === '40P01') return 'busy'
  return /^(22|23|27|44|54|P0)/.test(code) ? 'row' : 'other'
}

/**
 * A batch travels as one parameter for each field, so no limit on parameters is ever near. No value may
 * hold a semicolon or be a dash, as hex and envelopes never do.
 */
type Field = readonly [name: string, values: readonly unknown[]]

const parameter = (position: number): string => `$${position}`

/**
 * The batch as `v`, with each row's number as `n`, joined to the table. Both ends handle a plain list
 * faster than an array's literal. It begins with a separator, or one empty value would be taken for none.
 */
function joined(
  layout: Layout,
  keys: readonly PrimaryKey[],
  more: readonly Field[],
  add: AddParameter,
): string {
  const keyFields = layout.keys.map(
    (column, i): Field => [`k${i}`, keys.map((key) => column.encode(key[i] as KeyPart))],
  )
  const fields = [...keyFields, ...more]
  const lists = fields.map(([, values]) => `;${values.map((value) => value ?? '-').join(';')}`)
  // The subquery hides the batch's size, or the planner would scan a middling table for every batch.
  const arrays = lists.map((list) => `(SELECT (string_to_array(${add(list)}, ';', '-'))[2:])`)
  const names = fields.map(([name]) => name)
  const isRow = layout.keys.map((key, i) => compared(key, '=', `v.k${i}`)).join(' AND ')
  return `unnest(${arrays.join(', ')}) WITH ORDINALITY AS v(${names.join(', ')}, n) WHERE ${isRow}`
}

function lookUp(layout: Layout, keys: readonly PrimaryKey[], lock?: LockPolicy): Statement[] {
  // The weaker lock lets foreign keys be checked. But the update may need the stronger, and one
  // who waits must not do so with the weaker in hand.
  const locking = lock ? ` FOR ${lock === 'wait' ? 'UPDATE' : 'NO KEY UPDATE'} OF t` : ''
  const skipping = lock === 'give way' ? ' SKIP LOCKED' : ''
  const select = `SELECT ${selectList(layout)} FROM ${layout.source}`
  return [
    statementOf(
      parameter,
      (add) =>
        `${select}, ${joined(layout, keys, [], add)}${andFilter(layout, add)}${locking}${skipping}`,
    ),
  ]
}

function updating(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
  more: readonly Field[],
  add: AddParameter,
): string {
  const columnAt = (position: number): SqlColumn => layout.columns[position] as SqlColumn
  const cells = positions.map(
    (at): Field => [`c${at}`, changes.map(({ after }) => columnAt(at).encode(after[at]))],
  )
  const assignments = positions.map(
    (at) => `${quoted(columnAt(at).name)} = ${columnAt(at).bind(`v.c${at}`)}`,
  )
  const keys = changes.map(({ key }) => key)
  const batch = joined(layout, keys, [...cells, ...more], add)
  return `UPDATE ${layout.source} SET ${assignments.join(', ')} FROM ${batch}`
}

function update(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): Statement[] {
  return [statementOf(parameter, (add) => updating(layout, positions, changes, [], add))]
}

function updateVersions(
  layout: Layout,
  positions: readonly number[],
  changes: readonly Change[],
): Statement {
  const { select, stillHold } = layout.versions as Versions
  const versions: Field = ['version', changes.map(({ version }) => version)]
  const cells = layout.columns.map((column, i) => `${column.select} AS c${i}`).join(', ')
  return statementOf(
    parameter,
    (add) =>
      `${updating(layout, positions, changes, [versions], add)} AND ${select} = v.version ` +
      `AND ${stillHold(add)}${andFilter(layout, add)} RETURNING v.n::text AS n, ${cells}`,
  )
}

function queryOn(client: PostgresClient): Query {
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

  async function describe(name: TableName, waitMs: number): Promise<Description | undefined> {
    // The catalogue locks a table to spell its defaults, checks and indexes.
    const waiting: Query = (statement) => query(statement, waitMs)
    const table = await readTable(waiting, name)
    return (
      table && {
        ...table,
        layout: (columnNames, options) => layoutOf(waiting, table, columnNames, options),
        schema: () => schemaOf(waiting, table),
      }
    )
  }

  async function transact<T>(
    transaction: Transaction<T>,
    waitMs: number,
    isDurable = false,
  ): Promise<T> {
    const settings = [
      // Deferred triggers too must have run before the values are read back.
      'SET CONSTRAINTS ALL IMMEDIATE',
      `SET LOCAL lock_timeout = ${waitMs || GIVE_WAY_MS}`,
      ...(isDurable ? [COMMIT_TO_DISK] : []),
    ]
    const write = (inside: PostgresClient): Promise<T> =>
      runTransaction(transaction, queryOn(inside))
    if (isShared) await checkIdle(client)
    if (client.transaction === undefined) {
      const start = ['START TRANSACTION', ...settings].join('; ')
      return inTurn(() => inTransaction(run, () => write(client), start))
    }
    return client.transaction(async (inside) => {
      for (const sql of settings) await inside.query(sql)
      return write(inside)
    })
  }

  /** Any write gives a row a new version, and even one that is rolled back leaves its mark in xmax. */
  async function versionsOf({ source }: SnapshotSource): Promise<unknown> {
    const version = "concat_ws(' ', t.tableoid, t.ctid, t.xmin, t.xmax)"
    const sql = `SELECT concat_ws(' ', count(*), sum(hashtextextended(${version}, 0))) FROM ${source}`
    return query(plainly(sql)).catch((error) => {
      // A role that may read only some columns cannot see versions, and so cannot show them unchanged.
      // Nor can a statement that times out.
      if (error?.code === NO_PRIVILEGE || faultOf(error) === 'timeout') return randomUUID()
      throw error
    })
  }

  async function snapshot(
    layouts: readonly SnapshotSource[],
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
    searcher: searcherOf(query, isShared),
    keysets: KEYSETS,
    describe,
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
