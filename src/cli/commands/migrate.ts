import type { BindingOptions } from '../../db/migration/binding.js'
import { migrate as migrateColumn } from '../../db/migration/migrate.js'
import type { MigrateReport } from '../../db/migration/tally.js'
import { undo } from '../../db/migration/undo.js'
import { invalidArgument } from '../../errors.js'
import { columnOptions, type DatabaseFlags, indexOptions, walkOptions } from '../database-flags.js'
import { EXIT, failedTo } from '../failure.js'
import { kindOfSuite, readSuiteFlag } from '../flag-values.js'
import { keyringFrom } from '../keyring-flags.js'
import { print } from '../output.js'
import {
  formatCount,
  formatKey,
  formatPlace,
  reportRow,
  warn,
  withRowProgress,
} from '../row-report.js'
import { formatJson } from '../terminal.js'

interface Flags extends DatabaseFlags {
  fromContext?: string[]
  fromNoContext?: boolean
  fromBindRow?: boolean
  suite?: string
  journal?: string
  undo?: string
  dryRun?: boolean
  confirmPlaintext?: boolean
  keepGoing?: boolean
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

function describe(report: MigrateReport): string {
  const [rows, migrated, current, nulls, failed, unproven] = [
    report.rows,
    report.migrated,
    report.current,
    report.nulls,
    report.failed,
    report.unproven,
  ].map(formatCount)
  const lines = [
    `${rows} rows: ${migrated} ${report.dryRun ? 'to migrate' : 'migrated'}, ${current} current, ${nulls} NULL, ${failed} failed.`,
  ]
  if (report.unproven > 0) {
    const advice = report.dryRun
      ? 'That needs --journal.'
      : 'Check some of them before you delete the journal.'
    lines.push(`${unproven} came from a source that cannot prove its secret. ${advice}`)
  }
  if (report.widthNeeded) lines.push(`Widen the column to at least ${report.widthNeeded}.`)
  if (report.stoppedEarly)
    lines.push('Stopped early, as nearly every row failed. Mend the cause, or pass --keep-going.')
  return [...lines, formatPlace(report)].join('\n')
}

async function undoMigration(flags: Flags, journal: string): Promise<void> {
  const options = { ...columnOptions(flags), journal, dryRun: flags.dryRun }
  const keyring = await keyringFrom(flags, { isWriting: false, kind: undefined })
  const report = await undo({
    ...options,
    keyring,
    onFailure: flags.json ? undefined : reportRow,
    onChanged: flags.json
      ? undefined
      : (key) => warn(`row ${formatKey(key)}: It has changed since, and is left as it is.`),
  }).catch(failedTo(`read ${journal}`))
  if (report.failed + report.damagedBatches > 0) process.exitCode = EXIT.data
  if (flags.json) return print(formatJson(report))

  const [restored, unchanged, changed, failed] = [
    report.restored,
    report.unchanged,
    report.changedSince,
    report.failed,
  ].map(formatCount)
  const lines = [
    `${restored} ${report.dryRun ? 'to restore' : 'restored'}, ${unchanged} as they were, ${changed} changed since, ${failed} failed.`,
  ]
  if (report.damagedBatches > 0)
    lines.push(`${report.damagedBatches} batches of the journal do not decrypt. Is a key missing?`)
  if (report.unfinishedBatches > 0)
    lines.push(
      `${report.unfinishedBatches} batches are incomplete, as after a crash or a partial copy.`,
    )
  await print([...lines, formatPlace(report)].join('\n'))
}

export async function migrate(flags: Flags): Promise<void> {
  if (flags.undo !== undefined) return undoMigration(flags, flags.undo)
  if (flags.context === undefined) {
    throw invalidArgument(
      'Give the --context that your application uses for this column, or --no-context.',
    )
  }
  const { bindRow, journal, dryRun, confirmPlaintext, keepGoing } = flags
  const options = {
    ...columnOptions(flags),
    ...walkOptions(flags),
    ...{ bindRow, journal, dryRun, confirmPlaintext, keepGoing },
    context: flags.context || null,
    from: oldBinding(flags),
    suite: readSuiteFlag(flags.suite),
    index: indexOptions(flags),
    onFailure: flags.json ? undefined : reportRow,
  }
  const keyring = await keyringFrom(flags, { isWriting: true, kind: kindOfSuite(flags) })
  const report = await withRowProgress((progress) =>
    migrateColumn({ ...options, ...progress, keyring }),
  ).catch(failedTo(`write ${journal}`))
  if (report.failed > 0) process.exitCode = EXIT.data
  await print(flags.json ? formatJson(report) : describe(report))
}
