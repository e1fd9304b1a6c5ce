// Rewrites a query's filter. MongoDB has no unknown, and $ne is true of a missing field, so the guard
// is only asked what a value equals or passes, and $nor does the negating.
import { isRecord } from '../../arguments.js'
import { formOfCell } from '../../envelope/index.js'
import type { Container } from '../../stores/mongodb/paths.js'
import type { RangeOperator } from '../filter.js'
import { type Among, type Condition, equals, type Predicate, render } from '../predicate.js'
import { checkCollation } from './collation.js'
import { checkNotKept, checkPlain } from './expressions.js'
import { isPattern, matching } from './patterns.js'
import { type Query, scopeOf, withConjuncts } from './scope.js'
import { beside, elementsOf, type FoundColumn, guardedAt, type Shape, USE } from './shape.js'
import { type Guarded, isOperators, toField } from './values.js'

const RANGES: Record<string, RangeOperator> = { $lt: '<', $lte: '<=', $gt: '>', $gte: '>=' }
const LISTS = ['$in', '$nin']
const EQUALITIES = ['$eq', '$ne', ...LISTS]

const all = (parts: Container[]): Container =>
  parts.length === 1 ? (parts[0] as Container) : { $and: parts }
const any = (parts: Container[]): Container =>
  parts.length === 1 ? (parts[0] as Container) : { $or: parts }
const none = (part: Container): Container => ({ $nor: [part] })

const operatorsOf = (given: unknown): Container =>
  isOperators(given) ? given : isPattern(given) ? { $regex: given } : { $eq: given }

export function rewriteFilter(filter: Container, shape: Shape, outer: Query): Container {
  if (!isRecord(filter) || shape.length === 0) return filter
  const query = withConjuncts(outer, filter, shape)
  // Plain conditions keep their places, as Mongoose finds a failed document by its filter's _id.
  const kept: Container = {}
  const added: Container[] = []
  for (const [key, given] of Object.entries(filter)) {
    checkNotKept(key, shape)
    const found = guardedAt(shape, key)
    if (found.length > 0)
      added.push(...new KeyTest(key, found, shape, query).rewrite(operatorsOf(given)))
    else if (/^\$(and|or|nor)$/.test(key) && Array.isArray(given))
      kept[key] = given.map((part) => rewriteFilter(part, shape, query))
    else Object.defineProperty(kept, key, { value: given, enumerable: true, writable: true })

    if (key === '$expr') checkPlain(given, shape)
    if (key === '$where' || key === '$jsonSchema') checkPlain('$$ROOT', shape)
  }
  return added.length > 0
    ? { ...kept, $and: [...((kept.$and as unknown[]) ?? []), ...added] }
    : kept
}

/** The conditions on one key that names a guarded field, or something that holds one. */
class KeyTest {
  readonly #key: string
  readonly #all: readonly FoundColumn[]
  readonly #found: FoundColumn
  readonly #shape: Shape
  readonly #query: Query
  /** Whether values are compared with the field's own. An array is compared by its elements. */
  readonly #isValue: boolean

  constructor(key: string, found: FoundColumn[], shape: Shape, query: Query) {
    this.#key = key
    this.#all = found
    this.#found = found[0] as FoundColumn
    this.#shape = shape
    this.#query = query
    const { at, rest, column } = this.#found
    if (at === 'inside') throw column.refusal(USE)
    this.#isValue = at !== 'above' || rest.join() === '*'
  }

