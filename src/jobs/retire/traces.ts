// Finds envelopes and signatures anywhere inside a cell, by undoing each spelling that could hide one.
// Bytes are held as latin1 strings throughout, so that one pattern serves for text and for bytes.
import { Buffer } from 'node:buffer'
import {
  EPOCH_LENGTH,
  isKeyId,
  KEY_ID_OFFSET,
  LENGTH_FIELD,
  MAGIC,
  MAX_OVERHEAD,
  SUITE_OFFSET,
} from '../../envelope/index.js'
import { KEY_CHECK_LENGTH } from '../../kdf/schedule.js'

export interface EnvelopeTrace {
  readonly kind: 'envelope'
  readonly suite: number
  readonly keyId: string | undefined
  /** From the suite byte through the key check, as latin1. Undefined if it is cut short. */
  readonly header: string | undefined
}

export type Trace =
  EnvelopeTrace | { readonly kind: 'signature'; readonly keyId: string | undefined }

/** How many times over base64, hex or the like is undone. A database's own output can account for one. */
const MAX_ENCODINGS = 4
/** Each level of quoting doubles a backslash, so no cell that fits a window has more. */
const MAX_QUOTINGS = 24

const WINDOW_BYTES = 2 ** 20
/** Room for the longest header, under several encodings and escapes. */
const OVERLAP_BYTES = 2 ** 18
const BINARY_OVERLAP_BYTES = 2 ** 13

