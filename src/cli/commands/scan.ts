import { type ScanReport, scan as scanColumn } from '../../db/migration/scan.js'
import { columnOptions, type DatabaseFlags, indexOptions, walkOptions } from '../database-flags.js'
import { EXIT } from '../failure.js'
import { keyringFrom } from '../keyring-flags.js'
import { print } from '../output.js'
import { formatCount, formatPlace, reportRow, withRowProgress } from '../row-report.js'
import { formatJson, formatTable } from '../terminal.js'

function nameOfKey({
  keyId,
  keyIndex,
}: {
  keyId: string | undefined
  keyIndex: number | undefined
}): string {
  return keyId ?? (keyIndex === undefined ? '' : `keys[${keyIndex}]`)
}

function describe(report: ScanReport, hasIndex: boolean): string {
  const groups = report.groups.map((group) => [
    group.format,
    group.suite ?? '',
    nameOfKey(group),
    formatCount(group.rows),
    group.unreadable ? formatCount(group.unreadable) : '',
  ])
  const lines = [
    formatPlace(report),
    '',
    formatTable([['format', 'suite', 'key', 'rows', 'unreadable'], ...groups]),
    '',
    `${formatCount(report.rows)} rows: ${formatCount(report.nulls)} NULL, ${formatCount(report.stale)} to migrate, ${formatCount(report.unreadable)} unreadable.`,
  ]
  if (report.unusedKeys.length > 0)
    lines.push(
      `No row of this column needs: ${report.unusedKeys.map(nameOfKey).join(', ')}.${hasIndex ? '' : ' If it has a blind index, scan that too: see --index-column.'}`,
    )
  if (report.noProof) lines.push(`This does not prove any key unused. ${report.noProof.message}`)
  if (!report.verified)
    lines.push('Keys were checked, and tags were not. Give --context or --no-context for that.')
  return lines.join('\n')
}

export async function scan(flags: DatabaseFlags): Promise<void> {
  const options = { ...columnOptions(flags), ...walkOptions(flags), index: indexOptions(flags) }
  const keyring = await keyringFrom(flags, { isWriting: false, kind: undefined })
  const binding = {
    context: flags.context === false ? null : flags.context,
    bindRow: flags.bindRow,
  }
  const report = await withRowProgress((progress) =>
    scanColumn({
      ...options,
      ...binding,
      ...progress,
      keyring,
      onFailure: flags.json ? undefined : reportRow,
    }),
  )
  if (report.unreadable > 0 || report.noProof?.code === 'COUNT_DIFFERS')
    process.exitCode = EXIT.data
  await print(flags.json ? formatJson(report) : describe(report, options.index !== undefined))
}
