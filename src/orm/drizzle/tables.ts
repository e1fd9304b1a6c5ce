// Describes Drizzle's tables to the guard, and finds a column's place in one.
import { Column, type SQL, Table } from 'drizzle-orm'
import { MySqlColumn, MySqlTable, getTableConfig as mysqlConfig } from 'drizzle-orm/mysql-core'
import { PgColumn, PgTable, getTableConfig as pgConfig } from 'drizzle-orm/pg-core'
import { type SQLiteTable, getTableConfig as sqliteConfig } from 'drizzle-orm/sqlite-core'
import {
  type Description,
  type GuardedColumn,
  type SchemaFacts,
  type Storage,
  storageOf,
  type TableFacts,
  TableGuard,
} from '../guard.js'
import type { PlainColumn } from '../plain.js'
import {
  columnsOf,
  type Dialect,
  fieldOf,
  internalsOf,
  nameOf,
  piecesOf,
  tableNameOf,
  titleOf,
  unwrapped,
} from './internals.js'
import { is } from './is.js'

/** A column, and the key that it has in its table's rows. */
export interface Holder {
  readonly key: string
  readonly column: Column
}

export type Guard = TableGuard<Holder>
export type Guarded = GuardedColumn<Holder>

export type Path = readonly string[]

/** Where a query's rows have encrypted columns. */
export interface Shape {
  readonly columns: { path: Path; column: Guarded; beside: Map<PlainColumn<Holder>, Path> }[]
  /** The keys that the application did not ask for. */
  readonly added: string[]
  readonly relations: Map<string, Shape>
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

const BUILT_IN =
  /^((tiny|small|medium|big)?int(eger|\d)?|numeric|decimal|float\d?|double|real|bool(ean)?|date(time)?|time(stamp)?(tz)?|interval|uuid|jsonb?|enum)\b/i

/** A type that is not known here may be a domain of the application's. */
function storageFor(sqlType: string): Storage[] | undefined {
  const holds = storageOf(sqlType)
  if (holds.includes('bytes')) return [...holds, 'text']
  return holds.length > 0 || BUILT_IN.test(sqlType) ? holds : undefined
}

/** By the modes of SQLite's `integer`. */
const UNIX_TIMES = new Map<unknown, SchemaFacts['unixTime']>([
  ['timestamp', 'seconds'],
  ['timestamp_ms', 'milliseconds'],
])

function factsOf(dialect: Dialect, { column }: Holder): SchemaFacts {
  const { table, baseColumn, dimensions } = internalsOf(column)
  const { primaryKeys, foreignKeys, uniqueConstraints, indexes } = constraintsOf(table)
  // PostgreSQL's indexes keep only the names of their columns.
  const pieces = ({ columns }: { columns: unknown[] }): unknown[] =>
    columns.flatMap(piecesOf).map((piece) => (piece as Partial<Column> | undefined)?.name)
  const including = (keys: readonly { columns: unknown[] }[]): string[][] =>
    keys
      .map(pieces)
      .filter((names) => names.includes(column.name))
      .map((names) => Object.values(columnsOf(table)).filter(({ name }) => names.includes(name)))
      .map((columns) => columns.map((one) => nameOf(dialect, one)))
  const uniqueIndexes = indexes.map(({ config }) => config).filter(({ unique }) => unique)
  const alone = column.isUnique ? [{ columns: [column] }] : []
  const keys = including([...primaryKeys, ...foreignKeys.map((key) => key.reference())])
  return {
    isKey: column.primary || keys.length > 0,
    uniqueKeys: including([...alone, ...uniqueConstraints, ...uniqueIndexes]),
    isList: Boolean(baseColumn || dimensions),
    hasDefault: column.default != null || Boolean(column.generated),
    hasHook: Boolean(column.defaultFn || column.onUpdateFn),
    unixTime: UNIX_TIMES.get(Reflect.get(column, 'mode')),
    holds: storageFor(column.getSQLType()),
  }
}

function tableFactsOf(table: Table, holders: readonly Holder[]): TableFacts<Holder> {
  // A view has no constraints, and the columns of a subquery have those of their own table.
  const constraints = is(table, Table) ? constraintsOf(table) : undefined
  const { primaryKeys: [key] = [], uniqueConstraints = [], indexes = [] } = constraints ?? {}
  const named = (one: unknown): Holder[] =>
    holders.filter(({ column }) => internalsOf(column).config?.name === (one as Column).name)
  const [first] = holders.map(({ column }) => column)
  return {
    family: is(first, PgColumn) ? 'postgres' : is(first, MySqlColumn) ? 'mysql' : 'sqlite',
    primaryKey: key?.columns.flatMap(named) ?? holders.filter(({ column }) => column.primary),
    hasOtherUniqueKeys:
      uniqueConstraints.length > 0 ||
      indexes.some(({ config }) => config.unique) ||
      holders.some(({ column }) => column.isUnique),
    sqlTypeOf({ column }) {
      const { toDriver, fromDriver } = internalsOf(column).config?.customTypeParams ?? {}
      return toDriver || fromDriver ? undefined : column.getSQLType()
    },
  }
}

function guardFor(dialect: Dialect, table: Table, columns: [key: string, Column][]): Guard {
  const described = columns.map(([key, column]) => describe(dialect, key, column))
  const holders = described.map(({ holder }) => holder)
  return new TableGuard(
    described,
    (holder) => factsOf(dialect, holder),
    () => tableFactsOf(table, holders),
  )
}

function describe(dialect: Dialect, key: string, column: Column): Description<Holder> {
  return {
    holder: { key, column },
    name: nameOf(dialect, column),
    title: titleOf(column),
    field: fieldOf(column),
    mysqlType: is(column, MySqlColumn) ? column.getSQLType() : undefined,
    hasLocalDays:
      /^(PgDateString|MySqlDate)/.test(column.columnType) && column.getSQLType() === 'date',
  }
}

const guards = new WeakMap<Dialect, WeakMap<Table, Guard>>()

/** An alias, a subquery or a view has a guard of its own, whose columns go by its name. */
export function guardOf(dialect: Dialect, table: Table): Guard {
  const known = guards.get(dialect) ?? new WeakMap<Table, Guard>()
  let guard = known.get(table)
  if (guard === undefined) {
    const columns = Object.entries(columnsOf(table) ?? {}).filter(([, one]) => is(one, Column))
    guard = guardFor(dialect, table, columns)
    guards.set(dialect, known.set(table, guard))
  }
  return guard
}

/** The encrypted column or blind index that `chunk` comes to. */
export function guardedIn(dialect: Dialect, chunk: unknown): Guarded | undefined {
  const column = unwrapped(chunk)
  if (!is(column, Column)) return undefined
  const { table, config } = internalsOf(column)
  const found = guardOf(dialect, table).columns.find(
    ({ holder }) => internalsOf(holder.column).config === config,
  )
  if (found || !fieldOf(column)) return found
  // A view does not list the columns of a nested selection.
  return guardFor(dialect, table, [[column.name, column]]).columns[0]
}

export function guardedAmong(dialect: Dialect, chunks: readonly unknown[]): Guarded | undefined {
  return chunks.map((chunk) => guardedIn(dialect, chunk)).find(Boolean)
}

/** Whether `other` holds the index `name` of the very rows that `column` is from. */
export function isIndexOf(dialect: Dialect, column: Column, name: string, other: unknown): boolean {
  return (
    is(other, Column) &&
    tableNameOf(other) === tableNameOf(column) &&
    guardedIn(dialect, other)?.name === name
  )
}
