// Renders the guard's answer to a condition as SQL, with its tokens as parameters.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { isAnyOverdue } from '../freshness.js'
import { type Predicate, render, splitTokens, sqlAfter, type Tokens } from '../predicate.js'
import { type Column, sourceOf } from './internals.js'
import type { Guarded } from './schema.js'
import { TOKENS_PARAMETER } from './scope.js'

let parameterCount = 0

/** Builders that are combined share their parameters, so no name is used twice. */
export const newParameter = (kind = ''): string => `${TOKENS_PARAMETER}${kind}${parameterCount++}`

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

export type NameOf = (column: { holder: Column; name: string }) => string
type Sql = (nameOf: NameOf) => string

/** `onRun` is shown the query's parameters before the values of the condition are asked for. */
export function sqlFor(
  metadata: EntityMetadata,
  predicate: Predicate<Guarded>,
  onRun?: (parameters: ObjectLiteral) => void,
): [Sql, parameters: ObjectLiteral] {
  const isPostgres = sourceOf(metadata).options.type === 'postgres'
  const parameters: ObjectLiteral = {}
  function listOf(bound: Tokens | LateTokens, literals: string[] = []): string {
    const name = newParameter()
    parameters[name] = bound
    return `(${[`:...${name}`, ...literals].join(', ')})`
  }
  const testOf =
    (target: Guarded, test: string): Sql =>
    (nameOf) =>
      `${nameOf(target)} ${test}`

  const sql = render<Guarded, Sql>(predicate, {
    keys(test) {
      const rest = sqlAfter(test)
      return (nameOf) => `(${nameOf(test.column)} ${rest})`
    },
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
