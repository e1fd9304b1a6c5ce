// Turns conditions on encrypted fields into conditions on their tokens.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { isDocument } from '../codec.js'
import { refusal, type Use } from '../refusals.js'
import { type Column, isDeclaredField } from './columns.js'
import {
  entriesOf,
  type Input,
  isAbsent,
  isJsonNull,
  listOf,
  mapInputs,
  mapProperties,
  referencedField,
} from './inputs.js'
import { MATCHES, matchedValue } from './matches.js'
import type { Model } from './models.js'

export const LOGICAL = ['AND', 'OR', 'NOT']
const QUANTIFIERS = ['some', 'every', 'none', 'is', 'isNot']

const USES = new Map<string, Use>([
  ...['lt', 'lte', 'gt', 'gte'].map((name) => [name, 'a range'] as const),
  ...['contains', 'startsWith', 'endsWith', 'search', 'mode'].map(
    (name) => [name, 'LIKE or another pattern'] as const,
  ),
])

function amongTokens(
  column: Column,
  operator: 'in' | 'notIn',
  values: unknown[],
  migratedOnly = false,
): Input {
  if (values.some(referencedField)) throw refusal(column.path, 'a comparison with another column')
  const [name, tokens] = column.search(values, migratedOnly)
  return { [name]: { [operator]: tokens } }
}

/** A document can be compared only with NULL, which Prisma has values of its own for. */
function conditionsOnDocument({ name, path }: Column, filter: unknown): Input[] {
  const isNullTest = ([operator, operand]: [string, unknown]): boolean =>
    ['equals', 'not'].includes(operator) && (operand === null || isJsonNull(operand))
  if (isRecord(filter) && entriesOf(filter).every(isNullTest)) return [{ [name]: filter }]
  throw invalidArgument(
    `The column ${path} is an encrypted document, so it can be compared only with Prisma.DbNull, JsonNull or AnyNull. Keep what you search by in a column of its own.`,
  )
}

function negationsOn(column: Column, filter: unknown): Input[] {
  // Prisma takes `not: { not: value }` for a single negation, so no answer is both its own and right.
  if (isDeclaredField(column.field) && isRecord(filter) && !isAbsent(filter.not)) {
    throw invalidArgument(`The filter on ${column.path} has not inside not. Use equals or in.`)
  }
  return conditionsOn(column, filter).map((NOT) => ({ NOT }))
}

/** Conditions that must all hold. */
function conditionsOn(column: Column, filter: unknown): Input[] {
  if (isDocument(column.field)) return conditionsOnDocument(column, filter)
  if (filter === null) return [{ [column.name]: null }]
  if (!isRecord(filter)) return [amongTokens(column, 'in', [filter])]
  return entriesOf(filter).flatMap(([operator, operand]) => {
    if (operator === 'mode' && operand === 'default') return []
    if (operator === 'not') return negationsOn(column, operand)
    if (operator === 'equals' && !isRecord(operand)) return conditionsOn(column, operand)
    if (operator === 'in' || operator === 'notIn') {
      return [amongTokens(column, operator, listOf(operand))]
    }
    if (operator === MATCHES) {
      return [amongTokens(column, 'in', [matchedValue(column, operand)], true)]
    }
    const use = USES.get(operator)
    if (use && isDeclaredField(column.field)) throw refusal(column.path, use)
    throw invalidArgument(
      `${column.path} is encrypted: it can be filtered only with equals, not, in and notIn.`,
    )
  })
}

/** Looks through the filter of a plain field. Prisma allows references to its own model alone. */
export function refuseComparisons(model: Model, filter: unknown): void {
  const name = referencedField(filter)
  const column = name === undefined ? undefined : model.encrypted.get(name)
  if (column) throw refusal(column.path, 'a comparison with another column')
  if (!isRecord(filter) && !Array.isArray(filter)) return
  for (const operand of Object.values(filter)) refuseComparisons(model, operand)
}

function rewriteRelationFilter(target: Model, filter: unknown): unknown {
  // A to-one relation also takes the target's own filter, with no quantifier around it.
  const isQuantifier = (name: string): boolean =>
    QUANTIFIERS.includes(name) && !target.encrypted.has(name)
  const quantified = mapProperties(filter, (name, where) =>
    isQuantifier(name) ? rewriteWhere(target, where) : where,
  )
  return rewriteWhere(target, quantified)
}

export function rewriteWhere(model: Model, where: unknown): unknown {
  return mapInputs(where, (input) => {
    const rewritten = { ...input }
    const conditions: Input[] = []
    for (const [name, filter] of entriesOf(input)) {
      const [column, target] = [model.encrypted.get(name), model.relations.get(name)]
      if (column) {
        delete rewritten[name]
        conditions.push(...conditionsOn(column, filter))
      } else if (target) rewritten[name] = rewriteRelationFilter(target, filter)
      else if (LOGICAL.includes(name)) rewritten[name] = rewriteWhere(model, filter)
      else refuseComparisons(model, filter)
    }
    if (conditions.length > 0) rewritten.AND = [...listOf(rewritten.AND), ...conditions]
    return rewritten
  })
}
