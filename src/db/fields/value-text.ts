// Numbers, booleans and dates as databases spell them. SUITES.md specifies what is accepted.

export interface Parsed<T = unknown> {
  readonly value: T
  /** False where the text has digits that the value lacks. */
  readonly isExact: boolean
}

const DECIMAL = /^[+-]?(?=\.?\d)(\d*)(?:\.(\d*))?(?:e[+-]?\d+)?$/i

export function parseInteger(text: string): Parsed<number> | undefined {
  const value = Number(text)
  const isInteger = /^[+-]?\d+(\.0+)?$/.test(text) && Number.isSafeInteger(value)
  return isInteger ? { value: value + 0, isExact: true } : undefined
}

function significantDigits(text: string): string | undefined {
  const [, whole, fraction = ''] = DECIMAL.exec(text) ?? []
  if (whole === undefined) return undefined
  const digits = (whole + fraction).replace(/^0+/, '')
  let end = digits.length
  while (digits[end - 1] === '0') end--
  return digits.slice(0, end)
}

export function parseNumber(text: string): Parsed<number> | undefined {
  const value = Number(text)
  if (/^(NaN|-?Infinity)$/.test(text)) return { value, isExact: true }
  const digits = significantDigits(text)
  if (digits === undefined || !Number.isFinite(value)) return undefined
  return { value, isExact: significantDigits(String(value)) === digits }
}

export function parseBoolean(text: string): Parsed<boolean> | undefined {
  const value = /^(true|t|1)$/i.test(text)
  return value || /^(false|f|0)$/i.test(text) ? { value, isExact: true } : undefined
}

const DATE =
  /^(\d{4}-\d\d-\d\d)(?:[T ](\d\d:\d\d)(?::(\d\d)(?:\.(\d+))?)? ?(?:Z|([+-])(\d\d)(?::?([0-5]\d))?(?::([0-5]\d))?)?)?$/

/** A time without a zone is UTC. */
export function parseDate(text: string): Parsed<Date> | undefined {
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

/** Where the JSON string that opens at `start` ends. */
export function endOfString(json: string, start: number): number {
  let position = start + 1
  while (json[position] !== '"') position += json[position] === '\\' ? 2 : 1
  return position + 1
}

export function parseJson(text: string): Parsed | undefined {
  let value: unknown
  try {
    value = JSON.parse(text)
  } catch {
    return undefined
  }
  const token = /"|-?\d[\d.e+-]*/gi
  for (let found = token.exec(text); found !== null; found = token.exec(text)) {
    if (found[0] === '"') token.lastIndex = endOfString(text, found.index)
    else if (!parseNumber(found[0])?.isExact) return { value, isExact: false }
  }
  return { value, isExact: true }
}
