// Rewrites the object conditions on encrypted columns, in copies of the caller's objects.
import { type EntityMetadata, type FindOperator, type ObjectLiteral, Raw } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { isAnyOverdue } from '../freshness.js'
import type { Use } from '../guard.js'
import {
  type Condition,
  equals,
  IS_NULL,
  not,
  render,
  splitTokens,
  type Tokens,
} from '../predicate.js'
import { labelOfTokens } from './columns.js'
import { type Builder, isOperator, metadataOf, sourceOf, withValueAt } from './internals.js'
import { encryptedAs, type Guarded, guardOf, plainOf } from './schema.js'

/** By this name, the check on SQL text knows a comparison that was made here. */
export const TOKENS_PARAMETER = 'everseal_tokens_'
/** Builders that are combined share their parameters, so no name is used twice. */
let parameterCount = 0

const REFUSED: Record<string, Use> = {
  like: 'LIKE or another pattern',
  ilike: 'LIKE or another pattern',
  lessThan: 'a range',
  lessThanOrEqual: 'a range',
  moreThan: 'a range',
  moreThanOrEqual: 'a range',
  between: 'a range',
}

/** TypeORM reads a condition long before it runs, when a keyset that is overdue cannot be awaited. */
export class LateTokens {
  constructor(readonly list: () => Tokens) {}
}

function conditionOf(column: Guarded, given: unknown): Condition {
  function among(values: unknown): Condition {
    if (!Array.isArray(values) || values.some((v) => isOperator(v) || typeof v === 'function'))
      throw column.refusal('an SQL expression')
    return equals(values.map((value) => plainOf(column, value)))
  }

  if (!isOperator(given)) return among([given])
  const label = labelOfTokens(given)
  if (label === column.field.label) return { op: 'stored', tokens: given.value as Tokens }
  if (label !== undefined) {
    throw invalidArgument(
      `matches() needs the field of the column ${column.title}, and got "${label}".`,
    )
  }
  const operand = given.child ?? given.value
  switch (given.type) {
    case 'isNull':
      return IS_NULL
    case 'equal':
      return among([operand])
    case 'in':
    case 'any':
      return among(operand)
    case 'not':
      return not(conditionOf(column, operand))
    case 'and':
    case 'or':
      return { op: given.type, of: (operand as unknown[]).map((one) => conditionOf(column, one)) }
    default:
      throw column.refusal(REFUSED[given.type] ?? 'an SQL expression')
  }
}

/** Takes what comes before a property's path in the query, such as `user.`. */
type Sql = (prefix: string) => string

function rewritten(column: Guarded, given: unknown): FindOperator<unknown> {
  const isPostgres = sourceOf(column.holder.entityMetadata).options.type === 'postgres'
  const parameters: ObjectLiteral = {}
  const testOf =
    ({ holder }: Guarded, test: string): Sql =>
    (prefix) =>
      `${prefix}${holder.propertyPath} ${test}`

  const sql = render<Guarded, Sql>(column.compare(conditionOf(column, given)), {
    among({ column: target, isNegated, size, tokens }) {
      if (size === 0) return () => (isNegated ? 'NOT(0=1)' : '0=1')
      const name = `${TOKENS_PARAMETER}${parameterCount++}`
      const [bound, literals] = isAnyOverdue()
        ? [new LateTokens(tokens), []]
        : splitTokens(tokens(), size, isPostgres)
      parameters[name] = bound
      return testOf(
        target,
        `${isNegated ? 'NOT ' : ''}IN (${[`:...${name}`, ...literals].join(', ')})`,
      )
    },
    isNull: (target, isNegated) => testOf(target, isNegated ? 'IS NOT NULL' : 'IS NULL'),
    join: (op, parts) => (prefix) =>
      `(${parts.map((part) => part(prefix)).join(` ${op.toUpperCase()} `)})`,
  })
  return Raw((path) => sql(path.slice(0, -column.holder.propertyPath.length)), parameters)
}

// A bare null or undefined is left to TypeORM below, which has settings for them.

/** One level of the `where` of find options. TypeORM comes back for each list, embedded and relation. */
export function findConditions(
  where: ObjectLiteral,
  metadata: EntityMetadata,
  embedded?: string,
): ObjectLiteral {
  if (Array.isArray(where) || guardOf(metadata).encrypted.length === 0) return where
  const copy: ObjectLiteral = {}
  for (const key in where) {
    const path = embedded ? `${embedded}.${key}` : key
    const encrypted = encryptedAs(metadata, metadata.findColumnWithPropertyPathStrict(path))
    copy[key] = encrypted && where[key] != null ? rewritten(encrypted, where[key]) : where[key]
  }
  return copy
}

/** The object that a query builder's `where` takes. */
export function builderConditions(builder: Builder, where: ObjectLiteral): ObjectLiteral {
  const main = metadataOf(builder)
  if (main === undefined) return where
  return builder.createPropertyPath(main, where).reduce((result, path) => {
    const [{ metadata }, , [column]] = builder.findColumnsForPropertyPath(path)
    const encrypted = encryptedAs(metadata, column)
    const condition = path.split('.').reduce((node, key) => node?.[key], where)
    // Here TypeORM passes null to the transformers, one of which may make a value of it.
    if (encrypted === undefined || (condition ?? plainOf(encrypted, condition)) == null)
      return result
    return withValueAt(result, path, rewritten(encrypted, condition))
  }, where)
}
