// Any expression. One of a kind that is not known here may have no guarded column in it.
import type { BinaryOperationNode, CaseNode, RawNode } from 'kysely'
import type { Use } from '../guard.js'
import { comparisonIn, referenceIn, searchFor } from './conditions.js'
import { jsonIn } from './json.js'
import { guardedIn, type Level, refuseAny, type Term } from './names.js'
import {
  bare,
  constantIn,
  is,
  isQuery,
  isWrapper,
  mapChildren,
  type Node,
  namedBy,
  raw,
  reference,
  sketchOf,
} from './nodes.js'
import { isNull } from './outputs.js'
import { walkText } from './text.js'

const USES: Partial<Record<Node['kind'], Use>> = {
  OrderByItemNode: 'ordering',
  PartitionByItemNode: 'grouping or DISTINCT',
  AggregateFunctionNode: 'an aggregate',
}

function templateIn(node: RawNode, level: Level, use: Use): Term {
  // Kysely writes a direction as text, and a column may have its name.
  if (/^(asc|desc)$/.test(sketchOf(node))) return { node }
  const named = namedBy(node)
  if (named) return level.resolve(named)
  if (isWrapper(node)) {
    const inner = level.term(node.parameters[0] as Node, use)
    return { ...inner, node: raw(node.sqlFragments, inner.node) }
  }
  const spelt = referenceIn(node, level)
  const term = spelt && level.resolve(spelt)
  if (term?.column) return term
  const comparison = comparisonIn(node)
  return { node: (comparison && searchFor(comparison, level, node)) ?? walkText(node, level) }
}

function operationIn(node: BinaryOperationNode, level: Level): Node {
  const operator = is(node.operator, 'OperatorNode') ? node.operator.operator : ''
  if (/^is( not)?$/.test(operator) && constantIn(node.rightOperand)?.value === null)
    return { ...node, leftOperand: level.term(node.leftOperand).node } as Node
  const isComparison = /^([=!<>]+|(not )?in)$/.test(operator) && !constantIn(node.rightOperand)
  const use = isComparison ? 'a comparison with another column' : 'an SQL expression'
  return searchFor(node, level) ?? mapChildren(node, (child) => level.plain(child, use))
}

/** It may choose between one guarded value and NULL. */
function caseIn(node: CaseNode, level: Level): Term {
  const results: Term[] = []
  const result = (given: Node | undefined): Node | undefined => {
    if (given) results.push(level.term(given))
    return given && results.at(-1)?.node
  }
  const when = node.when?.map((one) =>
    mapChildren(one, level.plain, { result: result(one.result) }),
  )
  const sent = mapChildren(node, level.plain, { when, else: result(node.else) })
  const [only, other] = results.filter((one) => !isNull(one))
  if (other || only?.isWholeRow) refuseAny(results, 'an SQL expression')
  const { column, packed, beside } = only ?? {}
  // Its row's tokens are there even where it is NULL, so they cannot stand for it.
  function forReading(holder: string): Node {
    if (beside && column?.needs.all.some((one) => one.holder === holder)) return beside(holder)
    throw column?.refusal('an SQL expression')
  }
  return { node: sent, column, packed, beside: forReading }
}

export function termOf(node: Node, level: Level, use: Use): Term {
  const json = jsonIn(node, level)
  if (json) return json
  if (is(node, 'ReferenceNode')) return level.resolve(node)
  if (is(node, 'ColumnNode')) return level.resolve(reference(undefined, node.column.name))
  if (is(node, 'TableNode')) return level.wholeRow(node, level.sourcesNamed(node))
  if (is(node, 'SelectAllNode')) return level.wholeRow(node, level.sources)
  if (is(node, 'SelectionNode')) return level.term(node.selection, use)
  if (is(node, 'RawNode')) return templateIn(node, level, use)
  if (is(node, 'BinaryOperationNode')) return { node: operationIn(node, level) }
  if (is(node, 'CaseNode')) return caseIn(node, level)
  if (is(node, 'ParensNode')) {
    const inner = level.term(node.node, use)
    return { ...inner, node: { ...node, node: inner.node } as Node }
  }
  if (isQuery(node)) {
    const { node: query, fields, isOpen } = level.statement.query(node, level)
    if (fields.length > 1 || isOpen) refuseAny(fields, use)
    const { column, packed } = fields.find(guardedIn) ?? {}
    return { node: query, column, packed }
  }

  const inner = USES[node.kind] ?? use
  let done = {}
  if (is(node, 'SelectModifierNode')) done = { of: node.of }
  else if (
    is(node, 'UnaryOperationNode') &&
    is(node.operator, 'OperatorNode') &&
    /exists$/.test(node.operator.operator) &&
    isQuery(bare(node.operand))
  )
    done = { operand: level.statement.query(bare(node.operand), level).node }
  else if (is(node, 'AggregateFunctionNode') && node.distinct)
    done = { aggregated: node.aggregated.map((one) => level.plain(one, 'grouping or DISTINCT')) }
  else if (is(node, 'AggregateFunctionNode') && /^count$/i.test(node.func))
    done = { aggregated: node.aggregated.map((one) => level.term(one).node) }
  else if (is(node, 'FunctionNode') && /^count$/i.test(node.func))
    done = { arguments: node.arguments.map((one) => level.term(one).node) }
  return { node: mapChildren(node, (child) => level.plain(child, inner), done) }
}
