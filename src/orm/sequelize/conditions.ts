// Reads a condition on one encrypted column, and renders the guard's answer as a filter.
import { isRecord } from '../../arguments.js'
import { type EversealError, invalidArgument } from '../../errors.js'
import type { RangeOperator } from '../filter.js'
import type { Use } from '../guard.js'
import { type Condition, equals, IS_NULL, not, type Predicate, render } from '../predicate.js'
import { entriesOf, Op, operatorsOf, type Sequelize, type Where } from './internals.js'
import type { Guarded } from './schema.js'

/**
 * Sequelize copies parts of a statement into subqueries, so our filters come by a second time. Each
 * begins with one of these, for which it writes no SQL.
 */
const marks = new WeakSet<object>()

export const isRewritten = (parts: unknown): boolean => Array.isArray(parts) && marks.has(parts[0])

const COMPARATORS: Record<string, symbol> = {
  '=': Op.eq,
  '!=': Op.ne,
  '<>': Op.ne,
  '>': Op.gt,
  '>=': Op.gte,
  '<': Op.lt,
  '<=': Op.lte,
  IS: Op.is,
  'IS NOT': Op.not,
  LIKE: Op.like,
  'NOT LIKE': Op.notLike,
  ILIKE: Op.iLike,
}

/** What `where(column, comparator, value)` says, in the form of a filter's value. */
export function logicOf({ comparator, logic }: Where): unknown {
  if (isRecord(logic)) return logic
  const text = String(comparator).trim().toUpperCase()
  const operator = typeof comparator === 'symbol' ? comparator : COMPARATORS[text]
  return { [operator ?? Symbol(text)]: logic }
}

function useOf(operator: string | symbol): Use | undefined {
  const name = typeof operator === 'symbol' ? (operator.description ?? '') : ''
  if (operator === Op.col) return 'a comparison with another column'
  if (/like|regexp|with$|substring|match/i.test(name)) return 'LIKE or another pattern'
  return /^[gl]te?$|between/i.test(name) ? 'a range' : undefined
}

function refuseOperator(column: Guarded, operator: string | symbol): EversealError {
  const use = useOf(operator)
  if (use) return column.refusal(use)
  return column.error(
    'so a filter can only compare it with whole values or NULL. Use Op.eq, Op.ne, Op.in, Op.notIn, Op.is or Op.not.',
  )
}

/** A filter on an index's own column has the application's tokens, and is sent as it is. */
export function checkTokenFilter(sequelize: Sequelize, index: Guarded, node: unknown): void {
  if (node instanceof sequelize.Sequelize.Utils.Col) throw refuseOperator(index, Op.col)
  if (!isRecord(node) && !Array.isArray(node)) return
  for (const [operator, value] of entriesOf(node, sequelize)) {
    if (useOf(operator)) throw refuseOperator(index, operator)
    checkTokenFilter(sequelize, index, value)
  }
}

const RANGES: Record<string, RangeOperator> = { gt: '>', gte: '>=', lt: '<', lte: '<=' }
/** Sequelize leaves the wildcards in a value as they are. */
const PATTERNS: Record<string, (value: string) => string> = {
  like: (value) => value,
  startsWith: (value) => `${value}%`,
  endsWith: (value) => `%${value}`,
  substring: (value) => `%${value}%`,
}

/** Where `only` names a use, no comparison with a value is allowed. `isLowered` is for `lower(column)`. */
export function readCondition(
  sequelize: Sequelize,
  column: Guarded,
  given: unknown,
  only?: Use,
  isLowered = false,
): Condition {
  const { Col, Fn, SequelizeMethod } = sequelize.Sequelize.Utils

  function checkValue(value: unknown): void {
    if (value instanceof Col) throw refuseOperator(column, Op.col)
    if (value instanceof SequelizeMethod) throw column.refusal('an SQL expression')
    if (isRecord(value) || Array.isArray(value))
      throw refuseOperator(column, Object.getOwnPropertySymbols(value)[0] ?? '')
  }

  function among(values: unknown, ignoresCase = isLowered): Condition {
    if (!Array.isArray(values)) {
      checkValue(values)
      throw invalidArgument(`Op.in and Op.notIn on ${column.title} take an array.`)
    }
    if (isLowered && values.length !== 1) throw column.refusal('an SQL expression')
    if (isLowered && values[0] instanceof Fn && isLower(values[0])) return among(values[0].args)
    values.forEach(checkValue)
    if (only && values.some((value) => value != null)) throw column.refusal(only)
    return equals(values, ignoresCase)
  }

  function compare(operator: string | symbol, value: unknown): Condition {
    if (operator === Op.in) return among(value)
    if (operator === Op.notIn) return not(among(value))
    const name = typeof operator === 'symbol' ? (operator.description ?? '') : ''
    const [, opposite] = /^not(I?Like|Between)$/.exec(name) ?? []
    if (opposite)
      return not(compare(Symbol.for(opposite.replace(/./, (one) => one.toLowerCase())), value))
    if (name === 'iLike')
      return only || isLowered ? among([column.valueLike(value)], true) : column.like(value, true)
    if (column.hasFilter && !only) {
      const [pattern, range] = [PATTERNS[name], RANGES[name]]
      if (pattern || range) checkValue(value)
      if (pattern && typeof value === 'string') {
        // With `lower`, a pattern that has capitals would find nothing on PostgreSQL alone.
        if (isLowered && value !== value.toLowerCase()) throw column.refusal('an SQL expression')
        return column.like(pattern(value), isLowered)
      }
      if (range && !isLowered) return column.range(range, value)
      if (name === 'between' && Array.isArray(value))
        return { op: 'and', of: [compare(Op.gte, value[0]), compare(Op.lte, value[1])] }
    }
    if (operator === Op.ne) return not(compare(Op.eq, value))
    if (operator === Op.eq) return value === null ? IS_NULL : among([value])
    if (operator !== Op.is && operator !== Op.not) throw refuseOperator(column, operator)
    if (operator === Op.not && value !== null && typeof value !== 'boolean')
      return not(among(listOf(value)))
    if (operator === Op.not) return not(compare(Op.is, value))
    if (value === null) return IS_NULL
    // IS TRUE is never unknown, as = is for NULL.
    if (typeof value === 'boolean') return { op: 'and', of: [not(IS_NULL), among([value])] }
    throw refuseOperator(column, operator)
  }

  function read(node: unknown): Condition {
    if (node === null) return IS_NULL
    if (!isRecord(node)) return among(listOf(node))
    const of = operatorsOf(node, sequelize).map(([operator, value]): Condition => {
      if (operator !== Op.and && operator !== Op.or) return compare(operator, value)
      if (!Array.isArray(value) && !isRecord(value)) throw refuseOperator(column, operator)
      const parts = Array.isArray(value)
        ? value
        : entriesOf(value, sequelize).map(([key, one]) => ({ [key]: one }))
      const written = parts.map(read).filter((part) => !isLeftOut(part))
      return { op: operator === Op.or && written.length > 0 ? 'or' : 'and', of: written }
    })
    if (of.length === 0) throw refuseOperator(column, '')
    return { op: 'and', of }
  }

  return read(given)
}

