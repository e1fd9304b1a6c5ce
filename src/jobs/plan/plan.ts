// plan: says what must be altered before a migration, and writes nothing.

import { readFlag, readOptions, readSignal } from '../../arguments.js'
import { withStore } from '../../stores/open.js'
import {
  type PlanStep,
  type SideEffect,
  STEP_KINDS,
  type Store,
  type TableSchema,
} from '../../stores/store.js'
import { sealing } from '../migrate/convert.js'
import { caveatOfEffect, goesForwards, sideEffectsOf } from '../migrate/guards.js'
import type { MigrateColumnsOptions } from '../migrate/migrate.js'
import { type ColumnJob, declaredJob } from '../shared/job.js'
import { DECLARED_OPTIONS, type DeclaredOptions, type Given } from '../shared/options.js'
import { type Caveat, listCaveats, type Problem } from '../shared/report.js'
import { checkDistinct } from '../shared/target.js'
import { readWalks, type Walk } from '../shared/walk.js'
import { type ColumnState, caveatsOf, DryRun, NO_ROWS, needsOf } from './dry-run.js'
import { type NextStep, type Stage, stageOf } from './stage.js'
import { openForPlan, type PlannedTable } from './table.js'
import { Collisions } from './unique.js'

const SHARED_OPTIONS = [
  'batchSize',
  'rowsPerSecond',
  'signal',
  'onProgress',
  'confirmPlaintext',
  'rebuildIndexes',
  'allowOlderKey',
  'allowSideEffects',
] as const

/**
 * The options of `plan`. Give it the same `confirmPlaintext`, `rebuildIndexes` and `allow…` options
 * that you will give to `migrate`.
 */
export interface PlanOptions
  extends DeclaredOptions,
    Pick<MigrateColumnsOptions, (typeof SHARED_OPTIONS)[number]> {}

/** What one column holds, and what it needs before it can be migrated. */
export interface ColumnPlan extends ColumnState {
  /** The database that the table is in, or `undefined` if the table could not be opened. */
  database: string | undefined
  /** The schema that the table is in, or `undefined` if the table could not be opened. */
  schema: string | undefined
  /** The table's name, as it was declared. */
  table: string
  /** The column's name. */
  column: string
  /**
   * If the column could not be read, as when it does not exist, this says why. Its counts are then
   * zero.
   */
  problem: Problem | undefined
  /** The changes that this column and those of its blind indexes need first. */
  steps: PlanStep[]
  /** How far it has come, or `undefined` if it could not be read. */
  stage: Stage | undefined
  /** What to do once the `steps` are taken, or `undefined` if nothing is left. It does not bear on `ready`. */
  next: NextStep | undefined
  /** What else the database does when the column is updated, such as running a trigger. */
  sideEffects: SideEffect[]
  /** Warnings that the counts alone do not show. Read them before you rely on the result. */
  caveats: Caveat[]
}

/** What must happen before the declared columns can be migrated. */
export interface PlanReport {
  /** Whether `migrate` can run now, given the same options and a journal. `optional` steps may remain. */
  ready: boolean
  /** A plan for each column. */
  columns: ColumnPlan[]
  /**
   * The SQL or the mongosh commands of all the steps, in the order in which to run them on one
   * connection, one at a time and outside any transaction. Each ends with a semicolon.
   */
  statements: string[]
  /** The warnings of all the columns, including their side effects. */
  caveats: Caveat[]
}

export function inOrder(steps: readonly PlanStep[]): PlanStep[] {
  return steps.toSorted((a, b) => STEP_KINDS.indexOf(a.kind) - STEP_KINDS.indexOf(b.kind))
}

