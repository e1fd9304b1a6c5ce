// The parts of statements that all databases share. Order and comparison both come from the key's
// index, since rows would be skipped if the two disagreed.
import { Buffer } from 'node:buffer'
import { MAGIC, MAGIC_BASE64, MAGIC_HEX } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import type { AddParameter } from './dialect.js'
import { unstableKey } from './errors.js'
import type { Comparison, Layout, SqlColumn, SqlKey } from './layout.js'
import type { KeyRange, PrimaryKey, Row } from './rows.js'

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

function isBeyond(layout: Layout, key: PrimaryKey, side: '>' | '<=', add: AddParameter): string {
  if (!fits(layout, key)) throw invalidArgument("range does not fit this table's key.")
  const { keys } = layout
  const parts = encodeKey(layout, key)
  const part = (i: number): string => add(parts[i])
  const term = (i: number, comparison: Comparison): string =>
    compared(keys[i] as SqlKey, comparison, part(i))
  if (keys.length === 1) return term(0, side)
  if (layout.comparesRows) {
    const operands = keys.map((column) => (column.inRow ?? column).operand).join(', ')
    const bounds = keys
      .map(({ bind, inRow }, i) => bind(part(i)) + (inRow?.collate ?? ''))
      .join(', ')
    return `(${operands}) ${keys[0]?.operators?.[side] ?? side} (${bounds})`
  }

  const [loose, strict] = side === '>' ? (['>=', '>'] as const) : (['<=', '<'] as const)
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
  const [comparison, direction] = isBackwards ? (['>', ' DESC'] as const) : (['<', ''] as const)
  return keys
    .map(
      ({ operand, operators }) =>
        operand + (operators ? ` USING ${operators[comparison]}` : direction),
    )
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
