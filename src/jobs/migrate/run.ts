// Migrates one table, batch after batch: convert, save the old values, swap, and look again at the
// rows that had changed.
import { setImmediate as nextTurn } from 'node:timers/promises'
import { EversealError } from '../../errors.js'
import type { Change, Row, Store, SwapResult } from '../../stores/store.js'
import { RowCounter, type Source } from '../shared/counter.js'
import { type Keyless, keyRows } from '../shared/keyed.js'
import type { FailureOptions, Problem } from '../shared/report.js'
import type { ColumnTarget, Target } from '../shared/target.js'
import { type Batch, FIRST_BATCH, type Walk } from '../shared/walk.js'
import { convertRow, type Direction, type Outcome, type Rewrite } from './convert.js'
import type { Guard } from './guards.js'
import type { JournalWriter } from './journal.js'

interface RunSettings extends FailureOptions {
  readonly direction: Direction
  readonly guards: readonly Guard[]
  readonly journal: JournalWriter | undefined
  readonly dryRun: boolean
  readonly keepGoing: boolean
  /** Whether a batch may be converted while another is written. */
  readonly mayOverlap: boolean
}

/** How one column has fared so far. */
export interface ColumnRun {
  readonly target: ColumnTarget
  readonly counter: RowCounter
  conflicts: number
  /** These failures say nothing of the rows that are still to come. */
  excused: number
  isStopped: boolean
}

/** What is to become of one column of a row. */
interface Item {
  readonly column: ColumnRun
  readonly outcome: Outcome
  /** Of sending the row, which counts as written if there was nothing to send. */
  result: SwapResult
}

interface RowPlan {
  row: Row
  /** Its columns that have not been counted yet. */
  readonly columns: readonly ColumnRun[]
  items: Item[]
}

/** Rows that have been converted, and neither written nor counted. */
type Converted = readonly RowPlan[]

/** So many rows are converted between turns of the event loop, in which a write can go on. */
const ROWS_PER_TURN = 32
const MAX_LOOKS = 8
const HOPELESS_SHARE = 0.95

const KEEPS_CHANGING: Problem = {
  code: 'KEEPS_CHANGING',
  message: 'The row was different at every attempt to write it. Run again.',
}

/** It holds no snapshot, so counts are what shows that rows were missed. It throws rather than leave any unseen. */
export async function migrateTable(
  store: Store,
  walk: Walk,
  settings: RunSettings,
): Promise<readonly ColumnRun[]> {
  const run = new Run(walk.target, settings)
  const pass = (): Promise<boolean> => fallsShort(walk, (batch) => run.take(batch))
  if (!(await pass()) || (run.lookAgain() && !(await pass()))) return run.columns

  // Only where nothing moves can bad paging be told from a busy table.
  const { result: isShort } = await store.snapshot([walk.target.table], () => fallsShort(walk))
  if (!isShort) return run.columns
  throw new EversealError(
    'DATABASE_ERROR',
    'Paging finds fewer rows than the database counts, so some were not migrated. ' +
      "Rebuild the primary key's index, which may be damaged, and run the job again.",
  )
}

/**
 * Whether a walk saw fewer rows than there were both before and after it. Bad paging does
 * that, but so does a key that moves behind the walk, or a mix of deletes and inserts.
 */
async function fallsShort(
  { target: { table }, range, batches }: Walk,
  take?: (batch: Batch) => Promise<'stop' | undefined>,
): Promise<boolean> {
  const before = await table.count(range)
  let seen = 0
  for await (const batch of batches()) {
    if ((await take?.(batch)) === 'stop') return false
    seen += batch.passed
  }
  return seen < before && seen < (await table.count(range))
}

class Run {
  readonly columns: readonly ColumnRun[]
  readonly #target: Target
  readonly #settings: RunSettings
  /** In a second pass, the rows that need nothing have been counted already. */
  #isSecondPass = false
  #ahead: { rows: Row[]; converted: Promise<Converted> } | undefined

