// One batch after another: convert, save the old values, swap, and look again at what changed.
import { advised } from '../../errors.js'
import type { Row } from '../store/rows.js'
import type { Table } from '../store/table.js'
import { type Conversion, convert, type Planned } from './convert.js'
import type { Failures, Problem, RowFailure } from './failures.js'
import type { JournalWriter } from './journal.js'
import type { ColumnPlace } from './target.js'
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
  /** Times that another writer got to a row first. */
  conflicts: number
  failed: number
  failures: RowFailure[]
  /** The width that the longest value refused as `TOO_LONG` needs. */
  widthNeeded: number | undefined
  /** Nearly every row failed, so the rest were not tried. */
  stoppedEarly: boolean
  dryRun: boolean
}

interface Parts {
  readonly table: Table
  readonly place: ColumnPlace
  readonly conversion: Conversion
  readonly journal: JournalWriter | undefined
  readonly failures: Failures
  readonly dryRun: boolean
  readonly keepGoing: boolean
}

const HOPELESS_SHARE = 0.95
const MAX_LOOKS = 8

const KEEPS_CHANGING: Problem = {
  code: 'KEEPS_CHANGING',
  message: 'The row was different at every attempt to write it. Run again.',
}

export class Run {
  readonly #parts: Parts
  readonly #counts = { nulls: 0, current: 0, migrated: 0, unproven: 0, conflicts: 0 }
  #widthNeeded: number | undefined
  #stoppedEarly = false
  #isSecondPass = false

  constructor(parts: Parts) {
    this.#parts = parts
  }

  get report(): MigrateReport {
    const { place, failures, dryRun } = this.#parts
    const { nulls, current, migrated } = this.#counts
    return {
      ...place,
      rows: nulls + current + migrated + failures.count,
      ...this.#counts,
      failed: failures.count,
      failures: failures.listed,
      widthNeeded: this.#widthNeeded,
      stoppedEarly: this.#stoppedEarly,
      dryRun,
    }
  }

  /** Prepares for a second pass, unless that would count rows twice as failed or still to migrate. */
  lookAgain(): boolean {
    this.#isSecondPass = !this.#parts.dryRun && this.#parts.failures.count === 0
    return this.#isSecondPass
  }

  async process(batch: readonly Row[]): Promise<void> {
    const { table, failures } = this.#parts
    let rows = batch
    for (let look = 1; rows.length > 0; look++) {
      const changes = await this.#plan(rows)
      // Where nearly all fail, the few that passed may have done so by chance.
      this.#stoppedEarly ||= this.#isHopeless(changes.length)
      if (this.#stoppedEarly) return

      const again: Row[] = []
      for (const { key } of await this.#write(changes)) {
        this.#counts.conflicts++
        const row = look < MAX_LOOKS ? await table.row(key) : failures.add(key, KEEPS_CHANGING)
        if (row) again.push(row)
      }
      rows = again
    }
  }

  async #plan(rows: readonly Row[]): Promise<Planned[]> {
    const { conversion, failures } = this.#parts
    // All at once, so that slow derivations fill the thread pool.
    const outcomes = await Promise.all(
      rows.map((row) => conversion.door.run(convert(conversion, row))),
    )
    const changes: Planned[] = []
    for (const [i, outcome] of outcomes.entries()) {
      if (outcome.kind === 'change') changes.push(outcome)
      else if (outcome.kind !== 'failed') {
        if (!this.#isSecondPass) this.#counts[outcome.kind === 'null' ? 'nulls' : 'current']++
      } else {
        failures.add((rows[i] as Row).key, outcome.problem)
        if (outcome.widthNeeded)
          this.#widthNeeded = Math.max(this.#widthNeeded ?? 0, outcome.widthNeeded)
      }
    }
    return changes
  }

  #isHopeless(pending: number): boolean {
    const { failures, keepGoing } = this.#parts
    const tried = failures.count + this.#counts.current + this.#counts.migrated + pending
    return !keepGoing && tried >= FIRST_BATCH && failures.count >= HOPELESS_SHARE * tried
  }

  /** Returns the changes whose rows another writer had changed. */
  async #write(changes: readonly Planned[]): Promise<Planned[]> {
    const { table, journal, failures, dryRun } = this.#parts
    if (!dryRun && journal === undefined && changes.some((change) => change.isUnproven)) {
      throw advised(
        'INVALID_ARGUMENT',
        'Some rows are plaintext, or in a format that cannot prove that its secret is right.',
        {
          remedy: 'give journal',
          text: 'Give a journal file, so that converting them can be undone.',
        },
      )
    }
    await journal?.save(changes)
    const results = dryRun ? undefined : await table.swap(changes)
    return changes.filter((change, i) => {
      const result = results?.[i] ?? 'written'
      if (result === 'written') {
        this.#counts.migrated++
        this.#counts.unproven += Number(change.isUnproven)
      } else if (result !== 'changed') failures.add(change.key, result)
      return result === 'changed'
    })
  }
}