  /** Filters that must all hold. */
  rewrite(operators: Container): Container[] {
    const { column, at } = this.#found
    const parts: Container[] = []
    const ranges: Condition[] = []
    for (const [operator, operand] of Object.entries(operators)) {
      const list = operand as unknown[]
      if (operator === '$options') continue
      if (this.#isUnchanged(operator, operand)) parts.push({ [this.#key]: { [operator]: operand } })
      else if (operator === '$not') parts.push(none(all(this.rewrite(operatorsOf(operand)))))
      else if (operator === '$all')
        parts.push(...list.flatMap((one) => this.rewrite(operatorsOf(one))))
      else if (operator === '$elemMatch' && at === 'above')
        parts.push(this.#someElement(operand as Container))
      else if (!this.#isValue) throw column.refusal(USE)
      else if (operator === '$regex')
        parts.push(this.#ask(matching(column, operand, operators.$options)))
      else if (Object.hasOwn(RANGES, operator) && !column.hasFilter) throw column.refusal('a range')
      else if (Object.hasOwn(RANGES, operator))
        ranges.push(column.range(RANGES[operator] as RangeOperator, toField(operand, column)))
      // There a regular expression is a value, and no pattern.
      else if (!EQUALITIES.includes(operator) || isPattern(operand)) throw column.refusal(USE)
      else {
        const among = this.#among(LISTS.includes(operator) ? list : [operand])
        parts.push(operator.startsWith('$n') ? none(among) : among)
      }
    }
    return ranges.length > 0 ? [...parts, this.#ask({ op: 'and', of: ranges })] : parts
  }

  /** Whether a value is the same when stored. */
  #isKept(value: unknown): boolean {
    const { column, at, placed } = this.#found
    if (value == null && at === 'field' && placed.mayHideArray)
      throw column.error(
        'and may hold an array, in which MongoDB would look for null too. Use $exists, or give it a type in the schema that is neither Mixed nor an array.',
      )
    if (value == null || (at === 'field' && column.index && !isPattern(value))) return true
    return (
      at === 'above' && (Array.isArray(value) || isRecord(value)) && Object.keys(value).length === 0
    )
  }

  #isUnchanged(operator: string, operand: unknown): boolean {
    const { column, at } = this.#found
    const isList = Array.isArray(operand)
    if (operator === '$exists') return true
    if (operator === '$size') return at === 'above'
    if (operator === '$type') {
      const isText =
        (column.index !== undefined || (column.field.type ?? 'text') === 'text') &&
        column.storage === 'text'
      return !this.#isValue || isText
    }
    // The server refuses what is no list.
    if (operator === '$all') return !isList || operand.length === 0
    if (LISTS.includes(operator)) return !isList || operand.every((one) => this.#isKept(one))
    const isRangeOfNull = Object.hasOwn(RANGES, operator) && operand == null
    return (EQUALITIES.includes(operator) || isRangeOfNull) && this.#isKept(operand)
  }

  #someElement(filter: Container): Container {
    const [operator = '', other] = Object.keys(filter)
    const isOnValue = /^\$(?!(and|or|nor)$)/.test(operator)
    const elements = elementsOf(this.#all)
    if (!this.#isValue && !isOnValue && elements.length > 0)
      return {
        [this.#key]: {
          $elemMatch: rewriteFilter(filter, elements, { ...this.#query, isNested: true }),
        },
      }
    const isEquality = this.#isValue && !other && /^\$(eq|in)$/.test(operator)
    const onValue = isEquality && all(this.rewrite(filter))[this.#key]
    if (onValue) return { [this.#key]: { $elemMatch: onValue } }
    throw this.#found.column.refusal(USE)
  }

  #among(list: readonly unknown[]): Container {
    const { column, at } = this.#found
    const kept = list.filter((one) => this.#isKept(one))
    const patterns = list.filter(isPattern).map((one) => this.#ask(matching(column, one)))
    const values = list.filter((one) => !this.#isKept(one) && !isPattern(one))
    if (at === 'above' && values.some(Array.isArray)) throw column.refusal(USE)
    // The guard takes this one where there is also one that ignores accents.
    const lowered = column.indexes.find(({ index }) => index?.normalize === 'lowercase')
    const isEqual = equals(
      values.map((one) => toField(one, column)),
      values.length > 0 && checkCollation(lowered ?? column, this.#query.collation),
    )
    return any([
      ...(kept.length > 0 ? [{ [this.#key]: { $in: kept } }] : []),
      ...patterns,
      ...(values.length > 0 ? [this.#ask(isEqual)] : []),
    ])
  }

  #ask(condition: Condition): Container {
    const { column, hops } = this.#found
    if (this.#query.lasts)
      throw column.error(
        'and a rotation changes what is stored, so an index or a stream cannot depend on its value.',
      )
    const predicate = column.compare(condition, () => scopeOf(this.#query, column))
    const own = ownTests(predicate, column)
    if (own) return { [this.#key]: { $in: own.flatMap(formsIn) } }

    // A token counts only in the same element as its value.
    const names = this.#key.split('.')
    const [array, key] = [names.slice(0, hops.at(-1) ?? 0), names.slice(hops.at(-1)).join('.')]
    const filter = this.#render(predicate, key)
    return array.length > 0 ? { [array.join('.')]: { $elemMatch: filter } } : filter
  }

  #render(predicate: Predicate<Guarded>, key: string): Container {
    const { column: source, isApart, at } = this.#found
    const keyOf = (column: Guarded): string => {
      if (column === source) return key
      const isThere = guardedAt(this.#shape, beside(this.#key, column)).some(
        (one) => one.column === column && !one.isApart,
      )
      if (isThere && !isApart && at === 'field') return beside(key, column)
      throw source.error(
        'and an earlier stage has parted it from its index. Put the $match before that stage.',
      )
    }
    return renderFilter(predicate, keyOf)
  }
}

export function renderFilter(
  predicate: Predicate<Guarded>,
  keyOf: (column: Guarded) => string,
): Container {
  return render<Guarded, Container>(predicate, {
    among({ column, isNegated, tokens, isLegacy, ignoresCase }) {
      // A collation applies to the text, and not to the pattern.
      const list = tokens().flatMap((one) =>
        isLegacy && ignoresCase ? [one, anyCase(one)] : [one],
      )
      return { [keyOf(column)]: { [isNegated ? '$nin' : '$in']: list } }
    },
    keys: ({ column, isNegated, keys }) => ({
      [column.name]: { [isNegated ? '$nin' : '$in']: keys() },
    }),
    compare({ column, operator, operand }) {
      // MongoDB orders bytes by their length first.
      if (typeof operand !== 'string')
        throw column.error(
          'and holds bytes, so MongoDB cannot tell its old values from envelopes. Search it once it has no legacy readers.',
        )
      const pattern = RegExp(
        `^${operand.replace(/_+%$/, (rest) => `[\\s\\S]{${rest.length - 1}}`)}`,
      )
      return { [keyOf(column)]: operator === 'LIKE' ? pattern : { $not: pattern } }
    },
    isNull: (column, isNegated) => ({ [keyOf(column)]: { [isNegated ? '$ne' : '$eq']: null } }),
    join: (op, parts) => ({ [`$${op}`]: parts }),
  })
}

const anyCase = (text: unknown): RegExp =>
  RegExp(
    `^${String(text).replace(/[^\w\P{ASCII}]/gu, (sign) => `\\x${sign.charCodeAt(0).toString(16).padStart(2, '0')}`)}(?![\\s\\S])`,
    'i',
  )

/** The lists of a predicate that needs no other field. One list of them all then says the same, even of an array. */
function ownTests(predicate: Predicate<Guarded>, column: Guarded): Among<Guarded>[] | undefined {
  if (predicate.op === 'compare') return []
  if (predicate.op === 'in')
    return predicate.column === column && !predicate.ignoresCase ? [predicate] : undefined
  const lists = 'of' in predicate ? predicate.of.map((part) => ownTests(part, column)) : [undefined]
  return lists.every((list) => list !== undefined) ? lists.flat() : undefined
}

/** The text of an envelope must not find its row. */
const formsIn = ({ tokens, isLegacy }: Among<Guarded>): unknown[] =>
  tokens().filter((form) => !(isLegacy && formOfCell(form)))
