// The plain conditions around a place in a statement, and the reading of the rows that meet them.
import type { SelectQueryNode } from 'kysely'
import { conjunctsAround } from '../conjuncts.js'
import { answersIn, narrowest, type Page, type Scope } from '../plain.js'
import { onlyAsync } from '../run.js'
import { guardedIn, type Level, type Source } from './names.js'
import {
  bare,
  constantIn,
  constantsIn,
  contains,
  flat,
  is,
  isQuery,
  isWrite,
  joined,
  type Node,
  parameter,
  raw,
  reference,
  selection,
  where,
  words,
} from './nodes.js'

/** Kysely puts no brackets around a piece of text, so only the whole text says what is joined to what. */
function piecesOf(node: Node, place: Node): (string | Node)[] {
  const of = (inner: Node): (string | Node)[] => piecesOf(inner, place)
  if (node === place) return [node]
  if (is(node, 'AndNode')) return [...of(node.left), ...' and ', ...of(node.right)]
  if (is(node, 'OrNode')) return [...of(node.left), ...' or ', ...of(node.right)]
  if (is(node, 'ParensNode')) return ['(', ...of(node.node), ')']
  if (is(node, 'UnaryOperationNode')) return [node.operator, ' ', ...of(node.operand)]
  if (is(node, 'BinaryOperationNode'))
    return [...of(node.leftOperand), ' ', ...of(node.operator), ' ', ...of(node.rightOperand)]
  if (is(node, 'OperatorNode') && /^(=|in|between.*)$/.test(node.operator))
    return [...node.operator]
  if (
    !is(node, 'RawNode') ||
    bare(node).kind === 'ReferenceNode' ||
    constantIn(node) ||
    constantsIn(node)
  )
    return [node]
  return node.sqlFragments.flatMap((text, i) => {
    const inner = node.parameters[i]
    return [...text.split(''), ...(inner ? of(inner) : [])]
  })
}

const textOf = (pieces: readonly (string | Node)[]): string =>
  pieces.map((piece) => (typeof piece === 'string' ? piece : '?')).join('')

const nodesOf = (pieces: readonly (string | Node)[]): Node[] =>
  pieces.filter((piece) => typeof piece !== 'string')

function pageQuery(
  level: Level,
  source: Source,
  conditions: readonly Node[],
  page: Page<string>,
): SelectQueryNode {
  const { columns, key, after, limit, offset, isForWrite } = page
  const cell = ({ name }: { name: string }): Node => reference(source.qualifier, name)
  const past = key && after !== undefined ? [raw(['', ' > ', ''], cell(key), parameter(after))] : []
  const all = [...conditions, ...past]
  const lock = { postgres: 'for no key update', mysql: 'for update', sqlite: '' }[
    level.statement.tables.family
  ]
  const ends = [
    ...(key && limit
      ? [raw(['order by ', ` limit ${limit} offset ${offset ?? 0}`], cell(key))]
      : []),
    ...(isForWrite ? [words(lock)] : []),
  ]
  return {
    kind: 'SelectQueryNode',
    selections: columns.map((column, i) => selection(cell(column), `c${i}`)),
    from: { kind: 'FromNode', froms: [source.node] },
    ...(all.length > 0 && { where: where(joined('and', all)) }),
    endModifiers: ends.map((rawModifier) => ({ kind: 'SelectModifierNode', rawModifier })),
  }
}

/** For the rows of `source` at `place`, which may be somewhere in `condition`. */
export function scopeAt(
  level: Level,
  source: Source | undefined,
  place: Node,
  condition = level.condition,
): Scope<string> {
  const { run, root, send } = level.statement
  const common = { run, isWrite: contains(root, isWrite) }
  const guard = source?.table?.guard
  if (!source || !guard) return { ...common, pinned: () => undefined }

  const pieces = [...'where ', ...(condition ? piecesOf(condition, place) : [])]
  const at = pieces.indexOf(place)
  const spans =
    at < 0 || at !== pieces.lastIndexOf(place) ? [] : conjunctsAround(textOf(pieces), at)

  /** Text may name another table, which a read of this one alone does not have, or a guarded column. */
  const isAlone =
    level.chain.flatMap(({ sources }) => sources).length === 1 &&
    level.outputs.every((one) => one.name === one.holder)
  const isOwnText = (text: string): boolean =>
    !/[a-z]/i.test(text.replace(/\b(and|or|in|between|symmetric|null)\b/gi, '')) ||
    (isAlone &&
      !/select/i.test(text) &&
      !source.fields.some(
        ({ name, column }) => column && text.toLowerCase().includes(name.toLowerCase()),
      ))
  function isForeign(node: Node): boolean {
    if (is(node, 'RawNode') && bare(node).kind !== 'ReferenceNode')
      return !constantIn(node) && !isOwnText(flat(node).sqlFragments.join(' '))
    const inner = bare(node)
    if (!is(inner, 'ReferenceNode')) return isQuery(node)
    const term = level.resolve(inner)
    return term.source !== source || term.node !== inner || guardedIn(term) !== undefined
  }
  const own = spans
    .map((span) => pieces.slice(...span))
    .filter(
      (one) => isOwnText(textOf(one)) && !nodesOf(one).some((node) => contains(node, isForeign)),
    )

  function pinned({ holder }: { holder: string }): unknown[] | undefined {
    const lists = own.flatMap((one) => {
      const [, operator] = /^\?\s*(=|in)\s*\?$/i.exec(textOf(one)) ?? []
      const [left, right] = nodesOf(one) as [Node, Node]
      if (operator === undefined || level.term(left).holder !== holder) return []
      const constant = constantIn(right)
      const values = operator === '=' ? constant && [constant.value] : constantsIn(right)
      return values ? [[...values]] : []
    })
    return narrowest(lists)
  }
  const conditions = own.map((one): Node => {
    const texts = one.map((piece) => (typeof piece === 'string' ? piece : '\0')).join('')
    return raw(texts.split('\0'), ...nodesOf(one))
  })
  const read: Scope<string>['read'] = (page) =>
    onlyAsync(() => send(pageQuery(level, source, conditions, page)))
  const ask: Scope<string>['ask'] = ({ name }, parts) => {
    const cell = reference(source.qualifier, name)
    const sample = raw(['(SELECT ', ' FROM ', ' LIMIT 0)'], cell, source.node)
    return onlyAsync(async () =>
      answersIn(await send(raw(parts, ...parts.slice(1).map(() => sample)))),
    )
  }
  return { ...common, pinned, read, ask }
}
