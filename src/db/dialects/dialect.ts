// What differs between databases. Everything crosses the driver as text where it can, so that no
// setting of the caller's connection can round a key or reinterpret a value.
import type { Output, Stored } from '../../envelope/text-form.js'
import { type EversealError, invalidArgument } from '../../errors.js'
import { equalBytes } from '../../platform/bytes.js'

/** One column of a primary key, exactly and as JSON. Only SQLite's untyped columns need the last two. */
export type KeyPart = string | { hex: string } | { integer: string } | { real: number }
export type PrimaryKey = readonly KeyPart[]

/** Undefined for what cannot be read: a number in SQLite, or a value over MySQL's packet size. */
export type Cell = Stored | null | undefined

export interface SqlColumn<T> {
  /** Quoted, and for a key, with the collation that makes it unique. */
  readonly name: string
  /** The expression that selects it, from the table aliased as `t`. */
  readonly select: string
  /** The expression that turns an encoded parameter into a value of the column. */
  bind(parameter: string): string
  encode(value: T): unknown
  decode(selected: unknown): T
}

export interface KeyColumn extends SqlColumn<KeyPart> {
  /** Whether an application sees it as the same text or bytes, and so can bind a value to it. */
  readonly isBindable: boolean
}

export interface ValueColumn extends SqlColumn<Cell> {
  readonly output: Output
  /** Whether it can hold text and bytes alike. */
  readonly isLoose?: boolean
  /** An expression for a value's length, which does not fetch it. */
  readonly size: string
  /** In characters or bytes. */
  readonly width: number
}

export interface Names {
  readonly schema: string | undefined
  readonly table: string
  readonly column: string
  readonly indexColumn: string | undefined
}

export interface Shape {
  /** Quoted. */
  readonly table: string
  readonly keys: readonly KeyColumn[]
  readonly value: ValueColumn
  readonly index: ValueColumn | undefined
}

export interface Change {
  readonly key: PrimaryKey
  readonly before: Stored
  readonly after: Stored
  /** For a shape with an index column. */
  readonly index: Cell
}

/** `busy` is worth another try, and `locked` a smaller batch. `row` is the fault of a row's data, whose message may quote it. */
export type Fault = 'busy' | 'locked' | 'row' | 'other'

export interface Dialect {
  /** Whether it can use an index for `(a, b) > (x, y)`. */
  readonly comparesRows: boolean
  parameter(position: number): string
  query(sql: string, parameters: unknown[]): Promise<unknown[][]>
  /** Undefined if there is no such table. */
  describe(names: Names): Promise<Shape | undefined>
  /**
   * Writes each change whose row still holds exactly the old bytes, and says which it wrote. It
   * writes none if one would be stored altered. Only a batch of one waits long for a lock: waiting while
   * holding others could deadlock a transaction of the application's.
   */
  swap(shape: Shape, changes: readonly Change[]): Promise<boolean[]>
  faultOf(error: unknown): Fault
  /** Gives back, or closes, what it took or opened. */
  close(): Promise<void>
}

/** Thrown inside `swap`, to roll it back. */
export class StoredAltered extends Error {}

export function isSameCell(a: Cell, b: Cell): boolean {
  return a instanceof Uint8Array && b instanceof Uint8Array ? equalBytes(a, b) : a === b
}

export function quoted(name: string, quote = '"'): string {
  return quote + name.replaceAll(quote, quote + quote) + quote
}

export function qualified({ schema, table }: Names, quote = '"'): string {
  return schema === undefined
    ? quoted(table, quote)
    : `${quoted(schema, quote)}.${quoted(table, quote)}`
}

export async function inTransaction<T>(
  client: { query(sql: string): Promise<unknown> },
  work: () => Promise<T>,
): Promise<T> {
  await client.query('START TRANSACTION')
  try {
    const result = await work()
    await client.query('COMMIT')
    return result
  } catch (error) {
    await client.query('ROLLBACK').catch(() => {})
    throw error
  }
}

export function unusableType(role: string, name: string, type: string): EversealError {
  const advice = role === 'key' ? '' : ' Change it to a text or binary type of variable length.'
  return invalidArgument(
    `The ${role} column "${name}" is of type ${type}, which cannot be used.${advice}`,
  )
}

interface Described {
  readonly name: string
  /** From 1, or 0 outside the primary key. */
  readonly keyPosition: number
}

/** Picks the key, value and index columns from all of a table's. */
export function shapeOf<C extends Described>(
  table: string,
  columns: readonly C[],
  names: Names,
  toKey: (column: C) => KeyColumn,
  toValue: (column: C, role: string) => ValueColumn,
): Shape {
  const keys = columns
    .filter((one) => one.keyPosition > 0)
    .sort((a, b) => a.keyPosition - b.keyPosition)
  if (keys.length === 0)
    throw invalidArgument(`The table "${names.table}" has no primary key to page by. Add one.`)

  function pick(name: string, role: string): ValueColumn {
    const column = columns.find((one) => one.name === name)
    if (column === undefined) {
      const all = columns.map((one) => one.name).join(', ')
      throw invalidArgument(`The table "${names.table}" has no column "${name}". It has: ${all}.`)
    }
    if (column.keyPosition > 0)
      throw invalidArgument(`The ${role} column "${name}" is part of the primary key.`)
    return toValue(column, role)
  }

  const index = names.indexColumn === undefined ? undefined : pick(names.indexColumn, 'index')
  return { table, keys: keys.map(toKey), value: pick(names.column, 'value'), index }
}
