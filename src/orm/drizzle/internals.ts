// What the adapter reads of Drizzle that is not public, in the forms that 0.36 to 1.0 give it.
import {
  Column,
  getTableName,
  Name,
  SQL,
  StringChunk,
  Subquery,
  Table,
  type View,
} from 'drizzle-orm'
import { type AnyField, isField } from '../fields.js'
import type { Row } from '../guard.js'
import { is } from './is.js'

export interface SelectBuilder {
  readonly dialect: unknown
  readonly config: SelectConfig
  getSQL(): SQL
}

export interface SelectConfig {
  readonly table: unknown
  readonly fields: unknown
  readonly fieldsFlat?: readonly SelectedField[]
  readonly joins?: readonly { table: unknown }[]
  readonly distinct?: boolean | { on: unknown[] }
  readonly orderBy?: unknown[]
  readonly groupBy?: unknown[]
  readonly setOperators: readonly SetOperator[]
}

/** A builder that can be run. */
export interface Query {
  config?: object
  returning?(fields: object): unknown
  then(resolve: (value: unknown) => unknown, reject?: (error: unknown) => unknown): unknown
}

export interface UpdateConfig {
  readonly table: Table
  readonly set: Row
  readonly where?: SQL | undefined
}

export interface SetOperator {
  readonly type: string
  readonly isAll: boolean
  readonly rightSelect: SelectBuilder
  readonly orderBy?: unknown[]
}

export interface InsertConfig {
  readonly table: Table
  readonly values: readonly Row[] | SelectBuilder | SQL
  readonly select?: boolean
  readonly columnList?: readonly string[] | undefined
  readonly onConflict?: SQL | SQL[]
  readonly ignore?: boolean
}

export interface SelectedField {
  readonly path: readonly string[]
  readonly field: unknown
}

export interface RelationalConfig {
  readonly schema: Record<string, { readonly table?: unknown }>
}

export interface RelationalQuery {
  readonly sql: SQL
  readonly selection: readonly ({ key: string; field: unknown } & Partial<RelationalQuery>)[]
}

/** A database, its transactions and its builders all share one, and make every statement with it. */
export interface Dialect {
  readonly casing?: { getColumnCasing(column: Column): string }
  escapeName(name: string): string
  buildSelectQuery(config: SelectConfig): SQL
  buildSelection(fields: readonly SelectedField[], options?: unknown): SQL
  buildInsertQuery(config: InsertConfig): unknown
  buildUpdateQuery(config: UpdateConfig): SQL
  buildUpdateSet(table: Table, set: Row): SQL
  buildRelationalQuery(config: RelationalConfig): RelationalQuery
  sqlToQuery(query: SQL, source?: unknown): unknown
  _sqlToQuery?(query: SQL, source?: unknown): unknown
}

/** A subquery or a view. One that only the database defines has no `query`. */
export interface Source {
  readonly name: string
  readonly query: SQL | undefined
  readonly fields: unknown
}

interface ColumnInternals {
  readonly table: Table
  readonly baseColumn?: Column
  /** Shared by the column's aliases. */
  readonly config?: {
    name?: string
    fieldConfig?: { field?: unknown }
    customTypeParams?: {
      fromCell?(cell: unknown): unknown
      toCell?(given: unknown): unknown
      toDriver?: unknown
      fromDriver?: unknown
    }
  }
  /** From Drizzle 1 on. */
  readonly isAlias?: boolean
  readonly dimensions?: number
}

export const internalsOf = (column: Column) => column as unknown as ColumnInternals

/** Aliases and relational queries wrap a column in a proxy, so its identity cannot be the key. */
export function fieldOf(column: unknown): AnyField | undefined {
  if (!is(column, Column)) return undefined
  const { config, baseColumn } = internalsOf(column)
  const field = config?.fieldConfig?.field
  return isField(field) ? field : fieldOf(baseColumn)
}

const storedColumns = new WeakMap<Column, Column>()

/** The same column, whose cells Drizzle will not decrypt. */
export function asStored(column: Column): Column {
  const known = storedColumns.get(column)
  if (known) return known
  const value = fieldOf(column) && internalsOf(column).config?.customTypeParams?.toCell
  if (!value) return column
  const forJson: PropertyDescriptorMap = Reflect.get(column, 'mapFromJsonValue')
    ? { mapFromJsonValue: { value } }
    : {}
  const stored = Object.create(column, { mapFromDriverValue: { value }, ...forJson })
  storedColumns.set(column, stored)
  return stored
}

/** Replaces those of the methods that the dialect has. `around` may change their first argument. */
export function wrapDialect<First>(
  dialect: Dialect,
  names: readonly string[],
  around: (call: (first: First) => unknown, first: First) => unknown,
): void {
  for (const name of names.filter((one) => one in dialect)) {
    const method = Reflect.get(dialect, name).bind(dialect)
    Reflect.set(dialect, name, (given: First, ...rest: unknown[]) =>
      around((first) => method(first, ...rest), given),
    )
  }
}

