import { type Column, inArray, type SQL, sql } from 'drizzle-orm'
import { type MySqlCustomColumnBuilder, customType as mysqlType } from 'drizzle-orm/mysql-core'
import {
  type CustomTypeParams,
  type PgCustomColumnBuilder,
  customType as pgType,
} from 'drizzle-orm/pg-core'
import { type SQLiteCustomColumnBuilder, customType as sqliteType } from 'drizzle-orm/sqlite-core'
import { readName, readOptions } from '../arguments.js'
import type { Field } from '../db/fields/field.js'
import type { Output, Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { fromHex } from '../platform/encoding.js'
import { checkField, forDriver, isField } from './codec.js'

export interface EncryptedColumnOptions {
  /** The SQL type, such as `'varchar(255)'`. The default is the dialect's text or binary type. */
  type?: string | undefined
}

interface ColumnConfig<Name extends string, T, Kind extends string> {
  name: Name
  dataType: 'custom'
  columnType: Kind
  data: T
  driverParam: Stored
  enumValues: undefined
}

interface Values<T> {
  data: T
  driverData: Stored
  config: { field: unknown }
}

/** How one kind of database stores an envelope. */
interface Storage {
  readonly types: Readonly<Record<Output, string>>
  /** Reads a binary column that arrives as text: relational queries return it through JSON. */
  readonly fromJson: (text: string, label: string) => Stored
}

const POSTGRES: Storage = {
  types: { text: 'text', bytes: 'bytea' },
  fromJson(text, label) {
    const bytes = text.startsWith('\\x') ? fromHex(text.slice(2)) : undefined
    if (bytes) return bytes
    throw invalidArgument(`The field "${label}" needs a bytea column, and bytea_output = 'hex'.`)
  },
}

const MYSQL: Storage = {
  // TEXT and BLOB stop at 64 KiB, where a server that is not strict cuts the value short.
  types: { text: 'longtext', bytes: 'longblob' },
  fromJson(_text, label) {
    throw invalidArgument(
      `The binary field "${label}" came back as text, as it does in a relational query. ` +
        'Use a join, or a text field.',
    )
  },
}

// SQLite refuses to put a blob in JSON, so text here is a legacy value that was stored as text.
const SQLITE: Storage = { types: { text: 'text', bytes: 'blob' }, fromJson: (text) => text }

function typeOf<T>(
  storage: Storage,
  field: Field<T, Output>,
  options: unknown,
): CustomTypeParams<Values<T>> {
  checkField(field, 'Drizzle')
  const { type = storage.types[field.output] } = readOptions(options, ['type'])
  const dataType = readName(type, 'type')
  return {
    dataType: (): string => dataType,
    toDriver: (value: T): Stored => forDriver(field.encryptSync(value) as Stored),
    fromDriver(stored: Stored): T {
      // D1 returns a blob as an array of numbers.
      if (Array.isArray(stored)) return field.decryptSync(Uint8Array.from(stored)) as T
      if (typeof stored !== 'string' || field.output === 'text')
        return field.decryptSync(stored) as T
      return field.decryptSync(storage.fromJson(stored, field.label)) as T
    },
  }
}

/** An encrypted column for `pgTable`. */
export function pgEncrypted<Name extends string, T>(
  name: Name,
  field: Field<T, Output>,
  options?: EncryptedColumnOptions,
): PgCustomColumnBuilder<ColumnConfig<Name, T, 'PgCustomColumn'>> {
  return pgType<Values<T>>(typeOf(POSTGRES, field, options))(name, { field })
}

/** An encrypted column for `mysqlTable`. */
export function mysqlEncrypted<Name extends string, T>(
  name: Name,
  field: Field<T, Output>,
  options?: EncryptedColumnOptions,
): MySqlCustomColumnBuilder<ColumnConfig<Name, T, 'MySqlCustomColumn'>> {
  return mysqlType<Values<T>>(typeOf(MYSQL, field, options))(name, { field })
}

/** An encrypted column for `sqliteTable`. */
export function sqliteEncrypted<Name extends string, T>(
  name: Name,
  field: Field<T, Output>,
  options?: EncryptedColumnOptions,
): SQLiteCustomColumnBuilder<ColumnConfig<Name, T, 'SQLiteCustomColumn'>> {
  return sqliteType<Values<T>>(typeOf(SQLITE, field, options))(name, { field })
}

/**
 * Equality on a deterministic column, under each of the keyring's keys.
 *
 * @example
 * db.select().from(users).where(matches(users.email, 'ada@example.com'))
 */
export function matches<C extends Column>(column: C, value: C['_']['data']): SQL {
  // Aliases and relational queries wrap a column in a proxy, so its identity cannot be the key.
  const built = column as unknown as { config?: { fieldConfig?: { field?: unknown } } } | undefined
  const field = built?.config?.fieldConfig?.field
  if (!isField(field)) throw invalidArgument('column must be an encrypted column of a table.')
  // A bare operand would go through toDriver, and be encrypted a second time.
  const tokens = field.tokens(value).map((token) => sql.param(forDriver(token)))
  return inArray(column as Column, tokens)
}
