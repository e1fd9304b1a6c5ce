// splitRanges: cuts a table into ranges, for several workers.
import { readInteger, readName, readOptions } from '../../arguments.js'
import type { KeyRange, PrimaryKey } from '../store/rows.js'
import { withStore } from '../store/store.js'
import type { Table } from '../store/table.js'
import { declaredJob, readTableName } from './job.js'
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  DECLARED_OPTIONS,
  type DeclaredOptions,
  isDeclaredCall,
  type TableRange,
} from './options.js'
import { openTargets } from './target.js'

export interface SplitOptions extends ColumnOptions {
  rowsPerRange: number
}

export interface SplitColumnsOptions extends DeclaredOptions {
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
 * Cuts a table, or each declared one, into ranges for `scan` and `migrate`. Together they cover every
 * key, those of rows added later too. Split once and hand the ranges out: two splits of a changing
 * table may differ.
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