const isEncrypted = (chunk: unknown): boolean => fieldOf(chunk) !== undefined

export const tableNameOf = (column: Column): string => getTableName(internalsOf(column).table)

export const titleOf = (column: Column): string => `${tableNameOf(column)}.${column.name}`

/** As the database has it, which depends on the `casing` option. */
export function nameOf(dialect: Dialect, column: Column): string {
  return dialect.casing?.getColumnCasing(column) ?? column.name
}

const bySymbol = (owner: object, name: string): unknown =>
  (owner as Record<symbol, unknown>)[Symbol.for(`drizzle:${name}`)]

export const columnsOf = (table: Table) => bySymbol(table, 'Columns') as Record<string, Column>

/** As the database has it, whatever its alias. */
export const originalNameOf = (table: Table) => bySymbol(table, 'OriginalName') as string

export const givenSchemaOf = (table: Table) => bySymbol(table, 'Schema') as string | undefined

export const schemaOf = (table: Table): string => givenSchemaOf(table) ?? 'public'

/** One object for a table and all its aliases. */
export const identityOf = (table: Table) =>
  (bySymbol(table, 'ExtraConfigColumns') ?? table) as object

export const isAlias = (table: Table): boolean => bySymbol(table, 'IsAlias') === true

/** Goes past a selection's proxy, which renames columns and throws for an expression with no alias. */
export function unproxied(owner: object, key: PropertyKey): unknown {
  return Object.getOwnPropertyDescriptor(owner, key)?.value
}

export function sourceOf(source: Subquery | View): Source {
  if (is(source, Subquery)) {
    const { alias, sql, selectedFields } = unproxied(source, '_') as Subquery['_']
    return { name: alias, query: sql, fields: selectedFields }
  }
  const key = Symbol.for('drizzle:ViewBaseConfig')
  const { query, selectedFields } = unproxied(source, key) as {
    query?: SQL
    selectedFields: unknown
  }
  const { name } = bySymbol(source, 'ViewBaseConfig') as { name: string }
  return { name, query, fields: selectedFields }
}

/** The columns and expressions of a selection, in order. */
export function leavesOf(fields: unknown, leaves: unknown[] = []): unknown[] {
  if (is(fields, Column) || is(fields, SQL) || is(fields, SQL.Aliased)) leaves.push(fields)
  else if (is(fields, Table)) leaves.push(...Object.values(columnsOf(fields)))
  else if (is(fields, Subquery)) leavesOf(sourceOf(fields).fields, leaves)
  else if (typeof fields === 'object' && fields !== null)
    for (const key of Object.keys(fields)) leavesOf(unproxied(fields, key), leaves)
  return leaves
}

/** As Drizzle lists a selection. Only whether a path is empty matters here. */
export const flatFieldsOf = (fields: unknown): SelectedField[] =>
  leavesOf(fields).map((field) => ({ path: [''], field }))

export function isSelectBuilder(chunk: unknown): chunk is SelectBuilder {
  return Array.isArray((chunk as Partial<SelectBuilder> | undefined)?.config?.setOperators)
}

export function textOf(chunk: unknown): string | undefined {
  if (!is(chunk, StringChunk)) return undefined
  // Drizzle 1 has a string there.
  const { value } = chunk
  if (!Array.isArray(value)) return value
  return value.length === 1 ? value[0] : value.join('')
}

export function partsOf(expression: SQL): unknown[] {
  return expression.queryChunks.filter(
    (chunk) => chunk !== undefined && textOf(chunk)?.trim() !== '',
  )
}

export function piecesOf(chunk: unknown): unknown[] {
  return is(chunk, SQL) ? chunk.queryChunks.flatMap(piecesOf) : [chunk]
}

/** What an expression comes to, if it only wraps or renames one thing. */
export function unwrapped(chunk: unknown): unknown {
  if (is(chunk, SQL.Aliased)) return unwrapped(chunk.sql)
  const parts = is(chunk, SQL) ? partsOf(chunk) : []
  return parts.length === 1 ? unwrapped(parts[0]) : chunk
}

/** The encrypted column whose stored value a selected field is. */
export function encryptedIn(field: unknown): Column | undefined {
  const inner = unwrapped(field)
  return isEncrypted(inner) ? (inner as Column) : undefined
}

/** Rough SQL, for recognising a phrase: names have no quotes or table, and all else is a `?`. */
export function sketchOf(dialect: Dialect, chunk: unknown): string {
  const each = (chunks: unknown[]) => chunks.map((inner) => sketchOf(dialect, inner))
  if (chunk === undefined) return ''
  if (is(chunk, SQL)) return each(chunk.queryChunks).join('')
  if (Array.isArray(chunk)) return `(${each(chunk).join(',')})`
  if (is(chunk, Column)) return nameOf(dialect, chunk)
  if (is(chunk, Name)) return chunk.value
  return textOf(chunk)?.replace(/["`]/g, '') ?? '?'
}
