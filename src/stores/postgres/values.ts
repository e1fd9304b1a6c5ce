// How values cross to and from PostgreSQL, and how they are compared.

import { MAGIC_BASE64 } from '../../envelope/index.js'
import { type Condition, type Dialect, quoted } from '../dialect.js'
import { cellAsHex, hexOf, type SqlColumn } from '../layout.js'
import { type Wanted, wantedBytes } from '../where.js'

export interface Typed {
  readonly name: string
  readonly declared: string
  /** Beneath any domains. */
  readonly base: string
  readonly qualifiedBase: string
  /** The base type's own operator. */
  readonly equality: string
}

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
export function bindAsBase({ base, qualifiedBase }: Typed, parameter: string): string {
  return base === 'bytea' ? bindBytes(parameter) : `${bindText(parameter)}::${qualifiedBase}`
}

export function equals(column: Typed, other: string): string {
  const { name, qualifiedBase, equality } = column
  return `t.${quoted(name)}::${qualifiedBase} ${equality} ${other}::${qualifiedBase}`
}

/** Bad data, a domain's constraint, or a type that has no equality. */
const MISFIT = /^(22|23|42883|42601)/

export async function match(
  query: Dialect['query'],
  column: Typed,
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