const BLANKS = /[\t-\r ]+/g
/** UTF-16 or UTF-32, which without its zeros is ASCII. */
const WIDE_TEXT = /(?:[\t-~]\0{1,3}){16}/
const SIGNATURE = /evsg1\.(?=([\w-]{0,64})\.)/g
// Not {40,}, which overflows the stack on a long run.
const BASE64_RUN = /(?<![\w+/-])[\w+/-]{40}[\w+/-]*/g
const HEX_RUN = /[\da-f]{60}[\da-f]*/gi
const SHORTEST_TRACE = 30
const BYTE_LIST = /(?:,\s*(?:"\d+":\s*)?-?\d{1,3}){16}/
/** In binary JSON, a byte for its length and type comes before each number, and each index in an object. */
const JSONB_BYTE =
  // biome-ignore lint/suspicious/noControlCharactersInRegex: the format is binary
  /(?:[\x17\x1a]\d|['*]\d\d|[7:]\d{3}|[GJ]\d{4}|[WZ]\d{5}|[gj]\d{6})?(\x13\d|#[-\d]\d|3[-\d]\d\d|C-\d{3})/g
const JSONB_BYTE_LIST = new RegExp(`(?:${JSONB_BYTE.source}){16}`)
const SOFT_BREAK = /=\r?\n/g

const CONTROLS: Record<string, string> = { b: '\b', f: '\f', n: '\n', r: '\r', t: '\t', v: '\v' }

const latin1 = (bytes: Uint8Array): string =>
  Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString('latin1')

function byteOf(digits: string, radix: number): string {
  const code = Number.parseInt(digits, radix)
  return code >= -128 && code < 256 ? String.fromCharCode(code & 0xff) : '?'
}

/** One level of JSON's escapes, which covers those of a database's arrays, composites and maps. */
function unquote(text: string): string {
  return text.replace(/\\(?:u([\da-fA-F]{4})|([bfnrtv"/\\]))/g, (_, code, letter) =>
    code ? byteOf(code, 16) : (CONTROLS[letter] ?? letter),
  )
}

const RESPELLINGS: readonly ((text: string) => string)[] = [
  // In a URL.
  (text) => text.replace(/%([\da-f]{2})/gi, (_, code) => byteOf(code, 16)),
  // In XML.
  (text) =>
    text.replace(/&#(?:x([\da-f]{1,8})|(\d{1,8}));/gi, (_, hex, decimal) =>
      hex ? byteOf(hex, 16) : byteOf(decimal, 10),
    ),
  // Bytes in the escape format of a binary column, which is octal.
  (text) =>
    text.includes('\\021T\\213')
      ? text.replace(/\\(\\|[0-3][0-7]{2})/g, (_, code) => (code === '\\' ? code : byteOf(code, 8)))
      : text,
  // Bytes that were taken for latin1 text, and stored as UTF-8.
  (text) => (text.includes('T\xc2\x8b') ? Buffer.from(text, 'latin1').toString() : text),
  // The line breaks of quoted-printable mail.
  (text) => text.replace(SOFT_BREAK, ''),
]

/** Each spells any bytes, which may be in any spelling themselves. Undefined where it is not in use. */
const BYTE_SPELLINGS: readonly ((text: string) => string | undefined)[] = [
  // A literal of C or Python.
  (text) =>
    /\\x[\da-f]{2}T?\\x/i.test(text)
      ? text.replace(/\\(?:x([\da-fA-F]{2})|([bfnrtv"'\\]))/g, (_, code, letter) =>
          code ? byteOf(code, 16) : (CONTROLS[letter] ?? letter),
        )
      : undefined,
  // Quoted-printable mail with a binary envelope in it, or with escaped line breaks.
  (text) =>
    /=11T=8B|=0[AD]/.test(text)
      ? text.replace(/=([\dA-F]{2})/g, (_, code) => byteOf(code, 16))
      : undefined,
  // A Buffer or typed array in JSON, or an array of integers. Java's bytes are signed.
  (text) =>
    BYTE_LIST.test(text)
      ? text.replace(/(?:"\d+":\s*)?(-?\d+),?\s*/g, (_, code) => byteOf(code, 10))
      : undefined,
  // The same in JSONB.
  (text) =>
    JSONB_BYTE_LIST.test(text)
      ? text.replace(JSONB_BYTE, (_, code) => byteOf(code.slice(1), 10))
      : undefined,
]

function* spellingsOf(original: string): Generator<string> {
  let text = original
  for (let level = 0; level < MAX_QUOTINGS; level++) {
    yield text
    // Each stands alone, as one could spoil what is spelt in another.
    for (const respell of RESPELLINGS) {
      const other = respell(text)
      if (other !== text) yield other
    }
    const unquoted = unquote(text)
    if (unquoted === text) return
    text = unquoted
  }
}

/** A run may begin with text that is no part of what it encodes, so it is read from every phase. */
function* decodingsOf(text: string, compact: string): Generator<string> {
  for (const decode of BYTE_SPELLINGS) {
    const bytes = decode(text)
    if (bytes !== undefined) yield bytes
  }
  for (const [run] of compact.matchAll(BASE64_RUN)) {
    for (const phase of [0, 1, 2, 3]) yield latin1(Buffer.from(run.slice(phase), 'base64'))
    for (const [hex] of run.matchAll(HEX_RUN))
      for (const phase of [0, 1]) yield latin1(Buffer.from(hex.slice(phase), 'hex'))
  }
}

function* tracesInText(original: string, encodings: number): Generator<Trace> {
  if (original.length < SHORTEST_TRACE) return
  if (WIDE_TEXT.test(original)) yield* tracesInText(original.replaceAll('\0', ''), encodings)
  for (const text of spellingsOf(original)) {
    yield* envelopesIn(text)
    const compact = text.replace(BLANKS, '')
    for (const [, id] of compact.matchAll(SIGNATURE))
      yield { kind: 'signature', keyId: id || undefined }
    if (encodings === MAX_ENCODINGS) continue
    for (const decoded of decodingsOf(text, compact)) yield* tracesInText(decoded, encodings + 1)
  }
}

/** Takes a cell's pieces in order, and holds only a window of it. A trace may be given more than once. */
export class Tracer {
  #carried = '';

  *tracesIn(piece: Uint8Array): Generator<Trace> {
    for (let start = 0; start < piece.length; start += WINDOW_BYTES) {
      const window = this.#overlap() + latin1(piece.subarray(start, start + WINDOW_BYTES))
      this.#carried = window
      yield* tracesInText(window, 0)
    }
  }

  /** Indentation may be of any length, so it does not count, except where it could be a header's bytes. */
  #overlap(): string {
    const older = this.#carried.slice(0, -BINARY_OVERLAP_BYTES).replace(BLANKS, '')
    return older.slice(-OVERLAP_BYTES) + this.#carried.slice(-BINARY_OVERLAP_BYTES)
  }
}

const MAGIC_TEXT = String.fromCharCode(...MAGIC)
/** Room for a nonce and the longest tag. */
const FILLER = '\0'.repeat(12 + 32)

/** Reads as much of an envelope as tells its key, from bytes that go on with anything. */
function envelopeAt(bytes: string, start: number): EnvelopeTrace | undefined {
  const suite = bytes.charCodeAt(start + SUITE_OFFSET)
  const idStart = start + KEY_ID_OFFSET
  const idEnd = idStart + bytes.charCodeAt(idStart - 1)
  const keyId = bytes.slice(idStart, idEnd) || undefined
  // No suite has the byte 0, and zeros are what most often follows the magic by chance.
  if (!suite || !(idEnd <= bytes.length) || (keyId !== undefined && !isKeyId(keyId))) return

  const paramsLength = 256 * bytes.charCodeAt(idEnd) + bytes.charCodeAt(idEnd + 1)
  const end = idEnd + LENGTH_FIELD + paramsLength + EPOCH_LENGTH + KEY_CHECK_LENGTH
  const isWhole = paramsLength < MAX_OVERHEAD && end <= bytes.length
  const header = isWhole ? bytes.slice(start + SUITE_OFFSET, end) : undefined
  return { kind: 'envelope', suite, keyId, header }
}

/** Flags are not judged, as a newer writer may have more of them. */
function* envelopesIn(bytes: string): Generator<EnvelopeTrace> {
  for (let at = bytes.indexOf(MAGIC_TEXT); at !== -1; at = bytes.indexOf(MAGIC_TEXT, at + 1)) {
    const trace = envelopeAt(bytes, at)
    if (trace !== undefined) yield trace
  }
}

/** An envelope that passes the same key check as the one found, which does not cover flags or body. */
export function standInFor(header: string): Buffer {
  return Buffer.from(`${MAGIC_TEXT}\0${header}${FILLER}`, 'latin1')
}
