// The column types, which encrypt a value on its way to the driver and decrypt it on its way back.
import { type MySqlCustomColumnBuilder, customType as mysqlType } from 'drizzle-orm/mysql-core'
import {
  type CustomTypeParams,
  type PgCustomColumnBuilder,
  customType as pgType,
} from 'drizzle-orm/pg-core'
import {
  integer,
  type SQLiteCustomColumnBuilder,
  customType as sqliteType,
} from 'drizzle-orm/sqlite-core'
import { readName, readOptions } from '../../arguments.js'
import type { DocumentField } from '../../columns/document.js'
import type { FieldBase } from '../../columns/field.js'
import type { TypeName } from '../../columns/value-types.js'
import type { Output, Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { fromBase64, fromHex } from '../../platform/encoding.js'
import { type AnyField, checkField, forDriver, isDocument } from '../fields.js'

/** The options of an encrypted Drizzle column. */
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
  generated: undefined
}

interface Values {
  data: unknown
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
  fromJson(text, label) {
    const base64 = /^base64:type\d+:(.*)/s.exec(text)?.[1]
    const bytes = base64 === undefined ? undefined : fromBase64(base64.replaceAll('\n', ''))
    if (bytes) return bytes
    throw invalidArgument(`The field "${label}" needs a binary column, but came back as text.`)
  },
}

// SQLite refuses to put a blob in JSON, so text here is a legacy value that was stored as text.
const SQLITE: Storage = { types: { text: 'text', bytes: 'blob' }, fromJson: (text) => text }

const configOf = (builder: object) =>
  (builder as { config: { dataType: string; columnType: string } }).config

export const isDrizzle1 = (): boolean => configOf(integer('sample')).dataType !== 'number'

function typeOf(storage: Storage, field: unknown, options: unknown): CustomTypeParams<Values> {
  checkField(field)
  const { type = storage.types[field.output] } = readOptions(options, ['type'])
  const sqlType = readName(type, 'type')
  // Each PostgreSQL driver wants JSON in a form of its own, which a codec of Drizzle 1 knows.
  const isJson = isDocument(field) && storage === POSTGRES && isDrizzle1()
  const codec = isJson ? /^jsonb?\b/.exec(sqlType.toLowerCase())?.[0] : undefined
  const needsText = isDocument(field) && codec === undefined
  const fromCell = (cell: unknown) => (needsText && cell != null ? JSON.stringify(cell) : cell)
  const toCell = (given: Stored): Stored =>
    typeof given === 'string' && field.output === 'bytes'
      ? storage.fromJson(given, field.label)
      : given
  return {
    dataType: () => sqlType,
    toDriver: (value) => fromCell(forDriver(field.encryptSync(value))) as Stored,
    fromDriver: (stored) => field.decryptSync(toCell(stored)),
    ...{ codec, fromCell, toCell },
  }
}

/** Before Drizzle 1, and from it on. Bytes have none: Drizzle's would turn away a plain Uint8Array. */
const DATA_TYPES: Partial<Record<TypeName, readonly [string, string]>> = {
  text: ['string', 'string'],
  integer: ['number', 'number int53'],
  number: ['number', 'number'],
  boolean: ['boolean', 'boolean'],
  date: ['date', 'object date'],
  json: ['json', 'object json'],
}

/**
 * Tells drizzle-zod and its kin what a declared column holds, as they take any value for a custom
 * type. `integerType` is the dialect's column type for safe integers.
 */
function withDataType(builder: object, field: unknown, integerType: string): object {
  const type = isDocument(field as AnyField) ? 'json' : (field as AnyField).type
  const names = type && DATA_TYPES[type]
  if (!names) return builder
  configOf(builder).dataType = names[isDrizzle1() ? 1 : 0]
  if (type === 'integer' && !isDrizzle1()) configOf(builder).columnType = integerType
  return builder
}

/**
 * Defines a column for `pgTable` that encrypts its values with the field. Pass the database to
 * `protect` too, or queries on the column can give wrong answers.
 *
 * @example
 * const users = pgTable('users', { ssn: pgEncrypted('ssn', columns.users.ssn) })
 */
export function pgEncrypted<Name extends string, T>(
  name: Name,
  field: FieldBase<T, Output>,
  options?: EncryptedColumnOptions,
): PgCustomColumnBuilder<ColumnConfig<Name, T, 'PgCustomColumn'>>
/**
 * Defines a column for `pgTable` that holds a JSON document, and encrypts the places that the
 * field's `paths` name. Pass the database to `protect` too.
 */
export function pgEncrypted<Name extends string>(
  name: Name,
  field: DocumentField,
  options?: EncryptedColumnOptions,
): PgCustomColumnBuilder<ColumnConfig<Name, Record<string, unknown>, 'PgCustomColumn'>>
export function pgEncrypted(name: string, field: unknown, options?: unknown): unknown {
  const builder = pgType<Values>(typeOf(POSTGRES, field, options))(name, { field })
  return withDataType(builder, field, 'PgBigInt53')
}

/**
 * Defines a column for `mysqlTable` that encrypts its values with the field. Pass the database to
 * `protect` too, or queries on the column can give wrong answers.
 *
 * @example
 * const users = mysqlTable('users', { ssn: mysqlEncrypted('ssn', columns.users.ssn) })
 */
export function mysqlEncrypted<Name extends string, T>(
  name: Name,
  field: FieldBase<T, Output>,
  options?: EncryptedColumnOptions,
): MySqlCustomColumnBuilder<ColumnConfig<Name, T, 'MySqlCustomColumn'>>
/**
 * Defines a column for `mysqlTable` that holds a JSON document, and encrypts the places that the
 * field's `paths` name. Pass the database to `protect` too.
 */
export function mysqlEncrypted<Name extends string>(
  name: Name,
  field: DocumentField,
  options?: EncryptedColumnOptions,
): MySqlCustomColumnBuilder<ColumnConfig<Name, Record<string, unknown>, 'MySqlCustomColumn'>>
export function mysqlEncrypted(name: string, field: unknown, options?: unknown): unknown {
  const builder = mysqlType<Values>(typeOf(MYSQL, field, options))(name, { field })
  return withDataType(builder, field, 'MySqlBigInt53')
}

/**
 * Defines a column for `sqliteTable` that encrypts its values with the field. Pass the database to
 * `protect` too, or queries on the column can give wrong answers.
 *
 * @example
 * const users = sqliteTable('users', { ssn: sqliteEncrypted('ssn', columns.users.ssn) })
 */
export function sqliteEncrypted<Name extends string, T>(
  name: Name,
  field: FieldBase<T, Output>,
  options?: EncryptedColumnOptions,
): SQLiteCustomColumnBuilder<ColumnConfig<Name, T, 'SQLiteCustomColumn'>>
/**
 * Defines a column for `sqliteTable` that holds a JSON document, and encrypts the places that the
 * field's `paths` name. Pass the database to `protect` too.
 */
export function sqliteEncrypted<Name extends string>(
  name: Name,
  field: DocumentField,
  options?: EncryptedColumnOptions,
): SQLiteCustomColumnBuilder<ColumnConfig<Name, Record<string, unknown>, 'SQLiteCustomColumn'>>
export function sqliteEncrypted(name: string, field: unknown, options?: unknown): unknown {
  const builder = sqliteType<Values>(typeOf(SQLITE, field, options))(name, { field })
  return withDataType(builder, field, 'SQLiteInteger')
}
