// All that a job knows of a database. A failure of the database is thrown as DATABASE_ERROR, and
// whatever must be said in one database's own terms is worded by its store.
import { isDeepStrictEqual } from 'node:util'
import { isRecord } from '../arguments.js'
import type { Output, Stored } from '../envelope/index.js'
import type { ErrorCode, EversealError } from '../errors.js'
import type { Limits } from '../limits.js'
import { equalBytes } from '../platform/bytes.js'

/**
 * A URL (`postgres://`, `mysql://`, `mariadb://`, `sqlite:PATH`, `file:PATH`, `mongodb://` or
 * `mongodb+srv://`), a client or pool of `pg` or `mysql2`, PGlite, a database of better-sqlite3, or a
 * `Db` of `mongodb`. An object that you pass is left open.
 */
export type Database = string | object

/** An open database. It is asked one thing at a time. */
export interface Store {
  /** Whether something that the application sends during a `swap` could become part of it. */
  readonly isShared: boolean
  /** Opens some columns of a table. It throws INVALID_ARGUMENT if they are missing or unusable. */
  table(name: TableName, columns: readonly string[], options?: TableOptions): Promise<Table>
  /** False only if the table or the column is certainly not there. One that is unusable is there. */
  hasColumn(name: TableName, column: string): Promise<boolean>
  /** Names the database that holds a table, with its server where that is known, and no secret. */
  nameOf(place: Place): string
  /** Undefined only if the server is known to take no rows from another, and so cannot lag. */
  replication(): Promise<Doubt<'REPLICA' | 'REPLICATION_UNKNOWN'> | undefined>
  /**
   * Ends when every transaction has ended that was open at its start, and could have written to
   * these tables. Until then it gives those that are left. If it cannot tell, it ends with a doubt.
   */
  openTransactions(
    tables: readonly Place[],
  ): AsyncGenerator<OpenTransactions, Doubt<'TRANSACTIONS_UNKNOWN'> | undefined>
  /** Lists all that is stored in the database, or in the databases that `tables` are in. */
  inventory(tables: readonly Table[]): Promise<Inventory>
  /**
   * Runs `work`, which may only read, and only from `tables` and the `inventory`. There is a doubt
   * unless all that it read was of one moment.
   */
  snapshot<T>(
    tables: readonly Table[],
    work: () => Promise<T>,
    inventory?: Inventory,
  ): Promise<{ result: T; doubt: Doubt<'CHANGED'> | undefined }>
}

/** Some columns of the rows that match a `where`, in the order of a key that is the store's choice. */
export interface Table {
  readonly place: Place
  readonly keys: readonly KeyColumn[]
  /** Where there is no primary key, the columns of other unique keys that an application might bind rows to. */
  readonly rivalKeys: readonly (readonly string[])[]
  /** In the order in which they were asked for, and then the watched ones. */
  readonly columns: readonly Column[]
  /** Why even its every row may not be all of the data at one moment. */
  readonly limitation: Doubt<'PARTITION' | 'NO_SNAPSHOT'> | undefined
  /** Where the database keeps copies of overwritten values, and how to clear them. */
  readonly remains: string
  /** Why `swap` would throw. */
  readonly writeRefusal: string | undefined
  /**
   * The first rows of a range. There are fewer than `limit` if they are large or slow to read, but
   * none only at the range's end. It throws rather than fail to get past `range.after`.
   */
  page(range: KeyRange, limit: number): Promise<Row[]>
  /** Undefined if there is no such row, as for the key of another table. */
  row(key: PrimaryKey): Promise<Row | undefined>
  /** Counts in another way than `page` reads, so that each is a check on the other. */
  count(range: KeyRange): Promise<number>
  /** The key of the `position`th row after `after`, counting from 1. */
  keyAt(after: PrimaryKey | undefined, position: number): Promise<PrimaryKey | undefined>
  /**
   * Up to `limit` rows whose cell at `position` looks like an envelope, or like a document with one.
   * They come from both ends of the whole table, whatever its `where`.
   */
  sampleEnvelopes(position: number, limit: number, how?: Sampling): Promise<Row[]>
  /** Gives each row once, in pages of up to `limit` rows. The first few lie all over the table. */
  samplePages(limit: number): AsyncIterable<Row[]>
  /**
   * Writes each change atomically, if its row still holds all of `before`, and gives a result for
   * each. It sends only the cells that differ, and no old one. A row that is locked, or that the
   * database refuses or would store otherwise, stays as it was and does not hold up the rest.
   */
  swap(changes: readonly Change[]): Promise<SwapResult[]>
  /** Reads the rules of the whole table. Not for use inside a snapshot. */
  schema(): Promise<TableSchema>
}

