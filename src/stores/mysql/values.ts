// How values cross to and from MariaDB and MySQL, and how they are compared. These servers compare
// anything with anything (`0 = 'abc'`), so a value is checked first, and cast to its column's type.

import { isDeepStrictEqual } from 'node:util'
import { parseJson } from '../../exact.js'
import { INTEGER, NUMBER, type Wanted, wantedBytes, withBooleansAsDigits } from '../sql/clauses.js'
import { hexOf } from '../sql/encoding.js'
import type { SqlColumn } from '../sql/layout.js'
import { type Token, tokensOf } from '../sql/scanner.js'
import { type Condition, type Query, quoted } from '../sql/statements.js'
import { JSON_SCALAR } from '../store.js'

export interface Typed {
  readonly name: string
  readonly type: string
  readonly declared: string
  /** In characters or bytes, for a type that holds those. */
  readonly width: number
  readonly charset: string
  readonly collation: string
}

export const backticked = (name: string): string => quoted(name, '`')
export const isText = (type: string): boolean => /^((var)?char|(tiny|medium|long)?text)$/.test(type)
export const isBinary = (type: string): boolean =>
  /^((var)?binary|(tiny|medium|long)?blob)$/.test(type)
export const isShape = (type: string): boolean => /geom|point|linestring|polygon/.test(type)

export const bindBytes = (parameter: string): string => `UNHEX(${parameter})`
export const selectText = (sql: string): string => `HEX(CONVERT(${sql} USING utf8mb4))`
export const bindText = (parameter: string): string => `CONVERT(UNHEX(${parameter}) USING utf8mb4)`

const ESCAPES: Readonly<Record<string, string>> = { 0: '\0', n: '\n', r: '\r', Z: '\x1a' }

export const unescaped = (text: string): string =>
  text.replace(/\\(.)|''/gs, (_, escaped = "'") => ESCAPES[escaped] ?? escaped)

/** The text of a string, as the catalogue spells it. Undefined for any other token. */
export function stringIn({ source }: Token): string | undefined {
  return source.startsWith("'") ? unescaped(source.trimEnd().slice(1, -1)) : undefined
}

export function bindCollated({ charset, collation }: Typed, parameter: string): string {
  return `CONVERT(${bindText(parameter)} USING ${backticked(charset)}) COLLATE ${backticked(collation)}`
}

const INTEGER_BITS: Readonly<Record<string, number>> = {
  tinyint: 8,
  smallint: 16,
  mediumint: 24,
  int: 32,
  bigint: 64,
  year: 16,
}
const MOMENT = /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)(?:Z|\+00:00)?)?$/
const TIME = /^-?([0-7]?\d?\d|8[0-2]\d|83[0-8]):\d\d(:\d\d(\.\d{1,6})?)?$/

type Cast = [text: string, type: string] | undefined

function asInteger({ type, declared }: Typed, given: string): Cast {
  const text = withBooleansAsDigits(given)
  if (!INTEGER.test(text)) return undefined
  const bits = INTEGER_BITS[type] ?? Number(/\d+/.exec(declared))
  const isUnsigned = /unsigned|^bit|^year/.test(declared)
  const value = BigInt(text)
  if (value !== (isUnsigned ? BigInt.asUintN(bits, value) : BigInt.asIntN(bits, value)))
    return undefined
  return [String(value), isUnsigned ? 'UNSIGNED' : 'SIGNED']
}

function asDecimal({ declared }: Typed, text: string): Cast {
  const [precision = 0, scale = 0] = (declared.match(/\d+/g) ?? []).map(Number)
  const fitting = new RegExp(
    `^[+-]?(?=\\.?\\d)0*\\d{0,${precision - scale}}(\\.\\d{0,${scale}}0*)?$`,
  )
  return fitting.test(text) ? [text, `DECIMAL(${precision}, ${scale})`] : undefined
}

function castOf(column: Typed, text: string): Cast {
  const { type } = column
  if (type in INTEGER_BITS || type === 'bit') return asInteger(column, text)
  if (type === 'decimal') return asDecimal(column, text)
  if (type === 'float' || type === 'double')
    return NUMBER.test(text) && Number.isFinite(Number(text)) ? [text, type] : undefined
  if (type === 'time') return TIME.test(text) ? [text, 'TIME(6)'] : undefined
  if (['uuid', 'inet4', 'inet6'].includes(type)) return [text, type]
  const [, day, time] = MOMENT.exec(text) ?? []
  const takesIt = type === 'date' ? time === undefined : type === 'datetime' || type === 'timestamp'
  return day && takesIt ? [`${day} ${time ?? '00:00'}`, 'DATETIME(6)'] : undefined
}

function labelsOf({ declared }: Typed): string[] {
  return (tokensOf(declared, 'mysql')[1]?.inner ?? []).flatMap((token) => stringIn(token) ?? [])
}

function mayHold(column: Typed, text: string): boolean {
  if (isText(column.type)) return [...text].length <= column.width
  const wanted = column.type === 'set' ? text.split(',').filter(Boolean) : [text]
  return wanted.every((label) => labelsOf(column).includes(label))
}

