// Turns conditions on encrypted fields into conditions on their tokens.
import { isRecord } from '../../arguments.js'
import type { Field } from '../../columns/field.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { checkField } from '../fields.js'
import type { RangeOperator } from '../filter.js'
import type { Use } from '../guard.js'
import {
  type Among,
  type Condition,
  equals,
  IS_NULL,
  not,
  type Predicate,
  render,
} from '../predicate.js'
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
import {
  type DeclaredField,
  type Guarded,
  isDeclaredColumn,
  type Model,
  valuesOf,
} from './models.js'
import { LOGICAL, plainPartsOf, scopeOf } from './scope.js'

const QUANTIFIERS = ['some', 'every', 'none', 'is', 'isNot']

const RANGES = new Map<string, RangeOperator>(
  Object.entries({ lt: '<', lte: '<=', gt: '>', gte: '>=' } as const),
)
/** Prisma leaves the wildcards in a value as they are. */
const PATTERNS = new Map(
  Object.entries({ contains: ['%', '%'], startsWith: ['', '%'], endsWith: ['%', ''] }),
)

const USES = new Map<string, Use>([
  ...[...RANGES.keys()].map((name) => [name, 'a range'] as const),
  ...[...PATTERNS.keys(), 'search'].map((name) => [name, 'LIKE or another pattern'] as const),
])

/** Its operand is a function: Prisma's copy of the arguments keeps that, and no JSON input has one. */
const MATCHES = 'eversealMatches'

type Operand = () => { label: string; value: unknown }

/**
 * Makes a filter that finds a value in a searchable column while ordinary equality is refused,
 * because the column has legacy readers or its keyring has `resolveKey`. It does not find rows that
 * are not migrated yet.
 *
 * @throws INVALID_ARGUMENT if `field` is not a field.
 * @example
 * await prisma.user.findMany({ where: { email: matches(columns.users.email, 'ada@example.com') } })
 */
export function matches<V extends string | Uint8Array>(
  field: DeclaredField | Field<V, Output>,
  value: V,
): { in: V[] } {
  checkField(field)
  const operand: Operand = () => ({ label: field.label, value })
  // Typed as a filter that the generated client knows.
  return { [MATCHES]: operand } as never
}

function among(column: Guarded, values: unknown[], ignoresCase: boolean): Condition {
  if (values.some(referencedField)) throw column.refusal('a comparison with another column')
  return equals(values.map(valuesOf(column).toField), ignoresCase)
}

function matched(column: Guarded, operand: unknown): Condition {
  const given = typeof operand === 'function' ? (operand as Operand)() : undefined
  if (given?.label === column.field.label)
    return { op: 'equals', values: [valuesOf(column).toField(given.value)], migratedOnly: true }
  throw invalidArgument(`matches() must be given the field of ${column.title}, which it filters.`)
}

/** Conditions that must all hold. */
function conditionsOn(column: Guarded, filter: unknown, inherited = false): Condition[] {
  if (filter === null) return [IS_NULL]
  if (!isRecord(filter)) return [among(column, [filter], inherited)]
  const ignoresCase = inherited || filter.mode === 'insensitive'
  return entriesOf(filter).flatMap(([operator, operand]) => {
    if (operator === 'mode' && (operand === 'default' || operand === 'insensitive')) return []
    if (operator === 'equals' && !isRecord(operand))
      return conditionsOn(column, operand, ignoresCase)
    if (operator === 'in') return [among(column, listOf(operand), ignoresCase)]
    if (operator === 'notIn') return [not(among(column, listOf(operand), ignoresCase))]
    if (operator === MATCHES) return [matched(column, operand)]
    const [range, ends] = [RANGES.get(operator), PATTERNS.get(operator)]
    if (ends && typeof operand === 'string') return [column.like(ends.join(operand), ignoresCase)]
    if (range && column.hasFilter && !referencedField(operand))
      return [
        column.range(
          range,
          typeof operand === 'number' ? operand : valuesOf(column).toField(operand),
        ),
      ]
    if (operator !== 'not') {
      const use = USES.get(operator)
      if (use) throw column.refusal(use)
      throw column.error('so it can be filtered only with equals, not, in and notIn.')
    }
    // Prisma takes `not: { not: value }` for a single negation, so no answer is both its own and right.
    if (isDeclaredColumn(column) && isRecord(operand) && !isAbsent(operand.not))
      throw invalidArgument(`The filter on ${column.title} has not inside not. Use equals or in.`)
    // Prisma takes no mode there. One that changes nothing is let through, as programs may have it.
    const mode = isRecord(operand) ? operand.mode : undefined
    if (!isAbsent(mode) && (mode !== 'default' || ignoresCase))
      throw invalidArgument(`The filter on ${column.title} has mode inside not. Put it beside not.`)
    return conditionsOn(column, operand, ignoresCase).map(not)
  })
}

export type Search = Among<Guarded> & { readonly model: Model }

/** The filters that compare a field with tokens, and the search that each is for. */
export const tokenFilters = new WeakMap<object, Search>()
/** Those with a list that has more tokens than the application gave values. */
export const grownFilters = new WeakSet<object>()
/** Those that list the keys of rows. */
export const keyFilters = new WeakSet<object>()

