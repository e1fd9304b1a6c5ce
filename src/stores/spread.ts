// Pages from all over a table, by halving its range of keys. No step costs more on a larger table.
import { isDeepStrictEqual } from 'node:util'
import { isRow, isWithin, keyOrder } from './clauses.js'
import { failInDatabase } from './errors.js'
import type { Layout } from './layout.js'
import { midpoints } from './midpoint.js'
import type { Reader } from './reader.js'
import type { KeyPart, KeyRange, PrimaryKey, Row } from './store.js'

/** The most rows that a statement steps over. A shorter gap is halved by counting. */
const LEAP_ROWS = 4000

interface Gap {
  readonly after: PrimaryKey
  readonly through: PrimaryKey
}

export class Spread {
  readonly #layout: Layout
  readonly #reader: Reader
  readonly #pageRows: number
  /** The key columns whose type has refused a guess, as an enum does. */
  readonly #unguessable = new Set<number>()

  constructor(reader: Reader, layout: Layout, pageRows: number) {
    this.#pageRows = pageRows
    this.#layout = layout
    this.#reader = reader
  }

  /** The table's start, its end, its middle, its quarters and so on, until each row has come once. */
  async *pages(): AsyncGenerator<Row[]> {
    const size = this.#pageRows
    const gaps: Gap[] = []
    const read = async (after: PrimaryKey | undefined, through: PrimaryKey): Promise<Row[]> => {
      const rows = await this.#reader.page({ after, through }, size)
      const last = rows.at(-1)?.key
      if (last !== undefined && !isDeepStrictEqual(last, through))
        gaps.push({ after: last, through })
      return rows
    }

    const end = await this.#fromEnd({}, 0).catch(failInDatabase)
    if (end === undefined) return
    const beforeEnd = await this.#fromEnd({}, size).catch(failInDatabase)
    yield await read(undefined, beforeEnd ?? end)
    if (beforeEnd !== undefined) yield await read(beforeEnd, end)
    for (const { after, through } of gaps) {
      const cut = await this.#cut({ after, through }).catch(failInDatabase)
      if (cut !== undefined) gaps.push({ after, through: cut })
      yield await read(cut ?? after, through)
    }
  }

  /** `compared` is the layout with as many key columns as the range has. */
  async #fromEnd(
    range: KeyRange,
    offset: number,
    compared = this.#layout,
  ): Promise<PrimaryKey | undefined> {
    const order = `ORDER BY ${keyOrder(this.#layout, true)} LIMIT 1 OFFSET ${offset}`
    return (await this.#reader.keys((add) => `${isWithin(compared, range, add)} ${order}`))[0]
  }

  /** The key of a row inside the gap, and not its last. */
  async #cut(gap: Gap): Promise<PrimaryKey | undefined> {
    // With both ends in it, a planner that lacks statistics would sort the whole gap.
    const leap = await this.#fromEnd({ through: gap.through }, LEAP_ROWS)
    if (leap !== undefined && (await this.#isIn(gap, leap)))
      return (await this.#nearMiddle(gap)) ?? leap
    const count = await this.#reader.count(gap)
    return count > this.#pageRows ? this.#fromEnd(gap, count >> 1) : undefined
  }

  /** The last key up to the middle of the first column in which the gap's ends differ. */
  async #nearMiddle(gap: Gap): Promise<PrimaryKey | undefined> {
    const { after, through } = gap
    const column = after.findIndex((part, i) => !isDeepStrictEqual(part, through[i]))
    const [low, high] = [after[column], through[column]] as [KeyPart, KeyPart]
    const compared = { ...this.#layout, keys: this.#layout.keys.slice(0, column + 1) }
    const guesses = this.#unguessable.has(column) ? [] : midpoints(low, high)
    for (const part of [...guesses, low]) {
      const range = { through: [...after.slice(0, column), part] }
      const key = await this.#fromEnd(range, 0, compared).catch(() => {
        // If the fault is not the guess's, the next statement meets it too.
        this.#unguessable.add(column)
      })
      if (key && !isDeepStrictEqual(key, through) && (await this.#isIn(gap, key))) return key
    }
    return undefined
  }

  async #isIn(gap: Gap, key: PrimaryKey): Promise<boolean> {
    const layout = this.#layout
    const found = await this.#reader.keys(
      (add) => `${isRow(layout, key, add)} AND ${isWithin(layout, gap, add)}`,
    )
    return found.length > 0
  }
}