export async function match(
  query: Query,
  column: Typed,
  value: Wanted,
): Promise<Condition | undefined> {
  const equalTo =
    (bind: (parameter: string) => string, given: Wanted): Condition =>
    (add) =>
      `t.${backticked(column.name)} = ${bind(add(hexOf(given)))}`
  const evaluate = async (sql: string, text: string): Promise<unknown> =>
    (await query({ sql: `SELECT ${selectText(sql)}`, parameters: [hexOf(text)] }))[0]?.[0]

  if (isBinary(column.type)) {
    const bytes = wantedBytes(value)
    if (bytes === undefined || bytes.length > column.width) return undefined
    const isShort = column.type === 'binary' && bytes.length < column.width
    return isShort ? undefined : equalTo(bindBytes, bytes)
  }
  if (typeof value !== 'string') return undefined
  if (isText(column.type) || column.type === 'enum' || column.type === 'set') {
    const bind = (parameter: string): string => bindCollated(column, parameter)
    // A character that the column's set lacks would become a question mark.
    const survives = String(await evaluate(bind('?'), value)).toLowerCase() === hexOf(value)
    return survives && mayHold(column, value) ? equalTo(bind, value) : undefined
  }
  const [text, type] = castOf(column, value) ?? []
  if (text === undefined) return undefined
  const bind = (parameter: string): string => `CAST(${bindText(parameter)} AS ${type})`
  return (await evaluate(bind('?'), text)) === null ? undefined : equalTo(bind, text)
}

const asChar = (sql: string): string => `CONVERT(${sql} USING utf8mb4)`
const isoMoment = (sql: string): string => `REPLACE(${asChar(sql)}, ' ', 'T')`

/** The expression `column` as text that loses nothing, whatever the session's settings. `type` is its `DATA_TYPE`. */
export function asText(column: string, type: string): string {
  // Adding zero drops the zeros of ZEROFILL.
  if (/^((tiny|small|medium|big)?int|decimal|bit|year)$/.test(type)) return asChar(`${column} + 0`)
  if (type === 'double') return asChar(`${column} + 0e0`)
  if (type === 'float') {
    // The server's own spelling has only six digits.
    const short = `CONCAT(${column}, '') + 0e0`
    return asChar(`IF(CAST(${short} AS FLOAT) = ${column}, ${short}, ${column} + 0e0)`)
  }
  if (type === 'datetime') return isoMoment(column)
  if (type === 'timestamp') {
    const inUtc = `TIMESTAMP '1970-01-01 00:00:00' + INTERVAL UNIX_TIMESTAMP(${column}) SECOND`
    // The zero timestamp is no moment.
    return `IF(UNIX_TIMESTAMP(${column}) > 0, CONCAT(${isoMoment(inUtc)}, '+00:00'), ${isoMoment(column)})`
  }
  // Each server reads its own of these comments.
  if (type === 'vector') return asChar(`/*!90000 VECTOR_TO_STRING*/ /*M! VEC_ToText*/(${column})`)
  return asChar(isShape(type) ? `ST_AsText(${column})` : column)
}

const isNested = (value: unknown): value is object => typeof value === 'object' && value !== null

type JsonChange = [path: (string | number)[], json: string]

/** The smallest parts of a document that must be replaced to give another, each with its new text. */
function jsonChanges(before: string, after: string): JsonChange[] {
  // Tagged, a number keeps its spelling.
  const parse = (json: string): unknown =>
    JSON.parse(
      json.replace(JSON_SCALAR, (scalar, _, whole) =>
        whole === undefined ? `"s${scalar.slice(1)}` : `"n${scalar}"`,
      ),
    )
  const spell = (value: unknown): string =>
    JSON.stringify(value).replace(JSON_SCALAR, (tagged) =>
      tagged[1] === 's' ? `"${tagged.slice(2)}` : tagged.slice(2, -1),
    )
  const shapeOf = (value: unknown): unknown =>
    isNested(value) ? [Array.isArray(value), Object.keys(value).sort()] : value

  function changes(old: unknown, value: unknown, path: JsonChange[0]): JsonChange[] {
    if (!isDeepStrictEqual(shapeOf(old), shapeOf(value))) return [[path, spell(value)]]
    if (!isNested(value)) return []
    return Object.entries(value).flatMap(([name, inner], i) =>
      changes(Object(old)[name], inner, [...path, Array.isArray(value) ? i : name.slice(1)]),
    )
  }
  return changes(parse(before), parse(after), [])
}

const stepTo = (name: string | number): string =>
  typeof name === 'number' ? `[${name}]` : `.${JSON.stringify(name)}`

const isDocument = (cell: unknown): cell is string =>
  typeof cell === 'string' && parseJson(cell) !== undefined

/**
 * Writes to MySQL's own JSON type. It can hold decimals, times and bytes, which its text spells as
 * plain numbers and strings, so a document that was written back whole would lose their types.
 */
export function jsonEditor(column: string): NonNullable<SqlColumn['edit']> {
  return (before, after, add) => {
    const asJson = (text: unknown): string =>
      `CAST(${bindText(add(text == null ? null : hexOf(String(text))))} AS JSON)`
    if (!isDocument(before) || !isDocument(after)) return asJson(after)
    const edits = jsonChanges(before, after).map(
      ([path, json]) => `${bindText(add(hexOf(`$${path.map(stepTo).join('')}`)))}, ${asJson(json)}`,
    )
    return edits.length === 0 ? column : `JSON_REPLACE(${column}, ${edits.join(', ')})`
  }
}
