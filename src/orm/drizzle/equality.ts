// Equality on an encrypted column, as a search for its tokens under every key.
import { Column, inArray, is, isSQLWrapper, Param, Placeholder, SQL, sql } from 'drizzle-orm'
import { PgDialect } from 'drizzle-orm/pg-core'
import type { Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { forDriver } from '../fields.js'
import { equals, not, render, splitTokens } from '../predicate.js'
import { type Dialect, fieldOf, isSelectBuilder, partsOf, textOf, unwrapped } from './internals.js'
import { type Guarded, guardedIn } from './tables.js'

/** Marks the parameter and not the condition, since a relational query copies its conditions. */
const IS_TOKEN = Symbol.for('everseal.drizzle.token.1')
const TOKEN_ENCODER = { [IS_TOKEN]: true, mapToDriverValue: (token: unknown) => token }

const asParameter = (token: Stored | null): Param => new Param(token, TOKEN_ENCODER)
const isToken = (operand: unknown): boolean => is(operand, Param) && IS_TOKEN in operand.encoder

/**
 * Makes a condition that finds a value in a deterministic column, under each of the keyring's keys.
 * With `protect`, you can use `eq` instead, unless the column has legacy readers or its keyring has
 * `resolveKey`. It does not find rows that are not migrated yet.
 *
 * @throws INVALID_ARGUMENT if the column is not encrypted and deterministic, or the value is
 * `null`.
 * @example
 * await db.select().from(users).where(matches(users.email, 'ada@example.com'))
 */
export function matches<C extends Column>(column: C, value: C['_']['data']): SQL {
  const field = fieldOf(column)
  if (!field) throw invalidArgument('column must be an encrypted column of a table.')
  // A bare operand would go through toDriver, and be encrypted a second time.
  return inArray(column as Column, field.tokens(value).map(forDriver).map(asParameter))
}

export interface Equality {
  readonly column: Column
  readonly isNegated: boolean
  readonly operands: readonly unknown[]
  /** How it ignores case, if it does. */
  readonly folding?: 'lower' | 'ilike'
}

const LOWERED = /^lower\(@\)(?:=|(<>|!=))(?:\?|lower\(\?\))$/

/** `lower(column) = value`, where either side may be an expression of its own. */
function loweredIn(parts: unknown[]): Equality | undefined {
  const pieces =
    parts.length > 5 ? [] : parts.flatMap((one) => (is(one, SQL) ? partsOf(one) : [one]))
  const [column, operand] = pieces.filter((piece) => textOf(piece) === undefined)
  if (!fieldOf(column)) return undefined
  const sketch = pieces.map((piece) => textOf(piece) ?? (piece === column ? '@' : '?'))
  const found = LOWERED.exec(sketch.join('').replace(/\s/g, '').toLowerCase())
  if (found === null) return undefined
  return { column: column as Column, isNegated: !!found[1], operands: [operand], folding: 'lower' }
}

/** Recognises what `eq`, `inArray`, `ilike` and their opposites make of an encrypted column. */
export function equalityIn(expression: SQL): Equality | undefined {
  const parts = partsOf(expression)
  const [column, operator, operand, ...rest] = parts
  if (!fieldOf(column)) return loweredIn(parts)
  const word = textOf(operator)?.trim().toLowerCase() ?? ''
  const isKnown = /^(=|<>|!=|(not )?(in|ilike))$/.test(word)
  if (!isKnown || operand === undefined || rest.length > 0) return undefined
  return {
    column: column as Column,
    isNegated: /^(not|<|!)/.test(word),
    operands: word.endsWith('in') && Array.isArray(operand) ? operand : [operand],
    ...(word.endsWith('ilike') && { folding: 'ilike' }),
  }
}

export const isSearch = ({ operands }: Equality): boolean =>
  operands.length > 0 && operands.every(isToken)

function valueIn(column: Guarded, operand: unknown): unknown {
  const isBound = is(operand, Param) && fieldOf(operand.encoder) === column.field
  const value = unwrapped(isBound ? operand.value : operand)
  if (is(value, Placeholder)) throw column.refusal('a placeholder')
  if (is(value, Column) || isSelectBuilder(value))
    throw column.refusal('a comparison with another column')
  // A parameter that is not the column's own may hold a value or an envelope: there is no telling.
  if (isSQLWrapper(value) || Array.isArray(value)) throw column.refusal('an SQL expression')
  return value
}

/** `checkIndex` is told of each index that the search goes through. */
export function searchFor(
  dialect: Dialect,
  { column, isNegated, operands, folding }: Equality,
  checkIndex: (index: Guarded) => void,
): SQL {
  const guarded = guardedIn(dialect, column) as Guarded
  const values = operands.map((operand) => valueIn(guarded, operand))
  const wanted = folding === 'ilike' ? [guarded.valueLike(values[0])] : values
  const condition = equals(wanted, folding !== undefined)

  function testOf(target: Guarded, words: string): SQL {
    if (target.index) checkIndex(target)
    // In a subquery, the column itself may have a new name.
    return sql`${target === guarded ? column : target.holder.column} ${sql.raw(words)}`
  }

  return render(guarded.compare(isNegated ? not(condition) : condition), {
    among(test) {
      const { column: target, isNegated, ignoresCase } = test
      const [bound, literals] = splitTokens(test, is(dialect, PgDialect))
      const list = [...bound.map(asParameter), ...literals.map((text) => sql.raw(text))]
      if (ignoresCase) return sql`lower(${column}) ${sql.raw(isNegated ? '<>' : '=')} lower${list}`
      return sql`${testOf(target, isNegated ? 'not in' : 'in')} ${list}`
    },
    compare: ({ column: target, operator, operand }) =>
      sql`${testOf(target, operator.toLowerCase())} ${asParameter(operand)}`,
    isNull: (target, isNegated) => testOf(target, isNegated ? 'is not null' : 'is null'),
    join: (op, parts) => sql`(${sql.join(parts, sql.raw(` ${op} `))})`,
  })
}
