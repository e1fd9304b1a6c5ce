// A table as SQL sees it. Every expression reads from the table aliased as `t`.

import { Buffer, isUtf8 } from 'node:buffer'
import { isBytes } from '../arguments.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { fromHex, toHex } from '../platform/encoding.js'
import type { AddParameter, Condition } from './dialect.js'
import { UNCOMMITTED, unstableKey } from './errors.js'
import { type Index, namesIn } from './key-choice.js'
import type { Cell, Column, KeyColumn, KeyPart, Place, TableOptions } from './store.js'

export type Comparison = '<' | '<=' | '=' | '>=' | '>'

interface Crossing<T> {
  /** The expression that selects it. */
  readonly select: string
  /** The expression that turns an encoded parameter into a value of the column. */
  bind(parameter: string): string
  /** Undefined for what the column cannot hold. */
  encode(value: T): unknown
  decode(selected: unknown): T
}

export interface SqlKey extends Omit<KeyColumn, 'spell'>, Crossing<KeyPart> {
  /** The column as its index compares it. */
  readonly operand: string
  /** Whether rows come by this part in descending order. */
  readonly isDescending: boolean
  /** Whether its index has nulls at the other end than usual, which an order must match even if there are none. */
  readonly swapsNulls?: boolean
  /** For a comparison of rows, where that uses the index only if the bound names the collation. */
  readonly inRow?: { readonly operand: string; readonly collate: string }
  /** What a selected key is sent back as, where that is not `select`. */
  readonly echo?: string
  /** The index's own operators, where they may not be the usual ones. */
  readonly operators?: Readonly<Record<Comparison, string>>
}

export interface SqlColumn extends Column, Crossing<Cell> {
  /** The expression for its text or bytes. */
  readonly value: string
  /** An expression for a value's length in bytes, which does not fetch it. */
  readonly size: string
  /** The expression that makes one cell of another, where binding the new one would lose something. */
  edit?(before: Cell, after: Cell, add: AddParameter): string
  /** Whether a cell that reads back otherwise than it was given is the same value all the same. */
  readonly keeps?: ((given: Cell, stored: Cell) => boolean) | undefined
}

/** A unique index on plain columns. */
export interface UniqueKey {
  readonly name: string
  readonly parts: readonly {
    readonly name: string
    readonly column: string
    /** Compares the column with an expression. */
    equals(other: string): string
  }[]
  /** Of a partial index, where the catalogue gives it. */
  readonly predicate?: string | null
}

/** Where a row that has kept its version has kept its cells, and an update alone decides what is stored. */
export interface Versions {
  /** The expression for a row's version, which says nothing of its cells. */
  readonly select: string
  /** Whether all that is true of the table still. */
  readonly stillHold: Condition
}

export interface Layout {
  readonly place: Place
  /** Quoted, with its schema and its alias. */
  readonly source: string
  /** Where `source` forces the key's index. */
  readonly unhintedSource?: string
  readonly keys: readonly SqlKey[]
  readonly rivalKeys: readonly (readonly string[])[]
  readonly uniqueKeys: readonly UniqueKey[]
  /** Columns that the server would set by itself in an update, unless they are assigned to. */
  readonly selfUpdating?: readonly string[]
  readonly columns: readonly SqlColumn[]
  /** What a row must meet to be seen at all. */
  readonly filter: readonly Condition[]
  readonly versions?: Versions | undefined
  readonly remains: string
  /** Whether `(a, b) > (x, y)` can use the key's index, if all its parts run the same way. */
  readonly comparesRows: boolean
  /** Whether `a > x OR a = x AND b > y` goes straight to its first row, and not just to the first `x`. */
  readonly seeksByOr?: boolean
  readonly limitation: 'PARTITION' | 'NO_SNAPSHOT' | undefined
  /** Why it must not be written to. */
  readonly writeRefusal?: string | undefined
}

/** Short text crosses through this, as a buffer for each value would take longer than its encryption. */
const passage = Buffer.alloc(4096)
const MOST_BYTES_A_UNIT = 3

function leavePassage(length: number, encoding: 'hex' | 'utf8'): string {
  const text = passage.toString(encoding, 0, length)
  Uint8Array.prototype.fill.call(passage, 0, 0, length)
  return text
}

// Servers send and take hex, which no character set, parser or setting of a connection can alter.
export function hexOf(value: string | Uint8Array): string {
  if (typeof value !== 'string') return toHex(value)
  if (MOST_BYTES_A_UNIT * value.length > passage.length) return Buffer.from(value).toString('hex')
  return leavePassage(passage.write(value), 'hex')
}

/** Undefined unless it is the hex of well-formed UTF-8. */
export function textFromHex(selected: unknown): string | undefined {
  const hex = String(selected)
  if (hex.length <= 2 * passage.length) {
    const length = passage.write(hex, 'hex')
    const text = leavePassage(length, 'utf8')
    // Whatever is ill-formed reads as the replacement character.
    if (2 * length === hex.length && !text.includes('\ufffd')) return text
  }
  const bytes = Buffer.from(hex, 'hex')
  const text = 2 * bytes.length === hex.length && isUtf8(bytes) ? bytes.toString() : undefined
  // A small buffer is part of a pool that the whole process shares.
  bytes.fill(0)
  return text
}

export const KEY_AS_HEX: Record<Column['output'], Pick<SqlKey, 'encode' | 'decode'>> = {
  text: {
    encode: (part) => (typeof part === 'string' ? hexOf(part) : undefined),
    decode(hex) {
      const text = textFromHex(hex)
      if (text === undefined) throw unstableKey()
      return text
    },
  },
  bytes: {
    encode: (part) =>
      typeof part !== 'string' && 'hex' in part && fromHex(part.hex) ? part.hex : undefined,
    decode: (hex) => ({ hex: String(hex).toLowerCase() }),
  },
}

export function cellAsHex(output: Column['output']): Pick<SqlColumn, 'encode' | 'decode'> {
  const decode = output === 'text' ? textFromHex : (hex: unknown) => fromHex(String(hex))
  return {
    encode: (cell) => (cell == null ? null : hexOf(isBytes(cell) ? cell : String(cell))),
    decode: (hex) => (hex === null ? null : decode(hex)),
  }
}

export function unusableKey(name: string, type: string): EversealError {
  return invalidArgument(`The key column "${name}" is of type ${type}, which cannot be used.`)
}

export function unusableColumn(name: string, type: string): EversealError {
  return invalidArgument(
    `The column "${name}" is of type ${type}, which cannot be used. ` +
      'It must be of a text or binary type of variable length: "everseal plan" gives the statements that change it.',
  )
}

export function columnNamed<C extends { readonly name: string }>(
  table: string,
  all: readonly C[],
  name: string,
): C {
  const column = all.find((one) => one.name === name)
  if (column !== undefined) return column
  const known = all.map((one) => one.name).join(', ')
  throw invalidArgument(
    `The table "${table}" has no column "${name}". It has: ${known}. ${UNCOMMITTED}`,
  )
}

export function pickWatched<C extends { readonly name: string }>(
  table: string,
  all: readonly C[],
  { watched = [] }: TableOptions,
): C[] {
  return watched.map((name) => columnNamed(table, all, name))
}

/** Picks the named columns from all of a table's. */
export function pickColumns<C extends { readonly name: string }>(
  table: string,
  all: readonly C[],
  key: Index,
  names: readonly string[],
): C[] {
  return names.map((name) => {
    if (namesIn(key).includes(name))
      throw invalidArgument(`The column "${name}" is part of the primary key.`)
    return columnNamed(table, all, name)
  })
}