export function filtersAmong(known: { has(node: object): boolean }, node: unknown): Input[] {
  if (typeof node !== 'object' || node === null || ArrayBuffer.isView(node)) return []
  return known.has(node)
    ? [node as Input]
    : Object.values(node).flatMap((one) => filtersAmong(known, one))
}

function filtersOn(model: Model, column: Guarded, filter: unknown, around: Input[]): Input[] {
  // A document can be compared only with NULL, which Prisma has values of its own for.
  if (column.storage === 'document') {
    const isNullTest = ([operator, operand]: [string, unknown]): boolean =>
      ['equals', 'not'].includes(operator) && (operand === null || isJsonNull(operand))
    if (isRecord(filter) && entriesOf(filter).every(isNullTest))
      return [{ [column.holder.name]: filter }]
    throw invalidArgument(
      `The column ${column.title} is an encrypted document, so it can be compared only with Prisma.DbNull, JsonNull or AnyNull. Keep what you search by in a column of its own.`,
    )
  }
  const of = conditionsOn(column, filter)
  if (of.length === 0) return []
  return [
    renderPredicate(
      model,
      column.compare({ op: 'and', of }, () => scopeOf(model, around)),
    ),
  ]
}

export function renderPredicate(model: Model, predicate: Predicate<Guarded>): Input {
  return render<Guarded, Input>(predicate, {
    keys({ column, isNegated, keys }) {
      const rendered = { [column.holder.name]: { [isNegated ? 'notIn' : 'in']: keys() } }
      keyFilters.add(rendered)
      return rendered
    },
    among(test) {
      const { column, isNegated, isLegacy, ignoresCase, size, tokens } = test
      const all = tokens()
      const list = {
        [isNegated ? 'notIn' : 'in']: all,
        ...(ignoresCase && { mode: 'insensitive' }),
      }
      const rendered = { [column.holder.name]: list }
      if (size > 1 && all.length > size) grownFilters.add(rendered)
      if (!isLegacy) tokenFilters.set(rendered, { ...test, model })
      return rendered
    },
    compare({ column, operator, operand }) {
      if (typeof operand !== 'string')
        throw column.error(
          'and has legacy readers, and Prisma cannot tell their bytes from envelopes. Search it with matches().',
        )
      // Prisma leaves the wildcards in it as they are.
      const test = { startsWith: operand.slice(0, -1) }
      return { [column.holder.name]: operator === 'LIKE' ? test : { not: test } }
    },
    isNull: ({ holder }, isNegated) => ({ [holder.name]: isNegated ? { not: null } : null }),
    join: (op, parts) => ({ [op.toUpperCase()]: parts }),
  })
}

/** Looks through the filter of a plain field. Prisma allows references to its own model alone. */
export function refuseComparisons(model: Model, filter: unknown): void {
  const name = referencedField(filter)
  const column = name === undefined ? undefined : model.guarded.get(name)
  if (column) throw column.refusal('a comparison with another column')
  if (!isRecord(filter) && !Array.isArray(filter)) return
  for (const operand of Object.values(filter)) refuseComparisons(model, operand)
}

/** A filter on an index's own field has the application's tokens, and is sent as it is. */
function checkTokenFilter(index: Guarded, filter: unknown): void {
  for (const [operator, operand] of isRecord(filter) ? entriesOf(filter) : []) {
    const use = referencedField(operand) ? 'a comparison with another column' : USES.get(operator)
    if (use) throw index.refusal(use)
    checkTokenFilter(index, operand)
  }
}

/** Prisma puts their filters under a NOT, while `none` is a NOT EXISTS. */
const NEGATE = ['every', 'isNot']

function rewriteRelationFilter(target: Model, filter: unknown, isUnderNot: boolean): unknown {
  // A to-one relation also takes the target's own filter, with no quantifier around it.
  const isQuantifier = (name: string): boolean =>
    QUANTIFIERS.includes(name) && !target.guarded.has(name)
  const quantified = mapProperties(filter, (name, where) =>
    isQuantifier(name)
      ? rewriteWhere(target, where, [], isUnderNot || NEGATE.includes(name))
      : where,
  )
  return rewriteWhere(target, quantified, [], isUnderNot)
}

/** `outer` has the plain conditions that must hold beside it. */
export function rewriteWhere(
  model: Model,
  where: unknown,
  outer: Input[] = [],
  isUnderNot = false,
): unknown {
  return mapInputs(where, (input) => {
    const around = isUnderNot ? outer : [...outer, ...plainPartsOf(model, input)]
    const rewritten = { ...input }
    const conditions: Input[] = []
    for (const [name, filter] of entriesOf(input)) {
      const [column, target] = [model.guarded.get(name), model.relations.get(name)]
      if (column?.index) checkTokenFilter(column, filter)
      else if (column) {
        const filters = filtersOn(model, column, filter, around)
        // An empty filter stays, since under a to-one relation it still asks that the row exist.
        if (filters.length === 0) rewritten[name] = {}
        else delete rewritten[name]
        conditions.push(...filters)
      } else if (target) rewritten[name] = rewriteRelationFilter(target, filter, isUnderNot)
      else if (LOGICAL.includes(name))
        rewritten[name] = rewriteWhere(model, filter, around, isUnderNot || name === 'NOT')
      else refuseComparisons(model, filter)
    }
    if (conditions.length > 0) rewritten.AND = [...listOf(rewritten.AND), ...conditions]
    return rewritten
  })
}
