// Which columns of an entity are encrypted, and which hold their blind indexes.
import type { EntityMetadata, ValueTransformer } from 'typeorm'
import type { BlindIndex } from '../../db/fields/blind-index.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type AnyField, indexesOf } from '../codec.js'
import type { Column } from './internals.js'
import { fieldOf } from './transformer.js'

export interface EncryptedColumn {
  readonly column: Column
  readonly field: AnyField
  /** For messages. */
  readonly name: string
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
    throw invalidArgument(
      `The column ${name} has a blind index in "${databaseName}". Add that column to the entity.`,
    )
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
