// The plaintext reader takes anything, another system's ciphertext included. Encrypting that as if
// it were the value would hide it behind a valid envelope.
import { hasKnownBeginning, type Stored } from '../../envelope/index.js'
import { fromUtf8 } from '../../platform/encoding.js'
import type { Column } from '../../stores/store.js'
import { type Problem, rowProblem } from './failures.js'

const EXAMINED_LENGTH = 2048
const SHORTEST_CIPHERTEXT = 16

function isRandomLooking(word: string): boolean {
  if (/^([0-9a-f]+|[0-9A-F]+)$/.test(word)) return word.length >= (/\D/.test(word) ? 16 : 32)
  const count = (pattern: RegExp): number => word.match(pattern)?.length ?? 0
  // In base64, about two characters in five are capitals. In words, far fewer are.
  return (
    word.length >= 20 && count(/[A-Z]/g) >= word.length / 7 && count(/[a-z]/g) >= word.length / 7
  )
}

/** The marks of OpenPGP's armor, and of base64 that ends in padding. */
const ENCODED = /^-----BEGIN PGP MESSAGE|^(?:[\w+/-]{4}){5,}[\w+/-]{2}[\w+/=-]=$/

/** Eight bytes in padded base64, as DES and Blowfish make of a short value. */
const ONE_SHORT_BLOCK = /^[\w+/-]{10}[AEIMQUYcgkosw048]=$/

/** PostgreSQL's escape format spells half of all bytes in octal. */
function isEscapedBinary(text: string): boolean {
  return (text.match(/\\[23][0-7]{2}/g)?.length ?? 0) >= Math.max(3, text.length / 16)
}

/** Raw bytes in a latin1 column: half are beyond ASCII, and unlike accents, many of those are signs. */
function isLatin1Noise(text: string): boolean {
  const high = text.replace(/\p{ASCII}/gu, '')
  const isWindows1252 = /^[\x80-\xffŒœŠšŸŽžƒˆ˜–—‘’‚“”„†‡•…‰‹›€™]*$/.test(high)
  return (
    isWindows1252 && high.length >= text.length / 4 && /[^\p{Lu}\p{Ll}\s€–—‘’“”„«»…]/u.test(high)
  )
}

function looksEncrypted(value: Stored): boolean {
  const whole = typeof value === 'string' ? value : fromUtf8(value)
  if (whole === undefined) return value.length >= SHORTEST_CIPHERTEXT
  const text = whole.trim().slice(0, EXAMINED_LENGTH)
  if (whole.length >= SHORTEST_CIPHERTEXT && isLatin1Noise(whole.slice(0, EXAMINED_LENGTH)))
    return true
  if (text.length < SHORTEST_CIPHERTEXT) return ONE_SHORT_BLOCK.test(text)
  if (hasKnownBeginning(text) || ENCODED.test(text) || isEscapedBinary(text)) return true
  // The digits and exponent of a double would pass for hex.
  if (/^-?\d+\.\d{1,17}(e[+-]?\d{1,3})?$/.test(text)) return false
  if (/\p{Cc}/u.test(text.replace(/\s/g, '')) || /"(hmac|ct|iv|ciphertext|authTag)":/.test(text))
    return true
  const isProse = !text.startsWith('{') && text.includes(' ')
  return (
    !isProse &&
    text
      .replace(/^(\\x|0x)/, '')
      .split(/[^\w+/-]+/)
      .some(isRandomLooking)
  )
}

export function suspicionOf(format: string, value: unknown, column?: Column): Problem | undefined {
  if (format !== 'plaintext') return undefined
  if (typeof value === 'string' && column?.isGarbled?.(value)) {
    const problem =
      "The value looks like UTF-8 that was kept in a one-byte character set, and would be encrypted with the wrong characters. Convert the column's character set first."
    const text = 'If those characters are right, set confirmPlaintext.'
    return rowProblem('GARBLED', problem, { remedy: 'allow plaintext', text })
  }
  if (!looksEncrypted(value as Stored)) return undefined
  return rowProblem(
    'LOOKS_ENCRYPTED',
    'No reader opens the value, and it looks like ciphertext. A reader may be missing, or have the wrong secret.',
    {
      remedy: 'allow plaintext',
      text: 'If it is plain, set confirmPlaintext.',
    },
  )
}
