// The plaintext reader takes anything, another system's ciphertext included. Encrypting that as if
// it were the value would hide it behind a valid envelope.
import { hasKnownBeginning, type Stored } from '../../envelope/index.js'
import { fromUtf8 } from '../../platform/encoding.js'
import type { Column } from '../store/rows.js'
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

function looksEncrypted(value: Stored): boolean {
  const whole = typeof value === 'string' ? value : fromUtf8(value)
  if (whole === undefined) return value.length >= SHORTEST_CIPHERTEXT
  const text = whole.trim().slice(0, EXAMINED_LENGTH)
  if (text.length < SHORTEST_CIPHERTEXT) return false
  if (hasKnownBeginning(text)) return true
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
      "The value looks like UTF-8 that was kept in a one-byte character set, and would be sealed as mojibake. Convert the column's character set first."
    const text = 'If it is plain as it reads, set confirmPlaintext.'
    return rowProblem('GARBLED', problem, { remedy: 'allow plaintext', text })
  }
  if (!looksEncrypted(value as Stored)) return undefined
  return rowProblem('LOOKS_ENCRYPTED', 'No reader opens the value, and it looks like ciphertext.', {
    remedy: 'allow plaintext',
    text: 'If it is plain, set confirmPlaintext.',
  })
}
