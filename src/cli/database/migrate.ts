// everseal migrate, and its --undo.

import { invalidArgument } from '../../errors.js'
import {
  type MigrateColumnsReport,
  migrate as migrateDatabase,
} from '../../jobs/migrate/migrate.js'
import type { MigrateReport } from '../../jobs/migrate/report.js'
import { type BindingOptions, declaredJob, type Job, singleJob } from '../../jobs/shared/job.js'
import { openTargets } from '../../jobs/shared/target.js'
import {
  type UndoColumnsReport,
  type UndoReport,
  undo as undoJournal,
} from '../../jobs/undo/undo.js'
import { withStore } from '../../stores/open.js'
import { EXIT, failedTo } from '../failure.js'
import { kindOfSuite, readSuiteFlag } from '../flag-values.js'
import { confirm } from '../prompt.js'
import { escapeControls } from '../terminal.js'
import {
  type ConsentFlags,
  columnOptions,
  consentOptions,
  type DatabaseFlags,
  declaredOptions,
  indexOptions,
  lockTimeoutMs,
  walkOptions,
} from './options.js'
import {
  formatCaveats,
  formatCount,
  formatCounts,
  formatHeading,
  formatPlace,
  ifTenants,
  nameColumns,
  plural,
  printReport,
  RowLog,
  reportWait,
  type Sections,
} from './report.js'

/** Asks before columns are decrypted for good. It connects first, so as to name the database as that names itself. */
async function confirmDecrypting(url: string, { tables, isFiltered }: Job): Promise<void> {
  const targets = await withStore(url, 'read', (store) => openTargets(store, tables))
  const places = targets.flatMap(({ columns }) => columns.map(({ place }) => place))
  const rows = isFiltered ? ' in the rows that --where picks' : ''
  await confirm(
    [
      formatHeading(url, places),
      '',
      `These columns will be decrypted${rows}, and stored as plaintext:`,
      ...nameColumns(places).map((name) => `  ${escapeControls(name)}`),
      '',
    ].join('\n'),
    '--to-plaintext asks first, and there is no terminal. Pass --yes to go on.',
  )
}

interface Flags extends DatabaseFlags, ConsentFlags {
  fromContext?: string[]
  fromNoContext?: boolean
  fromBindRow?: boolean
  suite?: string
  journal?: string
  dryRun?: boolean
  keepGoing?: boolean
  toPlaintext?: boolean
  rollBack?: boolean
  yes?: boolean
  allowDeterminismChange?: boolean
}

function oldBinding({
  fromContext,
  fromNoContext,
  fromBindRow,
}: Flags): BindingOptions | undefined {
  if (fromContext !== undefined || fromNoContext)
    return { context: fromContext ?? null, bindRow: fromBindRow }
  if (fromBindRow)
    throw invalidArgument('--from-bind-row needs --from-context or --from-no-context.')
  return undefined
}

/** For the rows that were written, and for those that needed nothing. */
function wordsFor({ toPlaintext, rollBack, dryRun }: Flags): [written: string, current: string] {
  if (rollBack) return [dryRun ? 'to roll back' : 'rolled back', 'old']
  if (toPlaintext) return [dryRun ? 'to decrypt' : 'decrypted', 'plain']
  return [dryRun ? 'to migrate' : 'migrated', 'current']
}

function describeColumn(report: MigrateReport, flags: Flags): Sections {
  const [written, current] = wordsFor(flags)
  const counts = [
    `${formatCount(report.migrated)} ${written}`,
    `${formatCount(report.current)} ${current}`,
    `${formatCount(report.nulls)} NULL`,
    `${formatCount(report.failed)} failed`,
  ]
  return [
    `${formatCount(report.rows)} rows: ${counts.join(', ')}.\n${formatPlace(report)}`,
    formatCaveats(report.caveats),
  ]
}

export function describeMigration(
  report: MigrateColumnsReport,
  url: string,
  flags: Flags,
): Sections {
  const { columns, migrated, failed, dryRun } = report
  const [written, current] = wordsFor(flags)
  const names = nameColumns(columns)
  return [
    formatHeading(url, columns),
    formatCounts(
      ['column', 'rows', 'NULL', current, written, ...ifTenants(columns, 'shredded'), 'failed'],
      columns.map((one, i) => [
        names[i] as string,
        one.rows,
        one.nulls,
        one.current,
        one.migrated,
        ...ifTenants(columns, one.shredded ?? 0),
        one.failed,
      ]),
    ),
    `${plural(columns.length, 'column')}: ${plural(migrated, 'value')} ${written}, ${formatCount(failed)} failed.${dryRun ? ' Nothing was written.' : ''}`,
    formatCaveats(report.caveats),
  ]
}

