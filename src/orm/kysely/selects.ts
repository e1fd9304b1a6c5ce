// A select, with its unions and its grouping, and the CTEs of any query.
import type { GroupByNode, SelectQueryNode, WithNode } from 'kysely'
import type { Use } from '../guard.js'
import { positionsIn } from '../sql-text.js'
import {
  type Field,
  guardedAmong,
  guardedIn,
  isKeyedBy,
  Level,
  type Relation,
  refuseAny,
  type Term,
} from './names.js'
import {
  bare,
  constantIn,
  contains,
  flat,
  is,
  mapChildren,
  type Node,
  raw,
  selection,
  sketchOf,
  where,
} from './nodes.js'
import { type Branch, fieldsFrom, type Selected, selectedBy, spellOutStars } from './outputs.js'
import { addJoin, addSources } from './sources.js'

/** The results that a term of ORDER BY, GROUP BY or DISTINCT ON stands for, by name or by position. */
function outputsIn(given: Node, { items, isOpen }: Branch, level: Level): Term[] {
  const node = bare(given)
  if (is(node, 'ReferenceNode') && !node.table && is(node.column, 'ColumnNode')) {
    const { name } = node.column.column
    return items.filter((item) => level.isSame(item.name, name))
  }
  const template = flat(raw(['', ''], node))
  const values = template.parameters.map((one) => constantIn(one)?.value)
  const sql = sketchOf(template).replace(/¤/g, () => String(values.shift()))
  return positionsIn(sql).flatMap((position) => (isOpen ? items : (items[position - 1] ?? [])))
}

function checkedTerm(node: Node, selected: Branch, level: Level, use: Use): Node {
  const outputs = outputsIn(node, selected, level)
  refuseAny(outputs, use)
  return outputs.length > 0 && is(bare(node), 'ReferenceNode') ? node : level.plain(node, use)
}

/** Groups by tokens in place of each encrypted column, whose value it takes from any row of the group. */
function grouped(groupBy: GroupByNode, selected: Selected, level: Level): GroupByNode {
  const use = 'grouping or DISTINCT'
  const terms = groupBy.items.map((item) => level.term(item.groupBy, use))
  const items = groupBy.items.map((item, i) => {
    const term = terms[i] as Term
    const { column, row, holder, beside } = term
    if (column && isKeyedBy(terms, term)) return { ...item, groupBy: term.node }
    if (!column || !beside || row === undefined) {
      // A name here is a table's column before it is a result's.
      refuseAny([term, ...(term.source ? [] : outputsIn(item.groupBy, selected, level))], use)
      return { ...item, groupBy: term.node }
    }
    const key = column.groupedAs()
    if (key === column) return { ...item, groupBy: term.node }
    for (const { node, name, place, ...one } of selected.items) {
      if (one.row === row && one.holder === holder && place !== undefined)
        selected.selections[place] = selection(raw(['min(', ')'], node), name)
    }
    return { ...item, groupBy: beside(key.holder) }
  })
  return { ...groupBy, items }
}

