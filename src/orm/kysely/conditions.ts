// Conditions on a guarded column, as a search for its tokens under every key, or for its rows' keys.
import type { BinaryOperationNode, RawNode, ReferenceNode } from 'kysely'
import { itemsOf, tokensOf } from '../../stores/sql/scanner.js'
import type { RangeOperator } from '../filter.js'
import {
  type Condition,
  equals,
  IS_NULL,
  not,
  type Predicate,
  render,
  splitTokens,
  sqlAfter,
  type Tokens,
} from '../predicate.js'
import type { Level, Term } from './names.js'
import {
  bare,
  constantIn,
  constantsIn,
  contains,
  flat,
  is,
  isQuery,
  joined,
  list,
  type Node,
  parameter,
  raw,
  referenceTo,
  sketchOf,
  words,
} from './nodes.js'
import { scopeAt } from './scope.js'
import type { Guarded } from './tables.js'

/** `cellOf` gives a column of the row that is tested. */
export function nodeOf(
  predicate: Predicate<Guarded>,
  level: Level,
  cellOf: (holder: string) => Node,
): Node {
  const test = ({ holder }: { holder: string }, text: string, operand?: Node): Node =>
    operand
      ? raw(['', ` ${text} `, ''], cellOf(holder), operand)
      : raw(['', ` ${text}`], cellOf(holder))
  const node = render<Guarded, Node>(predicate, {
    keys: (keys) => test(keys.column, sqlAfter(keys)),
    among(among) {
      const { column, isNegated, ignoresCase } = among
      const [bound, literals] = splitTokens(among, level.statement.tables.family === 'postgres')
      const all = [...bound.map(parameter), ...literals.map(words)]
      if (all.length === 0) return words(isNegated ? '1 = 1' : '1 = 0')
      if (ignoresCase)
        return raw(
          ['lower(', `) ${isNegated ? '<>' : '='} lower(`, ')'],
          cellOf(column.holder),
          list(all),
        )
      return test(column, isNegated ? 'not in' : 'in', raw(['(', ')'], list(all)))
    },
    compare: ({ column, operator, operand }) => test(column, operator, parameter(operand)),
    isNull: (column, isNegated) => test(column, isNegated ? 'is not null' : 'is null'),
    join: joined,
  })
  return raw(['(', ')'], node)
}

/** What is in the brackets, if the node is a call of that function. */
export function argumentsOf(given: Node, name: string): readonly Node[] {
  const node = bare(given)
  if (is(node, 'FunctionNode')) return node.func.toLowerCase() === name ? node.arguments : []
  if (!is(node, 'RawNode')) return []
  const template = flat(node)
  const [, called, inside = ''] =
    /^(\w+)\s*\(((?:[^()]|\([^(),]*\))*)\)$/.exec(sketchOf(template)) ?? []
  if (called?.toLowerCase() !== name) return []
  const rest = [...template.parameters]
  const texts = inside.split(',').map((one) => one.split('¤'))
  return texts.map((one) => raw(one, ...rest.splice(0, one.length - 1)))
}

export function argumentOf(given: Node, name: string): Node | undefined {
  const [only, other] = argumentsOf(given, name)
  return other ? undefined : only
}

/** The column that a node names, as an object or as text. */
export function referenceIn(given: Node, level: Level): ReferenceNode | undefined {
  const node = bare(given)
  if (is(node, 'ReferenceNode')) return node
  if (!is(node, 'RawNode')) return undefined
  const template = flat(node)
  const names = template.parameters.map((one) => {
    if (is(one, 'TableNode')) return one.table.identifier.name
    return is(one, 'ReferenceNode') && !one.table && is(one.column, 'ColumnNode')
      ? one.column.column.name
      : undefined
  })
  const { family } = level.statement.tables
  const tokens = tokensOf(sketchOf(template), family)
  const path = itemsOf(
    tokens.map((token) => (token.word === '.' ? { ...token, word: ',' } : token)),
  ).map(([token, other]) => {
    if (!token || other) return undefined
    if (token.word === '¤') return names.shift()
    // PostgreSQL folds a name that has no quotes, and the others ignore its case.
    return token.word === '' ? token.name : token.name?.toLowerCase()
  })
  return path.length <= 3 && path.every((name) => name !== undefined)
    ? referenceTo(path)
    : undefined
}

const TEMPLATE =
  /^([^=<>!]+?)\s*(=|<>|!=|[<>]=?|(?<=[\s)])(?:not\s+)?(?:i?like|in)(?=[\s(]))\s*(¤(?:::\w+)?|(?:lower|any)\s*\(\s*¤\s*\)|\([¤,\s]+\))$/i

