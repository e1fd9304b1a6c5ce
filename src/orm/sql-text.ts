// Finds the encrypted columns and blind indexes that a piece of SQL names as text. It is no parser:
// it takes any name that could mean such a column for that column, and a table's name settles the doubt.
import { type EversealError, invalidArgument } from '../errors.js'
import { type AnyField, indexesOf, isDocument } from './codec.js'

export const NAME = '(?:"[^"]+"|`[^`]+`|[\\p{L}_][\\p{L}\\p{N}_$]*)'
export const PATH = `${NAME}(?:\\.${NAME})*`

/** Literals, comments, parameters, casts and new names come first, so that no path is seen in them. */
const tokensWith = (literalOrComment: string): RegExp =>
  new RegExp(
    `${literalOrComment}|/\\*[^]*?\\*/|:(?:\\.{3})?[\\w.]+|\\bAS\\s+${NAME}|(${PATH})(\\.\\*)?`,
    'giu',
  )
const STANDARD = tokensWith("'[^']*'|--.*")
const MYSQL = tokensWith("'(?:[^'\\\\]|\\\\[^])*'|(?:--\\s|#).*")
/** Where the two disagree on what is a literal or a comment. */
const IS_AMBIGUOUS = /\\'|--|#/

const TABLE_AND_ALIAS = new RegExp(
  `\\b(?:FROM|JOIN|UPDATE)\\s+(${PATH})(?=(?:\\s+(?:AS\\s+)?(${NAME}))?)`,
  'giu',
)
// Each of these is tried at the end of a name.
const ONLY_FOR_NULL = new RegExp(
  `\\s+IS\\s+(?:NOT\\s+)?NULL\\b|(?<=\\bCOUNT\\s*\\(\\s*${PATH})\\s*\\)`,
  'iuy',
)
const WITH_TOKENS = /\s*(?:!?=|<>|(?:NOT\s+)?IN\b)\s*(?:(?:ANY|ALL)\s*)?\(?\s*(?::[\w.]|[$?]|x?')/iy
const COUNTED_ROW = new RegExp(
  `(?<=\\b(?:COUNT\\s*\\(|EXISTS\\s*\\(\\s*SELECT)\\s*${PATH}\\.\\*)`,
  'iuy',
)
const PACKED_ROW = new RegExp(
  `(?<=(?:(?:json\\w*|_agg|hstore|\\brow)\\s*\\(\\s*(?:DISTINCT\\s+)?|',\\s*)${PATH}(?:\\.\\*)?)\\s*[,)]`,
  'iuy',
)
const AFTER_TABLE = new RegExp(`(?<=\\b(?:FROM|JOIN|INTO|UPDATE)\\s+${PATH})`, 'iuy')

export const unquoted = (text: string): string => text.replace(/["`]/g, '')

/** MySQL and SQLite ignore case in names. */
export const isSameName = (a: string, b: string): boolean => a.toLowerCase() === b.toLowerCase()

/** A name in SQL that is not a function's. */
export class Mention {
  constructor(
    /** With its qualifiers, and without quotes. */
    readonly path: string,
    /** As in `users.*`. */
    readonly isStarred: boolean,
    private readonly sql: string,
    private readonly end: number,
  ) {}

  /** `pattern` must be sticky. */
  isFollowedBy(pattern: RegExp): boolean {
    pattern.lastIndex = this.end
    return pattern.test(this.sql)
  }

  /** Whether it is only tested for NULL or counted or, if it is an index, compared with tokens. */
  isHarmless(isIndex: boolean | undefined): boolean {
    return this.isFollowedBy(ONLY_FOR_NULL) || (isIndex === true && this.isFollowedBy(WITH_TOKENS))
  }

  /** As in `json_agg(users)`, if it names a table. */
  get isPackedRow(): boolean {
    return this.isFollowedBy(PACKED_ROW)
  }
}

export function mentionsIn(sql: string): Mention[] {
  const readings = IS_AMBIGUOUS.test(sql) ? [STANDARD, MYSQL] : [STANDARD]
  return readings
    .flatMap((tokens) => [...sql.matchAll(tokens)])
    .flatMap(({ 0: text, 1: path, 2: star, index }) => {
      const end = index + text.length
      if (path === undefined || sql[end] === '(') return []
      return [new Mention(unquoted(path), star !== undefined, sql, end)]
    })
}

/** The terms of an ORDER BY or GROUP BY list that stand for a column of the result, from 1. */
export function positionsIn(list: string): number[] {
  const positions: number[] = []
  let depth = 0
  for (const term of list.replace(/'[^']*'/g, "''").split(',')) {
    const isPosition = depth === 0 && /^\s*\d+(\s+(asc|desc|nulls|first|last))*\s*$/i.test(term)
    if (isPosition) positions.push(Number.parseInt(term, 10))
    depth += term.split('(').length - term.split(')').length
  }
  return positions
}

export const lastOf = (path: string): string => unquoted(path).split('.').at(-1) as string

/** Whether `sql` reads from a table of this name. */
export const namesTable = (sql: string, table: string): boolean =>
  [...sql.matchAll(TABLE_AND_ALIAS)].some(([, path = '']) => isSameName(lastOf(path), table))

/** An encrypted column, or a blind index. */
export interface NamedColumn {
  /** In SQL. */
  readonly name: string
  /** For messages. */
  readonly title: string
  readonly isIndex?: boolean
}

export interface NamedTable {
  /** Its name in the database, and its aliases. */
  readonly names: readonly string[]
  readonly columns: readonly NamedColumn[]
}

/** A column and its indexes. A document is left out, since SQL is the way to query its plain parts. */
export function namedColumns(table: string, name: string, field: AnyField): NamedColumn[] {
  if (isDocument(field)) return []
  return [name, ...indexesOf(field).map(([index]) => index)].map((one) => ({
    name: one,
    title: `${table}.${one}`,
    isIndex: one !== name,
  }))
}

/** The first of the tables' columns that `sql` asks something of that only plaintext could answer. */
export function misusedColumn(
  sql: string,
  tables: readonly NamedTable[],
  mentions = mentionsIn(sql),
): NamedColumn | undefined {
  const known = [...tables]
  const tablesNamed = (name: string): NamedTable[] =>
    known.filter(({ names }) => names.some((one) => isSameName(one, name)))
  for (const [, path = '', alias = path] of sql.matchAll(TABLE_AND_ALIAS)) {
    const columns = tablesNamed(lastOf(path)).flatMap((table) => table.columns)
    known.push({ names: [lastOf(path), lastOf(alias)], columns })
  }

  for (const mention of mentions) {
    const [name = '', qualifier = ''] = mention.path.split('.').reverse()
    if (mention.isStarred || mention.isPackedRow) {
      const [inRow] = tablesNamed(name).flatMap(({ columns }) => columns)
      if (inRow && !mention.isFollowedBy(COUNTED_ROW)) return inRow
    }
    const qualified = tablesNamed(qualifier)
    const column = (qualified.length > 0 ? qualified : tables)
      .flatMap(({ columns }) => columns)
      .find((one) => isSameName(one.name, name))
    // A table may have the name of a column.
    const isTable =
      mention.isStarred || (tablesNamed(name).length > 0 && mention.isFollowedBy(AFTER_TABLE))
    if (column && !isTable && !mention.isHarmless(column.isIndex)) return column
  }
  return undefined
}

export function textRefusal({ title, isIndex }: NamedColumn): EversealError {
  const rule = isIndex
    ? 'a blind index, so SQL can only compare it with tokens, count it,'
    : 'encrypted, so SQL that names it, or its whole row, can only count it'
  return invalidArgument(
    `The column ${title} is ${rule} or test it for NULL. ` +
      "Use the ORM's own filters and selections. If you mean a column of another table, put that table's name before it.",
  )
}
