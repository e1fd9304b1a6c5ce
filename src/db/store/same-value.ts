// Whether a column that stores values in a form of its own has kept the one that it was given.
import { isDeepStrictEqual } from 'node:util'
import type { Cell } from './rows.js'

const JSON_SCALAR = /"[^"\\]*(?:\\.[^"\\]*)*"|(-?)(\d+)(?:\.(\d+))?(?:[eE]([+-]?\d+))?/g

/** Numbers become tagged strings of their exact value, which `JSON.parse` would round. */
function parseExactly(json: string): unknown {
  const tagged = json.replace(JSON_SCALAR, (scalar, sign, whole, fraction = '', exponent = '0') => {
    if (whole === undefined) return `"s${scalar.slice(1)}`
    const digits = `${whole}${fraction}`.replace(/^0+/, '')
    if (digits === '') return '"n0"'
    const magnitude = BigInt(exponent) + BigInt(digits.length - fraction.length)
    return `"n${sign}0.${digits.replace(/(?<=[1-9])0+$/, '')}e${magnitude}"`
  })
  return JSON.parse(tagged)
}

/** Spacing, the order of keys and the spelling of a number may differ. */
export function isSameJson(given: Cell, stored: Cell): boolean {
  if (typeof given !== 'string' || typeof stored !== 'string') return false
  return isDeepStrictEqual(parseExactly(given), parseExactly(stored))
}

/** Whether SQLite turned text into a number that is spelt the same way. */
export function isSameNumber(given: Cell, stored: Cell): boolean {
  if (typeof stored === 'bigint') return given === String(stored)
  return typeof stored === 'number' && (given === String(stored) || given === `${stored}.0`)
}
