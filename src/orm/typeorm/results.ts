// The encrypted columns among a query's raw rows, which pass no transformer.
import type { DataSource, EntityMetadata, ObjectLiteral } from 'typeorm'
import { openRows } from '../guard.js'
import { type Builder, type Column, metadataOf, sourceOf } from './internals.js'
import { encryptedAs, type Guarded, guardOf } from './schema.js'

interface Selected {
  /** In a raw row. */
  readonly key: string
  readonly column: Guarded
  /** With its row's primary key beside it, equal values are told apart whatever they look like. */
  readonly hasRowKey: boolean
}

export function sqlOf(builder: Builder, alias: string, { databaseName }: Column): string {
  return `${builder.escape(alias)}.${builder.escape(databaseName)}`
}

/** What TypeORM selects for an entity's alias, or for `alias.property`. */
export function selectedColumns(
  builder: Builder,
  among: 'encrypted' | 'columns' = 'encrypted',
): Selected[] {
  const { aliases, queryType } = builder.expressionMap
  if (queryType !== 'select') return []
  return aliases.flatMap((alias) => {
    if (!alias.hasMetadata || guardOf(alias.metadata).encrypted.length === 0) return []
    const { name, metadata } = alias
    const list = builder.buildEscapedEntityColumnSelects(name, metadata)
    const hasAll = isStarred(builder, name)
    const keysOf = (column: Column) => [
      ...(hasAll ? [column.databaseName] : []),
      ...list
        .filter(({ selection }) => selection.includes(sqlOf(builder, name, column)))
        .map(({ aliasName }) => aliasName as string),
    ]
    const hasRowKey =
      metadata.primaryColumns.length > 0 &&
      metadata.primaryColumns.every((column) => keysOf(column).length > 0)
    return guardOf(metadata)[among].flatMap((column) =>
      keysOf(column.holder).map((key) => ({ key, column, hasRowKey })),
    )
  })
}

/** Whether a select has `*` or `alias.*`, which give columns under their own names. */
function isStarred({ expressionMap: { selects, queryType } }: Builder, alias: string): boolean {
  // Only the last word of an item counts, since DISTINCT may come before it.
  const items = selects
    .flatMap(({ selection }) => selection.toLowerCase().replace(/["`]/g, '').split(','))
    .map((item) => item.trim().split(/[\s)]/).at(-1))
  const isAll =
    items.length === 0 || items.includes('*') || items.includes(`${alias.toLowerCase()}.*`)
  return queryType === 'select' && isAll
}

/** The names in a RETURNING text that has nothing else. */
export function returnedNames(text: string): string[] | undefined {
  const names = text.split(',').map((name) => name.trim().replace(/["`]/g, ''))
  return names.every((name) => /^(\*|[\w.]+)$/.test(name)) ? names : undefined
}

export function returnedColumns(builder: Builder): Pick<Selected, 'key' | 'column'>[] {
  const metadata = metadataOf(builder)
  const all = metadata ? guardOf(metadata).encrypted : []
  return all.map((column) => ({ key: column.name, column }))
}

/** Gives the function that decrypts rows, so that a query can be refused before it is sent. */
export function rawReader(
  builder: Builder,
  columns: readonly Pick<Selected, 'key' | 'column'>[],
): (rows: ObjectLiteral[]) => ObjectLiteral[] {
  const starred = builder.expressionMap.aliases.filter(
    ({ name, hasMetadata }) => hasMetadata && isStarred(builder, name),
  )
  const clash = columns.find(
    ({ key }) =>
      starred.filter(({ metadata }) => metadata.findColumnWithDatabaseName(key)).length > 1,
  )
  if (clash) {
    throw clash.column.error(
      'and shares its name in the result with another. Select each under a name of its own.',
    )
  }
  const { driver } = sourceOf(builder)
  const selected = columns.map(({ key, column }) => [key, column] as const)
  return (rows) => {
    // The query cache may keep the originals.
    const copies = selected.length > 0 ? rows.map((row) => ({ ...row })) : rows
    openRows(copies, selected, (cell, { holder }) => driver.prepareHydratedValue(cell, holder))
    return copies
  }
}

// After an insert, TypeORM reads columns back and merges them into the caller's entity. It decrypts
// them twice on some paths, and not at all on others.

/** An encrypted column has nothing to read back, though `default: null` makes TypeORM think so. */
export function skipReadingBack(metadata: EntityMetadata): void {
  const all = metadata.getInsertionReturningColumns.bind(metadata)
  metadata.getInsertionReturningColumns = () =>
    all().filter((column) => !encryptedAs(metadata, column))
}

/** For the columns that `returning` asks for. */
export function decryptReturned({ driver }: DataSource): void {
  const createGeneratedMap = driver.createGeneratedMap.bind(driver)
  driver.createGeneratedMap = (metadata, row: ObjectLiteral | undefined, ...rest) => {
    const map = createGeneratedMap(metadata, row, ...rest)
    for (const { holder: column } of guardOf(metadata).encrypted) {
      const stored = row?.[column.databaseName]
      if (map && stored != null && column.getEntityValue(map) !== undefined)
        column.setEntityValue(map, driver.prepareHydratedValue(stored, column))
    }
    return map
  }
}
