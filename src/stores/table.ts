// Some columns of one table: reading them by key order, and writing them by compare-and-swap.
import { readInteger } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { type Dialect, LOCK_TIMEOUT_MS, readWaitOf } from './dialect.js'
import type { Layout } from './layout.js'
import { Reader, type Sampling } from './reader.js'
import type {
  Change,
  Column,
  KeyColumn,
  KeyRange,
  Limitation,
  Place,
  PrimaryKey,
  Row,
  SwapResult,
  TableOptions,
} from './rows.js'
import { Writer } from './writer.js'

export type { Refusal, SwapResult } from './rows.js'

export class Table {
  readonly place: Place
  readonly keys: readonly KeyColumn[]
  /** Where there is no primary key, the columns of other unique keys that an application might bind rows to. */
  readonly rivalKeys: readonly (readonly string[])[]
  readonly columns: readonly Column[]
  readonly limitation: Limitation | undefined
  /** Where the database keeps copies of overwritten values, and how to clear them. */
  readonly remains: string
  /** Why `swap` would refuse. */
  readonly writeRefusal: string | undefined
  readonly readWaitMs: number
  readonly #reader: Reader
  readonly #writer: Writer

  constructor(dialect: Dialect, layout: Layout, options: TableOptions = {}) {
    const { anyType, onWait, lockTimeoutMs = LOCK_TIMEOUT_MS } = options
    readInteger(lockTimeoutMs, 'lockTimeoutMs', 0, 2 ** 31 - 1)
    this.place = layout.place
    this.keys = layout.keys
    this.rivalKeys = layout.rivalKeys
    this.columns = layout.columns
    this.limitation = layout.limitation
    this.remains = layout.remains
    this.writeRefusal = anyType
      ? 'A table that was opened with anyType can only be read.'
      : layout.writeRefusal
    this.readWaitMs = readWaitOf(options)
    this.#reader = new Reader(dialect, layout, this.readWaitMs)
    this.#writer = new Writer(dialect, layout, this.#reader, { lockTimeoutMs, onWait })
  }

  /** Fewer than `limit` rows if they are large or slow to read, but none only at the range's end. */
  page(range: KeyRange, limit: number): Promise<Row[]> {
    return this.#reader.page(range, limit)
  }

  row(key: PrimaryKey): Promise<Row | undefined> {
    return this.#reader.row(key)
  }

  /** For the whole table it involves no key unless it times out, so it is a check on paging. */
  count(range: KeyRange): Promise<number> {
    return this.#reader.count(range)
  }

  /** The key of the `position`th row after `after`, counting from 1. */
  keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined> {
    return this.#reader.keyAt(after, position)
  }

  /**
   * Up to `limit` rows whose cell at `position` looks like an envelope, or like a document with one.
   * They come from both ends of the whole table, whatever its `where`.
   */
  sampleEnvelopes(position: number, limit: number, how: Sampling = {}): Promise<Row[]> {
    return this.#reader.sampleEnvelopes(position, limit, how)
  }

  /**
   * Writes each change whose row still holds all of `before`, in one update a row, sending only the
   * cells that differ. A row that is locked, or that the database refuses, does not hold up the rest.
   */
  async swap(changes: readonly Change[]): Promise<SwapResult[]> {
    if (changes.length > 0 && this.writeRefusal) throw invalidArgument(this.writeRefusal)
    return this.#writer.swap(changes)
  }
}
