// The parts of statements that all databases share. Order and comparison both come from the key's
// index, since rows would be skipped if the two disagreed.

import { Buffer } from 'node:buffer'
import { isBytes } from '../../arguments.js'
import { MAGIC, MAGIC_BASE64, MAGIC_HEX } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { fromHex } from '../../platform/encoding.js'
import type { KeyRange, PrimaryKey, Row, Where } from '../store.js'
import { unstableKey } from './errors.js'
import { type Comparison, columnNamed, type Layout, type SqlColumn, type SqlKey } from './layout.js'
import type { AddParameter, Condition } from './statements.js'

/** `encoded` is an expression for an encoded part of a key. */
export function compared(key: SqlKey, comparison: Comparison, encoded: string): string {
  return `${key.operand} ${key.operators?.[comparison] ?? comparison} ${key.bind(encoded)}`
}

export function encodeKey({ keys }: Layout, key: PrimaryKey): unknown[] {
  return key.map((part, i) => keys[i]?.encode(part))
}

export function fits(layout: Layout, key: PrimaryKey): boolean {
  return key.length === layout.keys.length && !encodeKey(layout, key).includes(undefined)
}

export function isRow(layout: Layout, key: PrimaryKey, add: AddParameter): string {
  const parts = encodeKey(layout, key)
  return layout.keys.map((column, i) => compared(column, '=', add(parts[i]))).join(' AND ')
}

const MIRRORED = { '<': '>', '<=': '>=', '=': '=', '>=': '<=', '>': '<' } as const

const comparesRows = ({ comparesRows, keys }: Layout): boolean =>
  comparesRows && !keys.some(({ isDescending }) => isDescending)

/** Compares one part of a row's key with that of `key`, by their places in the index. */
function termsOf(
  layout: Layout,
  key: PrimaryKey,
  add: AddParameter,
): (i: number, comparison: Comparison) => string {
  if (!fits(layout, key)) throw invalidArgument("range does not fit this table's key.")
  const parts = encodeKey(layout, key)
  return (i, comparison) => {
    const part = layout.keys[i] as SqlKey
    return compared(part, part.isDescending ? MIRRORED[comparison] : comparison, add(parts[i]))
  }
}

function isBeyond(layout: Layout, key: PrimaryKey, side: '>' | '<=', add: AddParameter): string {
  const { keys } = layout
  const term = termsOf(layout, key, add)
  if (keys.length === 1) return term(0, side)
  const [loose, strict] = side === '>' ? (['>=', '>'] as const) : (['<=', '<'] as const)
  if (comparesRows(layout)) {
    const parts = encodeKey(layout, key)
    const operands = keys.map((column) => (column.inRow ?? column).operand).join(', ')
    const bounds = keys
      .map(({ bind, inRow }, i) => bind(add(parts[i])) + (inRow?.collate ?? ''))
      .join(', ')
    // PostgreSQL estimates by the first part alone. With `>` it would overlook all the rows that share
    // it, and sort them for every page.
    const exclusion = side === '>' ? ` AND NOT (${isRow(layout, key, add)})` : ''
    return `(${operands}) ${keys[0]?.operators?.[loose] ?? loose} (${bounds})${exclusion}`
  }

  const from = (i: number): string =>
    i === keys.length - 1
      ? term(i, side)
      : `(${term(i, strict)} OR ${term(i, '=')} AND ${from(i + 1)})`
  // The first term adds nothing but a place in the index to start from.
  return `${term(0, loose)} AND ${from(0)}`
}

export function isWithin(layout: Layout, { after, through }: KeyRange, add: AddParameter): string {
  const lower = after ? isBeyond(layout, after, '>', add) : '1 = 1'
  return through ? `${lower} AND ${isBeyond(layout, through, '<=', add)}` : lower
}

/**
 * Where `isWithin` leads only to the first row with the same first part, these lead nearer to `after`.
 * Each keeps to the rows that share some of its parts, and the nearest comes first.
 */
export function shortcutsTo(layout: Layout, after: PrimaryKey | undefined): Condition[] {
  if (after === undefined || layout.seeksByOr || comparesRows(layout)) return []
  return after.slice(1).map((_, dropped) => (add) => {
    const [term, last] = [termsOf(layout, after, add), after.length - 1 - dropped]
    return Array.from({ length: last + 1 }, (_, i) => term(i, i < last ? '=' : '>=')).join(' AND ')
  })
}

/** To follow another condition. */
export function andFilter({ filter }: Layout, add: AddParameter): string {
  return filter.map((condition) => ` AND ${condition(add)}`).join('')
}

