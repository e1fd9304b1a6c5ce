// Values roughly between two values of a key column. They are guesses, which the database checks.
import type { KeyPart } from './store.js'

const NUMBER = /^-?\d+(?=(\.\d+)?$)/
const DAY = /^\d{4}-\d\d-\d\d/
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i

function betweenHex(low: string, high: string): string {
  const width = Math.max(low.length, high.length)
  const [a, b] = [low, high].map((hex) => BigInt(`0x0${hex.padEnd(width, '0')}`)) as [
    bigint,
    bigint,
  ]
  return ((a + b) / 2n).toString(16).padStart(width, '0')
}

const ALPHABET = '0123456789abcdefghijklmnopqrstuvwxyz'

function betweenCodePoints(low = ' ', high = ' '): string {
  return String.fromCodePoint(((low.codePointAt(0) ?? 0) + (high.codePointAt(0) ?? 0)) >> 1)
}

function betweenLetters(low = '0', high = '0'): string {
  return ALPHABET.charAt((ALPHABET.indexOf(low) + ALPHABET.indexOf(high)) >> 1)
}

function betweenWords(low: string, high: string, between: typeof betweenLetters): string {
  const [a, b] = [[...low], [...high]]
  const at = b.findIndex((character, i) => character !== a[i])
  // The letters take it past the other keys that begin alike.
  return `${a.slice(0, at).join('')}${between(a[at], b[at])}zzzz`.toWellFormed()
}

function betweenTexts(low: string, high: string): string[] {
  const both = (pattern: RegExp): string[] =>
    [low, high].flatMap((text) => pattern.exec(text)?.[0] ?? [])
  const [a, b] = both(NUMBER)
  if (a && b) return [String((BigInt(a) + BigInt(b)) / 2n)]
  if (both(UUID).length === 2) {
    const hex = betweenHex(low.replaceAll('-', ''), high.replaceAll('-', ''))
    return [hex.replace(/^(.{8})(.{4})(.{4})(.{4})/, '$1-$2-$3-$4-')]
  }
  const [first = Number.NaN, last = Number.NaN] = both(DAY).map((day) => Date.parse(day))
  if (!Number.isNaN(first + last))
    return [low.replace(DAY, new Date((first + last) / 2).toISOString().slice(0, 10))]
  // The collation may or may not ignore case.
  return [
    betweenWords(low.toLowerCase(), high.toLowerCase(), betweenLetters),
    betweenWords(low, high, betweenCodePoints),
  ]
}

/** There is none for values of different kinds, which SQLite allows in one column. */
export function midpoints(low: KeyPart, high: KeyPart): KeyPart[] {
  if (typeof low === 'string' || typeof high === 'string')
    return typeof low === 'string' && typeof high === 'string' ? betweenTexts(low, high) : []
  if ('hex' in low && 'hex' in high) return [{ hex: betweenHex(low.hex, high.hex) }]
  if ('real' in low && 'real' in high) return [{ real: low.real / 2 + high.real / 2 }]
  if (!('integer' in low && 'integer' in high)) return []
  return betweenTexts(low.integer, high.integer).map((integer) => ({ integer }))
}