/** What a table demands of its values, and what depends on them. */
export interface TableSchema {
  /** Undefined for a column that must be added before it can be written to. */
  column(name: string): ColumnRules | undefined
  /** What else happens when these columns of a row are written. */
  sideEffects(columns: readonly string[]): SideEffect[]
  /** The statement for a unique key like the one called `like`, on other columns, if one can copy it. */
  addUnique(columns: readonly string[], like: string): string | undefined
  /** How to have the database refuse anything but an envelope in a column. */
  enforce(column: string, output: Output): Omit<PlanStep, 'kind' | 'column'>
  /** If it does so already, how to stop that. */
  enforcement(column: string): Promise<Omit<PlanStep, 'kind' | 'column'> | undefined>
  /** What must be altered before the table meets these needs. It alters nothing. */
  stepsFor(needs: readonly ColumnNeed[]): Promise<PlanStep[]>
}

/** All that a database stored at one moment, and an account of whatever could not be read of it. */
export interface Inventory {
  /** Those that can be read, and could hold text or bytes. */
  readonly relations: readonly Relation[]
  /** All that was found so far to be out of sight. */
  readonly gaps: readonly Gap[]
  /** Notes a gap for each relation that was made, altered or dropped. Call it as a snapshot begins, and after it. */
  recheck(): Promise<void>
  /**
   * Shows `visit` every row, in batches of bounded size, or else notes a gap. `counted` is the number
   * of rows in the whole relation. Call it only inside a snapshot.
   */
  read(
    relation: Relation,
    visit: (batch: Content[][], counted: number) => Promise<void>,
  ): Promise<void>
}

export interface TableName {
  /** Default: the URL's, or else the connection's own. */
  readonly schema: string | undefined
  readonly table: string
}

/** Where a table is, as the database names it. */
export interface Place {
  /** The database's name, or for SQLite its file. */
  database: string
  /** The schema's name. In MariaDB and MySQL, it is the same as the database's. */
  schema: string
  /** The table's name. */
  table: string
}

/** Selects the rows whose columns have these values. `null` matches NULL. */
export type Where = Readonly<Record<string, string | number | bigint | boolean | Uint8Array | null>>

/** The columns that belong with an encrypted one, for a store that has no schema to say what they are. */
export interface Roles {
  readonly column: string
  readonly tokens: readonly string[]
  /** Its parts, and the column that it replaces. */
  readonly beside: readonly string[]
  readonly tenant?: string | undefined
}

export interface TableOptions {
  readonly roles?: readonly Roles[] | undefined
  readonly where?: Where | undefined
  /** Reads a column of any type as the text that converting it would give. Nothing can then be written. */
  readonly anyType?: boolean | undefined
  /**
   * Columns that are read and compared. Their cells follow the others. They may be of any type, and in
   * the key or in `where`.
   */
  readonly watched?: readonly string[] | undefined
  /**
   * A watched column is written only if it has one of these. The database converts the text that it
   * is given, and this says whether what it then shows is the same value.
   */
  readonly keepsOf?:
    | ((column: string) => ((given: Cell, stored: Cell) => boolean) | undefined)
    | undefined
  /** The limits on a column whose cell is one message. One that must be over them is not fetched. */
  readonly limitsOf?: ((column: string) => Limits | undefined) | undefined
  /** Reads each row's version too, where that would let `swap` write it sooner. */
  readonly withVersions?: boolean | undefined
  /** How long a locked row is waited for, at most. Default 10,000. */
  readonly lockTimeoutMs?: number | undefined
  /** Called when the wait for a locked row begins, for the first ten of a batch. */
  readonly onWait?: ((key: PrimaryKey) => void) | undefined
}

