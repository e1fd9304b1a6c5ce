// Turns conditions on encrypted fields into conditions on their tokens.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import {
  entriesOf,
  type Input,
  isAbsent,
  listOf,
  mapInputs,
  mapProperties,
  readTextOrBytes,
} from './inputs.js'
import type { Column, Model } from './models.js'

const LOGICAL = ['AND', 'OR', 'NOT']
const QUANTIFIERS = ['some', 'every', 'none', 'is', 'isNot']

function amongTokens(column: Column, operator: 'in' | 'notIn', values: unknown[]): Input {
  const { name, path, field, index } = column
  const source = index?.codec ?? field
  if (index?.truncated) {
    throw invalidArgument(
      `The index of ${path} is truncated, so it matches other values too. ` +
        `Filter on ${index.name} with the index's tokens(), and compare the rows that come back.`,
    )
  }
  const tokens = values.flatMap((value) => source.tokens(readTextOrBytes(value, path)))
  return { [index?.name ?? name]: { [operator]: tokens } }
}

/** Conditions that must all hold. */
function conditionsOn(column: Column, filter: unknown): Input[] {
  if (filter === null) return [{ [column.name]: null }]
  if (!isRecord(filter)) return [amongTokens(column, 'in', [filter])]
  return entriesOf(filter).flatMap(([operator, operand]) => {
    if (operator === 'mode' && operand === 'default') return []
    if (operator === 'not') return conditionsOn(column, operand).map((NOT) => ({ NOT }))
    if (operator === 'equals' && !isRecord(operand)) return conditionsOn(column, operand)
    if (operator === 'in' || operator === 'notIn') {
      return [amongTokens(column, operator, listOf(operand))]
    }
    throw invalidArgument(
      `${column.path} is encrypted: it can be filtered only with equals, not, in and notIn.`,
    )
  })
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
    }
    if (conditions.length > 0) rewritten.AND = [...listOf(rewritten.AND), ...conditions]
    return rewritten
  })
}

/** The parts of each `@@unique([a, b])`, which Prisma takes as `a_b: { a, b }`. */
function compoundKeys(model: Model, where: Input): [string, Input][] {
  return entriesOf(where).filter(
    (entry): entry is [string, Input] =>
      !model.types.has(entry[0]) && !LOGICAL.includes(entry[0]) && isRecord(entry[1]),
  )
}

function encryptedKeyPart(model: Model, where: Input): Column | undefined {
  const keys = [where, ...compoundKeys(model, where).map(([, parts]) => parts)]
  return keys
    .flatMap(entriesOf)
    .map(([name]) => model.encrypted.get(name))
    .find(Boolean)
}

export function findsByEncryptedField(model: Model, where: unknown): where is Input {
  return isRecord(where) && encryptedKeyPart(model, where) !== undefined
}

/** An ordinary filter takes NULL, operators and `undefined`, and would find some other row. */
function checkExact(model: Model, parts: [string, unknown][]): void {
  for (const [name, value] of parts) {
    if (value !== null && !isAbsent(value) && !isRecord(value)) continue
    throw invalidArgument(
      `findUnique needs an exact value for ${model.name}.${name}. Put other conditions inside AND.`,
    )
  }
}

/** The ordinary filter that selects the same row as a unique one. */
export function toOrdinaryFilter(model: Model, where: Input): Input {
  const encrypted = entriesOf(where).filter(([name]) => model.encrypted.has(name))
  checkExact(model, encrypted)
  const AND = [...listOf(where.AND)]
  const spread: Input = { ...where, AND }
  for (const [name, parts] of compoundKeys(model, where)) {
    delete spread[name]
    checkExact(model, Object.entries(parts))
    AND.push(parts)
  }
  return spread
}

/** Refuses even while there is one key: otherwise the program would break when a rotation starts. */
export function rewriteUniqueWhere(model: Model, where: unknown): unknown {
  return mapInputs(where, (input) => {
    const column = encryptedKeyPart(model, input)
    if (!column) return rewriteWhere(model, input)
    throw invalidArgument(
      `${column.path} is encrypted: as a unique key it would miss rows under another key. ` +
        'Find the row first and use its id. Beside an id, put this condition inside AND.',
    )
  })
}
