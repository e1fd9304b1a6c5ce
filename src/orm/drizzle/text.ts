// The SQL that an application writes as text, in which a column is only a name.
import {
  Column,
  getTableName,
  is,
  isSQLWrapper,
  Name,
  Param,
  Placeholder,
  SQL,
  Subquery,
  Table,
} from 'drizzle-orm'
import { schemaRefusal } from '../refusals.js'
import {
  mentionsIn,
  misusedColumn,
  type NamedColumn,
  type NamedTable,
  namedColumns,
  textRefusal,
} from '../sql-text.js'
import {
  columnsOf,
  type Dialect,
  encryptedIn,
  fieldOf,
  internalsOf,
  isSelectBuilder,
  leavesOf,
  nameOf,
  originalNameOf,
  type SelectConfig,
  sourceOf,
  textOf,
} from './internals.js'
import { buildWith } from './rewriter.js'

/** Drizzle's own words, which an encrypted column may have for a name. */
const KEYWORD =
  /^(all|and|asc|by|conflict|cross|default|delete|desc|distinct|do|duplicate|except|exists|false|for|force|from|full|group|having|ignore|in|index|inner|insert|intersect|into|is|join|key|lateral|left|like|limit|locked|no|not|nothing|nowait|null|of|offset|on|or|order|over|overriding|returning|right|select|set|share|skip|system|true|union|update|use|value|values|where|with)$/
const COMPARISON = /\s*[=<>!]/y
/** After the words in the group, an `sql.identifier` is the application's, and not Drizzle's. */
const CLAUSE = /\b(?:(where|having|by|set|on(?=\s*$))|select|from|join|update|returning)\b/gi
const SELECTS_ALL = /^\s*select\s+(?:distinct\s+)?\*\s+from\s+("[^"]+")/i

/** Pieces in which Drizzle has made the names, each with the tables and results that it hides. */
const generated = new WeakMap<SQL, readonly unknown[]>()

export function noteGenerated(
  piece: SQL,
  { table, joins = [], fields }: Partial<SelectConfig>,
): SQL {
  generated.set(piece, [table, ...joins.map((join) => join.table), ...leavesOf(fields)])
  return piece
}

/** A statement as text, and the tables that it reads or writes. */
class Outline {
  readonly tables: NamedTable[] = []
  readonly #seen = new Set<unknown>()

  constructor(readonly dialect: Dialect) {}

  /** A value becomes `?`, and what the rewriter checks becomes `@`. */
  textOf(chunk: unknown, showsNames = false): string {
    if (chunk === undefined) return ''
    if (is(chunk, Param) || is(chunk, Placeholder)) return '?'
    if (is(chunk, SQL)) {
      const hidden = generated.get(chunk)
      for (const source of hidden ?? []) this.note(source)
      return this.#join(chunk.queryChunks, showsNames && !hidden)
    }
    if (Array.isArray(chunk)) return `(${chunk.map((one) => this.textOf(one, showsNames)).join()})`
    if (is(chunk, Name)) return showsNames ? `"${chunk.value}"` : '@'
    if (is(chunk, Column)) this.note(internalsOf(chunk).table)
    else this.note(chunk)
    if (is(chunk, Table)) return `"${getTableName(chunk)}"`
    if (is(chunk, Subquery)) {
      const { name, query } = sourceOf(chunk)
      return chunk._.isWith ? `"${name}"` : `(${this.textOf(query)}) as "${name}"`
    }
    if (isSelectBuilder(chunk)) return `(${this.textOf(buildWith(this.dialect, chunk))})`
    return textOf(chunk) ?? (isSQLWrapper(chunk) ? '@' : '?')
  }

  #join(chunks: unknown[], inherited: boolean): string {
    let showsNames = inherited
    const texts = chunks.map((chunk) => {
      const clause = [...(textOf(chunk)?.matchAll(CLAUSE) ?? [])].at(-1)
      if (clause) showsNames = clause[1] !== undefined
      return this.textOf(chunk, showsNames)
    })
    return texts.join('')
  }

  note(source: unknown): void {
    if (this.#seen.has(source)) return
    this.#seen.add(source)
    if (is(source, Table)) {
      const names = [getTableName(source), originalNameOf(source)]
      this.tables.push({ names, columns: this.#columnsAmong(Object.values(columnsOf(source))) })
    } else if (is(source, Subquery)) {
      const { name, fields } = sourceOf(source)
      this.tables.push({ names: [name], columns: this.#columnsAmong(leavesOf(fields)) })
    } else if (is(source, SQL.Aliased)) {
      this.tables.push({ names: [], columns: this.#columnsAmong([source]) })
    }
  }

  #columnsAmong(leaves: unknown[]): NamedColumn[] {
    return leaves.flatMap((leaf) => {
      const column = encryptedIn(leaf)
      const field = fieldOf(column)
      if (!column || !field) return []
      const table = originalNameOf(internalsOf(column).table)
      const [own, ...indexes] = namedColumns(table, nameOf(this.dialect, column), field)
      if (own === undefined) return []
      return is(leaf, SQL.Aliased) ? [{ ...own, name: leaf.fieldAlias }] : [own, ...indexes]
    })
  }
}

/** For an expression in a schema, `table` is the one that it is about. */
export function checkText(dialect: Dialect, statement: unknown, table?: Table): void {
  const outline = new Outline(dialect)
  outline.note(table)
  const sql = outline
    .textOf(statement, table !== undefined)
    .replace(SELECTS_ALL, 'select $1.* from $1')
  if (outline.tables.every(({ columns }) => columns.length === 0)) return
  const mentions = mentionsIn(sql).filter(
    (mention) => !KEYWORD.test(mention.path) || mention.isFollowedBy(COMPARISON),
  )
  const column = misusedColumn(sql, outline.tables, mentions)
  if (column) throw table ? schemaRefusal(column.title) : textRefusal(column)
}