/**
 * One column of a primary key, in a form that JSON keeps exactly. Only SQLite's untyped columns
 * need the last two forms.
 */
export type KeyPart = string | { hex: string } | { integer: string } | { real: number }
/** A row's primary key, with one entry for each of its columns. */
export type PrimaryKey = readonly KeyPart[]

/**
 * A range of rows in the order of the primary key. It is plain JSON, so a job queue can carry it.
 */
export interface KeyRange {
  /** The range begins after this key. By default it begins with the first row. */
  readonly after?: PrimaryKey | undefined
  /** The range ends with this key, and includes it. By default it ends with the last row. */
  readonly through?: PrimaryKey | undefined
}

/**
 * A job keeps keys and hands them back, and never orders them or looks inside. So a store may write
 * a key of any type as a string that only it can read, as long as one key always gets one string.
 */
export interface KeyColumn {
  readonly name: string
  /** Whether an application sees it as one exact text or bytes, and so can bind a value to it. */
  readonly isBindable: boolean
  /** That text or those bytes. It throws INVALID_ARGUMENT for a value that has none. */
  spell(part: KeyPart): Stored
}

export interface Column {
  readonly name: string
  readonly output: Output
  /** In characters or bytes. */
  readonly width: number
  /** Whether it can hold text and bytes alike. */
  readonly isLoose: boolean
  /** Whether it fills a shorter value up with zeros. */
  readonly isPadded: boolean
  /**
   * Set for a type other than text or bytes. Its cells are text all the same. A document is spelt as
   * JSON however it is stored, and the parts of it that a change leaves alone keep their own types.
   */
  readonly holds?: 'json' | 'other' | undefined
  /** Whether it may be absent from a row, and holds values of any type. Those that are not text or bytes are `Native`. */
  readonly isSchemaless?: boolean | undefined
  /** For a watched column, whether an application sees the same text, bytes or integer. */
  readonly isBindable?: boolean | undefined
  /** How the database spells them as text. Default 0 and 1. */
  readonly booleans?: readonly [no: string, yes: string] | undefined
  /** Whether the database refuses to cast a time with a zone. */
  readonly lacksZones?: boolean | undefined
  /** What to say of a cell that is undefined, if ill-formed text is not the only cause. */
  readonly whyUnreadable?: string | undefined
  /** Whether the text is UTF-8 that was kept in a one-byte character set, and so reads wrongly. */
  isGarbled?(text: string): boolean
}

/** A value that is kept with a type of its own. It is plain data, so that a journal can hold it. */
export interface Native {
  /** `json` is an object or an array. */
  readonly type: 'number' | 'boolean' | 'date' | 'json' | 'other'
  /** Its spelling. In JSON, a value of another type is an object with the one property `NOT_JSON`. */
  readonly text: string
  /** The store's own form of a value that it has read, from which it can write the very same. */
  readonly exact?: Uint8Array | undefined
  /** The text by which an application knows it as a tenant or a part, if there is one. */
  readonly id?: string | undefined
}

export const NOT_JSON = '\0'

/**
 * Only a loose column gives numbers. Undefined for what cannot be read, such as ill-formed text. An
 * error stands for a value that was too large to fetch, or is not where its column's name says.
 *
 * A column inside an array gives a list, with a cell for each element, or null if all of those are
 * null. The columns that have `Roles` beside it give lists of the same elements.
 */
export type Cell =
  Stored | number | bigint | null | undefined | EversealError | Native | readonly Cell[]

