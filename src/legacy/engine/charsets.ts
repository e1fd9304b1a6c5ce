// The encodings that old writers kept their text in.
import { fromUtf8 } from '../../platform/encoding.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { isAscii } from './text.js'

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

/** Whether the bytes are UTF-16LE text, which is often valid UTF-8 too, with a NUL after each letter. */
export function looksLikeUtf16(bytes: Uint8Array): boolean {
  const hasMark = bytes[0] === 0xff && bytes[1] === 0xfe
  const units = (bytes.length >> 1) - Number(hasMark)
  const highest = units > 2 ? ALPHABETS_END : 1
  let alphabetic = 0
  for (let i = hasMark ? 3 : 1; i < bytes.length; i += 2)
    if ((bytes[i] as number) < highest) alphabetic++
  if (units === 0 || alphabetic < units * 0.75) return false
  const text = fromUtf16(bytes)
  // A few bytes of garbage can look so too. If they are not UTF-8, they are refused anyway.
  const isTelling = hasMark || units >= 4 || fromUtf8(bytes) !== undefined
  return isTelling && text !== undefined && !hasControls(text)
}

/** The same for UTF-16BE, which Java's `UTF-16` and MySQL's `utf16` are. */
export function looksLikeUtf16Be(bytes: Uint8Array): boolean {
  if (bytes.length % 2 === 1 || !bytes.some((byte) => byte < ALPHABETS_END)) return false
  const swapped = Uint8Array.from(bytes, (_, i) => bytes[i ^ 1] as number)
  const answer = looksLikeUtf16(swapped) && !looksLikeUtf16(bytes)
  swapped.fill(0)
  return answer
}
