// Converts every row of a column as `migrate` would, and keeps only counts, a width and a few samples.

import { formOf, type Stored } from '../../envelope/index.js'
import type { Row } from '../../stores/store.js'
import { convert, type Direction, sealing, widthOf } from '../migrate/convert.js'
import type { Guard } from '../migrate/guards.js'
import { RowCounter } from '../shared/counter.js'
import { asProblem, type Caveat, type Problem, type RowFailure } from '../shared/report.js'
import type { ColumnTarget } from '../shared/target.js'

export interface ColumnState {
  /** How many rows were looked at. */
  rows: number
  /** How many rows hold NULL in this column. */
  nulls: number
  /** How many rows need no change. */
  current: number
  /** How many rows hold envelopes that need a new key, suite or index token. */
  stale: number
  /** How many rows hold plaintext or another library's format that one of the readers takes. */
  legacy: number
  /** How many rows `migrate` would report as failed, and leave as they are. */
  unreadable: number
  /** The first ten unreadable rows. */
  failures: RowFailure[]
  /** The length of the longest value once all are converted, in characters or in bytes. */
  widthNeeded: number
}

export const NO_ROWS: Readonly<Omit<ColumnState, 'failures'>> = {
  ...{ rows: 0, nulls: 0, current: 0, stale: 0, legacy: 0, unreadable: 0 },
  widthNeeded: 0,
}

/** A check can pass a random envelope by luck. */
export const SAMPLE_COUNT = 16
const LISTED_FAILURES = 10

/** What a value that fails would become if it were taken for plaintext, as it well may be next time. */
const asIfPlaintext: Direction = function* (target, row, piece) {
  try {
    return yield* sealing(true)({ ...target, indexes: [] }, row, piece)
  } catch (error) {
    if (formOf(piece.stored) !== undefined || piece.parts !== undefined) throw error
    const { door, binding, type, output, suite, pad } = target
    const value = target.toSealed(type.read(piece.stored, false).value)
    const context = binding?.contextOf(row.key, target.keys)
    const sealed = yield* door.encrypt(value, { context, output, suite, pad })
    const stored = piece.leaf ? JSON.stringify(sealed) : sealed
    return { replacement: { stored, source: { kind: 'plaintext' } } }
  }
}

export class Survey {
  readonly target: ColumnTarget
  /** Why `migrate` would stop at one of the rows. */
  objection: Problem | undefined
  /** Whether some value is an encrypted `null`, which becomes NULL. */
  writesNull = false
  readonly #direction: Direction
  readonly #guard: Guard | undefined
  readonly #counter: RowCounter
  readonly #first: Stored[] = []
  #shortest: Stored | undefined
  #longest: Stored | undefined
  #width = 0

  constructor(target: ColumnTarget, direction: Direction, guard: Guard | undefined) {
    this.target = target
    this.#direction = direction
    this.#guard = guard
    this.#counter = new RowCounter(target)
  }

  async add(rows: readonly Row[]): Promise<void> {
    const { target } = this
    const outcomes = await Promise.all(
      rows.map(async (row) => {
        const outcome = await target.door.run(convert(this.#direction, target, row))
        const hasFailed = outcome.kind === 'failed'
        const forWidth = hasFailed
          ? await target.door.run(convert(asIfPlaintext, target, row))
          : outcome
        return { row, outcome, forWidth }
      }),
    )
    for (const { row, outcome, forWidth } of outcomes) {
      this.#counter.add(row, outcome)
      if (forWidth.kind === 'change' && forWidth.after[0] === null) this.writesNull = true
      else if (forWidth.kind === 'change') this.#measure(forWidth.after[0] as Stored, true)
      else if (forWidth.kind === 'current')
        this.#measure(row.cells[target.position] as Stored, false)
    }
    const sources = outcomes.flatMap(({ outcome }) =>
      outcome.kind === 'change' ? outcome.sources : [],
    )
    try {
      if (this.objection === undefined) this.#guard?.(sources, target)
    } catch (error) {
      this.objection = asProblem(error)
    }
  }

  #measure(value: Stored, isToBeWritten: boolean): void {
    this.#width = Math.max(this.#width, widthOf(value))
    if (!isToBeWritten) return
    if (this.#first.length < SAMPLE_COUNT - 2) this.#first.push(value)
    if (value.length <= (this.#shortest ?? value).length) this.#shortest = value
    if (value.length >= (this.#longest ?? value).length) this.#longest = value
  }

  /** Of what would be written. */
  get samples(): Stored[] {
    const all = new Set([this.#shortest, this.#longest, ...this.#first])
    return [...all].filter((sample) => sample !== undefined)
  }

  get caveats(): Caveat[] {
    return this.#counter.caveats
  }

  get needsJournal(): boolean {
    return this.#counter.unproven > 0
  }

  get state(): ColumnState {
    const { rows, nulls, current, changed, legacy, failures } = this.#counter
    return {
      ...{ rows, nulls, current },
      stale: changed - legacy,
      legacy,
      unreadable: failures.count,
      failures: failures.listed.slice(0, LISTED_FAILURES),
      widthNeeded: this.#width,
    }
  }
}