export interface Row {
  readonly key: PrimaryKey
  /** One for each of the table's `columns`. */
  readonly cells: readonly Cell[]
  readonly version?: string | undefined
}

export interface Sampling {
  /** Whether to look for documents with an envelope in them. */
  readonly asLeaves?: boolean
  /** How many rows to look at from each end of the table. Default all. */
  readonly reach?: number | undefined
}

export interface Change {
  readonly key: PrimaryKey
  readonly before: readonly Cell[]
  readonly after: readonly Cell[]
  /** That of the row whose cells are `before`. */
  readonly version?: string | undefined
}

/** Whether a change was written, found its row changed or gone, or was refused. */
export type SwapResult = 'written' | 'changed' | Refusal

/** Why a row was not written. */
export interface Refusal {
  readonly code: ErrorCode | 'LOCKED' | 'DUPLICATE'
  readonly message: string
  /** For a duplicate, the row that holds the value already. */
  readonly otherKey?: PrimaryKey | undefined
}

export interface ColumnRules {
  /** Whether the database computes it, so that nothing can be written to it. */
  readonly isGenerated: boolean
  /** Whether it will hold text and bytes alike once a plan's steps are taken. */
  readonly staysLoose: boolean
  readonly ignoresCase: boolean
  readonly isRequired: boolean
  /** What must be done before rows can go without it, if that is not just to let it be NULL. */
  readonly howToRelease?: string | undefined
  /** Whether a search by it can use an index. */
  readonly isIndexed: boolean
  readonly uniqueIndexes: readonly UniqueIndex[]
}

export interface UniqueIndex {
  readonly name: string
  /** Whether it holds something that is worked out from the value, and not the value. */
  readonly isComputed: boolean
  /** All that its key is made from. */
  readonly columns: readonly string[]
  /** Set if it leaves some rows out. It is the same for two that leave out the same. */
  readonly condition: string | undefined
  /** Whether it takes NULL in a plain column for a value like any other. */
  readonly comparesNulls?: boolean | undefined
}

/** Something else that the database does when the column is updated. */
export interface SideEffect {
  /** The kind of database object that causes it. */
  kind: 'trigger' | 'rule' | 'timestamp' | 'foreign key' | 'generated column' | 'expression index'
  /** The name of that object. */
  name: string
  /** Whether it overwrites other data, so that `migrate` needs `allowSideEffects`. */
  destroys: boolean
  /** What will happen, in words for a person. */
  message: string
}

/** What one column must take. That of a token may be missing from the table, as may one that replaces another. */
export interface ColumnNeed {
  readonly column: string
  readonly output: Output
  readonly content: 'envelope' | 'document' | 'token'
  /** The column whose values move into it. */
  readonly replaces?: string | undefined
  readonly width: number
  /** The width that every value would need which the column may be given. It is 0 once that is encrypted. */
  readonly widthWanted: number
  /** Of what will be written. There may be none. */
  readonly samples: readonly Stored[]
  /** Whether equal values are stored alike, and every row is as it will stay. */
  readonly isSettled: boolean
  /** Whether a value that is not NULL now will become so. */
  readonly writesNull: boolean
  /** The width for a value of this many bytes. */
  roomFor(bytes: number): number
}

/** In the order in which they must be taken. */
export const STEP_KINDS = [
  'constraint',
  'default',
  'type',
  'widen',
  'add column',
  'add index',
] as const

/** One change that a table needs before it can be migrated. */
export interface PlanStep {
  /** The kind of change. docs/plan.md explains each. */
  kind: (typeof STEP_KINDS)[number]
  /** The column to change, which is the declared one or that of one of its blind indexes. */
  column: string
  /** What must be done, in words for a person. */
  message: string
  /**
   * The SQL or the mongosh commands that make the change. It is empty if you must do so by hand.
   * Steps that are taken together have the same statements.
   */
  statements: string[]
  /**
   * Set if code that is running would read the column wrongly afterwards. The message then offers
   * another way.
   */
  changesReads?: boolean
  /**
   * Set if today's rows can be migrated without it, so that it does not bear on `ready`. A later write
   * may still need it.
   */
  optional?: boolean
}

