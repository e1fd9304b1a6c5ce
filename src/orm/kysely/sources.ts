// The tables, subqueries and joins that a query reads from.
import type { JoinNode } from 'kysely'
import { fieldsOf, guardedAmong, Level, type Relation, refuseAny, type Source } from './names.js'
import { bare, is, isQuery, mapChildren, type Node, raw, sketchOf, tableNode } from './nodes.js'

const UNKNOWN: Relation = { fields: [], isOpen: true }

/** Here, what `sql.id` or `sql.ref` names is a table. */
function asTable(node: Node): Node {
  if (!is(node, 'ReferenceNode') || !is(node.column, 'ColumnNode')) return node
  return tableNode(node.column.column.name, node.table?.table.identifier.name)
}

/** A lateral one can name those before it, and only in MySQL can a CTE be among the targets of a write. */
type Role = 'read' | 'lateral' | 'target'

function relationOf(given: Node, level: Level, role: Role): Omit<Source, 'qualifier'> {
  const { statement } = level
  const node = asTable(bare(given))
  if (is(node, 'TableNode')) {
    const { identifier, schema } = node.table
    const { name } = identifier
    const isTable = schema || (role === 'target' && statement.tables.family !== 'mysql')
    const ctes = isTable ? [] : level.chain.flatMap(({ ctes }) => [...ctes])
    const cte = ctes.find(([one]) => level.isSame(one, name))?.[1]
    if (cte) return { ...cte(), name, node: given }
    const table = statement.table({ table: name, schema: schema?.name })
    return { fields: table ? fieldsOf(table) : [], isOpen: !table, table, name, node: given }
  }
  if (isQuery(node)) {
    const around = new Level(statement, level.outer)
    for (const [name, cte] of level.ctes) around.ctes.set(name, cte)
    const relation = statement.query(node, role === 'lateral' ? level : around)
    // SQLite would make up a name for the second.
    const keys = relation.fields.map(({ key }) => key.toLowerCase())
    const repeated = relation.fields.filter(
      (_, i) => keys.filter((key) => key === keys[i]).length > 1,
    )
    const column = guardedAmong(repeated)
    if (column) throw column.error('and a subquery has two columns of its name. Give each its own.')
    return { ...relation, name: '' }
  }
  // Whatever else it is, all of its columns may be read.
  if (is(node, 'RawNode')) level.plain(raw(['select * from ', ''], node))
  return { ...UNKNOWN, name: '', node: level.plain(given) }
}

export function addSource(given: Node, level: Level, role: Role = 'read'): Source {
  const isAliased = is(given, 'AliasNode')
  const relation = relationOf(isAliased ? given.node : given, level, role)
  if (!isAliased) {
    const { fields, isOpen, name, node, table } = relation
    const named = asTable(bare(node))
    const qualifier = is(named, 'TableNode') ? named : undefined
    return level.add({ fields, isOpen, name, node, table, qualifier })
  }
  const { alias } = given
  // An alias that is text may rename the columns.
  const isText = !is(alias, 'IdentifierNode')
  if (isText) refuseAny(relation.fields, 'an SQL expression')
  const text = is(alias, 'RawNode') ? sketchOf(alias) : ''
  const name = isText ? (/\w+/.exec(text)?.[0] ?? '') : alias.name
  const node = { ...given, node: relation.node }
  return level.add({ ...relation, ...(isText && UNKNOWN), name, node, qualifier: tableNode(name) })
}

export const addSources = (nodes: readonly Node[], level: Level, role?: Role): Node[] =>
  nodes.map((node) => addSource(node, level, role).node)

export function addJoin(join: JoinNode, level: Level): JoinNode {
  const { node: table } = addSource(
    join.table,
    level,
    /Lateral|Apply/.test(join.joinType) ? 'lateral' : 'read',
  )
  const on = join.on && { ...join.on, on: level.filter(join.on.on) }
  return mapChildren(join, level.plain, { table, on })
}
