// Finds the guarded columns that a piece of SQL names as text. It is no parser: it takes any name
// that could mean such a column for that column, and a table's name settles the doubt.
import { NAMES_MAGIC } from '../envelope/index.js'
import type { EversealError } from '../errors.js'
import { itemsOf, sourceOf, type Token, tokensOf } from '../stores/sql/scanner.js'
import type { GuardedColumn } from './guard.js'

/** A table, a subquery or a query's own result, as far as it has guarded columns. */
export interface NamedTable {
  /** Its name in the database, and its aliases. */
  readonly names: readonly string[]
  /** A column may have several names, and a name may have dots. */
  readonly columns: readonly (readonly [name: string, column: GuardedColumn])[]
}

export interface Scope {
  /** Those that the statement reads or writes. */
  readonly tables: readonly NamedTable[]
  /** Those that count only once the text reads from them. */
  readonly others?: readonly NamedTable[]
  /** Whether the adapter decrypts what an outermost `*` gives. */
  readonly opensStars?: boolean
  /** By default text may name a document, except on the way to an encrypted leaf, since SQL is the way to query the rest. */
  readonly guardsDocuments?: boolean
  /** Tells what the ORM or the adapter wrote itself. */
  isOwn?(mention: Mention): boolean
}

/** MySQL and SQLite ignore case in names. */
export const isSameName = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase()

export function namedTable(
  names: readonly string[],
  columns: readonly GuardedColumn[],
): NamedTable {
  return { names, columns: columns.map((column) => [column.name, column]) }
}

/** Words in upper case with a space between them, where `'` is any string and `"` a quoted name. */
function sketchOf(tokens: readonly Token[]): string {
  const wordOf = ({ word, name, inner }: Token): string =>
    inner ? `( ${sketchOf(inner.slice(0, 6))} )` : word || (name === undefined ? "'" : '"')
  return tokens.map(wordOf).join(' ')
}

/** What is in one pair of brackets, or the whole text. */
interface Level {
  readonly tokens: readonly Token[]
  /** The token before its bracket, such as a function's name. */
  readonly opener: Token | undefined
  readonly isOutermost: boolean
  /** The tokens after its bracket. */
  readonly following: readonly Token[]
}

const ARROWS = /^(->>?\s*'[^']*'\s*)+/
const PART_TESTED = RegExp(`${ARROWS.source}IS (NOT )?NULL\\b`, 'i')

/** A name that is not a function's, a table's, a parameter's or a new one. */
export class Mention {
  constructor(
    /** Its qualifiers come first. */
    readonly path: readonly string[],
    /** As in `users.*`. */
    readonly isStarred: boolean,
    readonly level: Level,
    private readonly start: number,
    private readonly end: number,
  ) {}

  /** The text after it, as far as the end of its brackets. */
  get #rest(): string {
    return sourceOf(this.level.tokens.slice(this.end))
  }

  /** The keys that follow it, as in `->'a'->>'b'`, `->>'$.a.b'` or `json_extract`. */
  get steps(): string[] {
    const isExtracted = /^JSON_EXTRACT \( +¤/.test(this.context)
    const [keys = ''] = (isExtracted ? /^,\s*'[^']*'\s*$/ : ARROWS).exec(this.#rest) ?? []
    return [...keys.matchAll(/'([^']*)'/g)].flatMap(([, key = '']) =>
      key.startsWith('$.') ? key.slice(2).split('.') : key,
    )
  }

  /** Whether the part that its steps lead to is only tested for NULL. */
  get isPartTested(): boolean {
    return PART_TESTED.test(this.#rest)
  }

  /** A sketch of the few tokens on either side, with `¤` in its own place. */
  get context(): string {
    const { tokens, opener, following } = this.level
    const before = sketchOf(tokens.slice(Math.max(0, this.start - 2), this.start))
    const after = sketchOf(tokens.slice(this.end, this.end + 6))
    return `${this.start < 2 ? `${opener?.word ?? ''} ( ` : ''}${before} ¤ ${after || `) ${sketchOf(following)}`}`
  }
}