/** A reason why what was read may not be all that there is. The message says what to do about it. */
export interface Doubt<Code extends string> {
  readonly code: Code
  readonly message: string
}

export interface OpenTransactions {
  /** Each in words, without its statements. */
  readonly names: string[]
  /** Whether they may be waiting for the second phase of a commit, which outlasts any session. */
  readonly isPrepared: boolean
}

/** A table, or anything else that stores rows. */
export interface Relation {
  readonly place: Place
  /** Those that could hold text or bytes, in the order of a row's cells. With no schema, it grows as rows are read. */
  readonly columns: readonly string[]
  /** For a partition, the table at the top. */
  readonly partOf?: { readonly schema: string; readonly table: string } | undefined
}

/** A cell's bytes, or its text in the database's encoding. A large one may come in pieces. */
export type Content = Uint8Array | AsyncIterable<Uint8Array> | null

/** A part of the database that could not be searched. */
export interface Gap
  extends Doubt<
    | 'NO_PERMISSION'
    | 'ROW_SECURITY'
    | 'FOREIGN_TABLE'
    | 'UNPOPULATED'
    | 'TEMPORARY_TABLE'
    | 'NO_SNAPSHOT'
    | 'TABLE_CHANGED'
    | 'COUNT_DIFFERS'
    | 'READ_FAILED'
  > {
  readonly schema: string
  readonly table: string | undefined
}

export function isOversize(cell: unknown): cell is EversealError {
  return cell instanceof Error
}

export const isList = (cell: unknown): cell is readonly Cell[] => Array.isArray(cell)

export const isNative = (cell: unknown): cell is Native => isRecord(cell)

export const listOf = (cells: readonly Cell[]): Cell =>
  cells.every((cell) => cell === null) ? null : cells

/** A cell that is no list stands for each element alike. */
export const cellAt = (cell: Cell, element: number): Cell => (isList(cell) ? cell[element] : cell)

export function isSameCell(a: Cell, b: Cell): boolean {
  if (typeof a !== 'object' || a === b) return a === b
  if (isList(a)) return isList(b) && areSameCells(a, b)
  if (a instanceof Uint8Array) return b instanceof Uint8Array && equalBytes(a, b)
  if (!isNative(a) || !isNative(b)) return false
  return a.exact && b.exact ? equalBytes(a.exact, b.exact) : a.type === b.type && a.text === b.text
}

export function areSameCells(a: readonly Cell[], b: readonly Cell[]): boolean {
  return a.length === b.length && a.every((cell, i) => isSameCell(cell, b[i]))
}

/** A string, or a number with its sign, whole part, fraction and exponent. */
export const JSON_SCALAR = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?)(\d+)(?:\.(\d+))?(?:[eE]([+-]?\d+))?/g

/** Numbers become tagged strings of their exact value, which `JSON.parse` would round. */
function parseExactly(json: string): unknown {
  const tagged = json.replace(JSON_SCALAR, (scalar, sign, whole, fraction = '', exponent = '0') => {
    if (whole === undefined) return `"s${scalar.slice(1)}`
    const digits = `${whole}${fraction}`.replace(/^0+/, '')
    if (digits === '') return '"n0"'
    const magnitude = BigInt(exponent) + BigInt(digits.length - fraction.length)
    return `"n${sign}0.${digits.replace(/(?<=[1-9])0+$/, '')}e${magnitude}"`
  })
  return JSON.parse(tagged)
}

/** Spacing, the order of keys and the spelling of a number may differ. */
export function isSameJson(given: Cell, stored: Cell): boolean {
  if (typeof given !== 'string' || typeof stored !== 'string') return false
  return isDeepStrictEqual(parseExactly(given), parseExactly(stored))
}
