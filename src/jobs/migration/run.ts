// One batch of a table after another: convert, save the old values, swap, and look again at what changed.
import { setImmediate as nextTurn } from 'node:timers/promises'
import type { Change, Row } from '../../stores/rows.js'
import type { SwapResult } from '../../stores/table.js'
import { convert, type Direction, type Outcome, type Planned } from './convert.js'
import type { Problem } from './failures.js'
import type { JournalWriter } from './journal.js'
import type { Tally } from './tally.js'
import type { Target } from './target.js'

/** Throws to stop the run before a batch with this change is written. */
export type Guard = (change: Planned, tally: Tally) => void

export interface RunSettings {
  readonly direction: Direction
  readonly guards: readonly Guard[]
  readonly journal: JournalWriter | undefined
  readonly dryRun: boolean
  /** Whether a batch may be converted while another is written. */
  readonly mayOverlap: boolean
}

/** What is to become of one column of a row. */
interface Item {
  readonly tally: Tally
  readonly outcome: Outcome
  /** Of sending the row, which counts as written if there was nothing to send. */
  result: SwapResult
}

interface RowPlan {
  row: Row
  /** Its columns that have not been counted yet. */
  readonly tallies: readonly Tally[]
  items: Item[]
}

/** Rows that have been converted, and neither written nor counted. */
export type Converted = readonly RowPlan[]

/** So many rows are converted between turns of the event loop, in which a write can go on. */
const ROWS_PER_TURN = 32
const MAX_LOOKS = 8

const KEEPS_CHANGING: Problem = {
  code: 'KEEPS_CHANGING',
  message: 'The row was different at every attempt to write it. Run again.',
}

const isChange = ({ outcome }: Item): boolean => outcome.kind === 'change'

function plannedFor({ items }: RowPlan, tally: Tally): Planned | undefined {
  const outcome = items.find((item) => item.tally === tally)?.outcome
  return outcome?.kind === 'change' ? outcome : undefined
}

function toChange({ row, items }: RowPlan, tallies: readonly Tally[]): Change {
  const { key, cells, version } = row
  const after = cells.slice()
  for (const { tally, outcome } of items) {
    if (outcome.kind !== 'change' || !tallies.includes(tally)) continue
    after[tally.target.position] = outcome.after[0]
    for (const [i, { position }] of tally.target.indexes.entries())
      after[position] = outcome.after[1 + i]
  }
  return { key, before: cells, after, version }
}

/** No row waits for another to finish, so that slow derivations fill the thread pool. */
async function mapInTurns<T, U>(all: readonly T[], start: (one: T) => Promise<U>): Promise<U[]> {
  const slices: Promise<U[]>[] = []
  for (let from = 0; from < all.length; from += ROWS_PER_TURN) {
    await nextTurn()
    const slice = Promise.all(all.slice(from, from + ROWS_PER_TURN).map(start))
    // A failure is thrown below, and must not count as unhandled until then.
    slice.catch(() => {})
    slices.push(slice)
  }
  return (await Promise.all(slices)).flat()
}

function isRefusal(result: SwapResult | undefined): boolean {
  return typeof result === 'object' && result.code !== 'LOCKED'
}

/** Counts the row in the columns that are done with it, and returns those that must look again. */
function settle({ row, items }: RowPlan, isLastLook: boolean): Tally[] {
  const again: Tally[] = []
  for (const { tally, outcome, result } of items) {
    if (result === 'changed' && outcome.kind === 'change') tally.conflicts++
    if (result === 'changed' && !isLastLook) again.push(tally)
    else if (result === 'written' || outcome.kind !== 'change') tally.count(row, outcome)
    else
      tally.count(row, {
        kind: 'failed',
        problem: result === 'changed' ? KEEPS_CHANGING : result,
      })
  }
  return again
}

export class Run {
  readonly #target: Target
  readonly #tallies: readonly Tally[]
  readonly #settings: RunSettings

  /** There is a tally for each of the target's columns. */
  constructor(target: Target, tallies: readonly Tally[], settings: RunSettings) {
    this.#target = target
    this.#tallies = tallies
    this.#settings = settings
  }

  get mayOverlap(): boolean {
    return this.#settings.mayOverlap
  }

