// The scalars of PHP's serialize(), which Laravel's encrypt() stores.
import { bytesToText } from '../../platform/node/foreign.js'

/** A string comes as its bytes, since PHP does not say what encoding they are in. */
type Scalar = Uint8Array | number | bigint | boolean | null

const SPECIAL_DOUBLES: Record<string, number> = { INF: Infinity, '-INF': -Infinity, NAN: NaN }

export function isPhpCompound(bytes: Uint8Array): boolean {
  return /^[aOCE]:\d+:["{]/.test(bytesToText(bytes.subarray(0, 16), 'latin1'))
}

/** Undefined for anything but exactly one scalar. */
export function readPhpScalar(bytes: Uint8Array): Scalar | undefined {
  const text = bytesToText(bytes, 'latin1')
  const [opening, length] = /^s:(\d+):"/.exec(text) ?? []
  if (opening !== undefined) {
    const end = opening.length + Number(length)
    return text.slice(end) === '";' ? bytes.subarray(opening.length, end) : undefined
  }
  if (text === 'N;') return null
  if (/^b:[01];$/.test(text)) return text === 'b:1;'
  const digits = text.slice(2, -1)
  if (/^i:-?\d{1,19};$/.test(text))
    return Number.isSafeInteger(Number(digits)) ? Number(digits) : BigInt(digits)
  if (!/^d:(-?INF|NAN|-?\d+(\.\d+)?(E[+-]?\d+)?);$/.test(text)) return undefined
  return SPECIAL_DOUBLES[digits] ?? Number(digits)
}
