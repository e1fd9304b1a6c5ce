// Turns a condition on one encrypted column into one on what is stored, or refuses it.
import { isRecord } from '../../arguments.js'
import { type EversealError, invalidArgument } from '../../errors.js'
import { refusal, type Use } from '../refusals.js'
import { searchOf } from '../search.js'
import type { Column } from './columns.js'
import { entriesOf, Op, type Sequelize, type Where } from './internals.js'

/** Sequelize copies parts of a statement into subqueries, so these come by a second time. */
const tokenLists = new WeakSet<object>()

const COMPARATORS: Record<string, symbol> = {
  '=': Op.eq,
  '!=': Op.ne,
  '<>': Op.ne,
  IS: Op.is,
  'IS NOT': Op.not,
}

/** What `where(column, comparator, value)` says, in the form of a filter's value. */
export function conditionOf({ comparator, logic }: Where): unknown {
  if (isRecord(logic)) return logic
  const text = String(comparator).trim().toUpperCase()
  const operator = typeof comparator === 'symbol' ? comparator : COMPARATORS[text]
  return { [operator ?? Symbol(text)]: logic }
}

function refuseOperator({ title }: Column, operator: string | symbol): EversealError {
  const name = typeof operator === 'symbol' ? (operator.description ?? '') : ''
  if (operator === Op.col) return refusal(title, 'a comparison with another column')
  if (/like|regexp|with$|substring|match/i.test(name))
    return refusal(title, 'LIKE or another pattern')
  if (/^([gl]te?|[<>]=?)$|between/i.test(name)) return refusal(title, 'a range')
  return invalidArgument(
    `The column ${title} is encrypted, so a filter can only compare it with whole values or NULL. Use Op.eq, Op.ne, Op.in, Op.notIn, Op.is or Op.not.`,
  )
}

/**
 * Gives the new condition, and the blind index that it is about, if any. It keeps the shape of the old
 * one, so that Sequelize treats NULL and empty lists as it always does. Where `only` names a use, no
 * comparison with a value is allowed.
 */
export function rewriteCondition(
  sequelize: Sequelize,
  column: Column,
  condition: unknown,
  only?: Use,
): { index: string | undefined; condition: unknown } {
  const { Col, Literal, SequelizeMethod } = sequelize.Sequelize.Utils
  let index: string | undefined

  function checkValue(value: unknown): void {
    if (value instanceof Col) throw refuseOperator(column, Op.col)
    if (value instanceof SequelizeMethod) throw refusal(column.title, 'an SQL expression')
    if (isRecord(value) || Array.isArray(value))
      throw refuseOperator(column, Object.getOwnPropertySymbols(value)[0] ?? '')
  }

  function listOf(values: unknown): unknown {
    if (tokenLists.has(values as object)) return values
    if (!Array.isArray(values)) {
      checkValue(values)
      throw invalidArgument(`Op.in and Op.notIn on ${column.title} take an array.`)
    }
    const present = values.filter((value) => value != null)
    if (present.length === 0) return values
    present.forEach(checkValue)
    if (only) throw refusal(column.title, only)
    const search = searchOf(column.field, column.title)
    index = search.index
    const items = [...search.tokens(present), ...(present.length < values.length ? [null] : [])]
    const { queryGenerator } = sequelize.queryInterface
    const list = new Literal(`(${items.map((item) => queryGenerator.escape(item)).join(', ')})`)
    tokenLists.add(list)
    return list
  }

  const among = (values: unknown): object => ({ [Op.in]: listOf(values) })
  const notAmong = (values: unknown): object => ({ [Op.notIn]: listOf(values) })

  function compare(operator: string | symbol, value: unknown): unknown {
    const isNullTest = [Op.eq, Op.ne, Op.is, Op.not].includes(operator as symbol) && value === null
    if (isNullTest) return { [operator]: null }
    // IS TRUE and IS NOT TRUE are never unknown, as = and != are for NULL.
    if (typeof value === 'boolean' && operator === Op.is)
      return { [Op.and]: [{ [Op.not]: null }, among([value])] }
    if (typeof value === 'boolean' && operator === Op.not)
      return { [Op.or]: [{ [Op.is]: null }, notAmong([value])] }
    if (operator === Op.eq) return among([value])
    if (operator === Op.ne) return notAmong([value])
    if (operator === Op.in) return among(value)
    if (operator === Op.notIn) return notAmong(value)
    if (operator === Op.not) return notAmong(Array.isArray(value) ? value : [value])
    throw refuseOperator(column, operator)
  }

  function rewrite(node: unknown): unknown {
    if (node == null) return node
    if (!isRecord(node)) return among(Array.isArray(node) ? node : [node])
    const parts = entriesOf(node, sequelize).map(([operator, value]) => {
      if (operator !== Op.and && operator !== Op.or) return compare(operator, value)
      if (Array.isArray(value)) return { [operator]: value.map(rewrite) }
      if (!isRecord(value)) throw refuseOperator(column, operator)
      return { [operator]: entriesOf(value, sequelize).map(([op, one]) => rewrite({ [op]: one })) }
    })
    if (parts.length === 0) throw refuseOperator(column, '')
    return parts.length === 1 ? parts[0] : { [Op.and]: parts }
  }

  const rewritten = rewrite(condition)
  return { index, condition: rewritten }
}
