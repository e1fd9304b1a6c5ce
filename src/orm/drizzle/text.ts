// The SQL that an application writes as text, in which a column is only a name.
import {
  Column,
  getTableName,
  isSQLWrapper,
  Name,
  Param,
  Placeholder,
  SQL,
  Subquery,
  Table,
  View,
} from 'drizzle-orm'
import {
  checkQuerySql,
  checkSchemaSql,
  type Mention,
  type NamedTable,
  namedTable,
} from '../sql-text.js'
import {
  type Dialect,
  fieldOf,
  internalsOf,
  isSelectBuilder,
  leavesOf,
  originalNameOf,
  piecesOf,
  type RelationalConfig,
  type RelationalQuery,
  sourceOf,
  textOf,
} from './internals.js'
import { is } from './is.js'
import { buildWith } from './rewriter.js'
import { guardedIn, guardOf } from './tables.js'

/** Drizzle's own words, which an encrypted column may have for a name. */
const KEYWORD =
  /^(all|and|asc|by|conflict|cross|default|delete|desc|distinct|do|duplicate|except|exists|false|for|force|from|full|group|having|ignore|in|index|inner|insert|intersect|into|is|join|key|lateral|left|like|limit|locked|no|not|nothing|nowait|null|of|offset|on|or|order|over|overriding|returning|right|select|set|share|skip|system|true|union|update|use|value|values|where|with)$/
/** After the words in the group, an `sql.identifier` is the application's, and not Drizzle's. */
const CLAUSE = /\b(?:(where|having|by|set|on(?=\s*$))|select|from|join|update|returning)\b/gi

const isKeyword = ({ path, context }: Mention): boolean =>
  KEYWORD.test(path.join('.')) && !/¤ [=<>!]/.test(context)

/** Pieces in which Drizzle has made the names, each with the tables and results that it hides. */
const generated = new WeakMap<SQL, readonly unknown[]>()

export function noteGenerated(piece: SQL, sources: readonly unknown[]): SQL {
  generated.set(piece, sources)
  return piece
}

/** A relational query of Drizzle 1 has each of its tables only as a name, with an alias after it. */
export function noteRelational({ sql }: RelationalQuery, { schema }: RelationalConfig): void {
  const pieces = piecesOf(sql)
  const names = pieces.flatMap((piece, i) =>
    is(piece, Name) && textOf(pieces[i + 1])?.trim() === 'as' ? [piece.value] : [],
  )
  const tables = Object.values(schema).map(({ table }) => table)
  noteGenerated(
    sql,
    tables.filter((table) => names.includes(nameOfSource(table))),
  )
}

const nameOfSource = (source: unknown): string =>
  is(source, Table) ? originalNameOf(source) : sourceOf(source as Subquery | View).name

/** A statement as text, and the tables that it reads or writes. */
class Outline {
  readonly tables: NamedTable[] = []
  readonly #seen = new Set<unknown>()

  /** In a query, the rewriter checks the column objects. In a schema, they are read as their names. */
  constructor(
    readonly dialect: Dialect,
    readonly isSchema: boolean,
  ) {}

  /** A value becomes `?`, and what needs no check as text becomes `@`. */
  textOf(chunk: unknown, showsNames = this.isSchema): string {
    if (chunk === undefined) return ''
    if (is(chunk, Param) || is(chunk, Placeholder)) return '?'
    if (is(chunk, SQL)) {
      const hidden = generated.get(chunk)
      for (const source of hidden ?? []) this.note(source)
      return this.#join(chunk.queryChunks, showsNames && !hidden)
    }
    if (Array.isArray(chunk)) return `(${chunk.map((one) => this.textOf(one, showsNames)).join()})`
    if (is(chunk, Name)) return showsNames ? `"${chunk.value}"` : '@'
    if (is(chunk, Column)) {
      this.note(internalsOf(chunk).table)
      return this.isSchema && fieldOf(chunk) ? `"${guardedIn(this.dialect, chunk)?.name}"` : '@'
    }
    this.note(chunk)
    if (is(chunk, Table)) return `"${getTableName(chunk)}"`
    if (is(chunk, Subquery)) {
      const { name, query } = sourceOf(chunk)
      return chunk._.isWith ? `"${name}"` : `(${this.textOf(query, false)}) as "${name}"`
    }
    if (isSelectBuilder(chunk)) return `(${this.textOf(buildWith(this.dialect, chunk), false)})`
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
      this.tables.push(namedTable(names, guardOf(this.dialect, source).columns))
    } else if (is(source, Subquery) || is(source, View)) {
      const { name, fields } = sourceOf(source)
      this.#noteResults([name], leavesOf(fields))
    } else if (is(source, SQL.Aliased) || (is(source, Column) && internalsOf(source).isAlias)) {
      this.#noteResults([], [source])
    }
  }

  #noteResults(names: string[], leaves: unknown[]): void {
    const columns = leaves.flatMap((leaf) => {
      const column = guardedIn(this.dialect, leaf)
      if (column === undefined) return []
      if (is(leaf, SQL.Aliased)) return [[leaf.fieldAlias, column] as const]
      const isRenamed = internalsOf(leaf as Column).isAlias
      return [[isRenamed ? (leaf as Column).name : column.name, column] as const]
    })
    this.tables.push({ names, columns })
  }
}

export function checkQueryText(dialect: Dialect, statement: SQL): void {
  const outline = new Outline(dialect, false)
  const sql = outline.textOf(statement)
  const { tables } = outline
  if (tables.some(({ columns }) => columns.length > 0))
    checkQuerySql(sql, { tables, isOwn: isKeyword })
}

export function checkSchemaText(dialect: Dialect, expression: unknown, table: Table): void {
  const outline = new Outline(dialect, true)
  outline.note(table)
  checkSchemaSql(outline.textOf(expression), { tables: outline.tables })
}