  constructor(target: Target, settings: RunSettings) {
    this.#target = target
    this.#settings = settings
    this.columns = target.columns.map((column) => ({
      target: column,
      counter: new RowCounter(column, settings),
      conflicts: 0,
      excused: 0,
      isStopped: false,
    }))
  }

  /** Prepares for a second pass, unless that would count rows twice as failed or still to migrate. */
  lookAgain(): boolean {
    if (this.#settings.dryRun || this.columns.some(({ counter }) => counter.failures.count > 0))
      return false
    this.#isSecondPass = true
    return true
  }

  /** Converts the next batch while the server writes this one and reads a third, one statement at a time. */
  async take({ rows, peek }: Batch): Promise<'stop' | undefined> {
    const convertAll = (batch: Row[]): Promise<Converted> =>
      this.#convert(batch.map((row) => ({ row, columns: this.columns, items: [] })))
    const converted = await (this.#ahead?.rows === rows ? this.#ahead.converted : convertAll(rows))
    const next = this.#settings.mayOverlap ? await peek(1) : undefined
    this.#ahead = next && { rows: next, converted: convertAll(next) }
    const serving = this.#finish(converted).then(() => next && peek(2))
    // Neither may outlive a failure of the other. That of the conversion is thrown in its own turn.
    const [served] = await Promise.allSettled([serving, this.#ahead?.converted])
    if (served.status === 'rejected') throw served.reason
    return this.columns.every(({ isStopped }) => isStopped) ? 'stop' : undefined
  }

  async #finish(batch: Converted): Promise<void> {
    for (let look = 1, plans = batch; plans.length > 0; look++) {
      this.#dropHopeless(plans)
      await this.#write(plans.filter(({ items }) => items.some(isChange)))
      const again: RowPlan[] = []
      for (const plan of plans) {
        const columns = this.#settle(plan, look === MAX_LOOKS)
        const row = columns.length > 0 && (await this.#target.table.row(plan.row.key))
        if (row) again.push({ row, columns, items: [] })
      }
      plans = await this.#convert(again)
    }
    // Only now is it known how many rows the database refused.
    for (const column of this.columns) this.#stopIfHopeless(column, [])
  }

  /** Counts the row in the columns that are done with it, and returns those that must look again. */
  #settle({ row, items }: RowPlan, isLastLook: boolean): ColumnRun[] {
    const again: ColumnRun[] = []
    for (const { column, outcome, result } of items) {
      const { kind } = outcome
      if (result === 'changed' && kind === 'change') column.conflicts++
      if (result === 'changed' && !isLastLook) again.push(column)
      else if (result !== 'written' && kind === 'change') {
        const problem = result === 'changed' ? KEEPS_CHANGING : result
        if (problem.code === 'LOCKED') column.excused++
        column.counter.add(row, { kind: 'failed', problem })
      } else if (!this.#isSecondPass || kind === 'change' || kind === 'failed') {
        if (outcome.kind === 'failed' && outcome.isOfTenant) column.excused++
        column.counter.add(row, outcome)
      }
    }
    return again
  }

  #stopIfHopeless(column: ColumnRun, pending: readonly Outcome[]): void {
    column.isStopped ||= !this.#settings.keepGoing && nearlyAllFail(column, pending)
  }

  /** It touches neither the database nor the counts, so it may run while another batch is written. */
  async #convert(plans: Converted): Promise<Converted> {
    for (const column of this.columns.filter(({ isStopped }) => !isStopped)) {
      const own = plans.filter(({ columns }) => columns.includes(column))
      const rows = own.map(({ row }) => row)
      const keyed = await keyRows(column.target, rows)
      const outcomes = await mapInTurns([...rows.keys()], (i) =>
        convertRow(this.#settings.direction, keyed[i] as ColumnTarget | Keyless, rows[i] as Row),
      )
      for (const [i, outcome] of outcomes.entries())
        own[i]?.items.push({ column, outcome, result: 'written' })
    }
    return plans
  }

  /** Where nearly all fail, the few that passed may have done so by chance. */
  #dropHopeless(plans: Converted): void {
    for (const column of this.columns) {
      // If an earlier batch stopped it after this one was converted, none of this one counts.
      const wasStopped = column.isStopped
      const outcomes: Outcome[] = []
      for (const { items } of plans)
        for (const item of items) if (item.column === column) outcomes.push(item.outcome)
      this.#stopIfHopeless(column, outcomes)
      if (!column.isStopped) continue
      const counts = (item: Item): boolean =>
        item.column !== column || !(wasStopped || isChange(item))
      for (const plan of plans) plan.items = plan.items.filter(counts)
    }
  }

  async #write(plans: Converted): Promise<void> {
    const { guards, journal, dryRun } = this.#settings
    for (const column of this.columns) {
      const sources: Source[] = []
      for (const plan of plans)
        for (const one of rewriteOf(plan, column)?.sources ?? []) sources.push(one)
      for (const guard of guards) guard(sources, column.target)
    }
    if (dryRun) return
    await journal?.save(
      this.columns.map((column) => ({
        target: column.target,
        changes: plans.flatMap((plan) => {
          const rewrite = rewriteOf(plan, column)
          // There is nothing to put back where the column was NULL, or stays as it is.
          const isSaved = rewrite && rewrite.before[0] !== null && rewrite.old === undefined
          return isSaved ? { key: plan.row.key, ...rewrite } : []
        }),
      })),
    )
    const results = await this.#swap(plans, this.columns)

    // What the database refuses in one column must not hold up the row's others.
    const refused = plans.filter(
      ({ items }, i) => isRefusal(results[i]) && items.filter(isChange).length > 1,
    )
    for (const column of this.columns) {
      const own = refused.filter((plan) => rewriteOf(plan, column))
      if (own.length > 0) await this.#swap(own, [column])
    }
  }

