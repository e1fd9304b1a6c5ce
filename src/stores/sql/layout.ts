// A table as SQL sees it, and the rules by which every engine builds that. Each expression reads from
// the table aliased as `t`.

import { Buffer } from 'node:buffer'
import { isBytes } from '../../arguments.js'
import { longestStored } from '../../envelope/index.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { type Limits, limitExceeded, MAX_STRING_LENGTH } from '../../limits.js'
import type { Cell, Column, KeyColumn, KeyPart, Place, TableOptions } from '../store.js'
import { UNCOMMITTED } from './errors.js'
import type { AddParameter, Condition } from './statements.js'

export type Comparison = '<' | '<=' | '=' | '>=' | '>'

interface Codec<T> {
  /** The expression that selects it. */
  readonly select: string
  /** The expression that turns an encoded parameter into a value of the column. */
  bind(parameter: string): string
  /** Undefined for what the column cannot hold. */
  encode(value: T): unknown
  decode(selected: unknown): T
}

export interface SqlKey extends Omit<KeyColumn, 'spell'>, Codec<KeyPart> {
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

export interface SqlColumn extends Column, Codec<Cell> {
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
  /** From `adviceOnRemains`. */
  readonly remains: string
  /** Whether `(a, b) > (x, y)` can use the key's index, if all its parts run the same way. */
  readonly comparesRows: boolean
  /** Whether `a > x OR a = x AND b > y` goes straight to its first row, and not just to the first `x`. */
  readonly seeksByOr?: boolean
  readonly limitation: 'PARTITION' | 'NO_SNAPSHOT' | undefined
  /** Why it must not be written to. */
  readonly writeRefusal?: string | undefined
}

/** What a snapshot must know of a table that is read in it. */
export type SnapshotSource = Pick<Layout, 'place' | 'source' | 'limitation'>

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
  key: KeyCandidate,
  names: readonly string[],
): C[] {
  return names.map((name) => {
    if (namesIn(key).includes(name))
      throw invalidArgument(`The column "${name}" is part of the primary key.`)
    return columnNamed(table, all, name)
  })
}

/** A unique index, by which a table may be paged and its rows bound. */
export interface KeyCandidate {
  readonly name: string
  readonly isPrimary: boolean
  /** Whether it gives every row one place in an order: it covers all rows and whole columns, none of them nullable. */
  readonly canPage: boolean
  readonly parts: readonly { readonly name: string; readonly isDescending?: boolean }[]
}

export const namesIn = ({ parts }: KeyCandidate): string[] => parts.map(({ name }) => name)

/** An index that descends throughout is read from its end, so that ranges count upwards where they can. */
function upwards<I extends KeyCandidate>(index: I): I {
  if (!index.parts.every(({ isDescending }) => isDescending)) return index
  return { ...index, parts: index.parts.map((part) => ({ ...part, isDescending: false })) }
}

/**
 * The primary key, or else the unique key whose last column comes first in the table. That does not
 * depend on the names or ages of indexes, and a key on a column that is added later never wins.
 */
export function chooseKey<I extends KeyCandidate>(
  table: string,
  all: readonly { readonly name: string }[],
  uniqueIndexes: readonly I[],
  opened: readonly string[],
): { key: I; rivalKeys: string[][] } {
  const primary = uniqueIndexes.find(({ isPrimary }) => isPrimary)
  if (primary !== undefined) return { key: upwards(primary), rivalKeys: [] }

  function rankOf(index: I): string {
    const places = namesIn(index).map((name) =>
      String(all.findIndex((column) => column.name === name)).padStart(5, '0'),
    )
    return `${places.toSorted().reverse().join()} ${places.join()}`
  }
  const [key, ...others] = uniqueIndexes
    .filter((index) => index.canPage && !namesIn(index).some((name) => opened.includes(name)))
    .sort((a, b) => Number(rankOf(a) > rankOf(b)) - Number(rankOf(a) < rankOf(b)))
  if (key === undefined) {
    throw invalidArgument(
      `The table "${table}" has no primary key to page by. Add one, or a unique key on NOT NULL columns that stay unencrypted.`,
    )
  }
  return {
    key: upwards(key),
    rivalKeys: others.filter((other) => rankOf(other) !== rankOf(key)).map(namesIn),
  }
}

/** A cell crosses as hex. A driver that cannot make a string of that throws where nothing can catch it. */
const MOST_BYTES = MAX_STRING_LENGTH / 2
/** Neither hex nor an envelope. */
const MARK = 'oversize'

function boundOf(limits: Limits | undefined): [bytes: number, excess: EversealError] {
  if (limits && longestStored(limits) < MOST_BYTES)
    return [longestStored(limits), limitExceeded(limits, 'maxMessageBytes', 'The stored value')]
  const message = `The value takes more than ${MOST_BYTES} bytes as it is stored, or would once converted, and no job can handle that. Encrypt it in your application, or keep it as a stream outside the database.`
  return [MOST_BYTES, new EversealError('LIMIT_EXCEEDED', message)]
}

function sizeOf(cell: Cell): number {
  return typeof cell === 'string' || isBytes(cell) ? Buffer.byteLength(cell) : 0
}

function bounded(column: SqlColumn, limits: Limits | undefined): SqlColumn {
  const { size, select, encode, decode } = column
  const [most, excess] = boundOf(limits)
  return {
    ...column,
    select: `CASE WHEN ${size} > ${most} THEN '${MARK}' ELSE ${select} END`,
    decode: (selected) => (selected === MARK ? excess : decode(selected)),
    encode(cell) {
      // It could not be read back.
      if (sizeOf(cell) > most) throw excess
      return encode(cell)
    },
  }
}

/**
 * Keeps a cell that is too large on the server. The test is in the expression that selects it, so it
 * holds for every statement, and for a row that has grown since it was measured.
 */
export function withBounds(layout: Layout, { limitsOf, keepsOf }: TableOptions): Layout {
  const columns = layout.columns.map((column) => ({
    ...bounded(column, limitsOf?.(column.name)),
    keeps: keepsOf?.(column.name) ?? column.keeps,
  }))
  return { ...layout, columns }
}

/** Where a database keeps copies of overwritten values. Each statement that clears some has a line of its own. */
export function adviceOnRemains(before: string, statements: string[], after: string): string {
  return [before, ...statements.map((sql) => `  ${sql};`), after].join('\n')
}
