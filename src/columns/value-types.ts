// What a column's values are: which ones it takes, and what its plaintext and legacy rows mean.
// SUITES.md specifies the spellings that are accepted.

import { isBytes, isRecord } from '../arguments.js'
import { EversealError } from '../errors.js'
import { type Parsed, parseJson, parseNumber } from '../exact.js'
import { utf8 } from '../platform/bytes.js'
import { fromUtf8 } from '../platform/encoding.js'

function parseInteger(text: string): Parsed<number> | undefined {
  const value = Number(text)
  const isInteger = /^[+-]?\d+(\.0+)?$/.test(text) && Number.isSafeInteger(value)
  return isInteger ? { value: value + 0, isExact: true } : undefined
}

function parseBoolean(text: string): Parsed<boolean> | undefined {
  const value = /^(true|t|1)$/i.test(text)
  return value || /^(false|f|0)$/i.test(text) ? { value, isExact: true } : undefined
}

const DATE =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d+))?)? ?(?:Z|([+-])(\d\d)(?::?([0-5]\d))?(?::([0-5]\d))?)?)?$/

/** A time without a zone is UTC. */
function parseDate(text: string): Parsed<Date> | undefined {
  const [, day, time = '00:00', seconds = '00', fraction = '', sign, ...zone] =
    DATE.exec(text) ?? []
  const iso = `${day}T${time}:${seconds}.${fraction.padEnd(3, '0').slice(0, 3)}Z`
  const local = new Date(iso)
  // Date would take the 30th of February for a day in March.
  if (local.toJSON() !== iso) return undefined
  const offset = zone.reduce((sum, part) => sum * 60 + Number(part ?? 0), 0)
  const value = new Date(local.getTime() - (sign === '-' ? -offset : offset) * 1000)
  return { value, isExact: !/[1-9]/.test(fraction.slice(3)) }
}

export function spellDate(date: Date): string {
  return date.toISOString().replace('T00:00:00.000Z', '')
}

/** The values of a column, by its declared `type`. */
export interface ValueOfType {
  text: string
  bytes: Uint8Array
  integer: number
  number: number
  boolean: boolean
  date: Date
  json: unknown
}

/** The types that a column's values can be declared to have. */
export type TypeName = keyof ValueOfType

export interface ValueType {
  /** Completes "The field takes …". */
  readonly description: string
  holds(value: unknown): boolean
  /**
   * The value that decrypted data stands for. It throws if there is none. `isTyped` is for what an
   * envelope or a reader's `parse` gave, where a string is not the spelling of something else.
   * There, `null` is no value, whatever the type.
   */
  read(decrypted: unknown, isTyped: boolean): Parsed
  /** The text or bytes of a value that it holds. */
  spell(value: unknown): unknown
}

/** For `createField`, which has no declared type. */
export const AS_IT_IS: ValueType = {
  description: 'any value',
  holds: () => true,
  read: (value) => ({ value, isExact: true }),
  spell: (value) => value,
}

function valueType(
  description: string,
  holds: (value: unknown) => boolean,
  parse: (text: string) => Parsed | undefined,
  spell: (value: never) => unknown = String,
): ValueType {
  return {
    description,
    holds,
    spell: spell as ValueType['spell'],
    read(decrypted, isTyped) {
      if (isTyped && (decrypted === null || holds(decrypted)))
        return { value: decrypted, isExact: true }
      const text = isBytes(decrypted) ? fromUtf8(decrypted) : decrypted
      return (typeof text === 'string' && parse(text)) || notOfType(description)
    },
  }
}

function notOfType(description: string): never {
  const message = `The stored value is not ${description}. Check the column's declared type.`
  throw new EversealError('MALFORMED', message)
}

/** As far down as an envelope can hold. A property may be `undefined`, as JSON leaves that out. */
function isJson(value: unknown, depth = 64): boolean {
  if (typeof value === 'number') return Number.isFinite(value)
  if (value === null || typeof value === 'string' || typeof value === 'boolean') return true
  if (depth === 0) return false
  if (Array.isArray(value)) return value.every((item) => isJson(item, depth - 1))
  return (
    isRecord(value) &&
    Object.values(value).every((item) => item === undefined || isJson(item, depth - 1))
  )
}

function isDate(value: unknown): boolean {
  const isBuiltIn = Object.prototype.toString.call(value) === '[object Date]'
  const year = isBuiltIn ? (value as Date).getUTCFullYear() : Number.NaN
  return year >= 0 && year <= 9999
}

const asText = (value: string): Parsed => ({ value, isExact: true })
const isOfKind = (kind: string) => (value: unknown) => typeof value === kind
const JSON_VALUES = 'JSON: plain objects, arrays, strings, finite numbers, booleans and null'

export const VALUE_TYPES: Record<TypeName, ValueType> = {
  text: valueType('a string', isOfKind('string'), asText),
  integer: valueType('a safe integer', Number.isSafeInteger, parseInteger),
  number: valueType('a number', isOfKind('number'), parseNumber),
  boolean: valueType('a boolean', isOfKind('boolean'), parseBoolean),
  date: valueType('a Date of the years 0 to 9999', isDate, parseDate, spellDate),
  json: valueType(JSON_VALUES, isJson, parseJson, JSON.stringify),
  bytes: {
    ...AS_IT_IS,
    description: 'a Uint8Array',
    holds: isBytes,
    read(decrypted) {
      const value = typeof decrypted === 'string' ? utf8(decrypted) : decrypted
      return isBytes(value) || value === null ? { value, isExact: true } : notOfType('bytes')
    },
  },
}

const { integer, number, boolean, date, json } = VALUE_TYPES

/** Whether it is a declared type other than text or bytes, whose text only spells its values. */
export function isSpelt(type: ValueType): boolean {
  return [integer, number, boolean, date, json].includes(type)
}

/** For a declared column with no `type`: an envelope says what it holds, and all else is text. */
export const UNDECLARED = valueType('UTF-8 text', AS_IT_IS.holds, asText, AS_IT_IS.spell)

/** For the leaves of a document, where a string is a string and not JSON text. */
export const LEAF = valueType(JSON_VALUES, isJson, asText, JSON.stringify)
