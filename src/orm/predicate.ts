// Conditions on an encrypted column, in no ORM's terms. An adapter reads its ORM's filter as a
// Condition, the guard turns that into a Predicate on what is stored, and the adapter renders it.
import type { Stored } from '../envelope/index.js'
import { toHex } from '../platform/encoding.js'

export type Tokens = readonly (Stored | null)[]

/** What a query asks of one column's values. NULL behaves as it does in SQL. */
export type Condition =
  | { readonly op: 'null' }
  /** With `migratedOnly`, the application accepts that rows in a legacy form are not found. */
  | { readonly op: 'equals'; readonly values: readonly unknown[]; readonly migratedOnly?: boolean }
  | { readonly op: 'stored'; readonly tokens: Tokens }
  | { readonly op: 'not'; readonly of: Condition }
  | { readonly op: 'and' | 'or'; readonly of: readonly Condition[] }

export const IS_NULL: Condition = { op: 'null' }
export const equals = (values: readonly unknown[]): Condition => ({ op: 'equals', values })
export const not = (of: Condition): Condition => ({ op: 'not', of })

export interface Among<Column> {
  readonly op: 'in'
  readonly column: Column
  readonly isNegated: boolean
  /** How many values the query gave. Each has one token for each key. */
  readonly size: number
  /** A function, so that an adapter can first wait for a keyset. */
  tokens(): Tokens
}

export type Predicate<Column> =
  | Among<Column>
  | { readonly op: 'null'; readonly column: Column; readonly isNegated: boolean }
  | { readonly op: 'and' | 'or'; readonly of: readonly Predicate<Column>[] }

/** All that an adapter must be able to say in its ORM's terms. */
export interface Renderer<Column, T> {
  among(test: Among<Column>): T
  isNull(column: Column, isNegated: boolean): T
  join(op: 'and' | 'or', parts: T[]): T
}

export function render<Column, T>(predicate: Predicate<Column>, renderer: Renderer<Column, T>): T {
  if (predicate.op === 'in') return renderer.among(predicate)
  if (predicate.op === 'null') return renderer.isNull(predicate.column, predicate.isNegated)
  const parts = predicate.of.map((part) => render(part, renderer))
  return parts.length === 1 ? (parts[0] as T) : renderer.join(predicate.op, parts)
}

/** Half of the lowest limit on a statement's parameters, which is D1's. */
const MOST_EXTRA_PARAMETERS = 50

/**
 * A rotation multiplies a list's tokens, and must not take a statement past its limit on
 * parameters. So a long list binds only `size` of them, and has the others as literals. Those are
 * our own output, in hex or base64url, and never text from the application.
 */
export function splitTokens(
  tokens: Tokens,
  size: number,
  isPostgres: boolean,
): [bound: Tokens, literals: string[]] {
  if (tokens.length - size <= MOST_EXTRA_PARAMETERS) return [tokens, []]
  const literals = tokens.slice(size).map((token) => {
    if (token === null) return 'NULL'
    if (typeof token === 'string') return `'${token}'`
    return isPostgres ? `decode('${toHex(token)}', 'hex')` : `x'${toHex(token)}'`
  })
  return [tokens.slice(0, size), literals]
}
