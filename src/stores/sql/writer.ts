// Gets a batch of changes written around whatever stands in its way: locks, timeouts and bad rows.

import { setTimeout as sleep } from 'node:timers/promises'
import { EversealError } from '../../errors.js'
import {
  type Change,
  isSameCell,
  type PrimaryKey,
  type Refusal,
  type SwapResult,
} from '../store.js'
import { isRow } from './clauses.js'
import { type Dialect, type Fault, LOCK_POLL_MS, patiently } from './dialect.js'
import { AFTER_A_LOCK, databaseError } from './errors.js'
import type { Layout, UniqueKey } from './layout.js'
import { type Reader, RowLimit } from './reader.js'
import type { AddParameter } from './statements.js'
import { StoredAltered, swapByVersion, swapRows } from './swap.js'

export interface Waiting {
  readonly lockTimeoutMs: number
  readonly onWait: ((key: PrimaryKey) => void) | undefined
}

/** A change that has no result yet is held up by a lock. */
type Results = Map<Change, SwapResult>

/** Locked rows take turns in the server's queues, so that one that is never freed starves no other. */
const TURN_MS = 1000
const LEAST_PATIENCE_MS = 100
const MOST_ANNOUNCED = 10

const isTooLarge = (error: unknown): error is EversealError =>
  error instanceof EversealError && error.code === 'LIMIT_EXCEEDED'

export class Writer {
  readonly #dialect: Dialect
  readonly #layout: Layout
  readonly #reader: Reader
  readonly #waiting: Waiting
  readonly #rowLimit = new RowLimit()
  #patienceMs: number
  /** Whether the last batch met a lock or a refusal, so that the next is likely to. */
  #isObstructed = false

