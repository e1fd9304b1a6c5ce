// What has become of one column's rows so far.
import type { Row } from '../../stores/rows.js'
import type { Caveat } from './caveats.js'
import type { Outcome } from './convert.js'
import { type FailureOptions, Failures, type RowFailure } from './failures.js'
import { PathWatch } from './path-watch.js'
import type { ColumnPlace, ColumnTarget } from './target.js'
import { FIRST_BATCH } from './walk.js'

/** What `migrate` did to one column. */
export interface MigrateReport extends ColumnPlace {
  /** The sum of `nulls`, `current`, `migrated` and `failed`. */
  rows: number
  /** How many rows hold NULL in this column. */
  nulls: number
  /** How many rows needed no change. */
  current: number
  /** How many rows were written, or would be in a dry run. */
  migrated: number
  /** How many migrated rows came from a form that cannot prove that it was read rightly. */
  unproven: number
  /** How many migrated rows were plaintext. */
  plaintext: number
  /** The ids of the keys that the migrated envelopes were under. It lists at most 100. */
  fromKeys: string[]
  /** How many times another writer changed a row first, so that it was read again. */
  conflicts: number
  /** How many rows failed, and were left as they are. */
  failed: number
  /** The first 1,000 rows that failed. `onFailure` is told of them all. */
  failures: RowFailure[]
  /** If any value failed as `TOO_LONG`, this is the column width that the longest of them needs. */
  widthNeeded: number | undefined
  /** Whether the run gave this column up because nearly every row failed. */
  stoppedEarly: boolean
  /** Whether this was a dry run, which wrote nothing. */
  dryRun: boolean
  /** Warnings that the counts alone do not show. Read them before you rely on the result. */
  caveats: Caveat[]
}

const HOPELESS_SHARE = 0.95
/** Keys from `resolveKey` may be as many as the rows. */
const MAX_LISTED_KEYS = 100

export class Tally {
  readonly target: ColumnTarget
  readonly failures: Failures
  readonly paths: PathWatch
  /** Values that were encrypted only because `confirmPlaintext` was set. */
  readonly confirmed = { ciphertext: 0, mojibake: 0 }
  conflicts = 0
  isStopped = false
  /** Rows that need nothing have been counted already. */
  isSecondPass = false
  readonly #keepGoing: boolean
  readonly #counts = { nulls: 0, current: 0, migrated: 0, unproven: 0, plaintext: 0 }
  readonly #fromKeys = new Set<string>()
  #widthNeeded: number | undefined
  /** These failures say nothing of the rows that are still to come. */
  #locked = 0

  constructor(target: ColumnTarget, options: FailureOptions, keepGoing: boolean) {
    this.target = target
    this.failures = new Failures(target.place, options)
    this.paths = new PathWatch(target)
    this.#keepGoing = keepGoing
  }

  /** `pending` have been converted, and not yet counted. */
  stopIfHopeless(pending: readonly Outcome[] = []): void {
    const { current, migrated } = this.#counts
    const earlier = this.failures.count - this.#locked
    const tried =
      earlier + current + migrated + pending.filter(({ kind }) => kind !== 'null').length
    const failed = earlier + pending.filter(({ kind }) => kind === 'failed').length
    this.isStopped ||= !this.#keepGoing && tried >= FIRST_BATCH && failed >= HOPELESS_SHARE * tried
  }

  count(row: Row, outcome: Outcome): void {
    const counts = this.#counts
    this.paths.see(row)
    if (outcome.kind === 'failed') {
      this.failures.add(row.key, outcome.problem)
      if (outcome.problem.code === 'LOCKED') this.#locked++
      if (outcome.width) this.#widthNeeded = Math.max(this.#widthNeeded ?? 0, outcome.width)
    } else if (outcome.kind === 'change') {
      const { sources } = outcome
      counts.migrated++
      counts.unproven += Number(sources.some(({ isUnproven }) => isUnproven))
      counts.plaintext += Number(sources.some(({ kind }) => kind === 'plaintext'))
      this.confirmed.ciphertext += Number(sources.some(({ doubt }) => doubt === 'LOOKS_ENCRYPTED'))
      this.confirmed.mojibake += Number(sources.some(({ doubt }) => doubt === 'GARBLED'))
      for (const { keyId } of sources)
        if (keyId && this.#fromKeys.size < MAX_LISTED_KEYS) this.#fromKeys.add(keyId)
    } else if (!this.isSecondPass) counts[outcome.kind === 'null' ? 'nulls' : 'current']++
  }

  report(dryRun: boolean): Omit<MigrateReport, 'caveats'> {
    const { nulls, current, migrated } = this.#counts
    return {
      ...this.target.place,
      rows: nulls + current + migrated + this.failures.count,
      ...this.#counts,
      fromKeys: [...this.#fromKeys],
      conflicts: this.conflicts,
      failed: this.failures.count,
      failures: this.failures.listed,
      widthNeeded: this.#widthNeeded,
      stoppedEarly: this.isStopped,
      dryRun,
    }
  }
}
