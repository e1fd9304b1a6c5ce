// The one column, with its index if it has one, that scan, migrate and undo work on.
import { invalidArgument } from '../../errors.js'
import type { Names } from '../column-options.js'
import type { Column, Place } from '../store/rows.js'
import type { Store } from '../store/store.js'
import type { Table } from '../store/table.js'

/** What a job worked on, as the database names it. */
export interface ColumnPlace extends Place {
  column: string
}

export interface Target {
  /** A row's cells are its value, and then its token if there is an index. */
  readonly table: Table
  readonly place: ColumnPlace
  readonly value: Column
  readonly index: Column | undefined
}

export async function openTarget(store: Store, names: Names): Promise<Target> {
  const { column, indexColumn } = names
  const table = await store.table(names, indexColumn ? [column, indexColumn] : [column])
  const [value, index] = table.columns as [Column, Column?]
  // Padding suits only tokens, which all have one length.
  if (value.isPadded) {
    throw invalidArgument(
      `The column "${column}" is of type binary, which pads its values. Change it to a type of variable length.`,
    )
  }
  return { table, place: { ...table.place, column }, value, index }
}
