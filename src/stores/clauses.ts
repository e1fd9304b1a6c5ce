// The parts of statements that all databases share. Order and comparison both come from the key's
// index, since rows would be skipped if the two disagreed.
import { Buffer } from 'node:buffer'
import { MAGIC, MAGIC_BASE64, MAGIC_HEX } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import type { AddParameter, Condition } from './dialect.js'
import { unstableKey } from './errors.js'
import type { Comparison, Layout, SqlColumn, SqlKey } from './layout.js'
import type { KeyRange, PrimaryKey, Row } from './store.js'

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
