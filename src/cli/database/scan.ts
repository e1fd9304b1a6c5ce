// everseal scan

import type { RetireReport } from '../../jobs/retire/retire.js'
import type { ColumnScan } from '../../jobs/scan/column-scan.js'
import {
  type ScanColumnsReport,
  type ScanReport,
  scan as scanDatabase,
} from '../../jobs/scan/scan.js'
import { internalsOf } from '../../keys/keyset.js'
import { keyringOfColumns, ownerOf } from '../config.js'
import { EXIT } from '../failure.js'
import { formatTable } from '../terminal.js'
import {
  columnOptions,
  type DatabaseFlags,
  declaredOptions,
  indexOptions,
  transactionOptions,
  walkOptions,
} from './options.js'
import {
  formatCaveats,
  formatCount,
  formatCounts,
  formatHeading,
  formatList,
  formatPlace,
  formatProse,
  ifTenants,
  nameColumns,
  plural,
  printReport,
  RowLog,
  type Sections,
  splitFailed,
} from './report.js'

interface Flags extends DatabaseFlags {
  check?: boolean
  retire?: string
}

interface KeyName {
  keyId: string | undefined
  keyIndex: number | undefined
  tenantKey?: string
}

function nameOfKey({ keyId, keyIndex, tenantKey }: KeyName): string {
  if (tenantKey) return `of tenant (${tenantKey})`
  return keyId ?? (keyIndex === undefined ? '' : `keys[${keyIndex}]`)
}

function describeColumn(report: ScanReport): Sections {
  const groups = report.groups.map((group) => [
    group.format,
    group.suite ?? '',
    nameOfKey(group),
    formatCount(group.rows),
    group.unreadable ? formatCount(group.unreadable) : '',
  ])
  const lines = [
    `${formatCount(report.rows)} rows: ${formatCount(report.nulls)} NULL, ${formatCount(report.stale)} to migrate, ${splitFailed([report]).summary}.`,
  ]
  if (report.unusedKeys.length > 0)
    lines.push(`No row of this column needs: ${report.unusedKeys.map(nameOfKey).join(', ')}.`)
  return [
    formatPlace(report),
    formatTable([
      ['format', 'suite', 'key', 'rows', report.wrongTokens ? 'failed' : 'unreadable'],
      ...groups,
    ]),
    lines.join('\n'),
    formatCaveats(report.caveats),
  ]
}

/** The counts are left out where the rows are all alike. */
function formatShares(shares: readonly (readonly [name: string, rows: number])[]): string {
  if (shares.length === 1) return shares[0]?.[0] ?? ''
  return shares.map(([name, rows]) => `${name} (${formatCount(rows)})`).join(', ')
}

/** A line for the column, and one beneath it for each index. */
function linesOf(
  scanned: ColumnScan,
  name: string,
  all: readonly ColumnScan[],
): (string | number)[][] {
  const { rows, nulls, stale, shredded = 0, unreadable, groups, tokens } = scanned
  const failed = splitFailed(all).countsOf(scanned)
  const suites = new Set(groups.flatMap(({ suite }) => suite ?? []))
  const contents = groups.map((group) => {
    const key = nameOfKey(group)
    const suite = suites.size > 1 || !key ? ` suite ${group.suite}` : ''
    const what = group.format === 'everseal' ? `${key && `key ${key}`}${suite}` : group.format
    return [what.trim(), group.rows] as const
  })
  const indexes = [...new Set(tokens.map(({ column }) => column))].map((index) => {
    const own = tokens.filter(({ column }) => column === index).sort((a, b) => b.rows - a.rows)
    const shares = own.map(
      (group) => [nameOfKey(group) ? `key ${nameOfKey(group)}` : 'no token', group.rows] as const,
    )
    return [
      `  index ${index}`,
      '',
      '',
      '',
      '',
      ...ifTenants(all, ''),
      ...failed.map(() => ''),
      formatShares(shares),
    ]
  })
  const current = rows - nulls - stale - shredded - unreadable
  return [
    [
      name,
      rows,
      nulls,
      current,
      stale,
      ...ifTenants(all, shredded),
      ...failed,
      formatShares(contents),
    ],
    ...indexes,
  ]
}

export function describeVerdict({ keyId, proved, needs, unseen }: RetireReport): Sections {
  const messagesOf = (items: readonly { message: string }[]): string[] =>
    items.map(({ message }) => message)
  const refusal = needs.length > 0 ? 'It is still needed.' : 'It is not proved to be unused.'
  return [
    formatList('What needs the key:', messagesOf(needs)),
    formatList('What stands in the way of a proof:', messagesOf(unseen)),
    formatProse(
      proved
        ? `Proved: nothing in this database needs the key "${keyId}".`
        : `Keep the key "${keyId}". ${refusal}`,
    ),
  ]
}

function describeDeclared(report: ScanColumnsReport, url: string): Sections {
  const { columns, stale, unusedKeys, retire } = report
  const failed = splitFailed(columns)
  const names = nameColumns(columns)
  const lines = [
    `${plural(columns.length, 'column')}: ${plural(stale, 'value')} to migrate, ${failed.summary}.`,
  ]
  const unused = unusedKeys.map(nameOfKey).filter((name) => name !== retire?.keyId)
  if (unused.length > 0) lines.push(`No declared column or index needs: ${unused.join(', ')}.`)
  return [
    formatHeading(url, columns),
    formatCounts(
      [
        'column',
        'rows',
        'NULL',
        'current',
        'to migrate',
        ...ifTenants(columns, 'shredded'),
        ...failed.titles,
        'holds',
      ],
      columns.flatMap((column, i) => linesOf(column, names[i] as string, columns)),
    ),
    lines.join('\n'),
    ...(retire ? describeVerdict(retire) : []),
    formatCaveats(report.caveats),
  ]
}

function setExitCode(report: ScanReport | ScanColumnsReport, { check }: Flags): void {
  const isRefuted = 'retire' in report && !report.retire?.proved
  const isDamaged = report.unreadable > 0 || report.noProof?.code === 'COUNT_DIFFERS'
  if (isRefuted || isDamaged || (check && report.stale > 0)) process.exitCode = EXIT.data
}

export async function scan(flags: Flags): Promise<void> {
  const log = new RowLog(flags)
  const { onFailure, onProgress } = log
  const common = { ...walkOptions(flags), ...transactionOptions(flags), onFailure, onProgress }
  if (flags.table === undefined) {
    const options = { ...common, ...(await declaredOptions(flags)), retire: flags.retire }
    const keyset = ownerOf(keyringOfColumns(options.columns))
    if (keyset && flags.retire !== undefined) internalsOf(keyset).lendIfDisabled(flags.retire)
    const report = await log.during(() => scanDatabase(options))
    setExitCode(report, flags)
    return printReport(report, flags, () => describeDeclared(report, options.db))
  }

  const options = {
    ...common,
    context: flags.context === false ? null : flags.context,
    bindRow: flags.bindRow,
    index: indexOptions(flags),
    ...(await columnOptions(flags, { isWriting: false, kind: undefined })),
  }
  const report = await log.during(() => scanDatabase(options))
  setExitCode(report, flags)
  await printReport(report, flags, () => describeColumn(report))
}
