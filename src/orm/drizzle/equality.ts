// Conditions on an encrypted column, as a search for its tokens under every key, or for its rows' keys.
import {
  Column,
  inArray,
  isSQLWrapper,
  Param,
  Placeholder,
  SQL,
  type SQLChunk,
  StringChunk,
  sql,
} from 'drizzle-orm'
import { PgDialect } from 'drizzle-orm/pg-core'
import type { Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { forDriver } from '../fields.js'
import type { RangeOperator } from '../filter.js'
import type { Scope } from '../plain.js'
import {
  type Condition,
  equals,
  not,
  type Predicate,
  render,
  splitTokens,
  sqlAfter,
} from '../predicate.js'
import { type Dialect, fieldOf, isSelectBuilder, partsOf, textOf, unwrapped } from './internals.js'
import { is } from './is.js'
import { type Guarded, guardedIn, type Holder } from './tables.js'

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
  readonly operator: '=' | 'lower' | 'like' | 'ilike' | 'between' | RangeOperator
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
  return { column: column as Column, isNegated: !!found[1], operands: [operand], operator: 'lower' }
}

const OPERATORS = /^(?:=|(<>|!=)|([<>]=?)|(not )?(?:in|(i?like|between)))$/

const hasEncrypted = (chunk: unknown): boolean =>
  is(chunk, SQL) ? chunk.queryChunks.some(fieldOf) : fieldOf(chunk) !== undefined

/** Recognises what `eq`, `inArray`, `like`, `gt`, `between` and their kin make of an encrypted column. */
export function equalityIn(expression: SQL): Equality | undefined {
  if (!expression.queryChunks.some(hasEncrypted)) return undefined
  const parts = partsOf(expression)
  const [column, text, operand, ...rest] = parts
  if (!fieldOf(column)) return loweredIn(parts)
  const word = textOf(text)?.trim().toLowerCase() ?? ''
  const [found, unequal, range, negated, named] = OPERATORS.exec(word) ?? []
  const more = rest.map((part) => textOf(part)?.trim().toLowerCase() ?? '?').join(' ')
  if (!found || operand === undefined || more !== (named === 'between' ? 'and ?' : ''))
    return undefined
  return {
    column: column as Column,
    isNegated: Boolean(unequal ?? negated),
    operands: word.endsWith('in') && Array.isArray(operand) ? operand : [operand, ...rest.slice(1)],
    operator: (range ?? named ?? '=') as Equality['operator'],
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

function conditionOf(guarded: Guarded, { operator, operands }: Equality): Condition {
  const values = operands.map((operand) => valueIn(guarded, operand))
  const [first, second] = values
  if (operator === '=' || operator === 'lower') return equals(values, operator === 'lower')
  if (operator === 'like' || operator === 'ilike') return guarded.like(first, operator === 'ilike')
  if (operator !== 'between') return guarded.range(operator, first)
  return { op: 'and', of: [guarded.range('>=', first), guarded.range('<=', second)] }
}

/** `checkIndex` is told of each index that the search goes through. */
export function searchFor(
  dialect: Dialect,
  equality: Equality,
  scopeOf: () => Scope<Holder>,
  checkIndex: (index: Guarded) => void,
): SQL {
  const guarded = guardedIn(dialect, equality.column) as Guarded
  const condition = conditionOf(guarded, equality)
  const predicate = guarded.compare(equality.isNegated ? not(condition) : condition, scopeOf)
  return sqlOf(dialect, predicate, equality.column, checkIndex)
}

/** `column` is the encrypted column, as the query has it. */
export function sqlOf(
  dialect: Dialect,
  predicate: Predicate<Guarded>,
  column?: Column,
  checkIndex?: (index: Guarded) => void,
): SQL {
  function testOf(target: Guarded, words: string, operand?: SQLChunk): SQL {
    if (target.index) checkIndex?.(target)
    // In a subquery, the column itself may have a new name.
    const tested = (!target.index && column) || target.holder.column
    return new SQL(
      operand
        ? [tested, new StringChunk(` ${words} `), operand]
        : [tested, new StringChunk(` ${words}`)],
    )
  }

  return render<Guarded, SQL>(predicate, {
    keys: (test) => sql`(${test.column.holder.column} ${sql.raw(sqlAfter(test))})`,
    among(test) {
      const { column: target, isNegated, ignoresCase } = test
      const [bound, literals] = splitTokens(test, is(dialect, PgDialect))
      const list = [...bound.map(asParameter), ...literals.map((text) => sql.raw(text))]
      if (ignoresCase) return sql`lower(${column}) ${sql.raw(isNegated ? '<>' : '=')} lower${list}`
      return testOf(target, isNegated ? 'not in' : 'in', list)
    },
    compare: ({ column: target, operator, operand }) =>
      testOf(target, operator.toLowerCase(), asParameter(operand)),
    isNull: (target, isNegated) => testOf(target, isNegated ? 'is not null' : 'is null'),
    join: (op, parts) => sql`(${sql.join(parts, sql.raw(` ${op} `))})`,
  })
}
