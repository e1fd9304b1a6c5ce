// Equality on an encrypted column, as a search for its tokens under every key.
import { Column, inArray, is, isSQLWrapper, Param, Placeholder, type SQL, sql } from 'drizzle-orm'
import type { Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, forDriver } from '../codec.js'
import { refusal } from '../refusals.js'
import { searchOf } from '../search.js'
import {
  type Dialect,
  fieldOf,
  isSelectBuilder,
  partsOf,
  textOf,
  titleOf,
  unwrapped,
} from './internals.js'
import { indexBeside } from './tables.js'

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
  readonly field: AnyField
  readonly isNegated: boolean
  readonly operands: readonly unknown[]
}

/** Recognises what `eq`, `ne`, `inArray` and `notInArray` make of an encrypted column. */
export function equalityIn(expression: SQL): Equality | undefined {
  const [column, operator, operand, ...rest] = partsOf(expression)
  const field = fieldOf(column)
  if (!field || operand === undefined || rest.length > 0) return undefined
  const word = textOf(operator)?.trim().toLowerCase() ?? ''
  const isList = word === 'in' || word === 'not in'
  if (!isList && !['=', '<>', '!='].includes(word)) return undefined
  return {
    column: column as Column,
    field,
    isNegated: word !== '=' && word !== 'in',
    operands: isList && Array.isArray(operand) ? operand : [operand],
  }
}

export const isSearch = ({ operands }: Equality): boolean =>
  operands.length > 0 && operands.every(isToken)

function valueIn({ column, field }: Equality, operand: unknown): unknown {
  const isBound = is(operand, Param) && fieldOf(operand.encoder) === field
  const value = unwrapped(isBound ? operand.value : operand)
  if (is(value, Placeholder)) throw refusal(titleOf(column), 'a placeholder')
  if (is(value, Column) || isSelectBuilder(value))
    throw refusal(titleOf(column), 'a comparison with another column')
  // A parameter that is not the column's own may hold a value or an envelope: there is no telling.
  if (isSQLWrapper(value) || Array.isArray(value))
    throw refusal(titleOf(column), 'an SQL expression')
  return value
}

/** `checkIndex` is told the name of the index that the search goes through. */
export function searchFor(
  dialect: Dialect,
  equality: Equality,
  checkIndex: (name: string) => void,
): SQL {
  const { column, field, isNegated, operands } = equality
  const values = operands.map((operand) => valueIn(equality, operand))
  const { index, tokens } = searchOf(field, titleOf(column))
  if (index !== undefined) checkIndex(index)
  const target = index === undefined ? column : indexBeside(dialect, column, index)[1]
  // NULL stays in the list, where it makes a miss unknown, just as it does on plaintext.
  const list = values.flatMap((value): (Stored | null)[] =>
    value == null ? [null] : tokens([value]),
  )
  const parameters = list.map(asParameter)
  return isNegated ? sql`${target} not in ${parameters}` : sql`${target} in ${parameters}`
}
