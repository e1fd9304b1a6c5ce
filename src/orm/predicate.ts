// Conditions on an encrypted column, in no ORM's terms. An adapter reads its ORM's filter as a
// Condition, the guard turns that into a Predicate on what is stored, and the adapter renders it.
import type { Stored } from '../envelope/index.js'
import { toHex } from '../platform/encoding.js'
import type { Casing, Fold } from './collation.js'
import type { PlainColumn } from './plain.js'

export type Tokens = readonly (Stored | null)[]

export interface Equals {
  readonly op: 'equals'
  /** A function stands for values that are known only when the query runs. */
  readonly values: readonly unknown[] | (() => readonly unknown[])
  /** As for `lower(email) = ?`. */
  readonly ignoresCase?: boolean
  /** The application accepts that rows in a legacy form are not found. */
  readonly migratedOnly?: boolean
}

/** A pattern or a range, which only plaintext can answer. */
export interface Filter {
  readonly op: 'filter'
  readonly use: 'LIKE or another pattern' | 'a range'
  readonly pattern?: { readonly text: string; readonly casing: Casing | undefined }
  readonly test: (value: unknown, fold: Fold) => boolean
}

/** What a query asks of one column's values. NULL behaves as it does in SQL. */
export type Condition =
  | Equals
  | { readonly op: 'null' }
  | Filter
  | { readonly op: 'stored'; readonly tokens: Tokens }
  | { readonly op: 'not'; readonly of: Condition }
  | { readonly op: 'and' | 'or'; readonly of: readonly Condition[] }

export const IS_NULL: Condition = { op: 'null' }
export const equals = (values: Equals['values'], ignoresCase = false): Condition => ({
  op: 'equals',
  values,
  ignoresCase,
})
export const not = (of: Condition): Condition => ({ op: 'not', of })

export interface Among<Column> {
  readonly op: 'in'
  readonly column: Column
  readonly isNegated: boolean
  /** How many values the query gave. Each has one token for each key. */
  readonly size: number
  /** A function, so that an adapter can first wait for a keyset. */
  tokens(): Tokens
  /** Set where they are no tokens, but values in a legacy form, which may be the application's text. */
  readonly isLegacy?: boolean
  /** Only for plaintext. Outside Prisma, there is then one value. */
  readonly ignoresCase?: boolean
}

const OPPOSITES = { LIKE: 'NOT LIKE', 'NOT LIKE': 'LIKE', '>=': '<', '<': '>=' } as const

/** With a constant of ours, to tell envelopes from other cells. */
export interface Comparison<Column> {
  readonly op: 'compare'
  readonly column: Column
  readonly operator: keyof typeof OPPOSITES
  readonly operand: Stored
}

/** On a plain column, with cells that were read from it. No row is among none. */
export interface Keys<Column> {
  readonly op: 'keys'
  readonly column: PlainColumn<Column extends { holder: infer H } ? H : unknown>
  readonly isNegated: boolean
  keys(): readonly unknown[]
}

export type Predicate<Column> =
  | Keys<Column>
  | Among<Column>
  | Comparison<Column>
  | { readonly op: 'null'; readonly column: Column; readonly isNegated: boolean }
  | { readonly op: 'and' | 'or'; readonly of: readonly Predicate<Column>[] }

/** All that an adapter must be able to say in its ORM's terms. */
export interface Renderer<Column, T> {
  among(test: Among<Column>): T
  keys(test: Keys<Column>): T
  compare(test: Comparison<Column>): T
  isNull(column: Column, isNegated: boolean): T
  join(op: 'and' | 'or', parts: T[]): T
}

/** It keeps what is unknown unknown, as NOT does. */
export function negate<Column>(predicate: Predicate<Column>): Predicate<Column> {
  if (predicate.op === 'compare') return { ...predicate, operator: OPPOSITES[predicate.operator] }
  if ('isNegated' in predicate) return { ...predicate, isNegated: !predicate.isNegated }
  return { op: predicate.op === 'and' ? 'or' : 'and', of: predicate.of.map(negate) }
}

export function render<Column, T>(predicate: Predicate<Column>, renderer: Renderer<Column, T>): T {
  if (predicate.op === 'in') return renderer.among(predicate)
  if (predicate.op === 'keys') return renderer.keys(predicate)
  if (predicate.op === 'compare') return renderer.compare(predicate)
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
  { tokens: list, size, isLegacy }: Among<unknown>,
  isPostgres: boolean,
): [bound: Tokens, literals: string[]] {
  const tokens = list()
  if (isLegacy || tokens.length - size <= MOST_EXTRA_PARAMETERS) return [tokens, []]
  const literals = tokens.slice(size).map((token) => {
    if (token === null) return 'NULL'
    if (typeof token === 'string') return `'${token}'`
    return isPostgres ? `decode('${toHex(token)}', 'hex')` : `x'${toHex(token)}'`
  })
  return [tokens.slice(0, size), literals]
}

/** The SQL that follows the column's name. It needs brackets around both. */
export function sqlAfter<Column>({ column, isNegated, keys }: Keys<Column>): string {
  const literals = keys().map((key) => column.literalOf(key))
  if (literals.length === 0) return isNegated ? 'IS NULL OR 1 = 1' : 'IS NULL AND 0 = 1'
  return `${isNegated ? 'NOT IN' : 'IN'} (${literals.join(', ')})`
}
