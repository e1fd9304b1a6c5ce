// What the jobs and the Mongoose adapter must agree on about BSON values. A value says what it is, so
// no copy of the driver is needed.

export const bsonTypeOf = (value: unknown): string | undefined =>
  typeof value === 'object' ? (value as { _bsontype?: string } | null)?._bsontype : undefined

export const UUID_SUBTYPE = 4

/**
 * The text that a value is bound to, for an `_id` or a tenant's id. That is what `String` gives an
 * application for text, an ObjectId, a UUID or an integer of any width. Other types have none.
 */
export function keyTextOf(value: unknown): string | undefined {
  if (typeof value === 'string') return value
  if (typeof value === 'bigint' || Number.isSafeInteger(value)) return String(value)
  const type = bsonTypeOf(value)
  if (type === 'ObjectId' || type === 'Long') return String(value)
  if (type === 'Int32' || type === 'Double') return keyTextOf(Number(value))
  const binary = value as { sub_type: number; length(): number; toUUID(): object }
  const isUuid = type === 'Binary' && binary.sub_type === UUID_SUBTYPE && binary.length() === 16
  return isUuid ? String(binary.toUUID()) : undefined
}
