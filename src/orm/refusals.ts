// The refusals that the adapters share. Each names a column as the application does.
import type { Stored } from '../envelope/index.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { platform } from '../platform/index.js'

const REMEDIES = {
  'LIKE or another pattern': 'Add a blind index on the part that you search by.',
  'a range': 'Keep a coarse copy in a plain column, or filter the rows after reading them.',
  ordering: 'Sort the rows after reading them.',
  'grouping or DISTINCT': 'Group the rows after reading them.',
  'an aggregate': 'Read the values, and work it out from those.',
  'an SQL expression': 'Read the value, change it, and write it back.',
  'a comparison with another column': 'Read both, and compare their values.',
  'the key of an upsert': 'Find the row first, and use its primary key.',
  'a primary or foreign key': 'Leave keys unencrypted, since a rotation changes the stored value.',
  'a default in the schema': 'Have the application supply the value, so that it is encrypted.',
  'a placeholder': 'Pass the value itself.',
} as const

export type Use = keyof typeof REMEDIES

export const isUse = (text: string): text is Use => text in REMEDIES

export function refusal(column: string, use: Use): EversealError {
  return invalidArgument(
    `The column ${column} is encrypted, so it cannot be used for ${use}. ${REMEDIES[use]}`,
  )
}

export function indexRefusal(index: string, use: Use): EversealError {
  return invalidArgument(
    `The column ${index} is a blind index, whose tokens differ from key to key, so it cannot be used for ${use}. ` +
      'Filter on the encrypted column itself, or work on the values after reading them.',
  )
}

export function missingIndex(column: string, index: string): EversealError {
  return invalidArgument(
    `The column ${column} has a blind index in "${index}", which the schema lacks. Add it as an ordinary column.`,
  )
}

export function loneIndex(index: string, column: string): EversealError {
  return invalidArgument(
    `The column ${index} is a blind index, which is filled from ${column} and cannot be written alone. Write ${column} instead.`,
  )
}

export function neverUnique(column: string): EversealError {
  return invalidArgument(
    `The column ${column} is encrypted differently each time, so a unique key on it would let duplicates in. ` +
      'Make it deterministic, or give it a blind index that is unique.',
  )
}

export function schemaRefusal(column: string): EversealError {
  return invalidArgument(
    `The column ${column} is encrypted, so SQL in the schema, such as a check, a partial index or a generated column, can only test it for NULL. ` +
      "Do that work in the application. If you mean a column of another table, put that table's name before it.",
  )
}

/** `other` is a second table object, entity or model for the table of `column`. */
export function definedTwice(column: string, other: string): EversealError {
  return invalidArgument(
    `The column ${column} is encrypted, but ${other} has the same column of the same table without that field. ` +
      'Give both the same field, or leave the column out of one.',
  )
}

const MYSQL_SIZES: Record<string, number> = { tiny: 2 ** 8, '': 2 ** 16, medium: 2 ** 24 }

/** MySQL cuts a long value short under INSERT IGNORE, and outside its strict mode. */
export function checkFits(column: string, mysqlType: string, stored: unknown): void {
  const type = mysqlType.toLowerCase()
  const [, size] = /^(\w*)(?:text|blob)\b/.exec(type) ?? []
  const [, width] = /\((\d+)\)/.exec(type) ?? []
  const capacity = width ? Number(width) : (MYSQL_SIZES[size ?? 'long'] ?? Infinity) - 1
  const length =
    typeof stored === 'string'
      ? platform.utf8Length(stored)
      : ((stored as Stored | null)?.length ?? 0)
  if (length > capacity) {
    throw invalidArgument(
      `The column ${column} holds ${capacity} bytes, and this value takes ${length} once it is encrypted. Widen the column.`,
    )
  }
}

/** For internals of an ORM that are not where they were. */
export function unsupportedVersion(orm: string, versions: string): EversealError {
  return invalidArgument(`This version of ${orm} is not supported. Use ${versions}.`)
}