  get isOver(): boolean {
    return this.#tallies.every(({ isStopped }) => isStopped)
  }

  /** Prepares for a second pass, unless that would count rows twice as failed or still to migrate. */
  lookAgain(): boolean {
    if (this.#settings.dryRun || this.#tallies.some(({ failures }) => failures.count > 0))
      return false
    for (const tally of this.#tallies) tally.isSecondPass = true
    return true
  }

  /** It touches neither the database nor the counts, so it may run while another batch is written. */
  convert(batch: readonly Row[]): Promise<Converted> {
    return this.#convert(batch.map((row) => ({ row, tallies: this.#tallies, items: [] })))
  }

  async write(batch: Converted): Promise<void> {
    for (let look = 1, plans = batch; plans.length > 0; look++) {
      this.#stopHopeless(plans)
      await this.#write(plans.filter(({ items }) => items.some(isChange)))
      const again: RowPlan[] = []
      for (const plan of plans) {
        const tallies = settle(plan, look === MAX_LOOKS)
        const row = tallies.length > 0 && (await this.#target.table.row(plan.row.key))
        if (row) again.push({ row, tallies, items: [] })
      }
      plans = await this.#convert(again)
    }
    // Only now is it known how many rows the database refused.
    for (const tally of this.#tallies) tally.stopIfHopeless()
  }

  async #convert(plans: Converted): Promise<Converted> {
    for (const tally of this.#tallies.filter(({ isStopped }) => !isStopped)) {
      const { target } = tally
      const own = plans.filter(({ tallies }) => tallies.includes(tally))
      const outcomes = await mapInTurns(own, ({ row }) =>
        target.door.run(convert(this.#settings.direction, target, row)),
      )
      for (const [i, outcome] of outcomes.entries())
        own[i]?.items.push({ tally, outcome, result: 'written' })
    }
    return plans
  }

  /** Where nearly all fail, the few that passed may have done so by chance. */
  #stopHopeless(plans: Converted): void {
    for (const tally of this.#tallies) {
      // If an earlier batch stopped it after this one was converted, none of this one counts.
      const wasStopped = tally.isStopped
      const outcomes: Outcome[] = []
      for (const { items } of plans)
        for (const item of items) if (item.tally === tally) outcomes.push(item.outcome)
      if (!wasStopped) tally.stopIfHopeless(outcomes)
      if (!tally.isStopped) continue
      const counts = (item: Item): boolean =>
        item.tally !== tally || !(wasStopped || isChange(item))
      for (const plan of plans) plan.items = plan.items.filter(counts)
    }
  }

  async #write(plans: Converted): Promise<void> {
    const { guards, journal, dryRun } = this.#settings
    for (const { items } of plans) {
      for (const { tally, outcome } of items)
        if (outcome.kind === 'change') for (const guard of guards) guard(outcome, tally)
    }
    if (dryRun) return
    await journal?.save(
      this.#tallies.map((tally) => ({
        target: tally.target,
        changes: plans.flatMap((plan) => {
          const planned = plannedFor(plan, tally)
          return planned ? { key: plan.row.key, ...planned } : []
        }),
      })),
    )
    const results = await this.#swap(plans, this.#tallies)

    // What the database refuses in one column must not hold up the row's others.
    const refused = plans.filter(
      ({ items }, i) => isRefusal(results[i]) && items.filter(isChange).length > 1,
    )
    for (const tally of this.#tallies) {
      const own = refused.filter((plan) => plannedFor(plan, tally))
      if (own.length > 0) await this.#swap(own, [tally])
    }
  }

  /** Writes these columns of each row in one update, and notes the result in its plan. */
  async #swap(plans: Converted, tallies: readonly Tally[]): Promise<SwapResult[]> {
    const changes = plans.map((plan) => toChange(plan, tallies))
    const results = await this.#target.table.swap(changes)
    for (const [i, plan] of plans.entries()) {
      const { key, after } = changes[i] as Change
      const result = results[i] as SwapResult
      for (const item of plan.items) if (tallies.includes(item.tally)) item.result = result
      if (result === 'written') plan.row = { key, cells: after }
    }
    return results
  }
}
