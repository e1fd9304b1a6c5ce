import { readCallback, readFlag, readName, readOptions } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import type { Keyring } from '../../keyring/door.js'
import { doorOf } from '../../keyring/door.js'
import { equalBytes } from '../../platform/bytes.js'
import { COLUMN_OPTIONS, type ColumnOptions, type Names, readNames } from '../column-options.js'
import { areSameCells, type Change, type PrimaryKey } from '../store/rows.js'
import { withStore } from '../store/store.js'
import { type FailureOptions, Failures, type RowFailure } from './failures.js'
import { type Batch, digestOf, readJournal } from './journal.js'
import { type ColumnPlace, openTarget, type Target } from './target.js'

export interface UndoOptions extends ColumnOptions, FailureOptions {
  /** It must hold the key that wrote the journal. */
  keyring: Keyring
  journal: string
  dryRun?: boolean | undefined
  /** Gets the key of each row that is left because it has changed. */
  onChanged?: ((key: PrimaryKey) => void) | undefined
}

export interface UndoReport extends ColumnPlace {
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
  doorOf(keyring)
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

  function leave(key: PrimaryKey): void {
    report.changedSince++
    onChanged?.(key)
  }

  async function restore({ table, index }: Target, { entries }: Batch): Promise<void> {
    const changes: Change[] = []
    for (const { key, before, digest, indexBefore } of entries) {
      const row = await table.row(key)
      const old = index ? [before, indexBefore] : [before]
      const value = row?.cells[0]
      if (row && areSameCells(row.cells, old)) report.unchanged++
      else if (
        !row ||
        value == null ||
        typeof value === 'number' ||
        typeof value === 'bigint' ||
        !equalBytes(digestOf(value), digest)
      )
        leave(key)
      else changes.push({ key: row.key, before: row.cells, after: old })
    }
    const results = dryRun ? undefined : await table.swap(changes)
    for (const [i, { key }] of changes.entries()) {
      const result = results?.[i] ?? 'written'
      if (result === 'written') report.restored++
      else if (result === 'changed') leave(key)
      else failures.add(key, result)
    }
  }

  let damage: EversealError | undefined
  let source: Names | undefined
  const place = await withStore(given.db, dryRun ? 'read' : 'write', async (store) => {
    let target = await openTarget(store, names)
    for await (const record of readJournal(path, keyring)) {
      if (record === 'unfinished') report.unfinishedBatches++
      else if (record instanceof EversealError) {
        report.damagedBatches++
        damage ??= record
      } else {
        source = record
        const { indexColumn } = record
        if (indexColumn !== target.index?.name)
          target = await openTarget(store, { ...names, indexColumn })
        await restore(target, record)
      }
    }
    return target.place
  })

  if (source === undefined && damage !== undefined) throw damage
  // The digests guard every row, so the names may differ, as after a rename.
  const isElsewhere = source && (source.table !== names.table || source.column !== names.column)
  if (isElsewhere && report.restored + report.unchanged + failures.count === 0) {
    throw invalidArgument(
      `No row matches the journal, which is of the column "${source?.column}" of "${source?.table}".`,
    )
  }
  return { ...place, ...report, failed: failures.count }
}
