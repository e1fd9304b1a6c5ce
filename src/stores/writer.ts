// Gets a batch of changes written around whatever stands in its way: locks, timeouts and bad rows.
import { setTimeout as sleep } from 'node:timers/promises'
import { EversealError } from '../errors.js'
import { type Dialect, type Fault, LOCK_POLL_MS, patiently } from './dialect.js'
import { refusalOfDuplicate } from './duplicates.js'
import { ALTERED, databaseError, LOCKED, refusalOfRow, StoredAltered, TOO_SLOW } from './errors.js'
import type { Layout } from './layout.js'
import type { Reader } from './reader.js'
import type { Change, PrimaryKey, Refusal, SwapResult } from './store.js'
import { Stride } from './stride.js'
import { swapByVersionSteps, swapSteps } from './swap.js'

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
  readonly #stride = new Stride()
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
    if (versioned.length === 0 || versioned.length > this.#stride.rows) return
    try {
      const steps = swapByVersionSteps(dialect, this.#layout, versioned)
      for (const change of await dialect.transact(steps, 0)) results.set(change, 'written')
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
      const some = changes.slice(start, start + this.#stride.rows)
      start += some.length
      const fault = await this.#attempt(some, results, 0)
      if (fault === undefined || some.length === 1) continue
      if (fault === 'timeout') this.#stride.timedOut(some.length)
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
      dialect.transact(swapSteps(dialect, this.#layout, changes, lock), waitMs)
    try {
      // A batch that could not be serialised is tried again in halves, which collide with less.
      for (const [change, result] of await (only ? patiently(dialect, transact) : transact()))
        results.set(change, result)
      if (changes.length === this.#stride.rows) this.#stride.succeeded()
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
