// A stored value as databases and people hand it over, and the clean readings of it: as bytes, as
// text in one of its encodings, or as JSON.
import { isBytes } from '../../arguments.js'
import { type Stored, unwrapLines, withoutHexPrefix } from '../../envelope/index.js'
import type { LegacyParts } from '../../keyring/door.js'
import { checkStringLength } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { fromBase64, fromHex, fromUtf8 } from '../../platform/encoding.js'
import { bytesToText, lowBytes } from '../../platform/node/foreign.js'

/** How a writer handed its bytes over: as they are, or as text. */
export type Carrier = 'bytes' | Encoding

/** The lossless encodings of Node's Buffer. `binary` is its old name for `latin1`. */
export const ENCODINGS = ['hex', 'base64', 'base64url', 'latin1', 'binary'] as const
export type Encoding = (typeof ENCODINGS)[number]

/** One AES block in base64. Anything shorter could be hex, base64 or raw bytes by chance. */
const SHORTEST_GUESS = 22

/** OpenSSL's `Salted__` in base64. No other text begins so, and its spaces can only have been `+`. */
const SALTED_BASE64 = 'U2FsdGVkX1'

export class LegacyBlob {
  /** The text, without line wraps and surrounding white space. Undefined for binary data. */
  readonly text: string | undefined
  /** The bytes of a byte array, or of one of PostgreSQL's two spellings of one. */
  readonly #raw: Uint8Array | undefined
  readonly #given: Stored | LegacyParts
  /** `identify` asks hundreds of times for the same. */
  readonly #decoded = new Map<Carrier, Uint8Array | undefined>()

  constructor(given: Stored | LegacyParts) {
    this.#given = given
    let raw = isBytes(given) ? copyOf(given) : undefined
    let text = typeof given === 'string' ? unwrapLines(given) : tidyText(raw)
    const bytea = text?.startsWith('\\x') ? fromHex(text.slice(2)) : fromEscaped(raw ?? given)
    if (bytea !== undefined) {
      raw = bytea
      text = tidyText(bytea)
    }
    this.#raw = raw
    const isSpaced =
      text?.startsWith(SALTED_BASE64) && (text.includes(' ') || text.length % 4 !== 0)
    this.text = (isSpaced && this.withPluses()) || text
  }

  /** The writer's bytes. They must not be changed. */
  bytes(carrier: Carrier): Uint8Array | undefined {
    if (!this.#decoded.has(carrier)) this.#decoded.set(carrier, this.#decode(carrier))
    return this.#decoded.get(carrier)
  }

  /** The text without its line breaks, but with the spaces at its ends. */
  untrimmed(): string | undefined {
    const given = this.#raw === undefined ? this.#given : printableText(this.#raw)
    return typeof given === 'string' ? given.replaceAll(/[\r\n]/g, '') : undefined
  }

  /** Padded base64 as it was before a URL or a form turned each `+` into a space. */
  withPluses(): string | undefined {
    const text = this.untrimmed()
    // A space at either end may be a `+` too, or mere white space. Whole groups of four tell which.
    const whole = text === undefined ? [] : [text.trim(), text]
    return whole.find(({ length }) => length % 4 === 0)?.replaceAll(' ', '+')
  }

  #decode(carrier: Carrier): Uint8Array | undefined {
    const { text } = this
    if (isLatin1(carrier)) return this.#latin1()
    if (text === undefined) return this.#raw
    if (carrier === 'hex') return fromHex(withoutHexPrefix(text))
    if (carrier !== 'bytes') return fromBase64(text)
    if (text.length < SHORTEST_GUESS) return this.#raw
    return fromHex(withoutHexPrefix(text)) ?? fromBase64(text) ?? this.#raw
  }

  /**
   * The fields of a record, or of its JSON text. A declared column passes its own cell as `value`,
   * which a format that calls it something else gets under the name `main`.
   */
  record(main = 'value'): LegacyParts | undefined {
    const given = this.#given
    const parts = typeof given === 'string' || isBytes(given) ? parseJsonObject(this.text) : given
    if (parts?.value === undefined || main in parts) return parts
    const { value, ...others } = parts
    return { ...others, [main]: value }
  }

  /** Whether the text, or else the bytes, begin with this ASCII. */
  startsWith(prefix: string): boolean {
    if (this.text !== undefined) return this.text.startsWith(prefix)
    return String.fromCharCode(...(this.#raw?.subarray(0, prefix.length) ?? [])) === prefix
  }

  // Here white space is data, so nothing is trimmed.
  #latin1(): Uint8Array | undefined {
    if (this.#raw === undefined) return decodeText(this.#given, 'latin1')
    return decodeText(fromUtf8(this.#raw), 'latin1') ?? this.#raw
  }
}

function tidyText(bytes: Uint8Array | undefined): string | undefined {
  if (bytes === undefined) return undefined
  checkStringLength(bytes.length)
  const text = printableText(bytes)
  return text === undefined ? undefined : unwrapLines(text)
}

/** One field of a record: bytes, or text in `encoding`. */
export function partBytes(part: unknown, encoding: Encoding): Uint8Array | undefined {
  if (isBytes(part)) return copyOf(part)
  if (typeof part !== 'string' || isLatin1(encoding)) return decodeText(part, encoding)
  return new LegacyBlob(part).bytes(encoding)
}

function isLatin1(encoding: string): boolean {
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
function fromEscaped(given: unknown): Uint8Array | undefined {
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