/** DISTINCT compares whole rows, and so may text that is put into the select. */
function checkModifiers(
  { frontModifiers = [], endModifiers = [] }: SelectQueryNode,
  { items }: Branch,
): void {
  for (const { modifier, rawModifier } of [...frontModifiers, ...endModifiers]) {
    const sql = is(rawModifier, 'RawNode') ? sketchOf(flat(rawModifier)) : (modifier ?? '')
    const compared = modifier ? items.filter((item) => !isKeyedBy(items, item)) : items
    if (/\b(distinct(row)?(?!\s+on\b)|union|intersect|except)\b/i.test(sql))
      refuseAny(compared, 'grouping or DISTINCT')
    if (/(\bby|,|\bon\s*\()\s*\d/i.test(sql)) refuseAny(items, 'ordering')
  }
}

export interface Select {
  readonly node: SelectQueryNode
  readonly branches: readonly Branch[]
}

/** `onFirst` is told what the first select of a union gives, before the others are walked. */
export function walkSelect(
  node: SelectQueryNode,
  outer: Level,
  onFirst?: (first: Selected) => void,
): Select {
  const { statement } = outer
  const { family } = statement.tables
  const around = new Level(statement, outer)
  const done: Partial<Record<keyof SelectQueryNode, unknown>> = { with: addCtes(node.with, around) }
  const level = new Level(statement, around)
  done.from = node.from && { ...node.from, froms: addSources(node.from.froms, level) }
  done.joins = node.joins?.map((join) => addJoin(join, level))
  const selected = selectedBy(node.selections ?? [], level)
  done.selections = node.selections && selected.selections

  // SQLite's ON and MySQL's subqueries can name a result, which was not known yet as they were walked.
  const isStray = ({ name }: { name: string }): boolean =>
    level.strays.some((one) => level.isSame(one, name))
  refuseAny(selected.items.filter(isStray), 'an SQL expression')
  // Only SQLite lets WHERE name a result.
  if (family === 'sqlite') level.outputs = selected.items
  done.where = node.where && where(level.filter(node.where.where))
  level.outputs = selected.items
  done.groupBy = node.groupBy && grouped(node.groupBy, selected, level)
  if (node.having && family === 'mysql') refuseHidden(node.having, selected, level)

  checkModifiers(node, selected)
  done.distinctOn = node.distinctOn?.map((one) =>
    checkedTerm(one, selected, level, 'grouping or DISTINCT'),
  )

  if (node.setOperations) spellOutStars(selected)
  onFirst?.(selected)
  const branches: Branch[] = [selected]
  done.setOperations = node.setOperations?.map((operation) => {
    const other = walkBranch(operation.expression, around)
    branches.push(...other.branches)
    return { ...operation, expression: other.node }
  })
  if (node.setOperations?.some(({ operator, all }) => operator !== 'union' || !all))
    for (const { items } of branches) refuseAny(items, 'grouping or DISTINCT')

  // What comes first may be a NULL that stands for another select's column.
  const items = selected.items.map((item, i) => ({
    ...item,
    column: branches.find((branch) => branch.items[i]?.column)?.items[i]?.column,
  }))
  const sorted = node.orderBy?.items.map((item) => {
    const orderBy = checkedTerm(item.orderBy, { ...selected, items }, level, 'ordering')
    return mapChildren(item, level.plain, { orderBy })
  })
  done.orderBy = sorted && { ...node.orderBy, items: sorted }
  return { node: mapChildren(node, level.plain, done), branches }
}

/** In MySQL's HAVING, a result may hide a table's column of the same name. */
function refuseHidden(having: Node, selected: Branch, level: Level): void {
  contains(having, (node) => {
    const [output] = is(node, 'ReferenceNode') ? outputsIn(node, selected, level) : []
    if (output && guardedIn(output) && guardedIn(output) !== guardedIn(level.term(node)))
      refuseAny([output], 'an SQL expression')
    return false
  })
}

/** A select wherever its rows count by their positions. It may be in brackets, or be text. */
export function walkBranch(given: Node, outer: Level): { node: Node; branches: readonly Branch[] } {
  const inner = bare(given)
  if (!is(inner, 'SelectQueryNode'))
    return { node: outer.plain(given), branches: [{ items: [], isOpen: true, add: () => {} }] }
  const { node, branches } = walkSelect(inner, outer, spellOutStars)
  return { node: given === inner ? node : raw(['', ''], node), branches }
}

/** Nothing can be added to what a CTE selects once its columns are named, or while it reads itself. */
function fixed(fields: readonly Field[], names: readonly string[] = []): Field[] {
  const all = fields.map((field, i): Field => {
    const [name, key] = [names[i] ?? field.name, names[i] ?? field.key]
    const { row } = field
    function keyOf(holder: string): string {
      const found = all.find((one) => row !== undefined && one.row === row && one.holder === holder)
      if (found) return found.key
      throw field.column?.lacksCell(holder, 'this CTE')
    }
    return { ...field, name, key, keyOf }
  })
  return all
}

export function addCtes(given: WithNode | undefined, level: Level): WithNode | undefined {
  if (given === undefined) return undefined
  const { statement } = level
  const ctes = given.expressions.map((cte) => {
    const names = cte.name.columns?.map(({ column }) => column.name)
    const state = { relation: { fields: [], isOpen: true } as Relation, assumed: [] as Relation[] }
    const register = (): void =>
      void level.ctes.set(cte.name.table.table.identifier.name, () => {
        state.assumed.push(state.relation)
        return state.relation
      })
    // These can be used before they are defined.
    if (given.recursive || statement.tables.family === 'sqlite') register()
    return { cte, names, state, register }
  })

  const expressions = ctes.map(({ cte, names, state, register }) => {
    function onFirst(first: Selected): void {
      if (names) spellOutStars(first)
      // A later step may put the cells of different rows together.
      const fields = fieldsFrom(statement, [first]).map((field) => ({ ...field, row: undefined }))
      state.relation = { fields: fixed(fields, names), isOpen: first.isOpen }
    }
    const body = bare(cte.expression)
    const select = is(body, 'SelectQueryNode') ? walkSelect(body, level, onFirst) : undefined
    const { node, fields, isOpen } = select
      ? relationFrom(select, level)
      : statement.query(cte.expression, level)
    if (names && isOpen) refuseAny(fields, 'an SQL expression')
    for (const early of state.assumed) {
      const column = guardedAmong(
        fields.filter((field, i) => guardedIn(field) !== guardedIn(early.fields[i] ?? {})),
      )
      if (column)
        throw column.error(
          'so a CTE that gives it must be defined before it is used, and have it in its first select.',
        )
    }
    state.relation = { fields: names ? fixed(fields, names) : fields, isOpen }
    register()
    return { ...cte, expression: node }
  })
  return { ...given, expressions }
}

export function relationFrom(
  { node, branches }: Select,
  { statement }: Level,
): Relation & { node: Node } {
  return { node, fields: fieldsFrom(statement, branches), isOpen: branches[0]?.isOpen ?? true }
}
