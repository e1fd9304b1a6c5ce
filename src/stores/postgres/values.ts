// How values cross to and from PostgreSQL, and how they are compared.

import { MAGIC_BASE64 } from '../../envelope/index.js'
import { type Wanted, wantedBytes } from '../sql/clauses.js'
import { cellAsHex, hexOf } from '../sql/encoding.js'
import type { SqlColumn } from '../sql/layout.js'
import { type Condition, type Query, quoted } from '../sql/statements.js'
import type { Attribute } from './catalogue.js'

export const selectBytes = (sql: string): string => `encode(${sql}, 'hex')`
export const bindBytes = (parameter: string): string => `decode(${parameter}, 'hex')`
export const selectText = (sql: string): string => selectBytes(`convert_to(${sql}, 'UTF8')`)
export const bindText = (parameter: string): string =>
  `convert_from(${bindBytes(parameter)}, 'UTF8')`

const AS_HEX = cellAsHex('text')
const ENVELOPE = new RegExp(`^${MAGIC_BASE64}[\\w-]*$`)

/**
 * For a text column of a UTF-8 database. An envelope is ASCII, which no setting of a connection alters,
 * so it crosses as it is, at half the size of its hex. No hex begins as it does.
 */
export function withBareEnvelopes(
  value: string,
): Pick<SqlColumn, 'select' | 'bind' | 'encode' | 'decode'> {
  const isBare = (sql: string): string => `starts_with(${sql} COLLATE "C", '${MAGIC_BASE64}')`
  const isAscii = `octet_length(${value}) = length(${value})`
  return {
    select: `CASE WHEN ${isBare(value)} AND ${isAscii} THEN ${value} ELSE ${selectText(value)} END`,
    bind: (sql) => `CASE WHEN ${isBare(`${sql}::text`)} THEN ${sql} ELSE ${bindText(sql)} END`,
    encode: (cell) =>
      typeof cell === 'string' && ENVELOPE.test(cell) ? cell : AS_HEX.encode(cell),
    decode: (selected) =>
      typeof selected === 'string' && selected.startsWith(MAGIC_BASE64)
        ? selected
        : AS_HEX.decode(selected),
  }
}

/** Not as the declared type, whose length could cut a value and whose domain could refuse one. */
function bindAsBase({ base, qualifiedBase }: Attribute, parameter: string): string {
  return base === 'bytea' ? bindBytes(parameter) : `${bindText(parameter)}::${qualifiedBase}`
}

export function equals(column: Attribute, other: string): string {
  const { name, qualifiedBase, equality } = column
  return `t.${quoted(name)}::${qualifiedBase} ${equality} ${other}::${qualifiedBase}`
}

/** Bad data, a domain's constraint, or a type that has no equality. */
const MISFIT = /^(22|23|42883|42601)/

export async function match(
  query: Query,
  column: Attribute,
  value: Wanted,
): Promise<Condition | undefined> {
  const given = column.base === 'bytea' ? wantedBytes(value) : value
  if (given === undefined || (column.base !== 'bytea' && typeof given !== 'string'))
    return undefined
  const [hex, bound] = [hexOf(given), bindAsBase(column, '$1')]
  const asStored = `(SELECT ${bound}::${column.declared} AS ${quoted(column.name)}) AS t`
  const sql = `SELECT 1 FROM ${asStored} WHERE ${equals(column, bound)}`
  const fitting = await query({ sql, parameters: [hex] }).catch((error) => {
    if (MISFIT.test(error?.code)) return []
    throw error
  })
  return fitting.length > 0 ? (add) => equals(column, bindAsBase(column, add(hex))) : undefined
}

/** The setting lasts until the transaction ends, so this suits only those that harm nobody. */
const withSetting = (name: string, value: string, text: string): string =>
  `(CASE WHEN set_config('${name}', '${value}', true) IS NOT NULL THEN ${text} END)`

const viaJson = (sql: string): string => `(to_json(${sql}) #>> '{}')`

/** What a query shows. A cast to text may differ: that of an inet adds a netmask. */
const asShown = (sql: string): string =>
  // IS NULL would also hold for a row of NULLs.
  `(CASE WHEN num_nulls(${sql}) = 0 THEN format('%s', ${sql}) END)`

/** The server avoids a spelling that lies halfway between two doubles, and so has 9.999999999999999e+22 for 1e+23. */
function shortestDouble(sql: string): string {
  const shorter = [14, 15].map((places) => {
    const text = `to_char(${sql}, '9.${'9'.repeat(places)}EEEE')`
    return `WHEN ${text}::float8 = ${sql} THEN regexp_replace(ltrim(${text}), '[.]?0*e', 'e')`
  })
  return `CASE WHEN abs(${sql}) NOT BETWEEN 1e16 AND 1e41 THEN ${sql}::text ${shorter.join(' ')} ELSE ${sql}::text END`
}

function isoDuration(sql: string): string {
  const units = { year: 'Y', month: 'M', day: 'DT', hour: 'H', minute: 'M', second: 'S' }
  const parts = Object.entries(units).map(
    ([field, unit]) => `trim_scale(extract(${field} FROM ${sql})::numeric)::text || '${unit}'`,
  )
  return `(CASE WHEN isfinite(${sql}) THEN 'P' || ${parts.join(' || ')} ELSE ${sql}::text END)`
}

/** The expression `column` as text that loses nothing, whatever the session's settings. `base` is as an attribute's. */
export function asText(column: string, base: string): string {
  if (base === 'date' || base === 'timestamp') return viaJson(column)
  if (base === 'timestamptz')
    return `regexp_replace(${viaJson(`${column} AT TIME ZONE 'UTC'`)}, '([0-9])( BC|)$', E'\\\\1+00:00\\\\2')`
  if (base === 'interval') return isoDuration(column)
  if (base === 'money') return `${column}::numeric::text`
  if (/^(int[248]|numeric|bool|uuid|time|timetz)$/.test(base)) return `${column}::text`
  if (/^(date|ts|tstz)(multi)?range$/.test(base))
    return withSetting('DateStyle', 'ISO', `${column}::text`)
  if (base === 'float8') return withSetting('extra_float_digits', '1', shortestDouble(column))
  // Anything else may have floats in it. The name of an array's type begins with an underscore.
  const text = base.startsWith('_') ? `to_json(${column})::text` : asShown(column)
  return withSetting('extra_float_digits', '1', text)
}
