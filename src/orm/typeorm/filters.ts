// Rewrites the conditions on encrypted columns: those in objects, in copies, and simple ones in text.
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
  lessThan: 'a range',
  lessThanOrEqual: 'a range',
  moreThan: 'a range',
  moreThanOrEqual: 'a range',
  between: 'a range',
}

/**
 * TypeORM reads a condition long before it runs. Its parameters may not be set by then, and a keyset
 * that is overdue cannot be awaited.
 */
class LateTokens {
  constructor(readonly list: (parameters: ObjectLiteral) => Tokens) {}
}

/** One builder may take another's parameters, and then be given new values. */
const origins = new WeakMap<object, LateTokens>()

/** Makes the tokens for the values that the parameters have now. */
export function withTokens(parameters: ObjectLiteral): ObjectLiteral {
  for (const [name, value] of Object.entries(parameters)) {
    const late = value instanceof LateTokens ? value : origins.get(value)
    if (late === undefined) continue
    parameters[name] = late.list(parameters)
    origins.set(parameters[name], late)
  }
  return parameters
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
    case 'ilike':
      return equals([plainOf(column, column.valueLike(operand))], true)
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

type Sql = (nameOf: (column: Guarded) => string) => string

/** `onRun` is shown the query's parameters before the values of the condition are asked for. */
function sqlFor(
  column: Guarded,
  condition: Condition,
  onRun?: (parameters: ObjectLiteral) => void,
): [Sql, parameters: ObjectLiteral] {
  const isPostgres = sourceOf(column.holder.entityMetadata).options.type === 'postgres'
  const parameters: ObjectLiteral = {}
  function listOf(bound: Tokens | LateTokens, literals: string[] = []): string {
    const name = `${TOKENS_PARAMETER}${parameterCount++}`
    parameters[name] = bound
    return `(${[`:...${name}`, ...literals].join(', ')})`
  }
  const testOf =
    (target: Guarded, test: string): Sql =>
    (nameOf) =>
      `${nameOf(target)} ${test}`

  const sql = render<Guarded, Sql>(column.compare(condition), {
    among(test) {
      const { column: target, isNegated, ignoresCase, size, tokens } = test
      if (size === 0) return () => (isNegated ? 'NOT(0=1)' : '0=1')
      const late = new LateTokens((given) => {
        onRun?.(given)
        return tokens()
      })
      const list = onRun || isAnyOverdue() ? listOf(late) : listOf(...splitTokens(test, isPostgres))
      if (!ignoresCase) return testOf(target, `${isNegated ? 'NOT ' : ''}IN ${list}`)
      return (nameOf) => `${isNegated ? 'NOT ' : ''}LOWER(${nameOf(target)}) = LOWER${list}`
    },
    compare: ({ column: target, operator, operand }) =>
      testOf(target, `${operator} ${listOf([operand])}`),
    isNull: (target, isNegated) => testOf(target, isNegated ? 'IS NOT NULL' : 'IS NULL'),
    join: (op, parts) => (nameOf) =>
      `(${parts.map((part) => part(nameOf)).join(` ${op.toUpperCase()} `)})`,
  })
  return [sql, parameters]
}

function rewritten(builder: Builder, column: Guarded, given: unknown): FindOperator<unknown> {
  if (isOperator(given) && given.type === 'raw' && given.getSql) {
    const { getSql, objectLiteralParameters = {} } = given
    return Raw((path) => textConditions(builder, getSql(path)), objectLiteralParameters)
  }
  const [sql, parameters] = sqlFor(column, conditionOf(column, given))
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

/** The encrypted column that `alias.property` or a column's name means, and how to name its indexes there. */
export function referredTo(
  builder: Builder,
  reference: string,
): [Guarded, nameOf: (column: Guarded) => string] | undefined {
  const [, prefix = '', rest = ''] = /^([^.]+\.)?(.*)$/.exec(reference) ?? []
  const unquoted = (name: string): string => name.replace(/["`]/g, '')
  const { aliases, mainAlias } = builder.expressionMap
  const alias = prefix ? aliases.find(({ name }) => `${name}.` === unquoted(prefix)) : mainAlias
  if (!alias) return builder.parentQueryBuilder && referredTo(builder.parentQueryBuilder, reference)
  if (!alias.hasMetadata) return undefined
  const { metadata } = alias
  const byProperty =
    unquoted(reference) === reference && metadata.findColumnWithPropertyPathStrict(rest)
  const column = encryptedAs(
    metadata,
    byProperty || metadata.findColumnWithDatabaseName(unquoted(rest)),
  )
  const nameOf = ({ holder, name }: Guarded): string =>
    prefix + (prefix && byProperty ? holder.propertyPath : builder.escape(name))
  return column && [column, nameOf]
}

const NAME = '[\\w."`]+'
/** A string, which is passed over, or a whole comparison of a name with a parameter. */
const COMPARISON = new RegExp(
  `'[^']*'|(?<=(?:^|\\(|\\b(?:AND|OR|NOT)\\s)\\s*)(?:LOWER\\(\\s*(${NAME})\\s*\\)|(${NAME}))` +
    '\\s*(=|<>|!=|\\s(?:NOT\\s+)?(?:ILIKE|IN))' +
    '\\s*(?:LOWER\\(\\s*:(\\w+)\\s*\\)|:(\\w+)|\\(\\s*:\\.\\.\\.(\\w+)\\s*\\))' +
    '(?=\\s*(?:$|\\)|(?:AND|OR)\\b))',
  'gi',
)

/** Answers `user.email = :email` and its like. Any other use is left for the check on SQL text to refuse. */
export function textConditions(builder: Builder, text: string): string {
  // In a subquery, a name with no alias may be that of another table's column.
  const isClear = (name: string): boolean => name.includes('.') || !/\bSELECT\b/i.test(text)
  return text.replace(COMPARISON, (whole, lowered, bare, operator, loweredOne, one, list) => {
    const found = operator && isClear(lowered ?? bare) && referredTo(builder, lowered ?? bare)
    const name: string = loweredOne ?? one ?? list
    if (!found || name.startsWith(TOKENS_PARAMETER)) return whole
    const [isList, isLike] = [/IN$/i.test(operator), /LIKE$/i.test(operator)]
    if (isList !== Boolean(list) || (lowered ? isList : loweredOne && !isLike)) return whole

    const [column, nameOf] = found as NonNullable<ReturnType<typeof referredTo>>
    let values: unknown[] = []
    function onRun({ [name]: given }: ObjectLiteral): void {
      if (given === undefined || (isList && !Array.isArray(given)))
        throw invalidArgument(
          `The parameter "${name}" must be given${isList ? ', as an array' : ''}.`,
        )
      if (typeof given === 'function') throw column.refusal('an SQL expression')
      values = isList ? given : [isLike && given !== null ? column.valueLike(given) : given]
    }
    const condition = equals(() => values, isLike || lowered !== undefined)
    const isNegated = /NOT|[<!]/i.test(operator)
    const [sql, parameters] = sqlFor(column, isNegated ? not(condition) : condition, onRun)
    builder.setParameters(parameters)
    return sql(nameOf)
  })
}