const HEX_STARTS = ['', '0x', '\\x'].flatMap((lead) => [
  lead + MAGIC_HEX,
  lead + MAGIC_HEX.toUpperCase(),
])
const TEXT_STARTS = [MAGIC_BASE64, ...HEX_STARTS]
const BYTE_STARTS = [MAGIC, ...TEXT_STARTS.map((text) => Buffer.from(text))]

export function beginsLikeEnvelope(column: SqlColumn, add: AddParameter): string {
  const { value, output, isLoose, bind, encode } = column
  const ownStarts = output === 'text' ? TEXT_STARTS : BYTE_STARTS
  const tests = (isLoose ? [...TEXT_STARTS, ...BYTE_STARTS] : ownStarts).map(
    (start) => `substr(${value}, 1, ${start.length}) = ${bind(add(encode(start)))}`,
  )
  return `(${tests.join(' OR ')})`
}

export function hasEnvelopeLeaf({ value }: SqlColumn): string {
  return `${value} LIKE '%"${MAGIC_BASE64}%'`
}

export function keyOrder({ keys }: Layout, isBackwards = false): string {
  return keys
    .map(({ operand, operators, isDescending, swapsNulls }) => {
      const [comparison, direction, nulls] =
        isDescending === isBackwards
          ? (['<', '', 'FIRST'] as const)
          : (['>', ' DESC', 'LAST'] as const)
      const order = operators ? ` USING ${operators[comparison]}` : direction
      return `${operand}${order}${swapsNulls ? ` NULLS ${nulls}` : ''}`
    })
    .join(', ')
}

/** Whether the key finds its own row again, then the key, the cells and any version. */
export function selectList({ keys, columns, versions }: Layout): string {
  const findsItself = keys.map((key) => compared(key, '=', key.echo ?? key.select)).join(' AND ')
  return [
    `CASE WHEN ${findsItself} THEN 'y' ELSE 'n' END`,
    ...[...keys, ...columns, ...(versions ? [versions] : [])].map(({ select }) => select),
  ]
    .map((expression, i) => `${expression} AS c${i}`)
    .join(', ')
}

export function decodeRow({ keys, columns, versions }: Layout, selected: readonly unknown[]): Row {
  if (String(selected[0]) !== 'y') throw unstableKey()
  return {
    key: keys.map((key, i) => key.decode(selected[1 + i])),
    cells: columns.map((column, i) => column.decode(selected[1 + keys.length + i])),
    version: versions && String(selected.at(-1)),
  }
}

/** Numbers and booleans come as text, as they do from a command line. */
export type Wanted = string | Uint8Array

interface Filterable {
  readonly name: string
  readonly declared: string
}

interface Matcher<C> {
  quote(name: string): string
  /** Undefined if the value is not of the column's type. */
  match(column: C, value: Wanted): Condition | undefined | Promise<Condition | undefined>
}

export const INTEGER = /^[+-]?\d+$/
export const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i

/** For databases that keep booleans as integers. */
export function withBooleansAsDigits(text: string): string {
  return text.replace(/^true$/i, '1').replace(/^false$/i, '0')
}

/** Text stands for bytes if it is hex after `0x` or `\x`. */
export function wantedBytes(value: Wanted): Uint8Array | undefined {
  if (isBytes(value)) return value
  return /^[0\\]x/.test(value) ? fromHex(value.slice(2)) : undefined
}

function toWanted(value: unknown): Wanted | undefined {
  if (isBytes(value)) return value
  if (typeof value === 'string') return /\p{Surrogate}/u.test(value) ? undefined : value
  // A larger integer has been rounded already, perhaps to another row's.
  if (typeof value === 'number')
    return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? String(value) : undefined
  return typeof value === 'bigint' || typeof value === 'boolean' ? String(value) : undefined
}

/**
 * From the values that limit a job to its conditions. A value that no row could hold is refused, since a
 * job that matches nothing, or the wrong rows, looks like success.
 */
export async function filterOf<C extends Filterable>(
  table: string,
  all: readonly C[],
  opened: readonly string[],
  where: Where | undefined,
  { quote, match }: Matcher<C>,
): Promise<Condition[]> {
  const filter: Condition[] = []
  for (const [name, value] of Object.entries(where ?? {})) {
    const column = columnNamed(table, all, name)
    if (opened.includes(name)) {
      throw invalidArgument(
        `where cannot name "${name}": the job works on that column, and the value could reach the database's logs.`,
      )
    }
    if (value === null) {
      filter.push(() => `t.${quote(name)} IS NULL`)
      continue
    }
    const wanted = toWanted(value)
    const condition = wanted === undefined ? undefined : await match(column, wanted)
    if (condition === undefined) {
      throw invalidArgument(
        `where gives "${name}" a value that does not fit its type, ${column.declared || 'any'}.`,
      )
    }
    filter.push(condition)
  }
  return filter
}
