// What makes the spellings of one text give one token.
import { readChoice } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { type Limits, toNfc } from '../limits.js'

const DIGIT = /\p{Nd}/u

/** Unicode keeps each script's digits in a run from zero to nine, and some runs adjoin. */
function toAsciiDigit(digit: string): number {
  const code = digit.codePointAt(0) as number
  let first = code
  while (DIGIT.test(String.fromCodePoint(first - 1))) first--
  return (code - first) % 10
}

function numerals(text: string, limits: Limits): string {
  const digits = text.match(/\p{Nd}/gu)
  return digits ? digits.map(toAsciiDigit).join('') : toNfc(text.trim(), limits)
}

/** Stored tokens depend on these, so they never change. SUITES.md specifies them. */
const NORMALISERS: Record<NormaliserName, (text: string, limits: Limits) => string> = {
  trim: (text, limits) => toNfc(text.trim(), limits),
  lowercase: (text, limits) => toNfc(text.trim().toLowerCase(), limits),
  digits: (text) => text.replace(/[^0-9]/g, ''),
  numerals,
}

type NormaliserName = 'trim' | 'lowercase' | 'digits' | 'numerals'

/**
 * What a blind index does to text before it makes a token. `trim` removes white space from both
 * ends, and `lowercase` also lowers the case. `numerals` keeps only the digits, of any script, and
 * trims text that has none. `digits` keeps only 0 to 9, so all text without those shares one token.
 */
export type Normaliser = NormaliserName | ((text: string) => string)

export function readNormaliser(given: unknown): (text: string, limits: Limits) => string {
  if (given === undefined) return (text) => text
  if (typeof given !== 'function') {
    return NORMALISERS[readChoice(given, 'normalize', Object.keys(NORMALISERS) as NormaliserName[])]
  }
  return (text) => {
    try {
      return given(text)
    } catch {
      // What it threw may quote the value.
      throw invalidArgument('normalize threw an error for a value.')
    }
  }
}
