// The expressions that put guarded columns into JSON, where they can be found again and decrypted.
import type { JSONReferenceNode, RawNode, ValueNode } from 'kysely'
import { guardedAmong, guardedIn, Level, refuseAny, type Term } from './names.js'
import {
  bare,
  constantIn,
  is,
  list,
  mapChildren,
  type Node,
  parameter,
  raw,
  sketchOf,
} from './nodes.js'
import { fieldsFrom, type Item } from './outputs.js'
import { addSource } from './sources.js'

/** What `jsonArrayFrom` and `jsonObjectFrom` write. With two nodes, the first is the keys and values. */
const HELPERS = [
  "(select coalesce(json_agg(agg), '[]') from ¤ as agg)",
  '(select to_json(obj) from ¤ as obj)',
  "(select cast(coalesce(json_arrayagg(json_object(¤)), '[]') as json) from ¤ as agg)",
  "(select coalesce(json_group_array(json_object(¤)), '[]') from ¤ as agg)",
  '(select json_object(¤) from ¤ as obj)',
]
const BUILDS_OBJECT = /^(jsonb?_build_object|json_object)$/i
const KEEPS_OBJECTS = /^(jsonb?_agg|json_arrayagg|json_group_array|to_jsonb?|row_to_json|json)$/i
const EMPTY = /^'(\[\]|\{\})'(::jsonb?)?$/

/** The items of `sql.join`. */
function itemsIn(node: Node | undefined): Node[] | undefined {
  if (!is(node, 'RawNode') || node.sqlFragments.join('') !== '') return undefined
  const isComma = (one: Node): boolean => is(one, 'RawNode') && sketchOf(one) === ','
  const isJoined = node.parameters.every((one, i) => i % 2 === 0 || isComma(one))
  return isJoined ? node.parameters.filter((_, i) => i % 2 === 0) : undefined
}

/** Its node is the list of keys and values. */
function objectOf(given: readonly Node[], level: Level): Term {
  const sent: Node[] = []
  const items: Item[] = []
  let isOpen = false
  for (const [i, node] of given.entries()) {
    const term = i % 2 === 0 ? { node: level.plain(node) } : level.term(node)
    sent.push(term.node)
    if (i % 2 === 0) continue
    const key = constantIn(given[i - 1] as Node)?.value
    // Text may hold further commas, and databases differ on which of two equal keys counts.
    isOpen ||= typeof key !== 'string' || items.some((item) => item.key === key)
    items.push({ ...term, name: String(key), key: String(key) })
  }
  if (isOpen) refuseAny(items, 'an SQL expression')
  const add = (key: string, node: Node): void =>
    void sent.push({ ...parameter(key), immediate: true } as ValueNode, node)
  const packed = guardedAmong(items) && fieldsFrom(level.statement, [{ items, isOpen, add }])
  return { node: list(sent), packed }
}

function helperIn(node: RawNode, outer: Level): Term | undefined {
  const sketch = sketchOf(node)
  const pairs = itemsIn(node.parameters[0])
  const around = (...parameters: Node[]): Node => raw(node.sqlFragments, ...parameters)
  if (pairs && sketch.endsWith('(¤)') && BUILDS_OBJECT.test(sketch.slice(0, -3))) {
    const object = objectOf(pairs, outer)
    return { ...object, node: around(object.node) }
  }
  if (!HELPERS.includes(sketch) || (node.parameters.length === 2 && !pairs)) return undefined
  const level = new Level(outer.statement, outer)
  const alias = { kind: 'IdentifierNode', name: sketch.slice(-4, -1) }
  const source = addSource(
    { kind: 'AliasNode', node: node.parameters.at(-1), alias } as Node,
    level,
  )
  const query = Reflect.get(source.node, 'node') as Node
  if (node.parameters.length === 1)
    return { node: around(query), packed: level.wholeRow(node, [source]).packed }
  const object = objectOf(pairs as Node[], level)
  return { ...object, node: around(object.node, query) }
}

function partOf(node: JSONReferenceNode, level: Level): Term {
  const { traversal } = node
  const term = level.term(node.reference)
  const legs = is(traversal, 'JSONPathNode') ? traversal.pathLegs : traversal.values
  const steps = legs.map(({ value }) => String(value))
  if (term.column?.partAt(steps) !== 'plain') refuseAny([term], 'an SQL expression')
  return { node: { ...node, reference: term.node } as Node }
}

function isEmpty(given: Node): boolean {
  const node = bare(given)
  const value = constantIn(node)?.value
  return (
    value === null ||
    value === '[]' ||
    value === '{}' ||
    (is(node, 'RawNode') && EMPTY.test(sketchOf(node)))
  )
}

/** Undefined for any other expression. */
export function jsonIn(node: Node, level: Level): Term | undefined {
  if (is(node, 'RawNode')) return helperIn(node, level)
  if (is(node, 'JSONReferenceNode')) return partOf(node, level)
  const isFunction = is(node, 'FunctionNode')
  if (!isFunction && !is(node, 'AggregateFunctionNode')) return undefined
  const given = isFunction ? node.arguments : node.aggregated
  const withArguments = (nodes: readonly Node[]): Node =>
    isFunction
      ? ({ ...node, arguments: nodes } as Node)
      : mapChildren(node, level.plain, { aggregated: nodes })
  if (isFunction && BUILDS_OBJECT.test(node.func)) {
    const object = objectOf(given, level)
    return { ...object, node: withArguments([object.node]) }
  }

  const [first, ...rest] = given
  const isFallback = /^coalesce$/i.test(node.func) && rest.every(isEmpty)
  if (!first || !(isFallback || (KEEPS_OBJECTS.test(node.func) && rest.length === 0)))
    return undefined
  const term = level.term(first)
  if (!isFunction && node.distinct) refuseAny([term], 'grouping or DISTINCT')
  if (term.column || (isFallback && term.isWholeRow && guardedIn(term)))
    refuseAny([term], isFunction ? 'an SQL expression' : 'an aggregate')
  return { node: withArguments([term.node, ...rest]), packed: term.packed }
}