export async function migrate(flags: Flags): Promise<void> {
  const { journal, dryRun, keepGoing, toPlaintext } = flags
  const mustAsk = toPlaintext && !flags.yes && !dryRun
  const log = new RowLog(flags)
  const { onFailure, onProgress } = log
  const common = {
    ...walkOptions(flags),
    ...consentOptions(flags),
    ...{ journal, dryRun, keepGoing, toPlaintext },
    ...{ lockTimeoutMs: lockTimeoutMs(flags), onWait: reportWait, onFailure, onProgress },
  }

  async function run<R extends { failed: number }>(work: () => Promise<R>): Promise<R> {
    const report = await log.during(work).catch(failedTo(`write ${journal}`))
    if (report.failed > 0) process.exitCode = EXIT.data
    return report
  }

  if (flags.table === undefined) {
    const declared = await declaredOptions(flags)
    const options = {
      ...common,
      ...declared,
      rebuildIndexes: flags.indexRebuild,
      rollBack: flags.rollBack,
    }
    if (mustAsk) await confirmDecrypting(options.db, declaredJob(options))
    const report = await run(() => migrateDatabase(options))
    return printReport(report, flags, () => describeMigration(report, options.db, flags))
  }

  if (flags.context === undefined) {
    throw invalidArgument(
      'Give the --context that your application uses for this column, or --no-context.',
    )
  }
  const isWriting = !toPlaintext || journal !== undefined
  const options = {
    ...common,
    context: flags.context || null,
    bindRow: flags.bindRow,
    from: oldBinding(flags),
    suite: readSuiteFlag(flags.suite),
    index: indexOptions(flags),
    allowDeterminismChange: flags.allowDeterminismChange,
    ...(await columnOptions(flags, { isWriting, kind: kindOfSuite(flags) })),
  }
  if (mustAsk) await confirmDecrypting(options.db, singleJob(options, true))
  const report = await run(() => migrateDatabase(options))
  await printReport(report, flags, () => describeColumn(report, flags))
}

interface UndoFlags extends DatabaseFlags {
  undo: string
  dryRun?: boolean
}

const restoredWord = (dryRun: boolean): string => (dryRun ? 'to restore' : 'restored')

function describeUndoneColumn(report: UndoReport): Sections {
  const counts = [
    `${formatCount(report.restored)} ${restoredWord(report.dryRun)}`,
    `${formatCount(report.unchanged)} as they were`,
    `${formatCount(report.changedSince)} changed since`,
    `${formatCount(report.failed)} failed`,
  ]
  return [`${counts.join(', ')}.\n${formatPlace(report)}`, formatCaveats(report.caveats)]
}

function describeUndo(report: UndoColumnsReport, url: string): Sections {
  const { columns, restored, failed, dryRun } = report
  const names = nameColumns(columns)
  const changed = columns.reduce((sum, { changedSince }) => sum + changedSince, 0)
  return [
    formatHeading(url, columns),
    formatCounts(
      [
        'column',
        restoredWord(dryRun),
        'as they were',
        'changed since',
        ...ifTenants(columns, 'shredded'),
        'failed',
      ],
      columns.map((one, i) => [
        names[i] as string,
        one.restored,
        one.unchanged,
        one.changedSince,
        ...ifTenants(columns, one.shredded ?? 0),
        one.failed,
      ]),
    ),
    `${plural(columns.length, 'column')}: ${plural(restored, 'value')} ${restoredWord(dryRun)}, ${formatCount(changed)} changed since, ${formatCount(failed)} failed.${dryRun ? ' Nothing was written.' : ''}`,
    formatCaveats(report.caveats),
  ]
}

export async function undo(flags: UndoFlags): Promise<void> {
  const { undo: journal, dryRun } = flags
  const { onFailure, onChanged, flush } = new RowLog(flags)
  const common = {
    ...{ journal, dryRun, onFailure, onChanged },
    ...{ lockTimeoutMs: lockTimeoutMs(flags), onWait: reportWait },
  }

  async function finish<R extends { succeeded: boolean }>(work: Promise<R>): Promise<R> {
    const report = await work.catch(failedTo(`read ${journal}`)).finally(flush)
    if (!report.succeeded) process.exitCode = EXIT.data
    return report
  }

  if (flags.table === undefined) {
    const options = await declaredOptions(flags)
    const report = await finish(undoJournal({ ...common, ...options }))
    return printReport(report, flags, () => describeUndo(report, options.db))
  }
  const options = await columnOptions(flags, { isWriting: false, kind: undefined })
  const report = await finish(undoJournal({ ...common, ...options }))
  await printReport(report, flags, () => describeUndoneColumn(report))
}
