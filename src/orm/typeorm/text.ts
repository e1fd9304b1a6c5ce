// Rewrites the simple conditions on encrypted columns that are given as SQL text.
import type { ObjectLiteral } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import type { RangeOperator } from '../filter.js'
import { type Condition, equals, not } from '../predicate.js'
import type { Builder } from './internals.js'
import { lateSqlFor, needsScope, unreachable } from './late.js'
import { encryptedAs, type Guarded } from './schema.js'
import { TOKENS_PARAMETER } from './scope.js'
import { type NameOf, sqlFor } from './tokens.js'

/** The encrypted column that `alias.property` or a column's name means, and how to name its indexes there. */
export function referredTo(builder: Builder, reference: string): [Guarded, NameOf] | undefined {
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
  const nameOf: NameOf = ({ holder, name }) =>
    prefix + (prefix && byProperty ? holder.propertyPath : builder.escape(name))
  return column && [column, nameOf]
}

const NAME = '[\\w."`]+'
/** A string, which is passed over, or a whole comparison of a name with a parameter. */
const COMPARISON = new RegExp(
  `'[^']*'|(?<=(?:^|\\(|\\b(?:AND|OR|NOT)\\s)\\s*)(?:LOWER\\(\\s*(${NAME})\\s*\\)|(${NAME}))` +
    '\\s*(<>|!=|[<>]?=|[<>]|\\s(?:NOT\\s+)?(?:I?LIKE|IN))' +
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
    const [column, nameOf] = found as NonNullable<ReturnType<typeof referredTo>>
    const word: string = operator.trim().toUpperCase()
    const [isList, isLike, isRange] = [/IN$/.test(word), /LIKE$/.test(word), /^[<>]=?$/.test(word)]
    const ignoresCase = /ILIKE$/.test(word) || lowered !== undefined
    if (isList !== Boolean(list) || (lowered ? isList || isRange : loweredOne && !ignoresCase))
      return whole
    if (!column.hasFilter && (isRange || (isLike && !/ILIKE$/.test(word)))) return whole

    function givenIn({ [name]: given }: ObjectLiteral): unknown {
      if (given === undefined || (isList && !Array.isArray(given)))
        throw invalidArgument(
          `The parameter "${name}" must be given${isList ? ', as an array' : ''}.`,
        )
      if (typeof given === 'function') throw column.refusal('an SQL expression')
      return given
    }
    const valuesOf = (given: unknown): unknown[] =>
      isList ? (given as unknown[]) : [isLike && given !== null ? column.valueLike(given) : given]
    const signed = (condition: Condition): Condition =>
      /NOT|<>|!/.test(word) ? not(condition) : condition
    function conditionFor(parameters: ObjectLiteral): Condition {
      const given = givenIn(parameters)
      if (isRange) return column.range(word as RangeOperator, given)
      if (!isLike || given === null) return signed(equals(valuesOf(given), ignoresCase))
      // With LOWER on one side alone, a pattern that has capitals would find nothing on PostgreSQL.
      if (lowered && !loweredOne && given !== String(given).toLowerCase())
        throw column.refusal('an SQL expression')
      return signed(column.like(given, ignoresCase))
    }

    let values: unknown[] = []
    const onRun = (parameters: ObjectLiteral): void => {
      values = valuesOf(givenIn(parameters))
    }
    const [sql, parameters] = needsScope(column)
      ? lateSqlFor(column, conditionFor)
      : sqlFor(
          column.holder.entityMetadata,
          column.compare(signed(equals(() => values, ignoresCase)), unreachable),
          onRun,
        )
    builder.setParameters(parameters)
    return sql(nameOf)
  })
}
