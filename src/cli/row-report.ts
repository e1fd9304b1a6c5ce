// How scan and migrate speak of rows while they run.

import type { RowFailure } from '../db/migration/failures.js'
import type { ColumnPlace } from '../db/migration/target.js'
import type { WalkOptions } from '../db/migration/walk.js'
import type { PrimaryKey } from '../db/store/rows.js'
import { inFlagTerms } from './failure.js'
import { CLEAR_LINE, withProgressBar } from './progress-bar.js'
import { escapeControls } from './terminal.js'

export const formatCount = (count: number): string => Math.round(count).toLocaleString('en-US')

export function formatKey(key: PrimaryKey): string {
  return key.map((part) => (typeof part === 'string' ? part : Object.values(part)[0])).join(', ')
}

export function formatPlace({ database, schema, table, column }: ColumnPlace): string {
  return escapeControls(`Database ${database}, schema ${schema}, table ${table}, column ${column}.`)
}

export function warn(line: string): void {
  // The progress bar may be on this line.
  process.stderr.write(`${process.stderr.isTTY ? CLEAR_LINE : ''}${escapeControls(line)}\n`)
}

/** Failures go to standard error as they happen, so that none is left out and the report stays short. */
export function reportRow(failure: RowFailure): void {
  warn(`row ${formatKey(failure.key)}: ${inFlagTerms(failure)} [${failure.code}]`)
}

export function withRowProgress<T>(
  work: (options: Pick<WalkOptions, 'onProgress'>) => Promise<T>,
): Promise<T> {
  if (!process.stderr.isTTY) return work({})
  return withProgressBar(
    (count) => `${formatCount(count)} rows`,
    (report) => work({ onProgress: ({ rows, totalRows }) => report(rows, totalRows) }),
  )
}
