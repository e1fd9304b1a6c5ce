// Conditions that need their query's other conditions, or its connection, and so are answered as it is run.
import type { ObjectLiteral } from 'typeorm'
import type { Scope } from '../plain.js'
import type { Condition } from '../predicate.js'
import type { Builder, Column } from './internals.js'
import type { Guarded } from './schema.js'
import { conditionsOf, scopeAt, TOKENS_PARAMETER } from './scope.js'
import { newParameter, sqlFor, withTokens } from './tokens.js'

class LateCondition {
  constructor(
    readonly column: Guarded,
    readonly conditionOf: (parameters: ObjectLiteral) => Condition,
  ) {}
}

class Answer {
  constructor(readonly sql: (prefix: string) => string) {}
}

const NAME = /(?:"[^"]*"|`[^`]*`|[^\s(."`])+/.source
const LATE = new RegExp(
  `\\(((?:${NAME}\\.)*)${NAME} IN \\(:\\.\\.\\.(${TOKENS_PARAMETER}late\\d+)\\)\\)`,
  'g',
)

export const needsScope = (column: Guarded): boolean => column.hasFilter || !!column.needs.tenant

/** The scope of a column that needs none. */
export function unreachable(): Scope<Column> {
  throw new TypeError()
}

/** SQL that stands in for the condition, and passes for a comparison with tokens. */
export function lateSqlFor(
  column: Guarded,
  conditionOf: LateCondition['conditionOf'],
): ReturnType<typeof sqlFor> {
  const name = newParameter('late')
  return [
    (nameOf) => `(${nameOf(column)} IN (:...${name}))`,
    { [name]: [new LateCondition(column, conditionOf)] },
  ]
}

const isLate = (parameter: unknown): parameter is [LateCondition] =>
  Array.isArray(parameter) && parameter[0] instanceof LateCondition

export const hasLateConditions = ({ expressionMap }: Builder): boolean =>
  Object.values(expressionMap.parameters).some(isLate)

export function answerLateConditions(builder: Builder): void {
  const { parameters, queryType } = builder.expressionMap
  if (!hasLateConditions(builder)) return
  const text = queryType === 'select' ? builder.getQuery() : conditionsOf(builder)
  const places = [...text.matchAll(LATE)]
  const answers: ObjectLiteral = {}
  for (const { 1: prefix = '', 2: name = '', index } of places) {
    if (!isLate(parameters[name]) || name in answers) continue
    const [{ column, conditionOf }] = parameters[name]
    const { entityMetadata } = column.holder
    // In two places, the conditions around it could differ.
    const position = places.filter((place) => place[2] === name).length > 1 ? -1 : index
    const scopeOf = (): Scope<Column> => scopeAt(builder, entityMetadata, prefix, [text, position])
    const [sql, more] = sqlFor(entityMetadata, column.compare(conditionOf(parameters), scopeOf))
    const answer = new Answer((before) => `(${sql((one) => before + builder.escape(one.name))})`)
    Object.assign(answers, withTokens(more), { [name]: answer })
  }
  Object.assign(parameters, answers)
}

export function withAnswers({ expressionMap: { parameters } }: Builder, sql: string): string {
  return sql.replace(LATE, (whole, prefix, name) =>
    parameters[name] instanceof Answer ? parameters[name].sql(prefix) : whole,
  )
}

export function checkAnswered(parameters: readonly unknown[]): void {
  const late = parameters.find((one) => one instanceof LateCondition)
  if (late) throw late.column.error('and this condition on it has no SQL until its query is run.')
}
