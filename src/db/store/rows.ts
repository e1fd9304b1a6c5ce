// What goes into a store and comes out of it, whatever the database.
import type { Output, Stored } from '../../envelope/index.js'
import { equalBytes } from '../../platform/bytes.js'

/** One column of a primary key, exactly and as JSON. Only SQLite's untyped columns need the last two. */
export type KeyPart = string | { hex: string } | { integer: string } | { real: number }
export type PrimaryKey = readonly KeyPart[]

/** Rows in the order of the primary key. It is plain JSON, so it can travel through a job queue. */
export interface KeyRange {
  /** Default: from the first row. */
  readonly after?: PrimaryKey | undefined
  /** Default: to the last row. */
  readonly through?: PrimaryKey | undefined
}

/** Undefined for what cannot be read: a number, ill-formed text, or a value over MySQL's packet size. */
export type Cell = Stored | null | undefined

export interface Row {
  readonly key: PrimaryKey
  /** One for each column that the table was opened with. */
  readonly cells: readonly Cell[]
}

export interface Change {
  readonly key: PrimaryKey
  readonly before: readonly Cell[]
  readonly after: readonly Cell[]
}

export interface TableName {
  /** Default: the URL's, or else the connection's own. */
  readonly schema: string | undefined
  readonly table: string
}

/** Where a name led, as the database spells it. */
export interface Place {
  /** For SQLite, its file. */
  database: string
  /** In MariaDB and MySQL, the same as the database. */
  schema: string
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
}

/** Why even a table's every row may not be all of the data at one moment. */
export type Limitation = 'partition' | 'replica' | 'no snapshots'

export function isSameCell(a: Cell, b: Cell): boolean {
  return a instanceof Uint8Array && b instanceof Uint8Array ? equalBytes(a, b) : a === b
}

export function areSameCells(a: readonly Cell[], b: readonly Cell[]): boolean {
  return a.length === b.length && a.every((cell, i) => isSameCell(cell, b[i]))
}
