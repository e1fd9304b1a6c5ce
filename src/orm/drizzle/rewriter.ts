// Walks a statement, turns equality on encrypted columns into searches, and refuses their other uses.
import {
  Column,
  isSQLWrapper,
  Name,
  Param,
  Placeholder,
  SQL,
  type SQLChunk,
  Subquery,
  Table,
  View,
} from 'drizzle-orm'
import { invalidArgument } from '../../errors.js'
import type { Use } from '../guard.js'
import { type Equality, equalityIn, isSearch, searchFor } from './equality.js'
import {
  type Dialect,
  encryptedIn,
  fieldOf,
  internalsOf,
  isAlias,
  isSelectBuilder,
  leavesOf,
  partsOf,
  type SelectBuilder,
  type SelectConfig,
  type SelectedField,
  type Source,
  sketchOf,
  sourceOf,
  tableNameOf,
  textOf,
  titleOf,
  unwrapped,
} from './internals.js'
import { is } from './is.js'
import { scopeAt } from './scope.js'
import { type Guarded, guardedAmong, guardedIn, guardOf, isIndexOf } from './tables.js'

/** Pieces of SQL that have been checked as they were made, and may name an encrypted column. */
const settled = new WeakSet<SQL>()
/** The selects that a protected dialect has made, and what they select. */
const ownSelects = new WeakMap<SQL, unknown>()

export function settle(piece: SQL): SQL {
  settled.add(piece)
  return piece
}

export function own(select: SQL, { fields, fieldsFlat }: SelectConfig): SQL {
  ownSelects.set(select, fieldsFlat?.map(({ field }) => field) ?? fields)
  return select
}

/** A `QueryBuilder` has a dialect of its own, which checks nothing. */
export function buildWith(dialect: Dialect, select: SelectBuilder): SQL {
  // Drizzle 1 completes the settings in this call.
  const built = select.getSQL()
  return select.dialect === dialect ? built : dialect.buildSelectQuery(select.config)
}

