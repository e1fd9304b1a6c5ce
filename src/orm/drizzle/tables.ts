// A table's encrypted columns, their indexes, and the constraints that its schema declares.
import { Column, is, SQL, type Table } from 'drizzle-orm'
import { MySqlTable, getTableConfig as mysqlConfig } from 'drizzle-orm/mysql-core'
import { PgTable, getTableConfig as pgConfig } from 'drizzle-orm/pg-core'
import { type SQLiteTable, getTableConfig as sqliteConfig } from 'drizzle-orm/sqlite-core'
import type { BlindIndex } from '../../columns/blind-index.js'
import type { Output } from '../../envelope/index.js'
import { type AnyField, indexesOf } from '../codec.js'
import { missingIndex } from '../refusals.js'
import {
  columnsOf,
  type Dialect,
  fieldOf,
  internalsOf,
  isEncrypted,
  nameOf,
  tableNameOf,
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
  throw missingIndex(titleOf(column), name)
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
  readonly indexes: readonly {
    config: { unique?: boolean | undefined; columns: unknown[]; where?: SQL | undefined }
  }[]
  readonly policies?: readonly { using?: SQL | undefined; withCheck?: SQL | undefined }[]
  readonly foreignKeys: readonly {
    reference(): { columns: unknown[]; foreignColumns: unknown[] }
  }[]
}

export function constraintsOf(table: Table): Constraints {
  if (is(table, PgTable)) return pgConfig(table)
  return is(table, MySqlTable) ? mysqlConfig(table) : sqliteConfig(table as SQLiteTable)
}

export function piecesOf(chunk: unknown): unknown[] {
  return is(chunk, SQL) ? chunk.queryChunks.flatMap(piecesOf) : [chunk]
}

/** Tells whether a column is part of a unique key that the schema declares. */
export function uniquenessIn(table: Table): (one: { column: Column }) => boolean {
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
