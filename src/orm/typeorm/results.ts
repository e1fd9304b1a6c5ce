// The encrypted columns among a query's raw rows, which pass no transformer.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { encryptedColumns, type OpaqueColumn } from './columns.js'
import { type Builder, type Column, metadataOf, sourceOf } from './internals.js'

export interface Selected {
  /** In a raw row. */
  readonly key: string
  readonly encrypted: OpaqueColumn
  /** With its row's primary key beside it, equal values are told apart whatever they look like. */
  readonly hasRowKey: boolean
}

export function sqlOf(builder: Builder, alias: string, { databaseName }: Column): string {
  return `${builder.escape(alias)}.${builder.escape(databaseName)}`
}

/** What TypeORM selects for an entity's alias, or for `alias.property`. */
export function selectedColumns(
  builder: Builder,
  among: (metadata: EntityMetadata) => OpaqueColumn[] = encryptedColumns,
): Selected[] {
  const { aliases, queryType } = builder.expressionMap
  if (queryType !== 'select') return []
  return aliases.flatMap((alias) => {
    if (!alias.hasMetadata || encryptedColumns(alias.metadata).length === 0) return []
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
    return among(metadata).flatMap((encrypted) =>
      keysOf(encrypted.column).map((key) => ({ key, encrypted, hasRowKey })),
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

export function returnedColumns(builder: Builder): Pick<Selected, 'key' | 'encrypted'>[] {
  const metadata = metadataOf(builder)
  const all = metadata ? encryptedColumns(metadata) : []
  return all.map((encrypted) => ({ key: encrypted.column.databaseName, encrypted }))
}

/** Gives the function that decrypts rows, so that a query can be refused before it is sent. */
export function rawReader(
  builder: Builder,
  columns: readonly Pick<Selected, 'key' | 'encrypted'>[],
): (rows: ObjectLiteral[]) => ObjectLiteral[] {
  const starred = builder.expressionMap.aliases.filter(
    ({ name, hasMetadata }) => hasMetadata && isStarred(builder, name),
  )
  const clash = columns.find(
    ({ key }) =>
      starred.filter(({ metadata }) => metadata.findColumnWithDatabaseName(key)).length > 1,
  )
  if (clash) {
    throw invalidArgument(
      `The column ${clash.encrypted.name} is encrypted, and shares its name in the result with another. Select each under a name of its own.`,
    )
  }
  const { driver } = sourceOf(builder)
  const read = (row: ObjectLiteral) => {
    const plain = { ...row }
    for (const { key, encrypted } of columns)
      if (key in row) plain[key] = driver.prepareHydratedValue(row[key], encrypted.column)
    return plain
  }
  return (rows) => (columns.length > 0 ? rows.map(read) : rows)
}
