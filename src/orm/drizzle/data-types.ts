// Tells drizzle-zod and its kin what a declared column holds. They take any value for a custom type.
import { integer } from 'drizzle-orm/sqlite-core'
import type { TypeName } from '../../columns/value-types.js'
import { type AnyField, isDocument } from '../codec.js'

/** Before Drizzle 1, and from it on. Bytes have none: Drizzle's would turn away a plain Uint8Array. */
const DATA_TYPES: Partial<Record<TypeName, readonly [string, string]>> = {
  text: ['string', 'string'],
  integer: ['number', 'number int53'],
  number: ['number', 'number'],
  boolean: ['boolean', 'boolean'],
  date: ['date', 'object date'],
  json: ['json', 'object json'],
}

const configOf = (builder: object) =>
  (builder as { config: { dataType: string; columnType: string } }).config

/** `integerType` is the dialect's column type for safe integers. */
export function withDataType(builder: object, field: unknown, integerType: string): object {
  const type = isDocument(field as AnyField) ? 'json' : (field as AnyField).type
  const names = type && DATA_TYPES[type]
  if (!names) return builder
  const hasConstraints = configOf(integer('sample')).dataType !== 'number'
  configOf(builder).dataType = names[hasConstraints ? 1 : 0]
  if (type === 'integer' && !hasConstraints) configOf(builder).columnType = integerType
  return builder
}
