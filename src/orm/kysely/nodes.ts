// Makes and reads the nodes of Kysely's syntax tree. They are plain data, so none of its code is imported.
import type * as K from 'kysely'

export type Node = K.OperationNode

type Known =
  | K.AggregateFunctionNode
  | K.AliasNode
  | K.AndNode
  | K.BinaryOperationNode
  | K.CaseNode
  | K.CastNode
  | K.ColumnNode
  | K.DefaultInsertValueNode
  | K.DeleteQueryNode
  | K.FunctionNode
  | K.IdentifierNode
  | K.InsertQueryNode
  | K.JSONPathNode
  | K.JSONReferenceNode
  | K.ListNode
  | K.MergeQueryNode
  | K.OperatorNode
  | K.OrNode
  | K.ParensNode
  | K.PrimitiveValueListNode
  | K.RawNode
  | K.ReferenceNode
  | K.SchemableIdentifierNode
  | K.SelectAllNode
  | K.SelectionNode
  | K.SelectModifierNode
  | K.SelectQueryNode
  | K.TableNode
  | K.UnaryOperationNode
  | K.UpdateQueryNode
  | K.ValueListNode
  | K.ValueNode
  | K.ValuesNode

export const is = <Kind extends Known['kind']>(
  node: Node | undefined,
  kind: Kind,
): node is Extract<Known, { kind: Kind }> => node?.kind === kind

export const isWrite = ({ kind }: Node): boolean =>
  /^(Insert|Update|Delete|Merge)QueryNode$/.test(kind)
export const isQuery = ({ kind }: Node): boolean => kind.endsWith('QueryNode')

export const raw = (sqlFragments: readonly string[], ...parameters: Node[]): K.RawNode => ({
  kind: 'RawNode',
  sqlFragments,
  parameters,
})
export const words = (text: string): K.RawNode => raw([text])
export const parameter = (value: unknown): K.ValueNode => ({ kind: 'ValueNode', value })
export const list = (items: readonly Node[]): K.ListNode => ({ kind: 'ListNode', items })
export const identifier = (name: string): K.IdentifierNode => ({ kind: 'IdentifierNode', name })
export const columnNode = (name: string): K.ColumnNode => ({
  kind: 'ColumnNode',
  column: identifier(name),
})
export const tableNode = (name: string, schema?: string): K.TableNode => ({
  kind: 'TableNode',
  table: {
    kind: 'SchemableIdentifierNode',
    identifier: identifier(name),
    ...(schema !== undefined && { schema: identifier(schema) }),
  },
})
export const reference = (table: K.TableNode | undefined, name: string): K.ReferenceNode => ({
  kind: 'ReferenceNode',
  column: columnNode(name),
  ...(table && { table }),
})
export const selection = (node: Node, name: string): K.SelectionNode => ({
  kind: 'SelectionNode',
  selection: { kind: 'AliasNode', node, alias: identifier(name) },
})
export const where = (condition: Node): K.WhereNode => ({ kind: 'WhereNode', where: condition })

/** Each part has its own brackets. */
export const joined = (word: 'and' | 'or', parts: readonly Node[]): K.RawNode =>
  raw(['((', ...parts.slice(1).map(() => `) ${word} (`), '))'], ...parts)

export function referenceTo(path: readonly string[]): K.ReferenceNode {
  const [name = '', table, schema] = [...path].reverse()
  return reference(table === undefined ? undefined : tableNode(table, schema), name)
}

/** Its text, with `¤` for each node in it. */
export const sketchOf = ({ sqlFragments }: K.RawNode): string => sqlFragments.join('¤').trim()

/** What `sql.id` makes, as the column that it may name. */
export function namedBy(node: K.RawNode): K.ReferenceNode | undefined {
  const path = node.parameters.flatMap((one) => (is(one, 'IdentifierNode') ? one.name : []))
  const isPath = path.length > 0 && path.length === node.parameters.length
  return isPath && /^¤(\.¤){0,2}$/.test(sketchOf(node)) ? referenceTo(path) : undefined
}

