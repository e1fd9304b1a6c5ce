// The SQL that an application writes as text, with the nodes that it puts into that.
import type { RawNode } from 'kysely'
import { quoted } from '../../stores/sql/statements.js'
import { checkQuerySql, type NamedTable } from '../sql-text.js'
import { type Content, fieldsOf, guardedIn, Level, refuseAny, type Source } from './names.js'
import { constantIn, flat, is, isQuery, isWrite, type Node, raw } from './nodes.js'

type Named = Content & { readonly name: string; readonly key?: string }

function namedTable(names: string[], fields: readonly Named[]): NamedTable {
  const columns = fields.flatMap((field) => {
    const column = guardedIn(field)
    return column
      ? [field.name, field.key ?? field.name].map((name) => [name, column] as const)
      : []
  })
  return { names, columns }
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
    const term =
      isQuery(node) && /\bexists\s*\(?\s*$/i.test(before)
        ? { node: statement.query(node, level).node }
        : level.term(node)
    if (isWrite(node)) refuseWrite(node, level)
    if (!is(node, 'ReferenceNode') || !('column' in term && term.column))
      refuseAny([term as Content], 'an SQL expression')
    const isGuarded = guardedIn(term as Content) !== undefined
    if (isGuarded) embedded.push({ ...term, name: `everseal ${i}` })
    outline += (isGuarded ? `"everseal ${i}"` : constantIn(node) ? '?' : '@') + after
    return term.node
  })

  const { chain } = outer
  const tables = chain.flatMap(({ sources, outputs }) => [
    ...sources.map(({ name, fields }) => namedTable([name], fields)),
    namedTable([], outputs),
  ])
  const tokens = /\b(from|join)\b/i.test(outline)
    ? outline.toLowerCase().split(/[^\p{L}\d_$]+/u)
    : []
  const ctes = chain
    .flatMap(({ ctes }) => [...ctes])
    .filter(([name]) => tokens.includes(name.toLowerCase()))
  checkQuerySql(outline, {
    tables,
    others: [
      ...others.map(({ name, fields }) => namedTable([name], fields)),
      ...ctes.map(([name, cte]) => namedTable([name], cte().fields)),
    ],
  })
  if (embedded.length > 0)
    checkQuerySql(outline, { tables: [namedTable([], embedded)], guardsDocuments: true })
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
