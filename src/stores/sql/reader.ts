// Reads a table by the order of its key, in statements small enough for the server's time limit.

import { isDeepStrictEqual } from 'node:util'
import { retry } from '../../retry.js'
import type { KeyRange, PrimaryKey, Row, Sampling } from '../store.js'
import {
  andFilter,
  beginsLikeEnvelope,
  decodeRow,
  fits,
  hasEnvelopeLeaf,
  isRow,
  isWithin,
  keyOrder,
  selectList,
  shortcutsTo,
} from './clauses.js'
import { type Dialect, LOCK_POLL_MS, patiently } from './dialect.js'
import { databaseError, failInDatabase, lockedTable, unstableKey } from './errors.js'
import type { Layout, SqlColumn } from './layout.js'
import { type Condition, statementOf } from './statements.js'

const PAGE_BYTES = 2 * 2 ** 20
const SAMPLE_BYTES = 32 * 2 ** 20
/** What a statement that timed out is taken to have covered, if nothing bounded it. */
const LONG_SCAN_ROWS = 2 ** 17

/** One slow row, or a busy minute, must not slow the rest of a long job. */
const SUCCESSES_TO_GROW = 64

/** How many rows one statement may take on, as learnt from the server's statement timeouts. */
export class RowLimit {
  #rows = Number.POSITIVE_INFINITY
  #successes = 0

  get rows(): number {
    return this.#rows
  }

  timedOut(rows: number): void {
    this.#rows = Math.max(1, Math.floor(rows / 2))
    this.#successes = 0
  }

  succeeded(): void {
    if (++this.#successes % SUCCESSES_TO_GROW === 0) this.#rows *= 2
  }
}

interface Traversal {
  readonly rowLimit: RowLimit
  readonly isBackwards?: boolean
  /** The most rows that a visit looks at, however large its part. */
  readonly mostRows?: number
}

export class Reader {
  readonly #dialect: Dialect
  readonly #layout: Layout
  readonly #waitMs: number
  readonly #pages = new RowLimit()
  readonly #scans = new RowLimit()

  constructor(dialect: Dialect, layout: Layout, waitMs: number) {
    this.#dialect = dialect
    this.#layout = layout
    this.#waitMs = waitMs
  }

  async page(range: KeyRange, limit: number): Promise<Row[]> {
    const { filter } = this.#layout
    const traversal = { rowLimit: this.#pages, ...(filter.length === 0 && { mostRows: limit }) }
    let rows: Row[] = []
    await this.#inParts(range, traversal, async (part) => {
      rows = await this.#fitting(await this.#startOf(part, limit), limit, PAGE_BYTES)
      return rows.length > 0
    })
    if (rows.length > 0 && isDeepStrictEqual(rows.at(-1)?.key, range.after)) throw unstableKey()
    return rows
  }

