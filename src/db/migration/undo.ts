import { readCallback, readFlag, readName, readOptions } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { coreOf } from '../../keyring/keyring.js'
import type { Keyring } from '../../keyring/types.js'
import { equalBytes } from '../../platform/bytes.js'
import type { Change, Key, Names } from '../dialects/dialect.js'
import { isSameCell } from '../dialects/one-by-one.js'
import { COLUMN_OPTIONS, type ColumnOptions, readNames, type Table, withTable } from '../table.js'
import { type FailureOptions, Failures, type RowFailure } from './failures.js'
import { type Batch, digestOf, readJournal } from './journal.js'

export interface UndoOptions extends ColumnOptions, FailureOptions {
  /** It must hold the key that wrote the journal. */
  keyring: Keyring
  journal: string
  dryRun?: boolean | undefined
  /** Gets the key of each row that is left because it has changed. */
  onChanged?: ((key: Key) => void) | undefined
}

export interface UndoReport {
  restored: number
  /** Rows that hold their old value already. */
  unchanged: number
  /** Rows that were written or deleted after the migration, and are left as they are. */
  changedSince: number
  failed: number
  failures: RowFailure[]
  /** Batches that a crash cut short. None of their rows had been written. */
  unfinishedBatches: number
  /** Batches that do not decrypt, so that their rows could not be restored. */
  damagedBatches: number
  dryRun: boolean
}

/** Reads the whole journal before anything is written. */
async function survey(
  path: string,
  keyring: Keyring,
  names: Names,
  report: UndoReport,
): Promise<void> {
  let readable = 0
  let damage: EversealError | undefined
  for await (const record of readJournal(path, keyring)) {
    if (record === 'unfinished') report.unfinishedBatches++
    else if (record instanceof EversealError) {
      report.damagedBatches++
      damage ??= record
    } else if (
      record.schema !== names.schema ||
      record.table !== names.table ||
      record.column !== names.column
    ) {
      const table = [record.schema, record.table].filter(Boolean).join('.')
      throw invalidArgument(
        `The journal is of the column "${record.column}" of "${table}". Name them as the migration did.`,
      )
    } else readable++
  }
  if (readable === 0 && damage !== undefined) throw damage
}

/** Puts back the values that a journal saved, in the rows that still hold what the migration wrote. */
export async function undo(options: UndoOptions): Promise<UndoReport> {
  const given = readOptions(options, [
    ...COLUMN_OPTIONS,
    'keyring',
    'journal',
    'dryRun',
    'onFailure',
    'onChanged',
  ])
  const { keyring } = options
  coreOf(keyring)
  const [names, path] = [readNames(given), readName(given.journal, 'journal')]
  const onChanged = readCallback(options.onChanged, 'onChanged')
  const failures = new Failures(given)
  const dryRun = readFlag(given.dryRun, 'dryRun')
  const report = {
    restored: 0,
    unchanged: 0,
    changedSince: 0,
    failed: 0,
    failures: failures.listed,
    unfinishedBatches: 0,
    damagedBatches: 0,
    dryRun,
  }

  function leave(key: Key): void {
    report.changedSince++
    onChanged?.(key)
  }

  async function restore(table: Table, { entries }: Batch): Promise<void> {
    const changes: Change[] = []
    for (const { key, before, digest, indexBefore } of entries) {
      const row = await table.row(key)
      const value = row?.value
      const isOld = isSameCell(value, before) && isSameCell(row?.index, indexBefore)
      if (isOld) report.unchanged++
      else if (value == null || !equalBytes(digestOf(value), digest)) leave(key)
      else changes.push({ key, before: value, after: before, index: indexBefore })
    }
    const results = dryRun ? undefined : await table.swap(changes)
    for (const [i, { key }] of changes.entries()) {
      const result = results?.[i] ?? 'written'
      if (result === 'written') report.restored++
      else if (result === 'changed') leave(key)
      else failures.add(key, result)
    }
  }

  await survey(path, keyring, names, report)
  await withTable(given.db, names, dryRun, async (table) => {
    for await (const record of readJournal(path, keyring)) {
      if (record === 'unfinished' || record instanceof EversealError) continue
      await restore(await table.withIndex(record.indexColumn), record)
    }
  })
  return { ...report, failed: failures.count }
}