/** A comparison that is written in a template, as the builder would have made it. */
export function comparisonIn(node: RawNode): BinaryOperationNode | undefined {
  const template = flat(node)
  const [, left, operator, right] = TEMPLATE.exec(sketchOf(template)) ?? []
  if (!left || !operator || !right) return undefined
  const { parameters } = template
  const count = left.split('¤').length - 1
  return {
    kind: 'BinaryOperationNode',
    leftOperand: raw(left.split('¤'), ...parameters.slice(0, count)),
    operator: {
      kind: 'OperatorNode',
      operator: operator.toLowerCase().replace(/\s+/, ' '),
    } as Node,
    rightOperand: { ...raw(right.split('¤')), parameters: parameters.slice(count) } as Node,
  }
}

const NEGATIONS: Record<string, string> = {
  '!=': '=',
  '<>': '=',
  'not in': 'in',
  'not like': 'like',
  'not ilike': 'ilike',
  'is not': 'is',
  'is distinct from': 'is',
}
const SYNONYMS: Record<string, string> = { '==': '=', '<=>': 'is', 'is not distinct from': 'is' }

function conditionOf(column: Guarded, given: string, operand: Node, isLowered: boolean): Condition {
  const negated = NEGATIONS[given]
  const operator = negated ?? SYNONYMS[given] ?? given
  function refuse(): never {
    const hasColumn = contains(operand, (node) => is(node, 'ReferenceNode') || isQuery(node))
    throw column.refusal(hasColumn ? 'a comparison with another column' : 'an SQL expression')
  }
  const valueIn = (node: Node): unknown => (constantIn(node) ?? refuse()).value
  const among = (values: readonly unknown[]): Condition =>
    column.index ? { op: 'stored', tokens: values as Tokens } : equals(values, isLowered)

  function positive(): Condition {
    if (isLowered) {
      if (column.index || operator !== '=') refuse()
      return among([valueIn(argumentOf(operand, 'lower') ?? operand)])
    }
    const any = given === '=' ? argumentOf(operand, 'any') : undefined
    if (any) {
      const values = valueIn(any)
      return Array.isArray(values) ? among(values) : refuse()
    }
    if (operator === '=') return among([valueIn(operand)])
    if (operator === 'in') return among(constantsIn(operand) ?? refuse())
    if (operator === 'is') {
      const value = valueIn(operand)
      return value == null ? IS_NULL : { op: 'and', of: [not(IS_NULL), among([value])] }
    }
    if (operator === 'like' || operator === 'ilike') {
      if (column.index) throw column.refusal('LIKE or another pattern')
      return column.like(valueIn(operand), operator === 'ilike')
    }
    if (/^[<>]=?$/.test(operator)) return column.range(operator as RangeOperator, valueIn(operand))
    if (operator !== 'between' || !is(operand, 'AndNode')) refuse()
    const ends = [
      column.range('>=', valueIn(operand.left)),
      column.range('<=', valueIn(operand.right)),
    ]
    return { op: 'and', of: ends }
  }
  return negated ? not(positive()) : positive()
}

const isView = (root: Node): boolean =>
  root.kind === 'CreateViewNode' || (is(root, 'RawNode') && /\bview\b/i.test(sketchOf(root)))

/** Undefined unless a guarded column is on one side. `place` is the node that the statement has for it. */
export function searchFor(
  node: BinaryOperationNode,
  level: Level,
  place: Node = node,
): Node | undefined {
  const { leftOperand, operator, rightOperand } = node
  if (!is(operator, 'OperatorNode')) return undefined
  const sides: [Node, Node][] = [[leftOperand, rightOperand]]
  if (/^(=|!=|<>)$/.test(operator.operator)) sides.push([rightOperand, leftOperand])
  for (const [side, operand] of sides) {
    const lowered = argumentOf(side, 'lower')
    const named = referenceIn(lowered ?? side, level)
    const term: Partial<Term> = named ? level.resolve(named) : {}
    const { column, source, beside } = term
    if (column === undefined) continue
    const condition = conditionOf(column, operator.operator, operand, lowered !== undefined)
    // A view would keep today's tokens, and miss the rows under a later key.
    if (isView(level.statement.root)) throw column.refusal('an SQL expression')
    const predicate = column.compare(condition, () => scopeAt(level, source, place))
    return nodeOf(predicate, level, (holder) => {
      const cell = holder === column.holder ? term.node : beside?.(holder)
      if (cell) return cell
      throw column.lacksCell(holder, 'this expression')
    })
  }
  return undefined
}