export const isWrapper = (node: K.RawNode): boolean =>
  node.parameters.length === 1 && /^(¤|\(\s*¤\s*\))$/.test(sketchOf(node))

/** Without the brackets and the templates around it that add nothing. */
export function bare(node: Node): Node {
  if (is(node, 'ParensNode')) return bare(node.node)
  if (!is(node, 'RawNode')) return node
  return namedBy(node) ?? (isWrapper(node) ? bare(node.parameters[0] as Node) : node)
}

/** One template, with the text of those inside it. */
export function flat(node: K.RawNode): K.RawNode {
  const sqlFragments = ['']
  const parameters: Node[] = []
  function add(template: K.RawNode): void {
    for (const [i, text] of template.sqlFragments.entries()) {
      sqlFragments.push(sqlFragments.pop() + text)
      const given = template.parameters[i]
      const inner = (is(given, 'RawNode') && namedBy(given)) || given
      if (is(inner, 'RawNode')) add(inner)
      else if (inner) {
        parameters.push(inner)
        sqlFragments.push('')
      }
    }
  }
  add(node)
  return { kind: 'RawNode', sqlFragments, parameters }
}

const KEEPS_VALUE = /^(¤ ?::(jsonb?|text|varchar)|cast\(¤ as (jsonb?|text)\))$/i

/** The application's value, if the node is no more than that. */
export function constantIn(given: Node): { value: unknown } | undefined {
  const node = bare(given)
  if (is(node, 'ValueNode')) return node
  const isCast = is(node, 'CastNode')
  if (!isCast && !is(node, 'RawNode')) return undefined
  const sketch = isCast ? `¤::${Reflect.get(node.dataType, 'dataType')}` : sketchOf(node)
  if (/^null(::\w+)?$/i.test(sketch)) return { value: null }
  const [operand] = isCast ? [node.expression] : node.parameters
  const inner = operand && constantIn(operand)
  if (inner?.value === null && /^¤::\w+$/.test(sketch)) return inner
  if (/^¤ ?::uuid$/i.test(sketch) && typeof inner?.value === 'string')
    return { value: inner.value.toLowerCase() }
  return KEEPS_VALUE.test(sketch) ? inner : undefined
}

/** The same for a list in brackets. */
export function constantsIn(node: Node): readonly unknown[] | undefined {
  if (is(node, 'PrimitiveValueListNode')) return node.values
  const template = is(node, 'RawNode') ? flat(node) : undefined
  const isList = template && /^\(\s*¤(\s*,\s*¤)*\s*\)$/.test(sketchOf(template))
  const items = is(node, 'ValueListNode') ? node.values : isList ? template.parameters : undefined
  const constants = items?.map(constantIn)
  return constants?.every((one) => one !== undefined)
    ? constants.map(({ value }) => value)
    : undefined
}

const isNode = (value: unknown): value is Node =>
  typeof value === 'object' && value !== null && 'kind' in value

/** The application's values are in these, and may look like nodes. */
const isLeaf = ({ kind }: Node): boolean =>
  kind === 'ValueNode' || kind === 'PrimitiveValueListNode' || kind === 'IdentifierNode'

/** Whether the node passes, or any inside it. Every query comes through here, so it makes no garbage. */
export function contains(node: Node, test: (node: Node) => boolean): boolean {
  if (isLeaf(node)) return false
  if (test(node)) return true
  for (const name in node) {
    const child: unknown = node[name as keyof Node]
    if (Array.isArray(child)) {
      for (const item of child) if (isNode(item) && contains(item, test)) return true
    } else if (isNode(child) && contains(child, test)) return true
  }
  return false
}

/** A copy with the children in `done`, and what `map` makes of each other child, whatever its kind. */
export function mapChildren<N extends Node>(
  node: N,
  map: (child: Node) => Node,
  done: Partial<Record<keyof N, unknown>> = {},
): N {
  if (isLeaf(node)) return node
  const visit = (child: unknown): unknown =>
    Array.isArray(child) ? child.map(visit) : isNode(child) ? map(child) : child
  const copy = { ...node, ...done }
  for (const name in node) if (!(name in done)) copy[name] = visit(node[name]) as never
  return copy
}
