// The encrypted columns among a query's raw rows, which pass no transformer.
import type { DataSource, EntityMetadata, ObjectLiteral, QueryRunner } from 'typeorm'
import { runAsync } from '../../task.js'
import { type Selected as Encrypted, keyFor, openRows } from '../reads.js'
import { Run } from '../run.js'
import { Opened, revived } from './columns.js'
import { type Builder, type Column, metadataOf, sourceOf } from './internals.js'
import { encryptedAs, type Guarded, guardOf } from './schema.js'
import { runs } from './scope.js'

interface Selected {
  /** In a raw row. */
  readonly key: string
  readonly column: Guarded
  /** With its row's primary key beside it, equal values are told apart whatever they look like. */
  readonly hasRowKey: boolean
  readonly alias: string
  /** The names in a raw row of another column of the same alias. */
  keysOf(column: Column): string[]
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
    function keysOf(column: Column): string[] {
      const sql = sqlOf(builder, name, column)
      const selected = list.filter(({ selection }) => selection.includes(sql))
      const keys = selected.map(({ aliasName }) => aliasName as string)
      return hasAll ? [column.databaseName, ...keys] : keys
    }
    const hasRowKey =
      metadata.primaryColumns.length > 0 &&
      metadata.primaryColumns.every((column) => keysOf(column).length > 0)
    return guardOf(metadata)[among].flatMap((column) =>
      keysOf(column.holder).map((key) => ({ key, column, hasRowKey, alias: name, keysOf })),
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

/** Decrypts raw rows, for the transformers to pass on. */
function open(
  builder: Builder,
  rows: ObjectLiteral[],
  selected: Encrypted<Column>[],
  added: string[],
): Promise<void> {
  for (const key of added) for (const row of rows) row[key] = revived(row[key])
  let last: unknown
  function fromDriver(cell: unknown, { field }: Guarded): unknown {
    last = cell
    return revived(cell, field)
  }
  const toClient = (value: unknown): object => new Opened(value, last)
  const run = runs.get(builder)?.run ?? new Run()
  return runAsync(openRows(run, rows, selected, { added, fromDriver, toClient }))
}

/** `load` must make the statement before it first waits, as the select list is longer only until then. */
export async function loadOpened(
  builder: Builder,
  load: () => Promise<ObjectLiteral[]>,
): Promise<ObjectLiteral[]> {
  const map = builder.expressionMap
  const { selects } = map
  const added = new Map<string, string>()
  const selected = selectedColumns(builder).map(({ key, column, alias, keysOf }) => {
    for (const { holder } of column.needs.all) {
      const sql = sqlOf(builder, alias, holder)
      if (!added.has(sql)) added.set(sql, `everseal_${added.size}`)
    }
    const keyOf: Encrypted<Column>['keyOf'] = ({ holder }) =>
      added.get(sqlOf(builder, alias, holder)) ?? keysOf(holder)[0]
    return { key, column, keyOf }
  })
  const more = [...added].map(([selection, aliasName]) => ({ selection, aliasName }))
  if (more.length > 0)
    map.selects = [...(selects.length > 0 ? selects : [{ selection: '*' }]), ...more]
  const loading = load()
  map.selects = selects
  const rows = await loading
  await open(builder, rows, selected, [...added.values()])
  return rows
}

/** The same runner, for a write: it decrypts the rows of RETURNING, to which this adds what they need. */
export function openingReturned(builder: Builder, runner: QueryRunner): QueryRunner {
  const map = builder.expressionMap
  const { returning } = map
  if (!returning) return runner
  const isList = Array.isArray(returning)
  const listed = isList
    ? builder.getReturningColumns().map(({ databaseName }) => databaseName)
    : (returnedNames(returning) ?? []).map((name) => name.replace(/.*\./, ''))
  const columns = returnedColumns(builder)
  const needed = columns.flatMap(({ key, column }) =>
    listed.includes(key) ? column.needs.all : [],
  )
  const missing = [...new Set(needed)].filter(
    ({ name }) => !listed.includes(name) && !listed.includes('*'),
  )
  map.returning = isList
    ? [...returning, ...missing.map(({ holder }) => holder.propertyPath)]
    : [returning, ...missing.map(({ name }) => builder.escape(name))].join(', ')
  const selected = columns.map((one) => ({ ...one, keyOf: ({ name }: { name: string }) => name }))

  async function query(...args: Parameters<QueryRunner['query']>): Promise<unknown> {
    const result = await runner.query(...args)
    // TypeORM adds generated columns to a list, and those stay.
    const added = missing.flatMap(({ holder, name }) =>
      isList && map.extraReturningColumns.includes(holder) ? [] : name,
    )
    if (/\bRETURNING\b/.test(args[0])) await open(builder, result.records, selected, added)
    return result
  }
  return new Proxy(runner, {
    get: (_, name) => (name === 'query' ? query : Reflect.get(runner, name)),
  })
}

/** Gives the function that passes rows through the transformers, so that a query can be refused before it is sent. */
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
  return (rows) => {
    // Entities are made of the originals.
    const copies = columns.length > 0 ? rows.map((row) => ({ ...row })) : rows
    const byKey = new Map(columns.map(({ key, column }) => [keyFor(key, rows[0] ?? {}), column]))
    for (const [key, { holder }] of byKey)
      for (const row of key ? copies : [])
        row[key as string] = driver.prepareHydratedValue(row[key as string], holder)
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
