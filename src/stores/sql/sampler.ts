// Pages from all over a table, by halving its range of keys. No step costs more on a larger table.

import { isDeepStrictEqual } from 'node:util'
import type { KeyPart, KeyRange, PrimaryKey, Row } from '../store.js'
import { isRow, isWithin, keyOrder } from './clauses.js'
import { failInDatabase } from './errors.js'
import type { Layout } from './layout.js'
import type { Reader } from './reader.js'

/** The most rows that a statement steps over. A shorter interval is halved by counting. */
const LEAP_ROWS = 4000

interface Interval {
  readonly after: PrimaryKey
  readonly through: PrimaryKey
}

export class Sampler {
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
    const intervals: Interval[] = []
    const read = async (after: PrimaryKey | undefined, through: PrimaryKey): Promise<Row[]> => {
      const rows = await this.#reader.page({ after, through }, size)
      const last = rows.at(-1)?.key
      if (last !== undefined && !isDeepStrictEqual(last, through))
        intervals.push({ after: last, through })
      return rows
    }

    const end = await this.#fromEnd({}, 0).catch(failInDatabase)
    if (end === undefined) return
    const beforeEnd = await this.#fromEnd({}, size).catch(failInDatabase)
    yield await read(undefined, beforeEnd ?? end)
    if (beforeEnd !== undefined) yield await read(beforeEnd, end)
    for (const { after, through } of intervals) {
      const cut = await this.#cut({ after, through }).catch(failInDatabase)
      if (cut !== undefined) intervals.push({ after, through: cut })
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

  /** The key of a row inside the interval, and not its last. */
  async #cut(interval: Interval): Promise<PrimaryKey | undefined> {
    // With both ends in it, a planner that lacks statistics would sort all of it.
    const leap = await this.#fromEnd({ through: interval.through }, LEAP_ROWS)
    if (leap !== undefined && (await this.#isIn(interval, leap)))
      return (await this.#nearMiddle(interval)) ?? leap
    const count = await this.#reader.count(interval)
    return count > this.#pageRows ? this.#fromEnd(interval, count >> 1) : undefined
  }

  /** The last key up to the middle of the first column in which the interval's ends differ. */
  async #nearMiddle(interval: Interval): Promise<PrimaryKey | undefined> {
    const { after, through } = interval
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
      if (key && !isDeepStrictEqual(key, through) && (await this.#isIn(interval, key))) return key
    }
    return undefined
  }

  async #isIn(interval: Interval, key: PrimaryKey): Promise<boolean> {
    const layout = this.#layout
    const found = await this.#reader.keys(
      (add) => `${isRow(layout, key, add)} AND ${isWithin(layout, interval, add)}`,
    )
    return found.length > 0
  }
}

const WHOLE_PART = /^-?\d+(?=(\.\d+)?$)/
const DAY = /^\d{4}-\d\d-\d\d/
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i

function betweenHex(low: string, high: string): string {
  const width = Math.max(low.length, high.length)
  const [a, b] = [low, high].map((hex) => BigInt(`0x0${hex.padEnd(width, '0')}`)) as [
    bigint,
    bigint,
  ]
  return ((a + b) / 2n).toString(16).padStart(width, '0')
}

const ALPHABET = '0123456789abcdefghijklmnopqrstuvwxyz'

function betweenCodePoints(low = ' ', high = ' '): string {
  return String.fromCodePoint(((low.codePointAt(0) ?? 0) + (high.codePointAt(0) ?? 0)) >> 1)
}

function betweenLetters(low = '0', high = '0'): string {
  return ALPHABET.charAt((ALPHABET.indexOf(low) + ALPHABET.indexOf(high)) >> 1)
}

function betweenWords(low: string, high: string, between: typeof betweenLetters): string {
  const [a, b] = [[...low], [...high]]
  const at = b.findIndex((character, i) => character !== a[i])
  // The letters take it past the other keys that begin alike.
  return `${a.slice(0, at).join('')}${between(a[at], b[at])}zzzz`.toWellFormed()
}

function betweenTexts(low: string, high: string): string[] {
  const both = (pattern: RegExp): string[] =>
    [low, high].flatMap((text) => pattern.exec(text)?.[0] ?? [])
  const [a, b] = both(WHOLE_PART)
  if (a && b) return [String((BigInt(a) + BigInt(b)) / 2n)]
  if (both(UUID).length === 2) {
    const hex = betweenHex(low.replaceAll('-', ''), high.replaceAll('-', ''))
    return [hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')]
  }
  const [first = Number.NaN, last = Number.NaN] = both(DAY).map((day) => Date.parse(day))
  if (!Number.isNaN(first + last))
    return [low.replace(DAY, new Date((first + last) / 2).toISOString().slice(0, 10))]
  // The collation may or may not ignore case.
  return [
    betweenWords(low.toLowerCase(), high.toLowerCase(), betweenLetters),
    betweenWords(low, high, betweenCodePoints),
  ]
}

/**
 * Values roughly between two of a key column. They are guesses, which the database checks. There is
 * none for values of different kinds, which SQLite allows in one column.
 */
function midpoints(low: KeyPart, high: KeyPart): KeyPart[] {
  if (typeof low === 'string' || typeof high === 'string')
    return typeof low === 'string' && typeof high === 'string' ? betweenTexts(low, high) : []
  if ('hex' in low && 'hex' in high) return [{ hex: betweenHex(low.hex, high.hex) }]
  if ('real' in low && 'real' in high) return [{ real: low.real / 2 + high.real / 2 }]
  if (!('integer' in low && 'integer' in high)) return []
  return betweenTexts(low.integer, high.integer).map((integer) => ({ integer }))
}