/** Sequelize writes no SQL for an empty `Op.notIn`, nor for a column's `Op.or` or `Op.and` of nothing. */
function isLeftOut(condition: Condition): boolean {
  if (condition.op === 'and') return condition.of.every(isLeftOut)
  return condition.op === 'not' && condition.of.op === 'equals' && condition.of.values.length === 0
}

export const isLower = ({ fn, args }: { fn: string; args: unknown[] }): boolean =>
  /^\s*lower\s*$/i.test(fn) && args.length === 1

const listOf = (value: unknown): unknown[] => (Array.isArray(value) ? value : [value])

const OPERATORS = { LIKE: Op.like, 'NOT LIKE': Op.notLike, '>=': Op.gte, '<': Op.lt }

/** Puts a test, such as `{ [Op.is]: null }`, on a column, or on `lower` of it. */
export type FilterOn = (target: { name: string }, test: unknown, isLowered?: boolean) => object

export function renderPredicate(
  sequelize: Sequelize,
  predicate: Predicate<Guarded>,
  filterOn: FilterOn,
  isLowered = false,
): object {
  const { Fn, Literal } = sequelize.Sequelize.Utils
  const { queryGenerator } = sequelize.queryInterface
  const filter = render<Guarded, object>(predicate, {
    keys({ column, isNegated, keys }) {
      const list = keys().map((key) => column.literalOf(key))
      if (list.length > 0)
        return filterOn(column, { [isNegated ? Op.notIn : Op.in]: new Literal(`(${list})`) })
      const either = [Op.is, Op.not].map((operator) => filterOn(column, { [operator]: null }))
      return { [isNegated ? Op.or : Op.and]: either }
    },
    among({ column: target, isNegated, isLegacy, ignoresCase, size, tokens }) {
      const [items, operator] = [tokens(), isNegated ? Op.notIn : Op.in]
      const [first] = items
      const isEqual = isNegated ? Op.ne : Op.eq
      if (ignoresCase && isLowered) {
        // Sequelize doubles each $ in a function's argument, so it is one only where it must be.
        const isLowerCase = first === String(first).toLowerCase()
        return filterOn(target, { [isEqual]: isLowerCase ? first : new Fn('lower', [first]) }, true)
      }
      if (ignoresCase)
        return filterOn(target, {
          [isNegated ? Op.notILike : Op.iLike]: String(first).replace(/[\\%_]/g, '\\$&'),
        })
      // In an update, Sequelize binds only a bare value, and may misread a $ in any other.
      if (isLegacy && size === 1 && !isNegated && first !== null)
        return { [Op.or]: items.map((item) => filterOn(target, item)) }
      // Sequelize has its own way with an empty list, and with the application's text.
      if (size === 0 || isLegacy) return filterOn(target, { [operator]: items })
      const list = new Literal(`(${items.map((item) => queryGenerator.escape(item)).join(', ')})`)
      return filterOn(target, { [operator]: list })
    },
    compare: ({ column: target, operator, operand }) =>
      filterOn(target, { [OPERATORS[operator]]: operand }),
    isNull: (target, isNegated) => filterOn(target, { [isNegated ? Op.not : Op.is]: null }),
    join: (op, parts) => ({ [Op[op]]: parts }),
  })
  const mark = new Literal('')
  marks.add(mark)
  return { [Op.and]: [mark, filter] }
}
