// Rewrites, in copies, the conditions on encrypted columns that are given as objects.
import { type EntityMetadata, type FindOperator, type ObjectLiteral, Raw } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import type { RangeOperator } from '../filter.js'
import { type Condition, equals, IS_NULL, not, type Tokens } from '../predicate.js'
import { labelOfTokens } from './columns.js'
import { type Builder, isOperator, metadataOf, withValueAt } from './internals.js'
import { lateSqlFor, needsScope, unreachable } from './late.js'
import { encryptedAs, type Guarded, guardOf, plainOf } from './schema.js'
import { textConditions } from './text.js'
import { sqlFor } from './tokens.js'

const RANGES: Record<string, RangeOperator> = {
  lessThan: '<',
  lessThanOrEqual: '<=',
  moreThan: '>',
  moreThanOrEqual: '>=',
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
  const range = RANGES[given.type]
  if (range) return column.range(range, plainOf(column, operand))
  switch (given.type) {
    case 'isNull':
      return IS_NULL
    case 'equal':
      return among([operand])
    case 'like':
    case 'ilike': {
      const condition = column.like(operand, given.type === 'ilike', 'upper')
      return condition.op === 'equals'
        ? equals([plainOf(column, column.valueLike(operand))], true)
        : condition
    }
    case 'between': {
      const [least, most] = (operand as unknown[]).map((bound) => plainOf(column, bound))
      return { op: 'and', of: [column.range('>=', least), column.range('<=', most)] }
    }
    case 'in':
    case 'any':
      return among(operand)
    case 'not':
      return not(conditionOf(column, operand))
    case 'and':
    case 'or':
      return { op: given.type, of: (operand as unknown[]).map((one) => conditionOf(column, one)) }
    default:
      throw column.refusal('an SQL expression')
  }
}

function rewritten(builder: Builder, column: Guarded, given: unknown): FindOperator<unknown> {
  if (isOperator(given) && given.type === 'raw' && given.getSql) {
    const { getSql, objectLiteralParameters = {} } = given
    return Raw((path) => textConditions(builder, getSql(path)), objectLiteralParameters)
  }
  const condition = conditionOf(column, given)
  const [sql, parameters] = needsScope(column)
    ? lateSqlFor(column, () => condition)
    : sqlFor(column.holder.entityMetadata, column.compare(condition, unreachable))
  const prefixOf = (path: string): string => path.slice(0, -column.holder.propertyPath.length)
  return Raw((path) => sql(({ holder }) => prefixOf(path) + holder.propertyPath), parameters)
}

// A bare null or undefined is left to TypeORM below, which has settings for them.

/** One level of the `where` of find options. TypeORM comes back for each list, embedded and relation. */
export function findConditions(
  builder: Builder,
  where: ObjectLiteral,
  metadata: EntityMetadata,
  embedded?: string,
): ObjectLiteral {
  if (Array.isArray(where) || guardOf(metadata).encrypted.length === 0) return where
  const copy: ObjectLiteral = {}
  for (const key in where) {
    const path = embedded ? `${embedded}.${key}` : key
    const encrypted = encryptedAs(metadata, metadata.findColumnWithPropertyPathStrict(path))
    copy[key] =
      encrypted && where[key] != null ? rewritten(builder, encrypted, where[key]) : where[key]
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
    return withValueAt(result, path, rewritten(builder, encrypted, condition))
  }, where)
}
