// How values cross to and from PostgreSQL, and how they are compared.
import { type Condition, type Dialect, quoted } from '../dialect.js'
import { hexOf } from '../layout.js'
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
