// What a schema may not ask of an encrypted column.
import { type EntityMetadata, getMetadataArgsStorage } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import { isDocument } from '../codec.js'
import { refusal } from '../search.js'
import { asEncrypted, type EncryptedColumn, encryptedColumns, uniqueColumns } from './columns.js'
import type { Column } from './internals.js'
import { fieldOf } from './transformer.js'

const TEXT_TYPES = /char|text|string|json/i
const BINARY_TYPES = /blob|binary|bytea|buffer|uint8array/i

const hasDefault = (column: Column): boolean =>
  column.default != null || Boolean(column.onUpdate || column.asExpression || column.isGenerated)

function checkType({ column, field, name }: EncryptedColumn): void {
  const type = typeof column.type === 'function' ? column.type.name : column.type
  const fits = TEXT_TYPES.test(type) || (BINARY_TYPES.test(type) && !isDocument(field))
  if (fits && !column.isArray) return
  throw invalidArgument(
    `The column ${name} is encrypted, so it needs the type of what is stored, such as text.`,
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

export function checkSchema(metadatas: readonly EntityMetadata[]): void {
  const keys = new Set(
    metadatas.flatMap(({ primaryColumns, columns, foreignKeys }) => [
      ...primaryColumns,
      ...columns.flatMap((key) => (key.referencedColumn ? [key, key.referencedColumn] : [])),
      ...foreignKeys.flatMap((key) => [...key.columns, ...key.referencedColumns]),
    ]),
  )
  for (const metadata of metadatas) {
    checkDeclarations(metadata)
    const all = encryptedColumns(metadata)
    for (const encrypted of all) {
      const { column, field, name } = encrypted
      if (keys.has(column)) throw refusal(name, 'a primary or foreign key')
      if (hasDefault(column)) throw refusal(name, 'a default in the schema')
      if (Object.hasOwn(metadata.orderBy ?? {}, column.propertyPath))
        throw refusal(name, 'ordering')
      if (!field.deterministic && uniqueColumns(metadata).includes(column)) {
        throw invalidArgument(
          `The column ${name} is encrypted anew each time, so it cannot be unique. Put the constraint on a blind index.`,
        )
      }
      checkType(encrypted)
      checkIndexes(encrypted, all)
    }
  }
}
