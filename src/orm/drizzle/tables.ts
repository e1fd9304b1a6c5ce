// A table's encrypted columns and their indexes, and what its schema may not ask of them.
import { Column, is, SQL, type Table } from 'drizzle-orm'
import { MySqlTable, getTableConfig as mysqlConfig } from 'drizzle-orm/mysql-core'
import { PgTable, getTableConfig as pgConfig } from 'drizzle-orm/pg-core'
import { type SQLiteTable, getTableConfig as sqliteConfig } from 'drizzle-orm/sqlite-core'
import type { BlindIndex } from '../../db/fields/blind-index.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, indexesOf } from '../codec.js'
import { refusal } from '../search.js'
import { opaqueAmong, refusalOf } from './index-columns.js'
import {
  columnsOf,
  type Dialect,
  fieldOf,
  internalsOf,
  isEncrypted,
  nameOf,
  tableNameOf,
  textOf,
  titleOf,
} from './internals.js'

export interface IndexColumn {
  readonly key: string
  /** In the database. */
  readonly name: string
  readonly column: Column
  readonly index: BlindIndex<Output, unknown>
}

export interface EncryptedColumn {
  readonly key: string
  readonly column: Column
  readonly field: AnyField
  readonly indexes: readonly IndexColumn[]
}

/** The key and the column of an index, under the same alias as the encrypted `column`. */
export function indexBeside(dialect: Dialect, column: Column, name: string): [string, Column] {
  const found = Object.entries(columnsOf(internalsOf(column).table)).find(
    ([, other]) => is(other, Column) && !isEncrypted(other) && nameOf(dialect, other) === name,
  )
  if (found) return found
  throw invalidArgument(
    `The column ${titleOf(column)} has a blind index in "${name}". Add that to its table, as an ordinary column.`,
  )
}

/** Whether `other` holds the index `name` of the very rows that `column` is from. */
export function isIndexOf(dialect: Dialect, column: Column, name: string, other: unknown): boolean {
  return (
    is(other, Column) &&
    tableNameOf(other) === tableNameOf(column) &&
    nameOf(dialect, other) === name
  )
}

export function encryptedColumnsOf(dialect: Dialect, table: Table): EncryptedColumn[] {
  return Object.entries(columnsOf(table)).flatMap(([key, column]) => {
    const field = fieldOf(column)
    if (!field) return []
    const indexes = indexesOf(field).map(([name, index]) => {
      const [indexKey, indexColumn] = indexBeside(dialect, column, name)
      return { key: indexKey, name, column: indexColumn, index }
    })
    return [{ key, column, field, indexes }]
  })
}

interface Constraints {
  readonly checks: readonly { value: SQL }[]
  readonly primaryKeys: readonly { columns: unknown[] }[]
  readonly uniqueConstraints: readonly { columns: unknown[] }[]
  readonly indexes: readonly { config: { unique?: boolean | undefined; columns: unknown[] } }[]
  readonly foreignKeys: readonly {
    reference(): { columns: unknown[]; foreignColumns: unknown[] }
  }[]
}

function constraintsOf(table: Table): Constraints {
  if (is(table, PgTable)) return pgConfig(table)
  return is(table, MySqlTable) ? mysqlConfig(table) : sqliteConfig(table as SQLiteTable)
}

function piecesOf(chunk: unknown): unknown[] {
  return is(chunk, SQL) ? chunk.queryChunks.flatMap(piecesOf) : [chunk]
}

/** Tells whether a column is part of a unique key that the schema declares. */
function uniquenessIn(table: Table): (one: { column: Column }) => boolean {
  const { uniqueConstraints, indexes } = constraintsOf(table)
  const keys = [
    ...uniqueConstraints,
    ...indexes.map(({ config }) => config).filter(({ unique }) => unique),
  ]
  // PostgreSQL's indexes keep only the names of their columns.
  const names = keys
    .flatMap(({ columns }) => columns.flatMap(piecesOf))
    .map((piece) => (piece as Partial<Column> | undefined)?.name)
  return ({ column }) => column.isUnique || names.includes(column.name)
}