const COUNTED = /^COUNT \( +¤ \)/
const TESTED_FOR_NULL = /¤ IS (NOT )?NULL\b/
const WITH_TOKENS = /¤ ((! )?=|< >|(NOT )?IN) ((ANY|ALL) )?(\( )?(: [^:]|[$?]|(X )?')/
/** As in `json_agg(users)`, or `json_build_object('user', users)`. */
const PACKED_ROW = /(^(\w*(JSON\w*|_AGG|HSTORE)|ROW) \( (DISTINCT)?|' ,) ¤ ([,)]|ORDER)/

/** What a level gives to the query around it, if that takes everything. */
interface Output {
  hasStar: boolean
  hasVerb: boolean
  readonly tables: string[]
  readonly sources: Output[]
}

const CLAUSE = /^(SELECT|RETURNING|DELETE|UPDATE|FROM|JOIN|INTO|WHERE|SET|BY|HAVING|VALUES|LIMIT)$/
/** After these, a bracket holds a query whose rows go on into the result. */
const BEFORE_SOURCE = /^(AS|MATERIALIZED|UNION|ALL|LATERAL)$/
/** These compare what a query selects, even inside EXISTS. */
const COMPARES_ROWS = /^(INTERSECT|EXCEPT|GROUP|HAVING)$/

/** The names in a piece of SQL. */
class Reading {
  readonly mentions: Mention[] = []
  readonly aliases: [table: string, alias: string][] = []
  readonly output: Output

  constructor(tokens: readonly Token[]) {
    this.output = this.#read({ tokens, opener: undefined, isOutermost: true, following: [] }, false)
  }

  /** `isTable` is for a bracket in a table's place. */
  #read(level: Level, isTable: boolean): Output {
    const { tokens, opener } = level
    const output: Output = { hasStar: false, hasVerb: false, tables: [], sources: [] }
    const isUnread = opener?.word === 'EXISTS' && !tokens.some((t) => COMPARES_ROWS.test(t.word))
    // The rows of such a statement go into a table, and not to the application.
    const isCopy = /^(INSERT|CREATE)$/.test(tokens[0]?.word ?? '')
    let clause = ''
    let expectsTable = isTable
    let aliasAt = -1

    for (let i = 0; i < tokens.length; i++) {
      const { word, name, inner } = tokens[i] as Token
      const previous = tokens[i - 1]?.word ?? ''
      const next = tokens[i + 1]?.word ?? ','
      const wasExpected = expectsTable
      expectsTable = clause === 'FROM' && word === ','

      if (inner) {
        const isSource = wasExpected || i === 0 || BEFORE_SOURCE.test(previous)
        const isOutermost = level.isOutermost && i === 0
        const source = this.#read(
          {
            tokens: inner,
            opener: tokens[i - 1],
            isOutermost,
            following: tokens.slice(i + 1, i + 4),
          },
          wasExpected,
        )
        if (isSource) output.sources.push(source)
      } else if (word === '*') {
        const isItem = previous !== '.' && /^(,|FROM)$/.test(next)
        output.hasStar ||= isItem && !(isCopy && clause === 'SELECT')
      } else if (CLAUSE.test(word) && previous !== '.' && !/^[=<>!]$/.test(next)) {
        // FROM and UPDATE also stand before a column, as in IS DISTINCT FROM and EXTRACT.
        if (word === 'FROM' && (!output.hasVerb || previous === 'DISTINCT')) continue
        expectsTable = /FROM|JOIN|INTO|UPDATE/.test(word) && !/^(KEY|DO|FOR)$/.test(previous)
        clause = expectsTable ? 'FROM' : word
        output.hasVerb ||= /SELECT|DELETE|UPDATE/.test(word)
      } else if (name !== undefined) {
        const start = i
        const path = [name]
        for (; tokens[i + 1]?.word === '.' && tokens[i + 2]?.name !== undefined; i += 2)
          path.push(tokens[i + 2]?.name as string)
        const isStarred = tokens[i + 1]?.word === '.' && tokens[i + 2]?.word === '*'
        if (isStarred) i += 2

        const isCall = tokens[i + 1]?.inner && !/\s$/.test(tokens[i]?.source ?? '')
        const isParameter = /^::?$/.test(
          previous === '.' ? (tokens[start - 4]?.word ?? '') : previous,
        )
        if (wasExpected) {
          const table = path.at(-1) as string
          aliasAt = tokens[i + 1]?.word === 'AS' ? i + 2 : i + 1
          output.tables.push(table)
          this.aliases.push([table, tokens[aliasAt]?.name ?? table])
        } else if (!isCall && !isParameter && previous !== 'AS' && start !== aliasAt) {
          if (isUnread && clause === 'SELECT') continue
          this.mentions.push(new Mention(path, isStarred, level, start, i + 1))
        }
      }
    }
    return output
  }
}

/** The tables whose every column is in the output. `undefined` stands for the statement's own. */
function starredIn({ hasStar, hasVerb, tables, sources }: Output): (string | undefined)[] {
  if (!hasStar) return hasVerb ? [] : sources.flatMap(starredIn)
  return hasVerb ? [...tables, ...sources.flatMap(starredIn)] : [undefined]
}

function misusedIn(reading: Reading, scope: Scope): GuardedColumn | undefined {
  const among = (tables: readonly NamedTable[], name: string): NamedTable[] =>
    tables.filter(({ names }) => names.some((one) => isSameName(one, name)))
  const own = [...scope.tables]
  for (const [table] of reading.aliases) own.push(...among(scope.others ?? [], table))
  if (own.every(({ columns }) => columns.length === 0)) return undefined
  const aliased = reading.aliases.map((names) => ({
    names,
    columns: among(own, names[0]).flatMap(({ columns }) => columns),
  }))
  const named = (name: string): NamedTable[] => among([...own, ...aliased], name)
  const columnIn = (tables: readonly NamedTable[], name?: string): GuardedColumn | undefined => {
    for (const { columns } of tables)
      for (const [one, column] of columns)
        if (name === undefined || isSameName(one, name)) return column
    return undefined
  }

  function resolve(path: readonly string[]): GuardedColumn | undefined {
    const qualified = path.slice(0, -1).map(named)
    const found = qualified.map((tables, i) => columnIn(tables, path.slice(i + 1).join('.')))
    // An unknown qualifier may stand for a subquery that selects every column.
    const isKnown = qualified.some((tables) => tables.length > 0)
    return (
      found.find(Boolean) ??
      columnIn(own, path.join('.')) ??
      (isKnown ? undefined : columnIn(own, path.at(-1)))
    )
  }

  for (const mention of reading.mentions) {
    const { path, isStarred, level } = mention
    const inRow = columnIn(named(path.at(-1) as string))
    const column = isStarred ? undefined : resolve(path)
    if ((!inRow && !column) || scope.isOwn?.(mention)) continue
    const { context } = mention
    if (COUNTED.test(context)) continue
    const isOpened = scope.opensStars && level.isOutermost
    if (inRow && (isStarred ? !isOpened : PACKED_ROW.test(context))) return inRow
    if (!column || TESTED_FOR_NULL.test(context)) continue
    const mayBeNamed = column.storage === 'document' && !scope.guardsDocuments
    if (mayBeNamed && (column.partAt(mention.steps) !== 'encrypted' || mention.isPartTested))
      continue
    if (!column.index || !WITH_TOKENS.test(context)) return column
  }
  const starred = scope.opensStars ? [] : starredIn(reading.output)
  return columnIn(starred.flatMap((name) => (name === undefined ? scope.tables : named(name))))
}

/** Where PostgreSQL and MySQL disagree on what is a string or a comment. */
const IS_AMBIGUOUS = /\\'|--|#|\/\*/

/** An application sends the same few statements again and again. */
const readings = new Map<string, Reading>()
const MAX_READINGS = 200
const LONGEST_KEPT = 2000

function readingOf(sql: string, syntax: 'postgres' | 'mysql'): Reading {
  // A string in the text may be a user's, which must not stay in memory.
  if (syntax === 'mysql' || sql.length > LONGEST_KEPT || sql.includes("'"))
    return new Reading(tokensOf(sql, syntax))
  const reading = readings.get(sql) ?? new Reading(tokensOf(sql, syntax))
  if (readings.size > MAX_READINGS) readings.clear()
  readings.set(sql, reading)
  return reading
}

/** The first column that `sql` asks something of that only plaintext could answer. */
export function misusedColumn(given: string, scope: Scope): GuardedColumn | undefined {
  // PostgreSQL's `#>>'{a,b}'` would be taken for MySQL's comment too.
  const sql = given.replace(
    /#>>?\s*'\{([\w,]+)\}'/g,
    (_, keys: string) => `->'$.${keys.replaceAll(',', '.')}'`,
  )
  const misusedAs = (syntax: 'postgres' | 'mysql'): GuardedColumn | undefined =>
    misusedIn(readingOf(sql, syntax), scope)
  return misusedAs('postgres') ?? (IS_AMBIGUOUS.test(sql) ? misusedAs('mysql') : undefined)
}

const QUALIFY = "If you mean a column of another table, put that table's name before it."

function textRefusal(column: GuardedColumn): EversealError {
  const rule = column.index
    ? 'can only compare it with tokens, count it,'
    : 'that names it, or its whole row, can only count it'
  return column.error(
    `so SQL ${rule} or test it for NULL. Use the ORM's own filters and selections. ${QUALIFY}`,
  )
}

export function checkQuerySql(sql: string, scope: Scope): void {
  const column = misusedColumn(sql, scope)
  if (column) throw textRefusal(column)
}

/** The database would work such an expression out from ciphertext. */
export function checkSchemaSql(sql: string, scope: Scope): void {
  // The check that admits only envelopes is about what is stored, as is any rule on a legacy form.
  if (NAMES_MAGIC.test(sql)) return
  const tables = scope.tables.map(({ names, columns }) => ({
    names,
    columns: columns.filter(([, { writesLegacy }]) => !writesLegacy),
  }))
  const column = misusedColumn(sql, { ...scope, tables })
  if (column === undefined) return
  throw column.error(
    `so SQL in the schema, such as a check, a partial index or a generated column, can only test it for NULL. Do that work in the application. ${QUALIFY}`,
  )
}

/** The terms of an ORDER BY or GROUP BY list that stand for a column of the result, from 1. */
export function positionsIn(list: string): number[] {
  return itemsOf(tokensOf(list, 'postgres'))
    .map(sketchOf)
    .filter((term) => /^\d+( (ASC|DESC|NULLS|FIRST|LAST))*$/.test(term))
    .map((term) => Number.parseInt(term, 10))
}
