// Some columns of one table: reading them by key order, and writing them by compare-and-swap.
import { setTimeout as sleep } from 'node:timers/promises'
import { invalidArgument } from '../../errors.js'
import {
  andFilter,
  beginsLikeEnvelope,
  decodeRow,
  fits,
  isRow,
  isWithin,
  keyOrder,
  selectList,
} from './clauses.js'
import { type Condition, type Dialect, statementOf } from './dialect.js'
import { databaseError, failInDatabase, refusalOfRow, StoredAltered } from './errors.js'
import type { Layout, SqlColumn } from './layout.js'
import type {
  Change,
  Column,
  KeyColumn,
  KeyRange,
  Limitation,
  Place,
  PrimaryKey,
  Refusal,
  Row,
} from './rows.js'
import { swapSteps } from './swap.js'

/** Whether a change was written, found its row changed, or was refused for the reason given. */
export type SwapResult = 'written' | 'changed' | Refusal

const BUSY_TRIES = 6
const PAGE_BYTES = 2 * 2 ** 20

export class Table {
  readonly place: Place
  readonly keys: readonly KeyColumn[]
  readonly columns: readonly Column[]
  readonly limitation: Limitation | undefined
  /** Where the database keeps copies of overwritten values, and how to clear them. */
  readonly remains: string
  readonly #dialect: Dialect
  readonly #layout: Layout

  constructor(dialect: Dialect, layout: Layout) {
    this.#dialect = dialect
    this.#layout = layout
    this.place = layout.place
    this.keys = layout.keys
    this.columns = layout.columns
    this.limitation = layout.limitation
    this.remains = layout.remains
  }

  /** As many rows as fit in `PAGE_BYTES`, and at least one. */
  async page(range: KeyRange, limit: number): Promise<Row[]> {
    const sizes = this.#layout.columns.map(({ size }) => `coalesce(${size}, 0)`)
    const sized = await this.#select(['0', ...sizes].join(' + '), this.#inOrder(range, limit))
    let bytes = 0
    const tooMuch = sized.findIndex(([size]) => {
      bytes += Number(size)
      return bytes > PAGE_BYTES
    })
    return this.#rows(this.#inOrder(range, tooMuch === -1 ? limit : Math.max(1, tooMuch)))
  }

  async row(key: PrimaryKey): Promise<Row | undefined> {
    if (!fits(this.#layout, key)) return undefined
    return (await this.#rows((add) => isRow(this.#layout, key, add)))[0]
  }

  /** For the whole table it involves no key, so it is a check on paging. */
  async count(range: KeyRange): Promise<number> {
    const [row] = await this.#select('count(*)', (add) => isWithin(this.#layout, range, add))
    return Number(row?.[0])
  }

  /** The key of the `position`th row after `after`, counting from 1. */
  async keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined> {
    const keysOnly = { ...this.#layout, columns: [] }
    return (await this.#rows(this.#inOrder({ after }, 1, position - 1), keysOnly))[0]?.key
  }

  /** Up to `limit` rows whose cell at `position` begins like an envelope, from both ends of the table. */
  async sampleEnvelopes(position: number, limit: number): Promise<Row[]> {
    const layout = this.#layout
    const column = layout.columns[position] as SqlColumn
    const from = (range: KeyRange, count: number, isBackwards: boolean): Promise<Row[]> =>
      this.#rows(
        (add) =>
          `${beginsLikeEnvelope(column, add)} AND ${isWithin(layout, range, add)} ORDER BY ${keyOrder(layout, isBackwards)} LIMIT ${count}`,
      )
    const half = Math.ceil(limit / 2)
    const first = await from({}, half, false)
    if (first.length < half) return first
    return [...first, ...(await from({ after: first.at(-1)?.key }, limit - half, true)).reverse()]
  }

  /**
   * Writes each change whose row still holds all of `before`, in one update a row, sending only the
   * cells that differ. A row that is locked, or that the database refuses, does not hold up the rest.
   */
  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    if (changes.length === 0) return []
    const [dialect, layout] = [this.#dialect, this.#layout]
    if (layout.writeRefusal) throw invalidArgument(layout.writeRefusal)
    const lock = changes.length === 1 ? 'wait' : 'give way'
    try {
      const written = await this.#patiently(() =>
        dialect.transact(swapSteps(dialect, layout, changes, lock), lock),
      )
      return written.map((isWritten) => (isWritten ? 'written' : 'changed'))
    } catch (error) {
      const fault = error instanceof StoredAltered ? 'row' : dialect.faultOf(error)
      if (fault !== 'row' && fault !== 'locked') throw databaseError(error)
      if (changes.length === 1) return [refusalOfRow(error)]
      const half = changes.length >> 1
      return [
        ...(await this.swap(changes.slice(0, half))),
        ...(await this.swap(changes.slice(half))),
      ]
    }
  }

  #inOrder(range: KeyRange, limit: number, offset = 0): Condition {
    const layout = this.#layout
    return (add) =>
      `${isWithin(layout, range, add)} ORDER BY ${keyOrder(layout)} LIMIT ${limit} OFFSET ${offset}`
  }

  async #rows(condition: Condition, layout = this.#layout): Promise<Row[]> {
    const rows = await this.#select(selectList(layout), condition)
    return rows.map((selected) => decodeRow(layout, selected))
  }

  #select(list: string, condition: Condition): Promise<unknown[][]> {
    const statement = statementOf(
      this.#dialect.parameter,
      (add) =>
        `SELECT ${list} FROM ${this.#layout.source} WHERE 1 = 1${andFilter(this.#layout, add)} AND ${condition(add)}`,
    )
    return this.#patiently(() => this.#dialect.query(statement)).catch(failInDatabase)
  }

  async #patiently<T>(work: () => Promise<T>): Promise<T> {
    for (let tries = 1; ; tries++) {
      try {
        return await work()
      } catch (error) {
        if (tries === BUSY_TRIES || this.#dialect.faultOf(error) !== 'busy') throw error
        await sleep(25 * 2 ** tries * (1 + Math.random()))
      }
    }
  }
}
