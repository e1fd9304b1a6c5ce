// What goes into a store and comes out of it, whatever the database.
import type { Output, Stored } from '../envelope/index.js'
import type { ErrorCode, EversealError } from '../errors.js'
import type { Limits } from '../limits.js'
import { equalBytes } from '../platform/bytes.js'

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
 * Only SQLite gives numbers. Undefined for what cannot be read: ill-formed text, or a value over
 * MySQL's packet size. An error stands for a value that was too large to fetch.
 */
export type Cell = Stored | number | bigint | null | undefined | EversealError

/** Selects the rows whose columns have these values. `null` matches NULL. */
export type Where = Readonly<Record<string, string | number | bigint | boolean | Uint8Array | null>>

export interface TableOptions {
  readonly where?: Where | undefined
  /** Reads a column of any type as the text that converting it would give. */
  readonly anyType?: boolean | undefined
  /**
   * Columns that are read and compared, and never written. Their cells follow the others. They may be
   * of any type, and in the key or in `where`.
   */
  readonly watched?: readonly string[] | undefined
  /** The limits on a column whose cell is one message. One that must be over them is not fetched. */
  readonly limitsOf?: ((column: string) => Limits | undefined) | undefined
  /** Reads each row's version too, where that would let `swap` write it sooner. */
  readonly withVersions?: boolean | undefined
  /** How long a locked row is waited for, at most. Default 10,000. */
  readonly lockTimeoutMs?: number | undefined
  /** Called when the wait for a locked row begins, for the first ten of a batch. */
  readonly onWait?: ((key: PrimaryKey) => void) | undefined
}

/** Why a row was not written. */
export interface Refusal {
  readonly code: ErrorCode | 'LOCKED' | 'DUPLICATE'
  readonly message: string
  /** For a duplicate, the row that holds the value already. */
  readonly otherKey?: PrimaryKey | undefined
}

/** Whether a change was written, found its row changed, or was refused. */
export type SwapResult = 'written' | 'changed' | Refusal

export interface Row {
  readonly key: PrimaryKey
  /** One for each column that the table was opened with. */
  readonly cells: readonly Cell[]
  readonly version?: string | undefined
}

export interface Change {
  readonly key: PrimaryKey
  readonly before: readonly Cell[]
  readonly after: readonly Cell[]
  /** That of the row whose cells are `before`. */
  readonly version?: string | undefined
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

export interface KeyColumn {
  readonly name: string
  /** Whether an application sees it as the same text or bytes, and so can bind a value to it. */
  readonly isBindable: boolean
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
  /** Set for a type other than text or bytes. Its cells are text all the same. */
  readonly holds?: 'json' | 'other' | undefined
  /** For a watched column, whether an application sees the same text, bytes or integer. */
  readonly isBindable?: boolean | undefined
  /** How the database spells them as text. Default 0 and 1. */
  readonly booleans?: readonly [no: string, yes: string] | undefined
  /** Whether the database refuses to cast a time with a zone. */
  readonly lacksZones?: boolean | undefined
  /** Whether the text is UTF-8 that was kept in a one-byte character set, and so reads wrongly. */
  isGarbled?(text: string): boolean
}

/** Why even a table's every row may not be all of the data at one moment. */
export type Limitation = 'partition' | 'replica' | 'no snapshots'

export function isOversize(cell: unknown): cell is EversealError {
  return cell instanceof Error
}

export function isSameCell(a: Cell, b: Cell): boolean {
  return a instanceof Uint8Array && b instanceof Uint8Array ? equalBytes(a, b) : a === b
}

export function areSameCells(a: readonly Cell[], b: readonly Cell[]): boolean {
  return a.length === b.length && a.every((cell, i) => isSameCell(cell, b[i]))
}
