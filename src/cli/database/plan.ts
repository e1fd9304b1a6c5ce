// everseal plan
import { isatty } from 'node:tty'
import {
  type ColumnPlan,
  inOrder,
  type PlanReport,
  plan as planDatabase,
} from '../../jobs/plan/plan.js'
import type { NextStep } from '../../jobs/plan/stage.js'
import { isMongo } from '../../stores/mongodb/server.js'
import type { PlanStep } from '../../stores/store.js'
import { EXIT } from '../failure.js'
import { print } from '../output.js'
import { escapeControls, notify } from '../terminal.js'
import {
  type ConsentFlags,
  consentOptions,
  type DatabaseFlags,
  declaredOptions,
  paceOptions,
} from './options.js'
import {
  describeFailure,
  formatCaveats,
  formatCounts,
  formatHeading,
  formatItem,
  formatList,
  ifTenants,
  nameColumn,
  plural,
  printReport,
  RowLog,
  type Sections,
  splitFailed,
} from './report.js'

interface Flags extends DatabaseFlags, ConsentFlags {
  sql?: boolean
}

function stepsOf({ columns }: PlanReport): (PlanStep & { table: string })[] {
  const steps = columns.flatMap(({ table, steps }) => steps.map((step) => ({ ...step, table })))
  return inOrder(steps) as typeof steps
}

/** A table that is missing is said once, and not for each of its columns. */
function problemsOf({ columns }: PlanReport): string[] {
  return [
    ...new Set(
      columns.flatMap(({ table, problem }) => (problem ? `${table}: ${problem.message}` : [])),
    ),
  ]
}

/** Each statement comes once, with the first of the steps that share it. */
function withNewStatements<S extends NextStep>(steps: readonly S[]): [S, string[]][] {
  const seen = new Set<string>()
  return steps.map((step) => [
    step,
    step.statements.filter((sql) => !seen.has(sql) && seen.add(sql)),
  ])
}

/** Somebody who leaves an optional step out must still learn what comes next. */
const isFree = ({ steps }: ColumnPlan): boolean => steps.every(({ optional }) => optional)

function toScript(report: PlanReport, url: string): string[] {
  const comment = (text: string): string => `${isMongo(url) ? '//' : '--'} ${escapeControls(text)}`
  const shown = (sql: string[]): string[] => (isatty(1) ? sql.map(escapeControls) : sql)
  const nextSteps = report.columns.flatMap((column) =>
    column.next && isFree(column) ? { ...column.next, table: column.table } : [],
  )
  return [
    ...problemsOf(report).map((problem) => comment(`Not planned. ${problem}`)),
    ...withNewStatements(stepsOf(report)).flatMap(([step, statements]) => {
      if (step.statements.length === 0) return comment(`By hand, in ${step.table}: ${step.message}`)
      const isExplained = step.changesReads || step.optional
      const warning = isExplained ? [comment(`In ${step.table}: ${step.message}`)] : []
      return [...warning, ...shown(statements)]
    }),
    ...withNewStatements(nextSteps).flatMap(([{ table, message }, statements]) =>
      statements.length > 0 ? [comment(`In ${table}: ${message}`), ...shown(statements)] : [],
    ),
  ]
}

function stateOf(column: ColumnPlan, { allowSideEffects }: Flags): string {
  const { problem, steps, sideEffects, unreadable, duplicates, stale, legacy } = column
  if (problem) return 'not planned'
  const obstacles = [
    steps.length > 0 && plural(steps.length, 'step'),
    !allowSideEffects && sideEffects.some(({ destroys }) => destroys) && 'consent',
    unreadable + duplicates > 0 && 'review',
  ].filter(Boolean)
  return obstacles.join(', ') || (stale + legacy > 0 ? 'migrate' : 'nothing')
}

