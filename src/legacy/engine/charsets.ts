// The encodings that old writers kept their text in.
import { fromUtf8 } from '../../platform/encoding.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { isAscii } from './blob.js'

export const TEXT_ENCODINGS = ['utf-8', 'utf-16le', 'latin1', 'windows-1252'] as const
export type TextEncoding = (typeof TEXT_ENCODINGS)[number]

/** Its characters for the bytes 0x80 to 0x9f. Some versions of Node's TextDecoder get them wrong. */
const WINDOWS_1252 = '€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ'

function fromUtf16(bytes: Uint8Array): string | undefined {
  const text = bytesToText(bytes, 'utf16le')
  const isBigEndian = text.startsWith('\ufffe')
  const isSound = bytes.length % 2 === 0 && text.isWellFormed() && !isBigEndian
  return isSound ? text.replace(/^\ufeff/, '') : undefined
}

/** Undefined where the bytes are not text in that encoding. */
export function decodeCharset(bytes: Uint8Array, encoding: TextEncoding): string | undefined {
  if (encoding === 'utf-8') return fromUtf8(bytes)
  if (encoding === 'utf-16le') return fromUtf16(bytes)
  const text = bytesToText(bytes, 'latin1')
  if (encoding === 'latin1') return text
  return text.replace(/[\x80-\x9f]/g, (one) => WINDOWS_1252.charAt(one.charCodeAt(0) - 0x80))
}

/** Other than tabs and line breaks. */
export function hasControls(text: string): boolean {
  return /[^\P{Cc}\t\n\r]/u.test(text)
}

/** In a one-byte encoding, accents hardly ever fall so that they make UTF-8. */
export function looksLikeUtf8(bytes: Uint8Array): boolean {
  return !isAscii(bytes) && fromUtf8(bytes) !== undefined
}

/** The alphabets from Latin to Arabic have a high byte below this, where UTF-8 has only controls. */
const ALPHABETS_END = 9

/**
 * Whether the bytes are UTF-16LE text, which is often valid UTF-8 too, with a NUL after each letter.
 * `isLenient` is for a caller whose encoding would take nearly any bytes.
 */
export function looksLikeUtf16(bytes: Uint8Array, isLenient = false): boolean {
  const hasMark = bytes[0] === 0xff && bytes[1] === 0xfe
  const units = (bytes.length >> 1) - Number(hasMark)
  const highest = units > 2 ? ALPHABETS_END : 1
  let alphabetic = 0
  for (let i = hasMark ? 3 : 1; i < bytes.length; i += 2)
    if ((bytes[i] as number) < highest) alphabetic++
  if (units === 0 || alphabetic < units * 0.75) return false
  const text = fromUtf16(bytes)
  // A few bytes of garbage can look so too. If they are not UTF-8, they are refused anyway.
  const isTelling = isLenient || hasMark || units >= 4 || fromUtf8(bytes) !== undefined
  return isTelling && text !== undefined && !hasControls(text)
}

/** Two characters or more, in either byte order, and all below U+10000. */
function looksLikeUtf32(bytes: Uint8Array): boolean {
  const hasZerosAt = (high: number): boolean => {
    for (let i = 0; i < bytes.length; i += 4) {
      const [a, b] = [i + high, i + 2 - high]
      if (bytes[a] || bytes[a + 1] || !(bytes[b] || bytes[b + 1])) return false
    }
    return true
  }
  return bytes.length >= 8 && bytes.length % 4 === 0 && (hasZerosAt(0) || hasZerosAt(2))
}

/** The form of Unicode that the bytes seem to have, if it is one that no `textEncoding` reads. */
export function otherUnicodeOf(bytes: Uint8Array, isLenient: boolean): string | undefined {
  if (bytes.length % 2 === 1 || !bytes.some((byte) => byte < ALPHABETS_END)) return undefined
  if (looksLikeUtf32(bytes)) return 'UTF-32'
  const swapped = Uint8Array.from(bytes, (_, i) => bytes[i ^ 1] as number)
  const isBigEndian = looksLikeUtf16(swapped, isLenient) && !looksLikeUtf16(bytes, isLenient)
  swapped.fill(0)
  return isBigEndian ? 'UTF-16BE' : undefined
}