/** For the wording of a refusal only, by the text on either side of the column. */
const USES: readonly [RegExp, Use][] = [
  [/@ ?(not )?(i?like|similar|regexp|glob|~)/, 'LIKE or another pattern'],
  [/@ ?(asc|desc)\b/, 'ordering'],
  [/\b(min|max|sum|avg)\((distinct)? ?@/, 'an aggregate'],
  [/distinct ?@/, 'grouping or DISTINCT'],
  [/@ ?([<>](?!>)|(not )?between)|([^<]>|<)=? ?@/, 'a range'],
  [/(=|<>) ?@|@ ?(=|<>|(not )?in) ?$/, 'a comparison with another column'],
]

const ASKS_ONLY_FOR_NULL = /@ ?is (not )?null\b|\bcount\( ?@ ?\)/
/** Where a subquery's values are not compared or computed with. */
const TAKES_ROWS = /(^|\b(from|join|lateral|exists|explain|analyze|view|concurrently))[ (]*$/
const COMPARES = /(\bin|[=<>])[ (]*$/
/** Where a table stands for its whole row, as in `json_agg(users)`. */
const TAKES_WHOLE_ROW = /(json\w*|_agg|hstore|\brow) ?\( ?(distinct)?$|', ?$/
/** How a relational query before Drizzle 1 packs the columns of a related row. */
const PACKS_ROW = /\bjson_(build_)?array\($/

/** What stands for itself in a statement, with nothing inside to look at. */
const LEAVES = [Column, Table, Name, Param, Placeholder, SQL.Aliased] as unknown as (typeof Name)[]

function isList(expression: SQL): boolean {
  const parts = partsOf(expression)
  return parts.length > 0 && parts.every((part) => (textOf(part)?.trim() ?? ',') === ',')
}

function readsRows(chunk: unknown): boolean {
  if (Array.isArray(chunk)) return chunk.some(readsRows)
  if (is(chunk, SQL)) return chunk.queryChunks.some(readsRows)
  return (
    is(chunk, Column) || is(chunk, SQL.Aliased) || is(chunk, Subquery) || isSelectBuilder(chunk)
  )
}

/** Whether the two pieces after an index's column compare it with tokens that the caller gives. */
function isTokenFilter(operator: unknown, operand: unknown): boolean {
  return /^\s*(=|<>|!=|(not\s+)?in\b)/i.test(textOf(operator) ?? '') && !readsRows(operand)
}

function withChunks(original: SQL, chunks: unknown[]): SQL {
  const copy = new SQL(chunks as SQLChunk[])
  return (original as unknown as { shouldInlineParams?: boolean }).shouldInlineParams
    ? copy.inlineParams()
    : copy
}

/** It never changes what it is given: whatever it rewrites, it copies. */
export class Rewriter {
  readonly #dialect: Dialect
  readonly #use: Use | undefined
  /** The selections of the subqueries and views met so far, by their aliases. */
  readonly #sources = new Map<string, unknown[]>()
  /** The last words before the piece at hand. */
  #words: string
  /** The words after which a list of columns is only being read. */
  #readsAfter: RegExp | undefined
  #searchesMade = 0
  /** The statement or subquery that is being walked. */
  #statement: unknown

  /** `use` is what the pieces are for, where the caller knows. */
  constructor(dialect: Dialect, use?: Use) {
    this.#dialect = dialect
    this.#use = use
    this.#words = use ? '?' : ''
  }

  get #before(): string {
    return this.#words.toLowerCase().replace(/\s+/g, ' ')
  }

  /** For a selection, which comes before the tables and subqueries that it is from. */
  over(tables: readonly unknown[]): this {
    for (const table of tables.filter((one) => is(one, Subquery) || is(one, View))) {
      const { name, fields } = sourceOf(table)
      this.#sources.set(name, leavesOf(fields))
    }
    return this
  }

  rewrite<T>(piece: T): T {
    return this.#within(piece, () => this.#visit([piece], 0)) as T
  }

  #within<T>(statement: unknown, walk: () => T): T {
    const outer = this.#statement
    this.#statement = statement
    const result = walk()
    this.#statement = outer
    return result
  }

  /** One field of a selection. A relational query gives its own no path. */
  selected({ field, path }: SelectedField): unknown {
    if (is(field, Column)) return field
    if (is(field, Subquery)) return this.#subquery(field)
    const isAliased = is(field, SQL.Aliased)
    if (isAliased && (field as { isSelectionField?: boolean }).isSelectionField) return field
    const expression = isAliased ? field.sql : field
    const column = encryptedIn(expression)
    if (column) {
      if (fieldOf((expression as { decoder?: unknown }).decoder) === fieldOf(column)) return field
      throw invalidArgument(
        `The column ${titleOf(column)} is encrypted, so sql\`\` would give its stored form. Select the column itself, or add .mapWith(column).`,
      )
    }
    if (is(unwrapped(expression), Column)) return field
    this.#words = 'select'
    this.#readsAfter = path.length === 0 ? PACKS_ROW : undefined
    const rewritten = this.rewrite(expression)
    if (rewritten === expression) return field
    return isAliased ? (rewritten as SQL).as(field.fieldAlias) : rewritten
  }

  #visit(chunks: unknown[], at: number): unknown {
    const chunk = chunks[at]
    const text = textOf(chunk)?.trim()
    // A bracket that opens a selected field holds a value, and not rows.
    const opensField = text === '(' && this.#before === 'select'
    if (text && !opensField) this.#words = text
    if (text !== undefined || chunk === undefined) return chunk
    if (is(chunk, SQL)) return this.#expression(chunk)
    const result = is(chunk, Name) ? chunk : this.#operand(chunk, chunks.slice(at + 1, at + 3))
    this.#words = '?'
    return result
  }

  /** `next` is the two pieces after `chunk`. */
  #operand(chunk: unknown, next: unknown[]): unknown {
    if (Array.isArray(chunk)) return this.#each(chunk, false)
    if (is(chunk, Subquery) || is(chunk, View)) {
      this.#checkPlace(sourceOf(chunk).fields)
      return is(chunk, Subquery) ? this.#subquery(chunk) : this.#view(chunk)
    }
    if (is(chunk, Param) && is(chunk.value, SQL)) return this.#inside(chunk, chunk.value)
    if (is(chunk, Table)) this.#checkWholeRow(chunk, next)
    const column = guardedIn(this.#dialect, is(chunk, Param) ? chunk.value : chunk)
    if (column) this.#checkUse(column, next)
    if (!isSQLWrapper(chunk) || LEAVES.some((kind) => is(chunk, kind))) return chunk
    if (!isSelectBuilder(chunk)) return this.#inside(chunk, chunk.getSQL())
    this.#checkPlace(chunk.config.fields)
    return this.#inside(chunk, buildWith(this.#dialect, chunk))
  }

  /** `content` is the SQL that `wrapper` stands for. */
  #inside(wrapper: object, content: SQL): unknown {
    const rewritten = this.#within(content, () => this.#expression(content))
    if (rewritten === content && !isSelectBuilder(wrapper)) return wrapper
    const omits = (wrapper as { shouldOmitSQLParens?(): boolean }).shouldOmitSQLParens?.()
    return omits || is(wrapper, Param) ? rewritten : [rewritten]
  }

  #expression(expression: SQL): SQL {
    if (settled.has(expression)) {
      this.#words = '?'
      return expression
    }
    const fields = ownSelects.get(expression)
    if (fields && (COMPARES.test(this.#before) || this.#before === 'select'))
      this.#checkPlace(fields)
    const equality = equalityIn(expression)
    if (equality) {
      this.#words = '?'
      if (isSearch(equality)) return expression
      const search = searchFor(
        this.#dialect,
        equality,
        () => this.#scopeOf(equality, expression),
        (index) => this.#checkIndex(equality, index),
      )
      this.#searchesMade++
      return settle(withChunks(expression, search.queryChunks))
    }
    const isRead = this.#readsAfter?.test(this.#before) === true && isList(expression)
    if (isRead && this.#readsAfter === PACKS_ROW) this.#readsAfter = undefined
    const chunks = this.#each(expression.queryChunks, isRead)
    return chunks === expression.queryChunks ? expression : withChunks(expression, chunks)
  }

  #each(chunks: unknown[], isRead: boolean): unknown[] {
    let results = chunks
    for (let i = 0; i < chunks.length; i++) {
      if (isRead && is(chunks[i], Column)) continue
      const result = this.#visit(chunks, i)
      if (Object.is(result, chunks[i])) continue
      if (results === chunks) results = [...chunks]
      results[i] = result
    }
    return results
  }

  #checkUse(column: Guarded, [next, operand]: unknown[]): void {
    if (column.index && isTokenFilter(next, operand)) return
    const after = textOf(next)?.toLowerCase().replace(/\s+/g, ' ') ?? ''
    const phrase = `${this.#before.replaceAll('@', '')}@${after.replaceAll('@', '')}`
    if (ASKS_ONLY_FOR_NULL.test(phrase)) return
    const use = this.#use ?? USES.find(([pattern]) => pattern.test(phrase))?.[1]
    throw column.refusal(use ?? 'an SQL expression')
  }

  #checkWholeRow(table: Table, [next]: unknown[]): void {
    if (!TAKES_WHOLE_ROW.test(this.#before)) return
    const namesOneColumn = /^\.(?!\*)/.test(textOf(next) ?? '')
    const column = !namesOneColumn && guardOf(this.#dialect, table).encrypted[0]
    if (column) throw column.refusal('an SQL expression')
  }

  #checkPlace(fields: unknown): void {
    const column = !TAKES_ROWS.test(this.#before) && guardedAmong(this.#dialect, leavesOf(fields))
    if (!column) return
    const use = COMPARES.test(this.#before) ? 'a comparison with another column' : this.#use
    throw column.refusal(use ?? 'an SQL expression')
  }

  #scopeOf({ column }: Equality, place: SQL): ReturnType<typeof scopeAt> {
    const { table } = internalsOf(column)
    const leaves = (isAlias(table) && this.#sources.get(tableNameOf(column))) || []
    if (!leaves.some(fieldOf)) return scopeAt(this.#dialect, table, this.#statement, place)
    throw invalidArgument(
      `The column ${titleOf(column)} is encrypted, and this condition needs the rest of its row. Put it inside the subquery.`,
    )
  }

  #checkIndex({ column }: Equality, { field, name }: Guarded): void {
    const leaves = isAlias(internalsOf(column).table) && this.#sources.get(tableNameOf(column))
    if (!leaves) return
    const hasIndex = (leaf: unknown) =>
      leaves.some((other) => isIndexOf(this.#dialect, leaf as Column, name, other))
    if (leaves.filter((leaf) => fieldOf(leaf) === field).every(hasIndex)) return
    throw invalidArgument(
      `The column ${titleOf(column)} is encrypted, and is searched through "${name}". Select that too in the subquery or view.`,
    )
  }

  #subquery(subquery: Subquery): Subquery {
    const source = sourceOf(subquery)
    const query = source.query as SQL
    const rewritten = this.#source(source, !subquery._.isWith)
    return rewritten === query
      ? subquery
      : new Subquery(rewritten as SQL, source.fields as never, source.name)
  }

  /** The database keeps a view's definition, so it cannot be rewritten. */
  #view(view: View): View {
    const source = sourceOf(view)
    const madeBefore = this.#searchesMade
    this.#source(source, true)
    if (this.#searchesMade === madeBefore) return view
    throw invalidArgument(
      `The view ${source.name} compares an encrypted column with a value, which a rotation would break. Filter when you query the view.`,
    )
  }

  /** A common table expression is not `isInline`: its query is met in the WITH clause. */
  #source({ name, query, fields }: Source, isInline: boolean): SQL | undefined {
    const leaves = leavesOf(fields)
    const isForeign = query !== undefined && !ownSelects.has(query)
    if (isForeign) this.#checkForeign(name, query, leaves)
    const outer = this.#readsAfter
    this.#readsAfter = isForeign ? /\bselect$/ : undefined
    const rewritten = query && isInline ? this.#within(query, () => this.#expression(query)) : query
    this.#readsAfter = outer
    this.#sources.set(name, leaves)
    return rewritten
  }

  /** A select that another dialect made has only names left in its selection. */
  #checkForeign(name: string, query: SQL, leaves: unknown[]): void {
    const sketch = sketchOf(this.#dialect, query)
    if (!/^[( ]*(select|with)\b/.test(sketch)) return
    const trial = new Rewriter(this.#dialect)
    for (const field of leaves) trial.selected({ field, path: [name] })
    if (trial.#searchesMade > 0) {
      throw invalidArgument(
        `The selection of ${name} compares an encrypted column. Make it a subquery of the protected database.`,
      )
    }
    const comparesRows = /\bselect distinct (?!on \()|\b(union(?! all)|intersect|except) /.test(
      sketch,
    )
    const column = comparesRows && guardedAmong(this.#dialect, leaves)
    if (column) throw column.refusal('grouping or DISTINCT')
  }
}
