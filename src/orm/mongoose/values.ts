// Between the values that Mongoose and the driver handle, and those that a field takes and gives.
import { types } from 'node:util'
import { isBytes, isRecord } from '../../arguments.js'
import { SEARCH } from '../../columns/field.js'
import { ownString } from '../../columns/sealer.js'
import { VALUE_TYPES } from '../../columns/value-types.js'
import { formOf } from '../../envelope/index.js'
import { EversealError } from '../../errors.js'
import { parseNumber } from '../../exact.js'
import { bsonTypeOf } from '../../stores/mongodb/bson.js'
import type { Container } from '../../stores/mongodb/paths.js'
import type { GuardedColumn } from '../guard.js'

export type Guarded = GuardedColumn<string>

/** A copy as the driver would serialise it, so that no `toBSON`, Map or class hides a value. */
export function plainOf<T>(given: T): T {
  const value = given as { toBSON?(): T; toJSON?: unknown } | null
  if (typeof value !== 'object' || value === null || bsonTypeOf(value)) return given
  if (typeof value.toBSON === 'function') return plainOf(value.toBSON())
  if (Array.isArray(value)) return Array.from(value, plainOf) as T
  if (types.isDate(value) || types.isRegExp(value) || isBytes(value)) return given
  const isMap = types.isMap(value)
  const entries = isMap ? [...value] : Object.entries(value)
  const copy = Object.fromEntries(entries.map(([key, item]) => [key, plainOf(item)]))
  // A JSON document's paths refuse an object that has this, as they could miss what it stands for.
  return typeof value.toJSON === 'function' && !isMap
    ? Object.defineProperty(copy, 'toJSON', { value: value.toJSON })
    : copy
}

export const isOperators = (value: unknown): value is Container =>
  isRecord(value) && /^\$(?!ref$)/.test(Object.keys(value)[0] ?? '')

export const valueAt = (document: unknown, names: readonly string[]): unknown =>
  names.reduce((node, name) => (node as Container | undefined)?.[name], document)

/** Without the driver's wrapper for bytes or a number, where that loses nothing. */
export function unwrapped(value: unknown): unknown {
  const type = bsonTypeOf(value)
  const binary = value as { sub_type: number; buffer: Uint8Array; position: number }
  if (type === 'Binary' && binary.sub_type === 0) return binary.buffer.subarray(0, binary.position)
  const isInteger = type === 'Long' || typeof value === 'bigint'
  const isExact =
    type === 'Int32' || type === 'Double' || (isInteger && Number.isSafeInteger(Number(value)))
  return isExact ? Number(value) : value
}

/** MongoDB converts no value, so the text of a number is refused, and so is a Date in JSON. */
export function toField(given: unknown, column: Guarded): unknown {
  const value = unwrapped(given)
  const { type = 'text' } = column.field
  const isConverted = type === 'json' || (typeof value === 'string' && column.source === column)
  if (value == null || !isConverted || VALUE_TYPES[type].holds(value)) return value
  throw column.source.error(`and takes ${VALUE_TYPES[type].description}.`)
}

/** A value from before the field was encrypted may have a type of its own. The readers take its text. */
export function fromStored(cell: unknown, { field }: Guarded): unknown {
  const decimal = bsonTypeOf(cell) === 'Decimal128' ? parseNumber(String(cell)) : undefined
  const value = decimal?.isExact ? decimal.value : unwrapped(cell)
  if (field.paths || isBytes(value)) return value
  if (typeof value === 'string') {
    if (field.type !== 'json' || formOf(value)) return value
    if (!field[SEARCH]?.().oldForm?.isPlain) return ownString(value)
  }
  const type = VALUE_TYPES[field.type ?? 'text']
  if (type.holds(value)) return type.spell(value)
  throw new EversealError(
    'MALFORMED',
    `The stored value is not ${type.description}. Check the column's declared type.`,
  )
}
