// Rewrites the object conditions on encrypted columns, in copies of the caller's objects.
import { type EntityMetadata, type FindOperator, type ObjectLiteral, Raw } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { isAnyOverdue } from '../freshness.js'
import { refusal, type Use } from '../refusals.js'
import { searchOf } from '../search.js'
import { asEncrypted, type EncryptedColumn, encryptedColumns } from './columns.js'
import { type Builder, isOperator, metadataOf } from './internals.js'
import { labelOfTokens } from './matches.js'
import { valueAt, withValueAt } from './paths.js'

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
  readonly list: () => unknown[]

  constructor(list: () => unknown[]) {
    this.list = list
  }
}

/** Takes what comes before a property's path in the query, such as `user.`. */
type Sql = (prefix: string) => string

function rewritten(encrypted: EncryptedColumn, condition: unknown): FindOperator<unknown> {
  const { column, field, name, indexes, plain } = encrypted
  const parameters: ObjectLiteral = {}

  function among(tokens: unknown[] | LateTokens, target = column): Sql {
    if (Array.isArray(tokens) && tokens.length === 0) return () => '0=1'
    const parameter = `${TOKENS_PARAMETER}${parameterCount++}`
    parameters[parameter] = tokens
    return (prefix) => `${prefix}${target.propertyPath} IN (:...${parameter})`
  }

  function equalTo(values: unknown): Sql {
    if (!Array.isArray(values) || values.some((v) => isOperator(v) || typeof v === 'function'))
      throw refusal(name, 'an SQL expression')
    const { index, tokens } = searchOf(field, name)
    // NULL stays in the list, where it makes a miss unknown, as it does on plaintext.
    const plains = values.map(plain)
    const list = (): unknown[] =>
      plains.flatMap((value) => (value == null ? [null] : tokens([value])))
    const isLate = plains.length > 0 && isAnyOverdue()
    return among(
      isLate ? new LateTokens(list) : list(),
      indexes.find((each) => each.column.databaseName === index)?.column,
    )
  }

  function translate(given: unknown): Sql {
    if (!isOperator(given)) return equalTo([given])
    const label = labelOfTokens(given)
    if (label === field.label) return among(given.value as unknown[])
    if (label !== undefined)
      throw invalidArgument(`matches() needs the field of the column ${name}, and got "${label}".`)

    const operand = given.child ?? given.value
    switch (given.type) {
      case 'isNull':
        return (prefix) => `${prefix}${column.propertyPath} IS NULL`
      case 'equal':
        return equalTo([operand])
      case 'in':
      case 'any':
        return equalTo(operand)
      case 'not': {
        const inner = translate(operand)
        return (prefix) => `NOT(${inner(prefix)})`
      }
      case 'and':
      case 'or': {
        const parts = (operand as unknown[]).map(translate)
        const word = ` ${given.type.toUpperCase()} `
        return (prefix) => `(${parts.map((part) => part(prefix)).join(word)})`
      }
      default:
        throw refusal(name, REFUSED[given.type] ?? 'an SQL expression')
    }
  }

  const sql = translate(condition)
  return Raw((path) => sql(path.slice(0, -column.propertyPath.length)), parameters)
}

// A bare null or undefined is left to TypeORM below, which has settings for them.

/** One level of the `where` of find options. TypeORM comes back for each list, embedded and relation. */
export function findConditions(
  where: ObjectLiteral,
  metadata: EntityMetadata,
  embedded?: string,
): ObjectLiteral {
  if (Array.isArray(where) || encryptedColumns(metadata).length === 0) return where
  const copy: ObjectLiteral = {}
  for (const key in where) {
    const path = embedded ? `${embedded}.${key}` : key
    const encrypted = asEncrypted(metadata, metadata.findColumnWithPropertyPathStrict(path))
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
    const [encrypted, condition] = [asEncrypted(metadata, column), valueAt(where, path)]
    // Here TypeORM passes null to the transformers, one of which may make a value of it.
    if (encrypted === undefined || (condition ?? encrypted.plain(condition)) == null) return result
    return withValueAt(result, path, rewritten(encrypted, condition))
  }, where)
}