function describeSteps(report: PlanReport): string | false {
  const steps = withNewStatements(stepsOf(report))
  const items = steps.map(([step, statements], i) => {
    const marker = `${String(i + 1).padStart(String(steps.length).length)}. `
    const lines = [`${step.table}: ${step.message}`, ...statements.map((sql) => `  ${sql}`)]
    return formatItem(lines.map(escapeControls).join('\n'), marker)
  })
  return items.length > 0 && ['Steps to take first:', ...items].join('\n')
}

const TAKE_STEPS: NextStep = { message: 'Take its steps, and plan again.', statements: [] }
const DONE: NextStep = { message: 'Nothing is left to do.', statements: [] }

function describeStages({ columns }: PlanReport): string | false {
  const items = columns.flatMap((column) => {
    const { stage, next, steps } = column
    if (stage === undefined) return []
    const { message, statements } =
      (isFree(column) && next) || (steps.length > 0 ? TAKE_STEPS : DONE)
    const lines = [
      `${nameColumn(column)} (stage: ${stage}): ${message}`,
      ...statements.map((sql) => `  ${sql}`),
    ]
    return formatItem(lines.map(escapeControls).join('\n'), '- ')
  })
  return items.length > 0 && ['What comes next:', ...items].join('\n')
}

/** One row for each kind of failure. */
function unreadableOf({ columns }: PlanReport): string[] {
  return columns.flatMap((column) =>
    column.failures
      .filter(({ code }, i, all) => all.findIndex((other) => other.code === code) === i)
      .map((failure) => `${nameColumn(column)}, ${describeFailure(failure)}`),
  )
}

function verdictOf({ ready, columns, statements }: PlanReport): string {
  if (!ready)
    return `Not ready to migrate.${statements.length > 0 ? ' "everseal plan --sql" prints the statements alone.' : ''}`
  const due = columns.reduce((sum, { stale, legacy }) => sum + stale + legacy, 0)
  return due > 0 ? `Ready to migrate ${plural(due, 'value')}.` : 'There is nothing to migrate.'
}

export function describePlan(report: PlanReport, url: string, flags: Flags): Sections {
  const failed = splitFailed(report.columns)
  const rows = report.columns.map((column) => {
    const { rows, nulls, current, stale, legacy, widthNeeded } = column
    const counts = [
      rows,
      nulls,
      current,
      stale,
      legacy,
      ...ifTenants(report.columns, column.shredded ?? 0),
      ...failed.countsOf(column),
      widthNeeded,
    ]
    return [nameColumn(column), ...counts, stateOf(column, flags)]
  })
  return [
    formatHeading(url, report.columns),
    formatCounts(
      [
        'column',
        'rows',
        'NULL',
        'current',
        'stale',
        'legacy',
        ...ifTenants(report.columns, 'shredded'),
        ...failed.titles,
        'width',
        'needs',
      ],
      rows,
    ),
    verdictOf(report),
    formatList('Not planned:', problemsOf(report)),
    describeSteps(report),
    formatList('Rows to review, one of each kind:', unreadableOf(report)),
    describeStages(report),
    formatCaveats(report.caveats),
  ]
}

export async function plan(flags: Flags): Promise<void> {
  const options = {
    ...paceOptions(flags),
    ...consentOptions(flags),
    ...(await declaredOptions(flags)),
    rebuildIndexes: flags.indexRebuild,
  }
  const log = new RowLog(flags)
  const report = await log.during(() => planDatabase({ ...options, onProgress: log.onProgress }))
  // Steps are what a plan is for. A column that it could not look at makes it incomplete.
  if (report.columns.some(({ problem }) => problem)) process.exitCode = EXIT.data
  if (!flags.sql) return printReport(report, flags, () => describePlan(report, options.db, flags))
  const script = toScript(report, options.db)
  if (script.length > 0) await print(script.join('\n'))
  // The script is often piped to the database, where nobody would see a comment.
  const notes = formatCaveats(report.caveats)
  if (notes) for (const line of notes.split('\n')) notify(line)
}
