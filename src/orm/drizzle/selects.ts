// The parts of a select that compare whole rows, or whose columns Drizzle reduces to names.
import { SQL, sql, Table } from 'drizzle-orm'
import type { Use } from '../guard.js'
import { positionsIn } from '../sql-text.js'
import {
  type Dialect,
  encryptedIn,
  fieldOf,
  flatFieldsOf,
  leavesOf,
  type SelectBuilder,
  type SelectConfig,
  type SetOperator,
  sketchOf,
  unwrapped,
} from './internals.js'
import { is } from './is.js'
import { buildWith, Rewriter, settle } from './rewriter.js'
import { checkedGuardOf } from './schema.js'
import { guardedAmong, guardedIn } from './tables.js'

/** The same select, which gives its SQL through `dialect`. */
export function adopted(dialect: Dialect, select: SelectBuilder): SelectBuilder {
  return Object.create(select, { getSQL: { value: (): SQL => buildWith(dialect, select) } })
}

/** The terms of an ORDER BY, GROUP BY or DISTINCT ON, where a number stands for one of `fields`. */
function checkedList<List extends unknown[] | undefined>(
  dialect: Dialect,
  fields: unknown,
  list: List,
  use: Use,
): List {
  if (list === undefined) return list
  const positions = list.flatMap((term) => positionsIn(sketchOf(dialect, term)))
  const column = guardedAmong(
    dialect,
    positions.map((position) => leavesOf(fields)[position - 1]),
  )
  if (column) throw column.refusal(use)
  return new Rewriter(dialect, use).rewrite(list)
}

function checkSetOperator(dialect: Dialect, fields: unknown, operator: SetOperator): SetOperator {
  const { type, isAll, rightSelect, orderBy } = operator
  const rightLeaves = leavesOf(rightSelect.config.fields)
  const comparesRows = type !== 'union' || !isAll
  const compared = comparesRows && guardedAmong(dialect, [...leavesOf(fields), ...rightLeaves])
  if (compared) throw compared.refusal('grouping or DISTINCT')

  const right = rightLeaves.map(encryptedIn)
  for (const [i, left] of leavesOf(fields).map(encryptedIn).entries()) {
    const column = left ?? right[i]
    if (!column) continue
    // Every row is decoded as the first select's.
    if (fieldOf(left) !== fieldOf(right[i])) throw guardedIn(dialect, column)?.unfitUnion()
  }
  return {
    ...operator,
    rightSelect: adopted(dialect, rightSelect),
    orderBy: orderBy && checkedList(dialect, fields, orderBy, 'ordering'),
  }
}

/** Groups by tokens in place of each encrypted column, whose value it takes from any row of the group. */
function grouped(dialect: Dialect, config: SelectConfig): Partial<SelectConfig> {
  // An alias gives a new object for its column each time.
  const replaced = new Set<string>()
  const groupBy = config.groupBy?.map((term) => {
    const column = guardedIn(dialect, term)
    if (column === undefined) return term
    const key = column.groupedAs()
    if (key !== column) replaced.add(column.title)
    return settle(sql`${key.holder.column}`)
  })
  if (groupBy === undefined || replaced.size === 0) return { ...(groupBy && { groupBy }) }
  const fieldsFlat = (config.fieldsFlat ?? flatFieldsOf(config.fields)).map((selected) => {
    const { field } = selected
    const column = guardedIn(dialect, field)
    if (column === undefined || !replaced.has(column.title)) return selected
    const name = is(field, SQL.Aliased) ? field.fieldAlias : column.name
    const least = settle(sql`min(${unwrapped(field)})`).as(name)
    // Drizzle 1.0 goes by `fieldType`.
    return { ...selected, field: least, fieldType: 'SQL.Aliased' }
  })
  return { groupBy, fieldsFlat }
}

export function checkSelect(dialect: Dialect, given: SelectConfig): SelectConfig {
  const config = given.groupBy ? { ...given, ...grouped(dialect, given) } : given
  const { table, joins = [], fields, distinct, orderBy, groupBy, setOperators } = config
  for (const source of [table, ...joins.map((join) => join.table)])
    if (is(source, Table)) checkedGuardOf(dialect, source)

  // The whole statement is rewritten later. Here it is known what these lists are for.
  const check = (list: unknown[] | undefined, use: Use) => checkedList(dialect, fields, list, use)
  check(orderBy, 'ordering')
  check(groupBy, 'grouping or DISTINCT')
  if (typeof distinct === 'object') check(distinct.on, 'grouping or DISTINCT')
  const compared = distinct === true && guardedAmong(dialect, leavesOf(fields))
  if (compared) throw compared.refusal('grouping or DISTINCT')

  if (setOperators.length === 0) return config
  return {
    ...config,
    setOperators: setOperators.map((operator) => checkSetOperator(dialect, fields, operator)),
  }
}
