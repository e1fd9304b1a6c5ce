// The SQL that an application writes as text, with the nodes that it puts into that.
import type { RawNode } from 'kysely'
import { quoted } from '../../stores/sql/statements.js'
import { checkQuerySql, isSameName, type Mention, type NamedTable } from '../sql-text.js'
import { type Content, fieldsOf, guardedIn, Level, refuseAny, type Source } from './names.js'
import { constantIn, flat, is, isQuery, isWrite, mapChildren, type Node, raw } from './nodes.js'

type Named = Content & { readonly name: string; readonly key?: string }

interface Listed {
  readonly name?: string
  readonly fields: readonly Named[]
}

function namedTable({ name, fields }: Listed): NamedTable {
  const columns = fields.flatMap((field) => {
    const column = guardedIn(field)
    return column ? [field.name, field.key ?? field.name].map((one) => [one, column] as const) : []
  })
  return { names: name === undefined ? [] : [name], columns }
}

/** A table's or a column's name, as the text would have it. */
function spelt(node: Node): string | undefined {
  if (is(node, 'IdentifierNode')) return quoted(node.name)
  if (is(node, 'TableNode')) return quoted(node.table.identifier.name)
  if (!is(node, 'ReferenceNode')) return undefined
  const name = is(node.column, 'ColumnNode') ? spelt(node.column.column) : '*'
  return node.table ? `${spelt(node.table)}.${name}` : name
}

/** The declared tables that the text itself may read from. */
function sourcesIn({ sqlFragments, parameters }: RawNode, { statement }: Level): Source[] {
  const sql = sqlFragments
    .map((text, i) => `${text} ${parameters[i] ? spelt(parameters[i]) : ''} `)
    .join('')
  if (!/\b(from|join|into|update)\b/i.test(sql)) return []
  return statement.tables.namedIn(sql).flatMap((name) => {
    const table = statement.table(name)
    if (!table) return []
    return {
      name: name.table,
      fields: fieldsOf(table),
      isOpen: false,
      qualifier: undefined,
      node: raw(['']),
    }
  })
}

/** Text may name a document only on the way to one of its plain parts. */
function check(outline: string, own: readonly Listed[], others: readonly Listed[] = []): void {
  const guarded = [...own, ...others].flatMap(({ fields }) => fields.filter(guardedIn))
  function isOwn(mention: Mention): boolean {
    const named = guarded.filter(({ name }) => isSameName(name, mention.path.at(-1) as string))
    return (
      named.length > 0 && named.every((field) => field.column?.partAt(mention.steps) === 'plain')
    )
  }
  checkQuerySql(outline, {
    tables: own.map(namedTable),
    others: others.map(namedTable),
    guardsDocuments: true,
    isOwn,
  })
}

/** For a plain node. A value counts only as the key of a document's part. */
function standIn(node: Node, before: string): string {
  const constant = constantIn(node)
  if (!constant) return '@'
  const isKey = /->>?\s*$/.test(before) && /^[\w$.]+$/.test(String(constant.value))
  return isKey ? `'${constant.value}'` : '?'
}

const BEFORE_TABLE = /\b(from|join|into|update|of|only)\s*$/i

export function walkText(given: RawNode, outer: Level): Node {
  const { statement } = outer
  const template = flat(given)
  const { sqlFragments } = template
  const others = sourcesIn(template, outer)
  statement.sources.push(...others)

  // A query in the text has names of its own, of which nothing is known.
  const hasQuery = /\bselect\b.*\bfrom\b/is.test(sqlFragments.join(' '))
  const level = hasQuery ? new Level(statement, outer) : outer
  if (hasQuery) level.add({ name: '', fields: [], isOpen: true, qualifier: undefined, node: given })

  /** The guarded columns that are in it as nodes, each under a name that the outline has for it. */
  const embedded: Named[] = []
  let outline = sqlFragments[0] ?? ''
  const parameters = template.parameters.map((node, i) => {
    const [before = '', after = ''] = [sqlFragments[i], sqlFragments[i + 1]]
    // Such a name is a table's, a new one, or a part of a longer one.
    const isText =
      BEFORE_TABLE.test(before) || /(\.|\bas)\s*$/i.test(before) || /^\s*\./.test(after)
    const name = spelt(node)
    if (name !== undefined && (isText || is(node, 'IdentifierNode'))) {
      outline += name + after
      return node
    }
    // It has no brackets, so an operator beside it takes one of its operands.
    if (
      is(node, 'BinaryOperationNode') &&
      (/[|+%-]\s*$/.test(before) || /^\s*(collate\b|escape\b|::|[|+%]|-(?!-))/i.test(after))
    )
      mapChildren(node, level.plain)
    const term =
      isQuery(node) && /\bexists\s*\(?\s*$/i.test(before)
        ? { node: statement.query(node, level).node }
        : level.term(node)
    if (isWrite(node)) refuseWrite(node, level)
    if (!is(node, 'ReferenceNode') || !('column' in term && term.column))
      refuseAny([term as Content], 'an SQL expression')
    const isGuarded = guardedIn(term as Content) !== undefined
    if (isGuarded) embedded.push({ ...term, name: `everseal ${i}` })
    outline += (isGuarded ? `"everseal ${i}"` : standIn(node, before)) + after
    return term.node
  })

  const { chain } = outer
  const own = chain.flatMap(({ sources, outputs }) => [...sources, { fields: outputs }])
  const tokens = /\b(from|join)\b/i.test(outline)
    ? outline.toLowerCase().split(/[^\p{L}\d_$]+/u)
    : []
  const ctes = chain
    .flatMap(({ ctes }) => [...ctes])
    .filter(([name]) => tokens.includes(name.toLowerCase()))
  check(outline, own, [...others, ...ctes.map(([name, cte]) => ({ name, ...cte() }))])
  if (embedded.length > 0) check(outline, [{ fields: embedded }])
  return { ...template, parameters } as RawNode
}

/** The text around it could add to what it writes. */
function refuseWrite(node: Node, { statement }: Level): void {
  if (!statement.tables.areIn(node)) return
  refuseAny(
    statement.sources.flatMap(({ fields }) => fields),
    'an SQL expression',
  )
}
