// The SQL that an application writes as text, in which a column is only a name.
import {
  Column,
  getTableName,
  isSQLWrapper,
  Name,
  Param,
  Placeholder,
  SQL,
  StringChunk,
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
  columnsOf,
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

/** Undefined if no clause begins in the text. */
function showsNamesAfter(text: string): boolean | undefined {
  let shows: boolean | undefined
  for (let found = CLAUSE.exec(text); found; found = CLAUSE.exec(text))
    shows = found[1] !== undefined
  return shows
}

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
    let outline = ''
    for (const chunk of chunks) {
      const text = textOf(chunk)
      if (text !== undefined) showsNames = showsNamesAfter(text) ?? showsNames
      outline += text ?? this.textOf(chunk, showsNames)
    }
    return outline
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

const plainTables = new WeakMap<Table, boolean>()

function isPlainTable(table: unknown): boolean {
  if (!is(table, Table)) return false
  const isPlain = plainTables.get(table) ?? !Object.values(columnsOf(table)).some(fieldOf)
  plainTables.set(table, isPlain)
  return isPlain
}

/** Whether a piece is sure to involve no table with an encrypted column. Of any kind not named here, it is not. */
export function isUnguarded(chunk: unknown): boolean {
  if (chunk === undefined || is(chunk, StringChunk) || is(chunk, Name)) return true
  if (is(chunk, SQL))
    return (
      (generated.get(chunk)?.every(isUnguarded) ?? true) && chunk.queryChunks.every(isUnguarded)
    )
  if (is(chunk, Column)) return !fieldOf(chunk) && isPlainTable(internalsOf(chunk).table)
  if (is(chunk, Param)) return !isSQLWrapper(chunk.value) && !fieldOf(chunk.encoder)
  if (Array.isArray(chunk)) return chunk.every(isUnguarded)
  return typeof chunk === 'string' || typeof chunk === 'number' || isPlainTable(chunk)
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
