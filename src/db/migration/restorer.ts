// Puts a journal's batches back into one column and its indexes.
import { equalBytes } from '../../platform/bytes.js'
import {
  areSameCells,
  type Change,
  type PrimaryKey,
  type TableName,
  type TableOptions,
} from '../store/rows.js'
import type { Store } from '../store/store.js'
import type { Table } from '../store/table.js'
import { type FailureOptions, Failures, type RowFailure } from './failures.js'
import { type Batch, digestOf } from './journal.js'
import type { ColumnPlace } from './target.js'

export interface ColumnUndo extends ColumnPlace {
  restored: number
  /** Rows that hold their old value already. */
  unchanged: number
  /** Rows that were written or deleted after the migration, and are left as they are. */
  changedSince: number
  failed: number
  failures: RowFailure[]
}

interface Settings extends FailureOptions {
  readonly store: Store
  readonly name: TableName
  readonly options: TableOptions
  readonly dryRun: boolean
  leave(key: PrimaryKey, place: ColumnPlace): void
}

export class Restorer {
  readonly place: ColumnPlace
  readonly #settings: Settings
  readonly #failures: Failures
  readonly #counts = { restored: 0, unchanged: 0, changedSince: 0 }
  #table: Table

  private constructor(table: Table, column: string, settings: Settings) {
    this.place = { ...table.place, column }
    this.#table = table
    this.#settings = settings
    this.#failures = new Failures(this.place, settings)
  }

  static async open(column: string, settings: Settings): Promise<Restorer> {
    return new Restorer(
      await settings.store.table(settings.name, [column], settings.options),
      column,
      settings,
    )
  }

  get report(): ColumnUndo {
    return {
      ...this.place,
      ...this.#counts,
      failed: this.#failures.count,
      failures: this.#failures.listed,
    }
  }

  async restore({ indexColumns, entries }: Batch): Promise<void> {
    const { store, name, options, dryRun } = this.#settings
    const names = [this.place.column, ...indexColumns]
    if (String(names) !== String(this.#table.columns.map((column) => column.name)))
      this.#table = await store.table(name, names, options)

    const changes: Change[] = []
    for (const { key, before, digest } of entries) {
      const row = await this.#table.row(key)
      const value = row?.cells[0]
      if (row && areSameCells(row.cells, before)) this.#counts.unchanged++
      else if (!row || value == null || !equalBytes(digestOf(value), digest)) this.#leave(key)
      else changes.push({ key: row.key, before: row.cells, after: before })
    }
    const results = dryRun ? undefined : await this.#table.swap(changes)
    for (const [i, { key }] of changes.entries()) {
      const result = results?.[i] ?? 'written'
      if (result === 'written') this.#counts.restored++
      else if (result === 'changed') this.#leave(key)
      else this.#failures.add(key, result)
    }
  }

  #leave(key: PrimaryKey): void {
    this.#counts.changedSince++
    this.#settings.leave(key, this.place)
  }
}
