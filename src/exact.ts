// Reads numbers and JSON, and says whether every digit survived.

export interface Parsed<T = unknown> {
  readonly value: T
  /** False where the text has digits that the value lacks. */
  readonly isExact: boolean
}

const DECIMAL = /^[+-]?(?=\.?\d)(\d*)(?:\.(\d*))?(?:e[+-]?\d+)?$/i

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