/** The encrypted column, if any, whose value or index is part of a unique key. */
export function uniqueAmong(
  table: Table,
  encrypted: readonly EncryptedColumn[],
): Column | undefined {
  const isUnique = uniquenessIn(table)
  return encrypted.find((one) => isUnique(one) || one.indexes.some(isUnique))?.column
}

function checkColumn({ column, indexes }: EncryptedColumn): void {
  if (internalsOf(column).baseColumn || (column as { dimensions?: number }).dimensions) {
    throw invalidArgument(
      `The column ${titleOf(column)} is an array of encrypted values. Encrypt the whole list, with the type 'json'.`,
    )
  }
  if (column.default != null || column.generated)
    throw refusal(titleOf(column), 'a default in the schema')
  for (const { column: index } of indexes) {
    if (index.default != null || index.generated || index.defaultFn || index.onUpdateFn) {
      throw invalidArgument(
        `The column ${titleOf(index)} is a blind index, which is filled from ${titleOf(column)}. Take its default away.`,
      )
    }
  }
}

function checkKeys(dialect: Dialect, table: Table, encrypted: readonly EncryptedColumn[]): void {
  const { primaryKeys, foreignKeys } = constraintsOf(table)
  const keys = [
    ...Object.values(columnsOf(table)).filter(({ primary }) => primary),
    ...primaryKeys.flatMap(({ columns }) => columns),
    ...foreignKeys.flatMap((key) => key.reference().columns),
  ].map((key) => (key as Column).name)
  const keyed = encrypted.find((one) =>
    [one, ...one.indexes].some(({ column }) => keys.includes(column.name)),
  )
  const column =
    keyed?.column ??
    opaqueAmong(
      dialect,
      foreignKeys.flatMap((key) => key.reference().foreignColumns),
    )
  if (column) throw refusalOf(column, 'a primary or foreign key')
}

/** The database would enforce these on ciphertext. */
function checkConstraints(table: Table, encrypted: readonly EncryptedColumn[]): void {
  const random = encrypted.filter(({ field }) => !field.deterministic).find(uniquenessIn(table))
  if (random) {
    throw invalidArgument(
      `The column ${titleOf(random.column)} is encrypted differently each time, so a unique key on it would let duplicates in. ` +
        'Put the key on a blind index, or make the field deterministic.',
    )
  }
  const pieces = constraintsOf(table).checks.flatMap(({ value }) => piecesOf(value))
  const column = pieces.find(
    (piece, i) =>
      isEncrypted(piece) && !/^\s*is\s+(not\s+)?null\b/i.test(textOf(pieces[i + 1]) ?? ''),
  )
  if (column) {
    throw invalidArgument(
      `The column ${titleOf(column as Column)} is encrypted, so a check can only ask whether it is NULL. Validate the value in the application.`,
    )
  }
}

function checkGenerated(table: Table): void {
  for (const { generated } of Object.values(columnsOf(table))) {
    const expression = typeof generated?.as === 'function' ? generated.as() : generated?.as
    const column = piecesOf(expression).find(isEncrypted)
    if (column) throw refusal(titleOf(column as Column), 'an SQL expression')
  }
}

/** By the settings of a table's first column, which all its aliases share. */
const checked = new WeakMap<Dialect, WeakSet<object>>()

export function checkTable(dialect: Dialect, table: Table): void {
  const [first] = Object.values(columnsOf(table))
  const identity = first && internalsOf(first).config
  const known = checked.get(dialect) ?? new WeakSet()
  if (!identity || known.has(identity)) return
  const encrypted = encryptedColumnsOf(dialect, table)
  encrypted.forEach(checkColumn)
  checkKeys(dialect, table, encrypted)
  checkConstraints(table, encrypted)
  checkGenerated(table)
  checked.set(dialect, known.add(identity))
}
