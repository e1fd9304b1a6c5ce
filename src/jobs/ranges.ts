// splitRanges: cuts a table into ranges, for several workers.
import { readInteger, readName, readOptions } from '../arguments.js'
import { withStore } from '../stores/open.js'
import type { KeyRange, PrimaryKey, Table } from '../stores/store.js'
import { declaredJob, readTableName } from './shared/job.js'
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  DECLARED_OPTIONS,
  type DeclaredOptions,
  isDeclaredCall,
  type TableRange,
} from './shared/options.js'
import { openTargets } from './shared/target.js'

/** The options of `splitRanges` for one table. */
export interface SplitOptions extends ColumnOptions {
  /** How many rows to put in each range. */
  rowsPerRange: number
}

/** The options of `splitRanges` for declared columns. */
export interface SplitColumnsOptions extends DeclaredOptions {
  /** How many rows to put in each range. */
  rowsPerRange: number
}

async function split(table: Table, size: number): Promise<KeyRange[]> {
  const ranges: KeyRange[] = []
  let after: PrimaryKey | undefined
  do {
    const through = await table.keyAt(after, size)
    ranges.push({ ...(after && { after }), ...(through && { through }) })
    after = through
  } while (after !== undefined)
  return ranges
}

/**
 * Splits a table, or each declared one, into ranges that workers can `scan` or `migrate`
 * separately. Together they cover every row, including rows that are added later. Split once and
 * hand the ranges out, since two splits of a changing table may differ.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a table that it cannot work on.
 * @throws DATABASE_ERROR if the database cannot be reached, or refuses a statement.
 * @example
 * const ranges = await splitRanges({ db, columns, rowsPerRange: 100_000 })
 * for (const range of ranges) await migrate({ db, columns, range })
 */
export async function splitRanges(
  options: SplitOptions | SplitColumnsOptions,
): Promise<TableRange[]> {
  const isDeclared = isDeclaredCall(options)
  const given = readOptions(options, [
    ...(isDeclared ? DECLARED_OPTIONS : COLUMN_OPTIONS),
    'rowsPerRange',
  ])
  const size = readInteger(given.rowsPerRange, 'rowsPerRange', 1, Number.MAX_SAFE_INTEGER)
  if (!isDeclared) {
    const [name, column] = [readTableName(given), readName(given.column, 'column')]
    return withStore(given.db, 'read', async (store) =>
      split(await store.table(name, [column]), size),
    )
  }
  const { tables } = declaredJob(given)
  return withStore(given.db, 'read', async (store) => {
    const ranges: TableRange[][] = []
    for (const [i, { table }] of (await openTargets(store, tables)).entries()) {
      const ofTable = await split(table, size)
      ranges.push(ofTable.map((range) => ({ table: tables[i]?.name.table, ...range })))
    }
    return ranges.flat()
  })
}