  constructor(dialect: Dialect, layout: Layout, reader: Reader, waiting: Waiting) {
    this.#dialect = dialect
    this.#layout = layout
    this.#reader = reader
    this.#waiting = waiting
    this.#patienceMs = waiting.lockTimeoutMs
  }

  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    const results: Results = new Map()
    if (!this.#isObstructed) await this.#writeByVersion(changes, results)
    const unsettled = (some: readonly Change[]): Change[] => some.filter((one) => !results.has(one))
    const rest = unsettled(changes)
    await this.#write(rest, results)
    const locked = unsettled(rest)
    this.#isObstructed = rest.some((change) => typeof results.get(change) !== 'string')
    if (locked.length > 0 && this.#patienceMs > 0) await this.#outwait(locked, results)
    return changes.map((change) => results.get(change) ?? LOCKED)
  }

  /** The short way, for a batch that nothing stands in the way of. What it leaves goes the long way. */
  async #writeByVersion(changes: readonly Change[], results: Results): Promise<void> {
    const dialect = this.#dialect
    const versioned = changes.filter(({ version }) => version !== undefined)
    if (versioned.length === 0 || versioned.length > this.#rowLimit.rows) return
    try {
      const transaction = swapByVersion(dialect, this.#layout, versioned)
      for (const change of await dialect.transact(transaction, 0)) results.set(change, 'written')
    } catch (error) {
      if (this.#faultOf(error) === 'other') throw databaseError(error)
    }
  }

  /**
   * A batch's locked rows share one wait. A wait in vain halves the next, and one that pays doubles
   * it again, so that a job is not held up afresh by every batch that one transaction has locked.
   */
  async #outwait(changes: readonly Change[], results: Results): Promise<void> {
    const { lockTimeoutMs, onWait } = this.#waiting
    for (const { key } of changes.slice(0, MOST_ANNOUNCED)) onWait?.(key)
    const stillLocked = (): Change[] => changes.filter((change) => !results.has(change))
    const deadline = performance.now() + this.#patienceMs
    let locked = changes
    for (let turn = 0, left = this.#patienceMs; locked.length > 0 && left > 0; turn++) {
      const next = locked[turn % locked.length] as Change
      await this.#attempt([next], results, Math.ceil(Math.min(left, TURN_MS)))
      if (!results.has(next)) await sleep(LOCK_POLL_MS)
      await this.#write(stillLocked(), results)
      locked = stillLocked()
      left = deadline - performance.now()
    }
    const patience = this.#patienceMs * (locked.length > 0 ? 0.5 : 2)
    this.#patienceMs = Math.min(lockTimeoutMs, Math.max(LEAST_PATIENCE_MS, patience))
  }

  /** Writes what can be written without a wait. */
  async #write(changes: readonly Change[], results: Results): Promise<void> {
    for (let start = 0; start < changes.length; ) {
      const some = changes.slice(start, start + this.#rowLimit.rows)
      start += some.length
      const fault = await this.#attempt(some, results, 0)
      if (fault === undefined || some.length === 1) continue
      if (fault === 'timeout') this.#rowLimit.timedOut(some.length)
      const half = some.length >> 1
      if (fault === 'locked') await this.#writeAroundLock(some, results)
      else
        for (const part of [some.slice(0, half), some.slice(half)]) await this.#write(part, results)
    }
  }

  /**
   * For a lock that cannot be skipped. If it stops rows as far apart as these, it is taken to be on
   * the table, or on one that a trigger writes to, and finding that out row by row would take hours.
   */
  async #writeAroundLock(changes: readonly Change[], results: Results): Promise<void> {
    const half = changes.length >> 1
    let stopsAll = true
    for (const at of new Set([0, half, changes.length - 1])) {
      if ((await this.#attempt(changes.slice(at, at + 1), results, 0)) !== 'locked')
        stopsAll = false
    }
    if (stopsAll) return
    await this.#write(changes.slice(1, half), results)
    await this.#write(changes.slice(half + 1, -1), results)
  }

  /** One transaction. If it fails, this says why, and settles a row that has only itself to blame. */
  async #attempt(
    changes: readonly Change[],
    results: Results,
    waitMs: number,
  ): Promise<Fault | undefined> {
    const dialect = this.#dialect
    const only = changes.length === 1 ? changes[0] : undefined
    const lock = waitMs > 0 ? 'wait' : 'give way'
    const transact = (): Promise<Results> =>
      dialect.transact(swapRows(dialect, this.#layout, changes, lock), waitMs)
    try {
      // A batch that could not be serialised is tried again in halves, which collide with less.
      for (const [change, result] of await (only ? patiently(dialect, transact) : transact()))
        results.set(change, result)
      if (changes.length === this.#rowLimit.rows) this.#rowLimit.succeeded()
      return undefined
    } catch (error) {
      const fault = this.#faultOf(error)
      if (fault === 'other' || (fault === 'busy' && only)) throw databaseError(error)
      // The server's limit on a statement may be shorter than our wait.
      if (fault === 'locked' || (fault === 'timeout' && lock === 'wait')) return 'locked'
      if (only) results.set(only, await this.#refusal(only, fault, error))
      return fault
    }
  }

  #faultOf(error: unknown): Fault {
    return error instanceof StoredAltered || isTooLarge(error)
      ? 'row'
      : this.#dialect.faultOf(error)
  }

  async #refusal(change: Change, fault: Fault, error: unknown): Promise<Refusal> {
    if (error instanceof StoredAltered) return ALTERED
    if (isTooLarge(error)) return error
    if (fault === 'timeout') return TOO_SLOW
    const reason = this.#dialect.reasonOf(error)
    return fault === 'duplicate'
      ? refusalOfDuplicate(this.#reader, this.#layout, change, reason)
      : refusalOfRow(reason)
  }
}

function refusalOfRow(reason: string): Refusal {
  const message = `The database refused the new value (${reason}). Check its constraints and limits.`
  return { code: 'DATABASE_ERROR', message }
}

const ALTERED: Refusal = {
  code: 'DATABASE_ERROR',
  message:
    "The database would have stored something else than it was given. Check the column's type and triggers.",
}

const TOO_SLOW: Refusal = {
  code: 'DATABASE_ERROR',
  message:
    "Writing this row alone took longer than the database's statement timeout. Raise that, and run again.",
}

const LOCKED: Refusal = {
  code: 'LOCKED',
  message: `Another transaction kept the row, or its table, locked. ${AFTER_A_LOCK}`,
}

const WHY_DUPLICATES =
  'A rotation lets duplicates in: one value is stored differently under two keys, or before and ' +
  'after it is encrypted, so the index cannot see that two rows are equal. Merge the rows or ' +
  'change one, and run again.'

/** Explains a write that a unique index refused, and finds the row that it collided with. */
async function refusalOfDuplicate(
  reader: Reader,
  table: Layout,
  { key, before, after }: Change,
  reason: string,
): Promise<Refusal> {
  // The other row may be outside the filter, and is best found through the unique index.
  const layout = { ...table, source: table.unhintedSource ?? table.source, filter: [] }
  const changed = new Map(
    layout.columns.flatMap((column, i) =>
      isSameCell(before[i], after[i])
        ? []
        : [[column.name, (add: AddParameter) => column.bind(add(column.encode(after[i])))]],
    ),
  )

  function collides({ parts, predicate }: UniqueKey, add: AddParameter): string {
    const tests = parts.map(({ name, column, equals }) =>
      equals(
        changed.get(name)?.(add) ??
          `(SELECT ${column} FROM ${layout.source} WHERE ${isRow(layout, key, add)})`,
      ),
    )
    return `${tests.join(' AND ')} AND (${predicate ?? '1 = 1'}) AND NOT (${isRow(layout, key, add)})`
  }

  for (const unique of layout.uniqueKeys) {
    if (!unique.parts.some(({ name }) => changed.has(name))) continue
    // The refusal stands even if the role may not read the index's other columns.
    const others = await reader
      .keys((add) => `${collides(unique, add)} LIMIT 2`, layout)
      .catch(() => [])
    // Several can only mean a partial index whose condition is not known.
    if (others.length !== 1) continue
    const message = `Another row holds the same value, which the unique index "${unique.name}" forbids. ${WHY_DUPLICATES}`
    return { code: 'DUPLICATE', message, otherKey: others[0] }
  }
  return {
    code: 'DUPLICATE',
    message: `A unique index refused the new value (${reason}), and the other row was not found. The index may cover only a prefix or an expression, or belong to a table that a trigger writes to. ${WHY_DUPLICATES}`,
  }
}
