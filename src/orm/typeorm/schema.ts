// Describes TypeORM's entities to the guard, and has it check them.
import {
  type DataSource,
  type EntityMetadata,
  getMetadataArgsStorage,
  type ValueTransformer,
} from 'typeorm'
import { invalidArgument } from '../../errors.js'
import {
  type Description,
  type GuardedColumn,
  type SchemaFacts,
  storageOf,
  type TableFacts,
  TableGuard,
} from '../guard.js'
import { checkSchemaSql, type NamedTable, namedTable } from '../sql-text.js'
import { fieldOf } from './columns.js'
import { type Column, isMysql, sourceOf } from './internals.js'

export type Guarded = GuardedColumn<Column>

export const transformersOf = (column: Column): ValueTransformer[] =>
  [column.transformer ?? []].flat()

/** What the field gets for a property's value, after any transformers that come before it. */
export function plainOf({ holder, isPlain }: Guarded, value: unknown): unknown {
  const before = transformersOf(holder).slice(0, isPlain ? undefined : -1)
  return before.reduce((result, each) => each.to(result), value)
}

function describe(metadata: EntityMetadata, column: Column): Description<Column> {
  const title = `${metadata.name}.${column.propertyPath}`
  const before = transformersOf(column)
  const last = before.pop()
  if (before.some(fieldOf))
    throw invalidArgument(`The column ${title} must have encrypted() last among its transformers.`)
  const source = sourceOf(metadata)
  const { driver } = source
  const width = isMysql(source) ? driver.getColumnLength(column) : undefined
  return {
    holder: column,
    name: column.databaseName,
    title,
    field: last && fieldOf(last),
    mysqlType: width === undefined ? undefined : `${driver.normalizeType(column)}(${width})`,
    isWidthAssumed: Boolean(width) && !column.length,
    hasLocalDays: column.type === 'date',
  }
}

function keysOf({ primaryColumns, columns, foreignKeys }: EntityMetadata): Column[] {
  return [
    ...primaryColumns,
    ...columns.flatMap((key) => (key.referencedColumn ? [key, key.referencedColumn] : [])),
    ...foreignKeys.flatMap((key) => [...key.columns, ...key.referencedColumns]),
  ]
}

/** The drivers of servers write a Date in the process's own zone, unless MySQL's is told another. */
function hasLocalTimes({ driver, options }: DataSource, column: Column): boolean {
  const { timezone = 'local' } = options as { timezone?: string }
  const offsets = [0, 6].map((month) => new Date(2025, month).getTimezoneOffset())
  const isUtc =
    timezone === 'local' ? offsets.every((one) => one === 0) : /^(Z|[+-]00:00)$/.test(timezone)
  const lacksZone = /^(datetime|timestamp without)/.test(driver.normalizeType(column))
  return lacksZone && !isUtc && !options.type.includes('sqlite')
}

function factsOf(metadata: EntityMetadata, column: Column): SchemaFacts {
  const { uniques, indices } = metadata
  // A view's column has no type.
  const { type = '' } = column
  const holds = storageOf(typeof type === 'function' ? type.name : type)
  return {
    isKey: sourceOf(metadata).entityMetadatas.some((one) => keysOf(one).includes(column)),
    uniqueKeys: [...uniques, ...indices.filter(({ isUnique }) => isUnique)]
      .filter(({ columns }) => columns.includes(column))
      .map(({ columns }) => columns.map(({ databaseName }) => databaseName)),
    isList: column.isArray,
    hasDefault:
      column.default != null ||
      Boolean(column.onUpdate || column.asExpression || column.isGenerated) ||
      column.isDeleteDate ||
      column.isVersion,
    hasHook: transformersOf(column).length > 0,
    hasLocalTimes: type !== '' && hasLocalTimes(sourceOf(metadata), column),
    holds: holds.includes('bytes') ? [...holds, 'text'] : holds,
  }
}

