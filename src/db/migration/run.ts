// One batch of a table after another: convert, save the old values, swap, and look again at what changed.
import type { Change, Row } from '../store/rows.js'
import type { SwapResult } from '../store/table.js'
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
}

/** A row, and its columns that have not been counted yet. */
interface Pending {
  row: Row
  readonly tallies: readonly Tally[]
}

interface RowPlan extends Pending {
  readonly outcomes: Map<Tally, Outcome>
  /** Empty where nothing was sent. */
  readonly results: Map<Tally, SwapResult>
}

const MAX_LOOKS = 8

const KEEPS_CHANGING: Problem = {
  code: 'KEEPS_CHANGING',
  message: 'The row was different at every attempt to write it. Run again.',
}

function plannedIn({ outcomes }: RowPlan): [Tally, Planned][] {
  return [...outcomes].filter((entry): entry is [Tally, Planned] => entry[1].kind === 'change')
}

function toChange(plan: RowPlan, tallies: readonly Tally[]): Change {
  const { key, cells } = plan.row
  const after = [...cells]
  for (const [{ target }, planned] of plannedIn(plan).filter(([one]) => tallies.includes(one))) {
    for (const [i, { position }] of [target, ...target.indexes].entries())
      after[position] = planned.after[i]
  }
  return { key, before: cells, after }
}

function isRefusal(result: SwapResult | undefined): boolean {
  return typeof result === 'object' && result.code !== 'LOCKED'
}

/** Counts the row in the columns that are done with it, and returns those that must look again. */
function settle({ row, outcomes, results }: RowPlan, isLastLook: boolean): Tally[] {
  const again: Tally[] = []
  for (const [tally, outcome] of outcomes) {
    const result = results.get(tally) ?? 'written'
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

  async process(batch: readonly Row[]): Promise<void> {
    let pending = batch.map((row): Pending => ({ row, tallies: this.#tallies }))
    for (let look = 1; pending.length > 0; look++) {
      const plans = await this.#plan(pending)
      await this.#write(plans.filter((plan) => plannedIn(plan).length > 0))
      pending = []
      for (const plan of plans) {
        const tallies = settle(plan, look === MAX_LOOKS)
        const row = tallies.length > 0 && (await this.#target.table.row(plan.row.key))
        if (row) pending.push({ row, tallies })
      }
    }
  }

  async #plan(pending: readonly Pending[]): Promise<RowPlan[]> {
    const plans = pending.map(
      ({ row, tallies }): RowPlan => ({ row, tallies, outcomes: new Map(), results: new Map() }),
    )
    for (const tally of this.#tallies.filter(({ isStopped }) => !isStopped)) {
      const { target } = tally
      const own = plans.filter(({ tallies }) => tallies.includes(tally))
      // All at once, so that slow derivations fill the thread pool.
      const outcomes = await Promise.all(
        own.map(({ row }) => target.door.run(convert(this.#settings.direction, target, row))),
      )
      // Where nearly all fail, the few that passed may have done so by chance.
      tally.stopIfHopeless(outcomes)
      for (const [i, outcome] of outcomes.entries()) {
        if (!tally.isStopped || outcome.kind !== 'change') own[i]?.outcomes.set(tally, outcome)
      }
    }
    return plans
  }

  async #write(plans: readonly RowPlan[]): Promise<void> {
    const { guards, journal, dryRun } = this.#settings
    for (const [tally, planned] of plans.flatMap(plannedIn)) {
      for (const guard of guards) guard(planned, tally)
    }
    if (dryRun) return
    await journal?.save(
      this.#tallies.map((tally) => ({
        target: tally.target,
        changes: plans.flatMap(({ row, outcomes }) => {
          const outcome = outcomes.get(tally)
          return outcome?.kind === 'change' ? { key: row.key, ...outcome } : []
        }),
      })),
    )
    const results = await this.#swap(plans, this.#tallies)

    // What the database refuses in one column must not hold up the row's others.
    const refused = plans.filter((plan, i) => isRefusal(results[i]) && plannedIn(plan).length > 1)
    for (const tally of this.#tallies) {
      const own = refused.filter(({ outcomes }) => outcomes.get(tally)?.kind === 'change')
      if (own.length > 0) await this.#swap(own, [tally])
    }
  }

  /** Writes these columns of each row in one update, and notes the result in its plan. */
  async #swap(plans: readonly RowPlan[], tallies: readonly Tally[]): Promise<SwapResult[]> {
    const changes = plans.map((plan) => toChange(plan, tallies))
    const results = await this.#target.table.swap(changes)
    for (const [i, plan] of plans.entries()) {
      const [{ key, after }, result] = [changes[i] as Change, results[i] as SwapResult]
      for (const tally of tallies) plan.results.set(tally, result)
      if (result === 'written') plan.row = { key, cells: after }
    }
    return results
  }
}
