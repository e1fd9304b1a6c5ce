// What differs between databases.
import { setTimeout as sleep } from 'node:timers/promises'
import type { Layout } from './layout.js'
import type { Searcher } from './search/searcher.js'
import type { Schema } from './sql/schema.js'
import type { Change, Place, PrimaryKey, TableName, TableOptions } from './store.js'

export interface Statement {
  readonly sql: string
  readonly parameters: unknown[]
}

/** A transaction's work: it yields statements and gets their rows, so SQLite can run it without a wait. */
export type Steps<T> = Generator<Statement, T, unknown[][]>

/** Waiting for a lock while holding others could deadlock a transaction of the application's. */
export type LockPolicy = 'wait' | 'give way'

/**
 * `busy` is worth another try, `locked` a wait, and `timeout` a smaller batch. `row` and `duplicate`
 * are faults of a row's data, whose message may quote it.
 */
export type Fault = 'busy' | 'locked' | 'timeout' | 'row' | 'duplicate' | 'other'

/** How long a transaction that gives way still waits, for a lock that it cannot skip. */
export const GIVE_WAY_MS = 20
export const LOCK_POLL_MS = 50
export const LOCK_TIMEOUT_MS = 10_000
/** A change of schema locks a table for a moment, which should not end even an impatient job. */
const LEAST_WAIT_MS = 1000
const BUSY_TRIES = 6

/** How long a read waits for a locked table. */
export function readWaitOf({ lockTimeoutMs = LOCK_TIMEOUT_MS }: TableOptions): number {
  return Math.max(lockTimeoutMs, LEAST_WAIT_MS)
}

/** One connection, with how it was come by. */
export interface Lease<Client> {
  readonly client: Client
  /** Whether the application holds it too. */
  readonly isShared: boolean
  /** Gives back, or closes, what was taken or opened. */
  release(): Promise<void>
}

/** What a snapshot must know of a table that is read in it. */
export type Watched = Pick<Layout, 'place' | 'source' | 'limitation'>

export interface Dialect {
  readonly family: 'postgres' | 'mysql' | 'sqlite'
  readonly searcher: Searcher
  parameter(position: number): string
  /** With `waitMs`, a lock fails it after that long or sooner, and a failure leaves a snapshot usable. */
  query(statement: Statement, waitMs?: number): Promise<unknown[][]>
  /** Undefined if there is no such table. */
  describe(
    name: TableName,
    columnNames: readonly string[],
    options?: TableOptions,
  ): Promise<Layout | undefined>
  /** `waitMs` is as for `query`. */
  schema(place: Place, waitMs: number): Promise<Schema>
  /** Statements that select these rows' `selectList` if they pass the filter, and lock them if there is a policy. To give way is to skip a locked row. */
  lookUp(layout: Layout, keys: readonly PrimaryKey[], lock?: LockPolicy): Statement[]
  /** Statements that give the columns at `positions` their new cells. They send no other cell. */
  update(layout: Layout, positions: readonly number[], changes: readonly Change[]): Statement[]
  /**
   * The same for a layout with `versions`, in the rows that still have their change's version. For each
   * of those it selects the change's number, from 1, and then the cells as they were stored.
   */
  updateVersions?(
    layout: Layout,
    positions: readonly number[],
    changes: readonly Change[],
  ): Statement
  /**
   * Commits if the steps return, and rolls back if they throw. With a `waitMs` of 0 it gives way.
   * With `isDurable`, the commit waits for the disk even where the session's setting would not.
   */
  transact<T>(steps: Steps<T>, waitMs: number, isDurable?: boolean): Promise<T>
  /** Runs `work`, and says whether all that it read of these tables was of one moment. */
  snapshot(layouts: readonly Watched[], work: () => Promise<void>): Promise<boolean>
  faultOf(error: unknown): Fault
  /** Names a fault without the driver's message. */
  reasonOf(error: unknown): string
  close(): Promise<void>
}

export function quoted(name: string, quote = '"'): string {
  return quote + name.replaceAll(quote, quote + quote) + quote
}

/** Adds a parameter to the statement being written, and gives its placeholder. */
export type AddParameter = (value: unknown) => string

export type Condition = (add: AddParameter) => string

export function statementOf(
  placeholder: Dialect['parameter'],
  write: (add: AddParameter) => string,
): Statement {
  const parameters: unknown[] = []
  return { sql: write((value) => placeholder(parameters.push(value))), parameters }
}

export async function runSteps<T>(steps: Steps<T>, query: Dialect['query']): Promise<T> {
  let step = steps.next()
  while (!step.done) step = steps.next(await query(step.value))
  return step.value
}

export async function patiently<T>(dialect: Dialect, work: () => Promise<T>): Promise<T> {
  for (let tries = 1; ; tries++) {
    try {
      return await work()
    } catch (error) {
      if (tries === BUSY_TRIES || dialect.faultOf(error) !== 'busy') throw error
      await sleep(25 * 2 ** tries * (1 + Math.random()))
    }
  }
}

export async function inTransaction<T>(
  run: (sql: string) => Promise<unknown>,
  work: () => Promise<T>,
  start = 'START TRANSACTION',
): Promise<T> {
  try {
    // A start that was not waited for may still reach the server.
    await run(start)
    const result = await work()
    await run('COMMIT')
    return result
  } catch (error) {
    await run('ROLLBACK').catch(() => {})
    throw error
  }
}

/** Stands in for a snapshot where no transaction may be held. `stamp` must change with every write. */
export async function isUnchangedBy(
  work: () => Promise<void>,
  stamp: () => Promise<unknown[]>,
): Promise<boolean> {
  const before = String(await stamp())
  await work()
  return before === String(await stamp())
}
