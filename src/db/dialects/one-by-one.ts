// The compare-and-swap for databases that write a batch as one statement a row, in a transaction.
import { type Change, isSameCell, type Shape, StoredAltered, type ValueColumn } from './dialect.js'

export class RowStatements {
  readonly update: string
  readonly readBack: string
  readonly #shape: Shape
  readonly #written: ValueColumn[]

  /** `isUnchanged` compares the value with one parameter, byte for byte. */
  constructor(shape: Shape, isUnchanged: string, verb = 'UPDATE') {
    const { table, keys, value, index } = shape
    this.#shape = shape
    this.#written = index ? [value, index] : [value]
    const isRow = keys.map((key) => `t.${key.name} = ${key.bind('?')}`).join(' AND ')
    const assignments = this.#written.map((column) => `${column.name} = ${column.bind('?')}`)
    this.update = `${verb} ${table} AS t SET ${assignments.join(', ')} WHERE ${isRow} AND ${isUnchanged}`
    this.readBack = `SELECT ${this.#written.map(({ select }) => select).join(', ')} FROM ${table} AS t WHERE ${isRow}`
  }

  keyParameters({ key }: Change): unknown[] {
    return key.map((part, i) => this.#shape.keys[i]?.encode(part))
  }

  updateParameters(change: Change): unknown[] {
    const cells = this.#written.map((column, i) =>
      column.encode(i === 0 ? change.after : change.index),
    )
    return [...cells, ...this.keyParameters(change), this.#shape.value.encode(change.before)]
  }

  /** A trigger or a lenient mode may have stored something else than it was given. */
  checkStored(change: Change, row: unknown[] | undefined): void {
    const isIntact = this.#written.every(
      (column, i) =>
        row && isSameCell(column.decode(row[i]), i === 0 ? change.after : change.index),
    )
    if (!isIntact) throw new StoredAltered()
  }
}
