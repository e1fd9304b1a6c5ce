// The parts of statements that all databases share. Order and comparison both come from the key's
// index, since rows would be skipped if the two disagreed.
import { invalidArgument } from '../../errors.js'
import type { AddParameter } from './dialect.js'
import { unstableKey } from './errors.js'
import type { Comparison, Layout, SqlKey } from './layout.js'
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
    const operands = keys.map(({ operand }) => operand).join(', ')
    const bounds = keys.map((column, i) => column.bind(part(i))).join(', ')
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

export function keyOrder({ keys }: Layout): string {
  return keys
    .map(({ operand, operators }) => (operators ? `${operand} USING ${operators['<']}` : operand))
    .join(', ')
}

/** Whether the key finds its own row again, then the key, then the cells. */
export function selectList({ keys, columns }: Layout): string {
  const findsItself = keys.map((key) => compared(key, '=', key.echo ?? key.select)).join(' AND ')
  return [
    `CASE WHEN ${findsItself} THEN 'y' ELSE 'n' END`,
    ...[...keys, ...columns].map(({ select }) => select),
  ]
    .map((expression, i) => `${expression} AS c${i}`)
    .join(', ')
}

export function decodeRow({ keys, columns }: Layout, selected: readonly unknown[]): Row {
  if (String(selected[0]) !== 'y') throw unstableKey()
  return {
    key: keys.map((key, i) => key.decode(selected[1 + i])),
    cells: columns.map((column, i) => column.decode(selected[1 + keys.length + i])),
  }
}
