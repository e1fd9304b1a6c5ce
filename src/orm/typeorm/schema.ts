// What a schema may not ask of an encrypted column.
import { type EntityMetadata, getMetadataArgsStorage } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { isDocument, signatureOf } from '../codec.js'
import { definedTwice, neverUnique, refusal, schemaRefusal } from '../refusals.js'
import { misusedColumn, type NamedTable, namedColumns, namesTable } from '../sql-text.js'
import { asEncrypted, type EncryptedColumn, encryptedColumns, uniqueColumns } from './columns.js'
import type { Column } from './internals.js'
import { fieldOf } from './transformer.js'

const TEXT_TYPES = /char|text|string/i
const BINARY_TYPES = /blob|binary|bytea|buffer|uint8array/i

const hasDefault = (column: Column): boolean =>
  column.default != null || Boolean(column.onUpdate || column.asExpression || column.isGenerated)

function checkType({ column, field, name }: EncryptedColumn): void {
  const type = typeof column.type === 'function' ? column.type.name : column.type
  // TypeORM would put an envelope in quotes for a JSON column, where no search or command finds it.
  const fits = isDocument(field)
    ? TEXT_TYPES.test(type) || /json/i.test(type)
    : BINARY_TYPES.test(type) || (TEXT_TYPES.test(type) && field.output === 'text')
  if (fits && !column.isArray) return
  const example = field.output === 'text' ? 'text' : 'bytea or blob'
  throw invalidArgument(
    `The column ${name} is encrypted, so it needs the type of what is stored, such as ${example}.`,
  )
}

function checkIndexes(encrypted: EncryptedColumn, all: EncryptedColumn[]): void {
  const { column: value, name } = encrypted
  const others = all.filter(({ column }) => column.databaseName !== value.databaseName)
  for (const { column } of encrypted.indexes) {
    const subject = `The column "${column.databaseName}" is a blind index of ${name}`
    if (column.isPrimary) throw refusal(name, 'a primary or foreign key')
    if (others.some(({ indexes }) => indexes.some((index) => index.column === column)))
      throw invalidArgument(`${subject}, and of another column. Give each a field of its own.`)
    if (hasDefault(column) || column.transformer)
      throw invalidArgument(`${subject}, so it cannot have a default or a transformer.`)
    if (value.isInsert !== column.isInsert || value.isUpdate !== column.isUpdate)
      throw invalidArgument(`${subject}, so it must allow the same inserts and updates.`)
  }
}

/** Of two decorators for one property, in a base class or a sibling, TypeORM drops the later. */
function checkDeclarations(metadata: EntityMetadata): void {
  const declared = getMetadataArgsStorage().columns.filter(({ options }) =>
    [options.transformer ?? []].flat().some(fieldOf),
  )
  for (const column of metadata.columns) {
    const owner = column.embeddedMetadata?.type ?? metadata.target
    if (typeof owner !== 'function' || asEncrypted(metadata, column)) continue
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

/** Through a second entity without the field, plaintext would be written and searched for. */
function checkAgrees({ column, field, name }: EncryptedColumn, other: EntityMetadata): void {
  const same = other.findColumnWithDatabaseName(column.databaseName)
  const theirs = asEncrypted(other, same)?.field
  if (same && (!theirs || signatureOf(theirs) !== signatureOf(field)))
    throw definedTwice(name, `the entity ${other.name}`)
}

function namedTable(metadata: EntityMetadata): NamedTable {
  const columns = encryptedColumns(metadata).flatMap(({ column, field }) =>
    namedColumns(metadata.name, column.databaseName, field),
  )
  return { names: [metadata.tableName], columns }
}

/** The database would work these out from ciphertext. */
function checkExpressions(metadata: EntityMetadata, all: readonly EntityMetadata[]): void {
  const { checks, exclusions, indices, columns, tableName } = metadata
  const expressions = [
    ...[...checks, ...exclusions].map(({ expression }) => expression),
    ...indices.map(({ where }) => where),
    ...columns.flatMap(({ asExpression, query }) => [asExpression, query?.(`"${tableName}"`)]),
  ]
  for (const sql of expressions) {
    if (!sql) continue
    const tables = all.filter((one) => one === metadata || namesTable(sql, one.tableName))
    const column = misusedColumn(sql, tables.map(namedTable))
    if (column) throw schemaRefusal(column.title)
  }
}

export function checkSchema(metadatas: readonly EntityMetadata[]): void {
  const keys = new Set(
    metadatas.flatMap(({ primaryColumns, columns, foreignKeys }) => [
      ...primaryColumns,
      ...columns.flatMap((key) => (key.referencedColumn ? [key, key.referencedColumn] : [])),
      ...foreignKeys.flatMap((key) => [...key.columns, ...key.referencedColumns]),
    ]),
  )
  metadatas.forEach(checkDeclarations)
  for (const metadata of metadatas) {
    const all = encryptedColumns(metadata)
    for (const encrypted of all) {
      const { column, field, name } = encrypted
      if (keys.has(column)) throw refusal(name, 'a primary or foreign key')
      if (hasDefault(column)) throw refusal(name, 'a default in the schema')
      if (Object.hasOwn(metadata.orderBy ?? {}, column.propertyPath))
        throw refusal(name, 'ordering')
      if (!field.deterministic && uniqueColumns(metadata).includes(column)) throw neverUnique(name)
      checkType(encrypted)
      checkIndexes(encrypted, all)
      for (const other of metadatas) if (isSameTable(metadata, other)) checkAgrees(encrypted, other)
    }
    checkExpressions(metadata, metadatas)
  }
}
