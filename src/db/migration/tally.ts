// What has become of one column's rows so far.
import type { Row } from '../store/rows.js'
import type { Caveat } from './caveats.js'
import type { Outcome } from './convert.js'
import { type FailureOptions, Failures, type RowFailure } from './failures.js'
import { PathWatch } from './path-watch.js'
import type { ColumnPlace, ColumnTarget } from './target.js'
import { FIRST_BATCH } from './walk.js'

export interface MigrateReport extends ColumnPlace {
  rows: number
  nulls: number
  /** Rows that needed nothing. */
  current: number
  /** Rows written, or in a dry run, rows that would be. */
  migrated: number
  /** Of those, the ones whose source could not prove its key. */
  unproven: number
  /** Of those, the ones that were plaintext. */
  plaintext: number
  /** The ids of the keys that the migrated envelopes were under. */
  fromKeys: string[]
  /** Times that another writer got to a row first. */
  conflicts: number
  failed: number
  failures: RowFailure[]
  /** The width that the longest value refused as `TOO_LONG` needs. */
  widthNeeded: number | undefined
  /** Nearly every row failed, so the rest were not tried. */
  stoppedEarly: boolean
  dryRun: boolean
  /** What the figures alone do not say. */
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

  constructor(target: ColumnTarget, options: FailureOptions, keepGoing: boolean) {
    this.target = target
    this.failures = new Failures(target.place, options)
    this.paths = new PathWatch(target)
    this.#keepGoing = keepGoing
  }

  stopIfHopeless(pending: readonly Outcome[]): void {
    const { current, migrated } = this.#counts
    const tried =
      this.failures.count +
      current +
      migrated +
      pending.filter(({ kind }) => kind !== 'null').length
    const failed = this.failures.count + pending.filter(({ kind }) => kind === 'failed').length
    this.isStopped = !this.#keepGoing && tried >= FIRST_BATCH && failed >= HOPELESS_SHARE * tried
  }

  count(row: Row, outcome: Outcome): void {
    const counts = this.#counts
    this.paths.see(row)
    if (outcome.kind === 'failed') {
      this.failures.add(row.key, outcome.problem)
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