  /** Writes these columns of each row in one update, and notes the result in its plan. */
  async #swap(plans: Converted, columns: readonly ColumnRun[]): Promise<SwapResult[]> {
    const changes = plans.map((plan) => toChange(plan, columns))
    const results = await this.#target.table.swap(changes)
    for (const [i, plan] of plans.entries()) {
      const { key, after } = changes[i] as Change
      const result = results[i] as SwapResult
      for (const item of plan.items) if (columns.includes(item.column)) item.result = result
      if (result === 'written') plan.row = { key, cells: after }
    }
    return results
  }
}

const isChange = ({ outcome }: Item): boolean => outcome.kind === 'change'

function rewriteOf({ items }: RowPlan, column: ColumnRun): Rewrite | undefined {
  const outcome = items.find((item) => item.column === column)?.outcome
  return outcome?.kind === 'change' ? outcome : undefined
}

function toChange({ row, items }: RowPlan, columns: readonly ColumnRun[]): Change {
  const { key, cells, version } = row
  const after = cells.slice()
  for (const { column, outcome } of items) {
    if (outcome.kind !== 'change' || !columns.includes(column)) continue
    after[column.target.position] = outcome.after[0]
    for (const [i, { position }] of column.target.indexes.entries())
      after[position] = outcome.after[1 + i]
    if (column.target.from && outcome.old !== undefined)
      after[column.target.from.position] = outcome.old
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
  // Not flat(), which takes several times as long.
  return ([] as U[]).concat(...(await Promise.all(slices)))
}

function isRefusal(result: SwapResult | undefined): boolean {
  return typeof result === 'object' && result.code !== 'LOCKED'
}

/** `pending` have been converted, and not yet counted. */
function nearlyAllFail({ counter, excused }: ColumnRun, pending: readonly Outcome[]): boolean {
  let failed = counter.failures.count - excused
  let tried = failed + counter.current + counter.changed
  for (const outcome of pending) {
    const hasFailed = outcome.kind === 'failed' && !outcome.isOfTenant
    if (hasFailed) failed++
    if (hasFailed || outcome.kind === 'change' || outcome.kind === 'current') tried++
  }
  return tried >= FIRST_BATCH && failed >= HOPELESS_SHARE * tried
}