  async row(key: PrimaryKey): Promise<Row | undefined> {
    if (!fits(this.#layout, key)) return undefined
    return (await this.#rows((add) => isRow(this.#layout, key, add)).catch(failInDatabase))[0]
  }

  async count(range: KeyRange): Promise<number> {
    let count = 0
    await this.#inParts(range, { rowLimit: this.#scans }, async (part) => {
      count += await this.#count(part)
      return false
    })
    return count
  }

  async keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined> {
    let key: PrimaryKey | undefined
    let offset = position - 1
    await this.#inParts({ after }, { rowLimit: this.#scans }, async (part) => {
      key = (await this.keys(this.#inOrder(part, 1, offset)))[0]
      if (key === undefined && part.through) offset -= await this.#count(part)
      return key !== undefined
    })
    return key
  }

  async sampleEnvelopes(position: number, limit: number, how: Sampling): Promise<Row[]> {
    const { asLeaves, reach = Number.POSITIVE_INFINITY } = how
    const column = this.#layout.columns[position] as SqlColumn
    const unfiltered = { ...this.#layout, filter: [] }
    const isSample: Condition = (add) =>
      asLeaves ? hasEnvelopeLeaf(column) : beginsLikeEnvelope(column, add)
    const take = async (range: KeyRange, count: number, isBackwards: boolean): Promise<Row[]> => {
      const rows: Row[] = []
      const [end] = await this.#split(range, reach, isBackwards).catch(failInDatabase)
      await this.#inParts(end, { rowLimit: this.#scans, isBackwards }, async (part) => {
        const first =
          (most: number): Condition =>
          (add) =>
            `${isSample(add)} AND ${this.#inOrder(part, most, 0, isBackwards)(add)}`
        rows.push(...(await this.#fitting(first, count - rows.length, SAMPLE_BYTES, unfiltered)))
        return rows.length === count
      })
      return rows
    }
    const half = Math.ceil(limit / 2)
    const first = await take({}, half, false)
    if (first.length === 0 && how.reach === undefined) return first
    return [...first, ...(await take({ after: first.at(-1)?.key }, limit - half, true)).reverse()]
  }

  /** It throws the driver's errors. */
  async keys(condition: Condition, layout = this.#layout): Promise<PrimaryKey[]> {
    return (await this.#rows(condition, { ...layout, columns: [] })).map(({ key }) => key)
  }

  /** Visits the range until `visit` says that it is done: whole at first, and after a timeout in parts. */
  async #inParts(
    range: KeyRange,
    traversal: Traversal,
    visit: (part: KeyRange) => Promise<boolean>,
  ): Promise<void> {
    const { rowLimit, isBackwards = false, mostRows = LONG_SCAN_ROWS } = traversal
    for (let rest: KeyRange | undefined = range; rest !== undefined; ) {
      const { rows } = rowLimit
      try {
        const [part, beyond]: [KeyRange, KeyRange?] = await this.#split(rest, rows, isBackwards)
        rest = (await visit(part)) ? undefined : beyond
        rowLimit.succeeded()
      } catch (error) {
        if (this.#dialect.faultOf(error) !== 'timeout' || rows === 1) throw databaseError(error)
        rowLimit.timedOut(Math.min(rows, mostRows))
      }
    }
  }

  /** Rows that the filter drops take time too, so they count. */
  async #split(
    range: KeyRange,
    rows: number,
    isBackwards: boolean,
  ): Promise<[part: KeyRange, beyond?: KeyRange]> {
    if (rows > Number.MAX_SAFE_INTEGER) return [range]
    const atBound = this.#inOrder(range, 1, isBackwards ? rows : rows - 1, isBackwards)
    const [bound] = await this.keys(atBound, { ...this.#layout, filter: [] })
    if (bound === undefined) return [range]
    const [low, high] = [
      { ...range, through: bound },
      { ...range, after: bound },
    ]
    return isBackwards ? [high, low] : [low, high]
  }

  /** Selects a range's first rows, by a shortcut if one has all `limit` of them. */
  async #startOf(range: KeyRange, limit: number): Promise<(most: number) => Condition> {
    for (const shortcut of shortcutsTo(this.#layout, range.after)) {
      const first =
        (most: number, offset = 0): Condition =>
        (add) =>
          `${shortcut(add)} AND ${this.#inOrder(range, most, offset)(add)}`
      if ((await this.keys(first(1, limit - 1))).length > 0) return first
    }
    return (most) => this.#inOrder(range, most)
  }

  #inOrder(range: KeyRange, limit: number, offset = 0, isBackwards = false): Condition {
    const layout = this.#layout
    return (add) =>
      `${isWithin(layout, range, add)} ORDER BY ${keyOrder(layout, isBackwards)} LIMIT ${limit} OFFSET ${offset}`
  }

  async #count(range: KeyRange): Promise<number> {
    const [row] = await this.#select('count(*)', (add) => isWithin(this.#layout, range, add))
    return Number(row?.[0])
  }

  /** As many of the first `limit` rows as fit in `room` bytes, and at least one. */
  async #fitting(
    first: (most: number) => Condition,
    limit: number,
    room: number,
    layout = this.#layout,
  ): Promise<Row[]> {
    // PostgreSQL's sum of integers could overflow.
    const size = ['0.0', ...layout.columns.map(({ size }) => `coalesce(${size}, 0)`)].join(' + ')
    const sized = await this.#select(size, first(limit), layout)
    if (sized.length === 0) return []
    let bytes = 0
    const tooMuch = sized.findIndex(([size]) => {
      bytes += Number(size)
      return bytes > room
    })
    return this.#rows(first(tooMuch === -1 ? sized.length : Math.max(1, tooMuch)), layout)
  }

  async #rows(condition: Condition, layout = this.#layout): Promise<Row[]> {
    const rows = await this.#select(selectList(layout), condition, layout)
    return rows.map((selected) => decodeRow(layout, selected))
  }

  async #select(list: string, condition: Condition, layout = this.#layout): Promise<unknown[][]> {
    const dialect = this.#dialect
    const statement = statementOf(
      dialect.parameter,
      (add) =>
        `SELECT ${list} FROM ${layout.source} WHERE 1 = 1${andFilter(layout, add)} AND ${condition(add)}`,
    )
    const deadline = performance.now() + this.#waitMs
    const left = (): number => Math.ceil(deadline - performance.now())
    const isLocked = (error: unknown): boolean => dialect.faultOf(error) === 'locked'
    const send = (): Promise<unknown[][]> => dialect.query(statement, Math.max(1, left()))
    return retry(() => patiently(dialect, send), {
      ifError: (error) => isLocked(error) && left() > 0,
      pauseMs: () => LOCK_POLL_MS,
    }).catch((error) => {
      throw isLocked(error) ? lockedTable(layout.place.table) : error
    })
  }
}
