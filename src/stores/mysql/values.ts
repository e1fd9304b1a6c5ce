// How values cross to and from MariaDB and MySQL, and how they are compared. These servers compare
// anything with anything (`0 = 'abc'`), so a value is checked first, and cast to its column's type.
import { type Condition, type Dialect, quoted } from '../dialect.js'
import { hexOf } from '../layout.js'
import { INTEGER, NUMBER, type Wanted, wantedBytes, withBooleansAsDigits } from '../where.js'

export interface Typed {
  readonly name: string
  readonly type: string
  readonly declared: string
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
  return Array.from(declared.matchAll(/'((?:[^']|'')*)'/g), ([, label = '']) =>
    label.replace(/''|\\\\/g, (pair) => pair.slice(1)),
  )
}

function mayHold(column: Typed, text: string): boolean {
  if (isText(column.type)) return [...text].length <= column.width
  const wanted = column.type === 'set' ? text.split(',').filter(Boolean) : [text]
  return wanted.every((label) => labelsOf(column).includes(label))
}

export async function match(
  query: Dialect['query'],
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
