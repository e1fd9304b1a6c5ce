import { readInteger, readOptions } from '../../arguments.js'
import { COLUMN_OPTIONS, type ColumnOptions, readNames } from '../column-options.js'
import type { KeyRange, PrimaryKey } from '../store/rows.js'
import { withStore } from '../store/store.js'
import { openTarget } from './target.js'

export interface SplitOptions extends ColumnOptions {
  rowsPerRange: number
}

/**
 * Cuts a table into ranges for `scan` and `migrate`. Together they cover every key, those of rows
 * added later too. Split once and hand the ranges out: two splits of a changing table may differ.
 */
export async function splitRanges(options: SplitOptions): Promise<KeyRange[]> {
  const given = readOptions(options, [...COLUMN_OPTIONS, 'rowsPerRange'])
  const size = readInteger(given.rowsPerRange, 'rowsPerRange', 1, Number.MAX_SAFE_INTEGER)
  const names = readNames(given)
  return withStore(given.db, 'read', async (store) => {
    const { table } = await openTarget(store, names)
    const ranges: KeyRange[] = []
    let after: PrimaryKey | undefined
    do {
      const through = await table.keyAt(after, size)
      ranges.push({ ...(after && { after }), ...(through && { through }) })
      after = through
    } while (after !== undefined)
    return ranges
  })
}
