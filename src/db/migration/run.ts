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

interface RowPlan {
  readonly row: Row
  readonly outcomes: Map<Tally, Outcome>
}

const MAX_LOOKS = 8

const KEEPS_CHANGING: Problem = {
  code: 'KEEPS_CHANGING',
  message: 'The row was different at every attempt to write it. Run again.',
}

function plannedIn({ outcomes }: RowPlan): [Tally, Planned][] {
  return [...outcomes].filter((entry): entry is [Tally, Planned] => entry[1].kind === 'change')
}

/** One update for all of the row's columns and indexes. */
function toChange(plan: RowPlan): Change {
  const { key, cells } = plan.row
  const after = [...cells]
  for (const [{ target }, planned] of plannedIn(plan)) {
    for (const [i, { position }] of [target, ...target.indexes].entries())
      after[position] = planned.after[i]
  }
  return { key, before: cells, after }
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
    let rows = batch
    for (let look = 1; rows.length > 0; look++) {
      const plans = await this.#plan(rows)
      const due = plans.filter((plan) => plannedIn(plan).length > 0)
      const results = new Map((await this.#write(due)).map((result, i) => [due[i], result]))

      const again: Row[] = []
      for (const plan of plans) {
        let result: SwapResult | Problem = results.get(plan) ?? 'written'
        if (result === 'changed') {
          for (const [tally] of plannedIn(plan)) tally.conflicts++
          if (look < MAX_LOOKS) {
            const row = await this.#target.table.row(plan.row.key)
            if (row) again.push(row)
            continue
          }
          result = KEEPS_CHANGING
        }
        const problem = result === 'written' ? undefined : result
        for (const [tally, outcome] of plan.outcomes) {
          tally.count(
            plan.row.key,
            problem && outcome.kind === 'change' ? { kind: 'failed', problem } : outcome,
          )
        }
      }
      rows = again
    }
  }

  async #plan(rows: readonly Row[]): Promise<RowPlan[]> {
    const plans = rows.map((row): RowPlan => ({ row, outcomes: new Map() }))
    for (const tally of this.#tallies.filter(({ isStopped }) => !isStopped)) {
      const { target } = tally
      // All at once, so that slow derivations fill the thread pool.
      const outcomes = await Promise.all(
        rows.map((row) => target.door.run(convert(this.#settings.direction, target, row))),
      )
      // Where nearly all fail, the few that passed may have done so by chance.
      tally.stopIfHopeless(outcomes)
      for (const [i, outcome] of outcomes.entries()) {
        if (!tally.isStopped || outcome.kind !== 'change') plans[i]?.outcomes.set(tally, outcome)
      }
    }
    return plans
  }

  async #write(plans: readonly RowPlan[]): Promise<SwapResult[]> {
    const { guards, journal, dryRun } = this.#settings
    for (const [tally, planned] of plans.flatMap(plannedIn)) {
      for (const guard of guards) guard(planned, tally)
    }
    if (dryRun) return plans.map(() => 'written')
    await journal?.save(
      this.#tallies.map((tally) => ({
        target: tally.target,
        changes: plans.flatMap(({ row, outcomes }) => {
          const outcome = outcomes.get(tally)
          return outcome?.kind === 'change' ? { ...outcome, key: row.key } : []
        }),
      })),
    )
    return this.#target.table.swap(plans.map(toChange))
  }
}