function tableFactsOf(metadata: EntityMetadata): TableFacts<Column> {
  const source = sourceOf(metadata)
  const { driver, options } = source
  return {
    family: isMysql(source) ? 'mysql' : options.type === 'postgres' ? 'postgres' : 'sqlite',
    primaryKey: metadata.primaryColumns,
    hasOtherUniqueKeys:
      metadata.uniques.length > 0 || metadata.indices.some(({ isUnique }) => isUnique),
    sqlTypeOf(column) {
      if (!column.type || transformersOf(column).length > 0) return undefined
      return `${driver.normalizeType(column)}${column.length ? `(${column.length})` : ''}`
    },
  }
}

const guards = new WeakMap<EntityMetadata, TableGuard<Column>>()

export function guardOf(metadata: EntityMetadata): TableGuard<Column> {
  const guard =
    guards.get(metadata) ??
    new TableGuard(
      metadata.columns.map((column) => describe(metadata, column)),
      (column) => factsOf(metadata, column),
      () => tableFactsOf(metadata),
    )
  guards.set(metadata, guard)
  return guard
}

export function encryptedAs(
  metadata: EntityMetadata,
  column: Column | undefined,
): Guarded | undefined {
  const guarded = guardOf(metadata).of(column)
  return guarded?.index ? undefined : guarded
}

/** Of two decorators for one property, in a base class or a sibling, TypeORM drops the later. */
function checkDeclarations(metadata: EntityMetadata): void {
  const declared = getMetadataArgsStorage().columns.filter(({ options }) =>
    [options.transformer ?? []].flat().some(fieldOf),
  )
  for (const column of metadata.columns) {
    const owner = column.embeddedMetadata?.type ?? metadata.target
    if (typeof owner !== 'function' || encryptedAs(metadata, column)) continue
    const isDropped = declared.some(
      ({ target, propertyName }) =>
        propertyName === column.propertyName &&
        typeof target === 'function' &&
        (owner === target || owner.prototype instanceof target),
    )
    if (!isDropped) continue
    throw invalidArgument(
      `The column ${metadata.name}.${column.propertyPath} is declared twice, and TypeORM uses the declaration without encrypted(). Remove that one.`,
    )
  }
}

const isSameTable = (a: EntityMetadata, b: EntityMetadata): boolean =>
  a.tableName === b.tableName &&
  (a.schema ?? 'public') === (b.schema ?? 'public') &&
  (a.database === b.database || !a.database || !b.database)

/** The settings that TypeORM alone has. */
function checkSettings(metadata: EntityMetadata, column: Guarded): void {
  const { holder, source, isPlain } = column
  if (!isPlain && Object.hasOwn(metadata.orderBy ?? {}, holder.propertyPath))
    throw column.refusal('ordering')
  if (holder.isInsert !== source.holder.isInsert || holder.isUpdate !== source.holder.isUpdate)
    throw column.error('so it must allow the same inserts and updates.')
}

function expressionsOf({
  checks,
  exclusions,
  indices,
  columns,
  tableName,
}: EntityMetadata): string[] {
  return [
    ...[...checks, ...exclusions].map(({ expression }) => expression),
    ...indices.map(({ where }) => where),
    ...columns.flatMap(({ asExpression, query }) => [asExpression, query?.(`"${tableName}"`)]),
  ].flatMap((sql) => sql || [])
}

export function checkSchema(metadatas: readonly EntityMetadata[]): void {
  metadatas.forEach(checkDeclarations)
  const named = (one: EntityMetadata): NamedTable =>
    namedTable([one.tableName], guardOf(one).columns)
  const others = metadatas.map(named)
  for (const metadata of metadatas) {
    const guard = guardOf(metadata).checkSchema()
    for (const column of guard.written) checkSettings(metadata, column)
    for (const other of metadatas)
      if (isSameTable(metadata, other))
        guard.checkAgrees(guardOf(other), `the entity ${other.name}`)
    for (const sql of expressionsOf(metadata))
      checkSchemaSql(sql, { tables: [named(metadata)], others })
  }
}