async function planTable(
  { job, problems, found }: PlannedTable,
  runs: readonly DryRun[],
): Promise<ColumnPlan[]> {
  const needs = await Promise.all(runs.map(needsOf))
  const allSteps = found ? inOrder(await found.schema.stepsFor(needs.flat())) : []
  const planColumn = async ({ name, indexes }: ColumnJob): Promise<ColumnPlan> => {
    const { database, schema } = found?.target.table.place ?? {}
    const head = {
      database,
      schema,
      table: job.name.table,
      column: name,
      problem: problems.get(name),
    }
    const run = runs.find(({ target }) => target.name === name)
    if (!found || !run)
      return {
        ...head,
        ...NO_ROWS,
        failures: [],
        steps: [],
        sideEffects: [],
        caveats: [],
        stage: undefined,
        next: undefined,
      }
    const own = [name, ...indexes.map((index) => index.name)]
    const steps = allSteps.filter(({ column }) => own.includes(column))
    const check = run.target.oldForm && (await found.schema.enforcement(name))
    if (check) steps.unshift({ kind: 'constraint', column: name, ...check })
    const sideEffects = sideEffectsOf(found.schema, run.target)
    const caveats = [
      ...sideEffects.map(caveatOfEffect),
      ...caveatsOf(run, found.target.table, found.schema, steps),
    ]
    const stage = await stageOf(run, found.schema, found.target.columns)
    return { ...head, ...run.state, steps, ...stage, sideEffects, caveats }
  }
  const plans: ColumnPlan[] = []
  for (const column of job.columns) plans.push(await planColumn(column))
  return plans
}

/**
 * Says what each declared column holds, and what must be altered before `migrate` can encrypt it.
 * It reads every row, and writes nothing.
 *
 * @throws INVALID_ARGUMENT for a bad option.
 * @throws DATABASE_ERROR if the database cannot be reached.
 * @example
 * const { statements } = await plan({ db, columns })
 * console.log(statements.join('\n'))
 */
export async function plan(options: PlanOptions): Promise<PlanReport> {
  return planRows(readOptions(options, [...DECLARED_OPTIONS, ...SHARED_OPTIONS]))
}

/** It also takes `where`, for the rotation of a keyset that has only some of the rows. */
export async function planRows(given: Given, { tables } = declaredJob(given)): Promise<PlanReport> {
  const flag = (name: string): boolean => readFlag(given[name], name)
  const direction = sealing(flag('confirmPlaintext'))
  const guard = flag('allowOlderKey') ? undefined : goesForwards
  const allowSideEffects = flag('allowSideEffects')
  const walksOver = readWalks(given)

  async function dryRuns(schema: TableSchema, { target, batches }: Walk): Promise<DryRun[]> {
    const { table, columns } = target
    const runs = columns.map(
      (column) =>
        new DryRun(column, direction, guard, new Collisions(schema, table, column, columns)),
    )
    for await (const { rows } of batches()) for (const run of runs) await run.add(rows)
    const again = runs.filter(({ collisions }) => collisions.needsSecondLook())
    for await (const { rows } of again.length > 0 ? batches() : [])
      for (const run of again) await run.addAgain(rows)
    return runs
  }

  async function planIn(store: Store): Promise<PlanReport> {
    const opened: PlannedTable[] = []
    for (const job of tables) opened.push(await openForPlan(store, job))
    const targets = opened.flatMap(({ found }) => found?.target ?? [])
    checkDistinct(targets)
    const walks = await walksOver(targets)
    const columns: ColumnPlan[] = []
    let isOpposed = false
    for (const table of opened) {
      const { found } = table
      const walk = walks.find(({ target }) => target === found?.target)
      const runs = found && walk ? await dryRuns(found.schema, walk) : []
      isOpposed ||= runs.some(
        ({ objection, isHeldByDuplicates }) => objection || isHeldByDuplicates,
      )
      columns.push(...(await planTable(table, runs)))
    }

    const steps = inOrder(columns.flatMap((column) => column.steps))
    const isHeldUp = ({ problem, unreadable, sideEffects }: ColumnPlan): boolean =>
      problem !== undefined ||
      unreadable > 0 ||
      (!allowSideEffects && sideEffects.some(({ destroys }) => destroys))
    return {
      ready: steps.every(({ optional }) => optional) && !isOpposed && !columns.some(isHeldUp),
      columns,
      statements: [
        ...new Map(steps.map(({ statements }) => [statements.join(), statements])).values(),
      ].flat(),
      caveats: listCaveats(...columns.flatMap(({ caveats }) => caveats)),
    }
  }
  return withStore(given.db, 'read', planIn, readSignal(given.signal))
}
