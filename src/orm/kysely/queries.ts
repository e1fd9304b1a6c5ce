// Each kind of query: what it reads from, what it writes, and what it gives back.
import type {
  DeleteQueryNode,
  InsertQueryNode,
  MergeQueryNode,
  UpdateQueryNode,
  WhenNode,
} from 'kysely'
import { givenBy, guardOf, sealSet } from './cells.js'
import { nodeOf } from './conditions.js'
import { sealInsert } from './inserts.js'
import { Level, type Relation, type Source } from './names.js'
import {
  is,
  isWrite,
  joined,
  list,
  mapChildren,
  type Node,
  reference,
  where,
  words,
} from './nodes.js'
import { fieldsFrom, selectedBy } from './outputs.js'
import { scopeAt } from './scope.js'
import { addCtes, relationFrom, walkSelect } from './selects.js'
import { addJoin, addSource, addSources } from './sources.js'

type WriteNode = InsertQueryNode | UpdateQueryNode | DeleteQueryNode | MergeQueryNode
type Done = Record<string, unknown>

function update(node: UpdateQueryNode, level: Level): Done {
  const tables = is(node.table, 'ListNode') ? node.table.items : [node.table as Node]
  const targets = tables.map((table) => addSource(table, level, 'target'))
  const from = node.from && { ...node.from, froms: addSources(node.from.froms, level) }
  const joins = node.joins?.map((join) => addJoin(join, level))
  const given = node.where?.where
  const conditions = given ? [level.filter(given)] : []

  const updates = sealSet(node.updates ?? [], targets, level, (row, source) => {
    const rules = guardOf(source)?.rows
    if (rules === undefined) return undefined
    const place = words('true')
    const scope = scopeAt(level, source, place, joined('and', given ? [given, place] : [place]))
    const { target, only } = rules.ofUpdate(scope, givenBy(row))
    if (only) conditions.push(nodeOf(only, level, (holder) => reference(source.qualifier, holder)))
    return target
  })
  const condition = conditions.length > 1 ? joined('and', conditions) : conditions[0]
  const table = list(targets.map((target) => target.node))
  return { table, from, joins, updates, where: condition && where(condition) }
}

function remove(node: DeleteQueryNode, level: Level): Done {
  return {
    from: { ...node.from, froms: addSources(node.from.froms, level, 'target') },
    using: node.using && { ...node.using, tables: addSources(node.using.tables, level) },
    joins: node.joins?.map((join) => addJoin(join, level)),
    where: node.where && where(level.filter(node.where.where)),
  }
}

function merge(node: MergeQueryNode, level: Level): Done {
  const target = addSource(node.into, level, 'target')
  const [bound] = guardOf(target)?.rows?.sources ?? []
  if (bound) throw bound.apartFromRow('MERGE')
  const using = node.using && addJoin(node.using, level)
  function branch({ result }: WhenNode): Node | undefined {
    if (is(result, 'UpdateQueryNode'))
      return mapChildren(result, level.plain, {
        updates: sealSet(result.updates ?? [], [target], level, () => undefined),
      })
    if (!is(result, 'InsertQueryNode')) return result && level.plain(result)
    const others = new Level(level.statement, level.outer)
    others.sources.push(...level.sources.slice(1))
    const inner = new Level(level.statement, others)
    return mapChildren(result, level.plain, sealInsert(result, target, inner))
  }
  const whens = node.whens?.map((when) => mapChildren(when, level.plain, { result: branch(when) }))
  // RETURNING * gives the target's columns last.
  level.sources.push(level.sources.shift() as Source)
  return { into: target.node, using, whens }
}

function written(node: WriteNode, level: Level): Done {
  if (is(node, 'UpdateQueryNode')) return update(node, level)
  if (is(node, 'DeleteQueryNode')) return remove(node, level)
  if (is(node, 'MergeQueryNode')) return merge(node, level)
  return {
    into: node.into,
    ...sealInsert(node, addSource(node.into as Node, level, 'target'), level),
  }
}

/** Anything but a query gives rows of which nothing is known, and so none with a guarded column. */
export function walkQuery(given: Node, outer: Level): Relation & { node: Node } {
  if (is(given, 'SelectQueryNode')) return relationFrom(walkSelect(given, outer), outer)
  if (!isWrite(given)) return { node: outer.plain(given), fields: [], isOpen: true }

  const node = given as WriteNode
  const { statement } = outer
  const around = new Level(statement, outer)
  const ctes = addCtes(node.with, around)
  const level = new Level(statement, around)
  const done = { with: ctes, ...written(node, level) }

  // SQLite returns only from the table that it writes, and knows no alias for it there.
  const isSqlite = statement.tables.family === 'sqlite'
  const returned = isSqlite ? new Level(statement, around) : level
  if (isSqlite) returned.add({ ...(level.sources[0] as Source), qualifier: undefined })
  const selected = selectedBy(node.returning?.selections ?? [], returned)
  const returning = node.returning && { ...node.returning, selections: selected.selections }
  return {
    node: mapChildren(node, level.plain, { ...done, returning }),
    fields: fieldsFrom(statement, [selected]),
    isOpen: selected.isOpen,
  }
}
