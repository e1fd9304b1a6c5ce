// Reads the text and JSON that blobs are spelt in.
import { isBytes } from '../../arguments.js'
import { fromBase64, fromHex, fromUtf8 } from '../../platform/encoding.js'
import { bytesToText, lowBytes } from '../../platform/node/foreign.js'

/** The lossless encodings of Node's Buffer. `binary` is its old name for `latin1`. */
export const ENCODINGS = ['hex', 'base64', 'base64url', 'latin1', 'binary'] as const
export type Encoding = (typeof ENCODINGS)[number]

export function isLatin1(encoding: string): boolean {
  return encoding === 'latin1' || encoding === 'binary'
}

export function decodeText(text: unknown, encoding: Encoding): Uint8Array | undefined {
  if (typeof text !== 'string') return undefined
  if (encoding === 'hex') return fromHex(text)
  if (!isLatin1(encoding)) return fromBase64(text)
  const bytes = lowBytes(text)
  return bytes.every((byte, i) => byte === text.charCodeAt(i)) ? bytes : undefined
}

export function isAscii(bytes: Uint8Array): boolean {
  return bytes.every((byte) => byte < 0x80)
}

const BACKSLASH = 0x5c

/**
 * PostgreSQL's escape format, which spells NUL and the bytes beyond ASCII in octal. Undefined unless
 * the text has such a byte, as other text with backslashes might pass too.
 */
export function fromEscaped(given: unknown): Uint8Array | undefined {
  const isCandidate = isBytes(given) && given.includes(BACKSLASH) && isAscii(given)
  const text = isCandidate ? bytesToText(given, 'latin1') : given
  if (typeof text !== 'string' || !text.includes('\\') || /\P{ASCII}/u.test(text)) return undefined
  const bytes = new Uint8Array(text.length)
  let length = 0
  let isBinary = false
  for (let i = 0; i < text.length; i++) {
    let byte = text.charCodeAt(i)
    if (byte === BACKSLASH && text[++i] !== '\\') {
      const octal = text.slice(i, i + 3)
      if (!/^[0-3][0-7]{2}$/.test(octal)) return undefined
      byte = Number.parseInt(octal, 8)
      isBinary ||= byte === 0 || byte >= 0x80
      i += 2
    }
    bytes[length++] = byte
  }
  return isBinary ? bytes.subarray(0, length) : undefined
}

function isControl(byte: number): boolean {
  return byte < 0x20 && byte !== 0x09 && byte !== 0x0a && byte !== 0x0d
}

/** UTF-8 without control characters, which random bytes are not for long. */
export function printableText(bytes: Uint8Array): string | undefined {
  return bytes.some(isControl) ? undefined : fromUtf8(bytes)
}

/** More than any format has. Parsed without a bound, a blob could take many times its size. */
const MAX_JSON_ITEMS = 4096

function hasFewItems(json: string): boolean {
  let items = 0
  let inString = false
  for (let i = 0; i < json.length; i++) {
    const character = json[i]
    if (character === '"') inString = !inString
    else if (inString) i += character === '\\' ? 1 : 0
    else if (',[{'.includes(character as string) && ++items > MAX_JSON_ITEMS) return false
  }
  return true
}

/** Undefined for anything but JSON. It has no bound, so it is for authenticated text. */
export function parseJson(text: string | undefined): unknown {
  try {
    return JSON.parse(text ?? '')
  } catch {
    return undefined
  }
}

export function parseJsonObject(text: string | undefined): Record<string, unknown> | undefined {
  if (!text?.startsWith('{') || !hasFewItems(text)) return undefined
  return parseJson(text) as Record<string, unknown> | undefined
}
