// migrate --undo
import {
  type UndoColumnsReport,
  type UndoReport,
  undo as undoJournal,
} from '../../jobs/undo/undo.js'
import {
  formatCaveats,
  formatCount,
  formatCounts,
  formatHeading,
  formatPlace,
  nameColumns,
  plural,
  printReport,
  type Sections,
} from '../database/layout.js'
import {
  columnOptions,
  type DatabaseFlags,
  declaredOptions,
  lockTimeoutMs,
} from '../database/options.js'
import { RowLog, reportWait } from '../database/row-report.js'
import { EXIT, failedTo } from '../failure.js'

interface Flags extends DatabaseFlags {
  undo: string
  dryRun?: boolean
}

const wordFor = (dryRun: boolean): string => (dryRun ? 'to restore' : 'restored')

function describeColumn(report: UndoReport): Sections {
  const counts = [
    `${formatCount(report.restored)} ${wordFor(report.dryRun)}`,
    `${formatCount(report.unchanged)} as they were`,
    `${formatCount(report.changedSince)} changed since`,
    `${formatCount(report.failed)} failed`,
  ]
  return [`${counts.join(', ')}.\n${formatPlace(report)}`, formatCaveats(report.caveats)]
}

function describeDeclared(report: UndoColumnsReport, url: string): Sections {
  const { columns, restored, failed, dryRun } = report
  const names = nameColumns(columns)
  const changed = columns.reduce((sum, { changedSince }) => sum + changedSince, 0)
  return [
    formatHeading(url, columns),
    formatCounts(
      ['column', wordFor(dryRun), 'as they were', 'changed since', 'failed'],
      columns.map((one, i) => [
        names[i] as string,
        one.restored,
        one.unchanged,
        one.changedSince,
        one.failed,
      ]),
    ),
    `${plural(columns.length, 'column')}: ${plural(restored, 'value')} ${wordFor(dryRun)}, ${formatCount(changed)} changed since, ${formatCount(failed)} failed.${dryRun ? ' Nothing was written.' : ''}`,
    formatCaveats(report.caveats),
  ]
}

export async function undo(flags: Flags): Promise<void> {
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
    return printReport(report, flags, () => describeDeclared(report, options.db))
  }
  const options = await columnOptions(flags, { isWriting: false, kind: undefined })
  const report = await finish(undoJournal({ ...common, ...options }))
  await printReport(report, flags, () => describeColumn(report))
}
