// Which columns of an entity are encrypted, and which hold their blind indexes.
import type { EntityMetadata, ValueTransformer } from 'typeorm'
import type { BlindIndex } from '../../columns/blind-index.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, indexesOf } from '../codec.js'
import { missingIndex } from '../refusals.js'
import type { Column } from './internals.js'
import { fieldOf } from './transformer.js'

/** A column in which equal values need not look equal: an encrypted one, or its blind index. */
export interface OpaqueColumn {
  readonly column: Column
  /** For messages. */
  readonly name: string
  readonly isIndex?: true
}

export interface EncryptedColumn extends OpaqueColumn {
  readonly field: AnyField
  readonly indexes: readonly { column: Column; index: BlindIndex<Output, unknown> }[]
  /** What the field gets for a property's value, after any transformers that come before it. */
  plain(value: unknown): unknown
}

export const transformersOf = (column: Column): ValueTransformer[] =>
  [column.transformer ?? []].flat()

function describe(metadata: EntityMetadata, column: Column): EncryptedColumn[] {
  const before = transformersOf(column)
  const last = before.pop()
  const name = `${metadata.name}.${column.propertyPath}`
  if (before.some(fieldOf))
    throw invalidArgument(`The column ${name} must have encrypted() last among its transformers.`)
  const field = last && fieldOf(last)
  if (field === undefined) return []

  const indexes = indexesOf(field).map(([databaseName, index]) => {
    const column = metadata.findColumnWithDatabaseName(databaseName)
    if (column !== undefined) return { column, index }
    throw missingIndex(name, databaseName)
  })
  const plain = (value: unknown) => before.reduce((result, each) => each.to(result), value)
  return [{ column, field, name, indexes, plain }]
}

const known = new WeakMap<EntityMetadata, EncryptedColumn[]>()

export function encryptedColumns(metadata: EntityMetadata): EncryptedColumn[] {
  const columns =
    known.get(metadata) ?? metadata.columns.flatMap((column) => describe(metadata, column))
  known.set(metadata, columns)
  return columns
}

export function opaqueColumns(metadata: EntityMetadata): OpaqueColumn[] {
  return encryptedColumns(metadata).flatMap((encrypted): OpaqueColumn[] => [
    encrypted,
    ...encrypted.indexes.map(({ column }) => ({
      column,
      name: `${metadata.name}.${column.propertyPath}`,
      isIndex: true as const,
    })),
  ])
}

export function asEncrypted(
  metadata: EntityMetadata,
  column: Column | undefined,
): EncryptedColumn | undefined {
  return encryptedColumns(metadata).find((each) => each.column === column)
}

/** The columns that are part of a unique constraint or index. */
export function uniqueColumns({ uniques, indices }: EntityMetadata): Column[] {
  return [...uniques, ...indices.filter(({ isUnique }) => isUnique)].flatMap((key) => key.columns)
}
