// How a caller says what to work on: one column with its settings, or a whole declaration.

import { isBytes, isRecord, readCallback, readInteger, readOptions } from '../../arguments.js'
import type { BlindIndexOptions } from '../../columns/blind-index.js'
import { invalidArgument } from '../../errors.js'
import type {
  Database,
  KeyPart,
  KeyRange,
  PrimaryKey,
  TableOptions,
  Where,
} from '../../stores/store.js'

export type Given = Readonly<Record<string, unknown>>

/** Names one column to work on. */
export interface ColumnOptions {
  /**
   * The database, as a URL or as your driver's own object. `undefined`, as from a variable that is
   * not set, is an error.
   */
  db: Database | undefined
  /**
   * The table's schema. The default is the URL's `schema` parameter, or else the connection's own.
   */
  schema?: string | undefined
  /** The table's name in the database. */
  table: string
  /** The encrypted column's name in the database. */
  column: string
}

/** Names the declared columns to work on. */
export interface DeclaredOptions {
  /**
   * The database, as a URL or as your driver's own object. `undefined`, as from a variable that is
   * not set, is an error.
   */
  db: Database | undefined
  /**
   * The schema of the tables that were declared without one. The default is the URL's `schema`
   * parameter, or else the connection's own.
   */
  schema?: string | undefined
  /** The object that `defineColumns` returned. */
  columns: object
}

/** Describes the blind index of a column that has no declaration. */
export interface IndexOptions extends Omit<BlindIndexOptions, 'output'> {
  /** The column that holds the tokens. */
  column: string
  /**
   * The label that was given to `createBlindIndex`. The default is `context`, if that is one
   * string.
   */
  label?: string | undefined
  /** Replaces tokens that these settings did not make. By default their rows fail. */
  rebuild?: boolean | undefined
}

export interface WhereOptions {
  /**
   * Takes only the rows whose columns have these values, in every table. To treat tables
   * differently, give the values under each table's name: the tables left out are then skipped.
   */
  where?: Where | Readonly<Record<string, Where>> | undefined
}

export interface LockOptions {
  /**
   * How long to wait for a locked row before reporting it as `LOCKED`. The default is 10 seconds.
   */
  lockTimeoutMs?: number | undefined
  /**
   * Is called with the row's `table` and its primary `key` when the wait for a locked row begins.
   */
  onWait?: ((row: { table: string; key: PrimaryKey }) => void) | undefined
}

/** A range of a table's rows, from `splitRanges`. */
export interface TableRange extends KeyRange {
  /** The declared table that the range belongs to. */
  readonly table?: string | undefined
}

export const COLUMN_OPTIONS = ['db', 'schema', 'table', 'column']
export const DECLARED_OPTIONS = ['db', 'schema', 'columns']
export const LOCK_OPTIONS = ['lockTimeoutMs', 'onWait']

export function isDeclaredCall(options: unknown): boolean {
  return isRecord(options) && 'columns' in options
}

function isKeyPart(part: unknown): part is KeyPart {
  if (!isRecord(part)) return typeof part === 'string'
  const { hex, integer, real } = part
  const isInteger = typeof integer !== 'object' && /^-?\d+$/.test(String(integer))
  return typeof hex === 'string' || isInteger || typeof real === 'number'
}

export function isKey(key: unknown): key is PrimaryKey {
  return Array.isArray(key) && key.every(isKeyPart)
}

export function readRange(range: unknown): TableRange {
  const { table, ...bounds } = readOptions(range, ['table', 'after', 'through'], 'range')
  const isBound = (key: unknown): boolean => key === undefined || isKey(key)
  if (Object.values(bounds).every(isBound) && (table === undefined || typeof table === 'string'))
    return structuredClone({ table, ...bounds })
  throw invalidArgument('range must come from splitRanges().')
}

function readValues(given: unknown, argument: string): Where {
  const entries = isRecord(given) ? Object.entries(given) : []
  if (entries.length === 0) throw invalidArgument(`${argument} must name at least one column.`)
  for (const [name, value] of entries) {
    const isScalar =
      ['string', 'bigint', 'boolean'].includes(typeof value) || Number.isFinite(value)
    if (isScalar || value === null || isBytes(value)) continue
    throw invalidArgument(`${argument}.${name} must be text, a number, a boolean, bytes or null.`)
  }
  return Object.fromEntries(entries) as Where
}

/** The tables that are to be worked on, each with its filter if it has one. */
export function readWhere(
  given: unknown,
  tables: readonly string[],
): Map<string, Where | undefined> {
  if (!isRecord(given) || !Object.values(given).some(isRecord)) {
    const where = given === undefined ? undefined : readValues(given, 'where')
    return new Map(tables.map((table) => [table, where]))
  }
  const stray = Object.keys(given).find((table) => !tables.includes(table))
  if (stray !== undefined)
    throw invalidArgument(
      `where names "${stray}", which is not one of the tables: ${tables.join(', ')}.`,
    )
  const named = tables.filter((table) => Object.hasOwn(given, table))
  return new Map(named.map((table) => [table, readValues(given[table], `where.${table}`)]))
}

export function readLockOptions(given: Given): (table: string) => TableOptions {
  const { lockTimeoutMs: timeout = 10_000 } = given
  const lockTimeoutMs = readInteger(timeout, 'lockTimeoutMs', 1, 2 ** 31 - 1)
  const onWait = readCallback(given.onWait as LockOptions['onWait'], 'onWait')
  return (table) => ({ lockTimeoutMs, onWait: (key) => onWait?.({ table, key }) })
}
