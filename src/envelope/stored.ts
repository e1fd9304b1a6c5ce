// Between an envelope as people and databases hand it over, and its bytes. Other input is named by
// what it looks like, and none of it is shown, since it may be plaintext.
import { isBytes, readChoice } from '../arguments.js'
import { advised, cutShort, EversealError, invalidArgument, malformed } from '../errors.js'
import { checkMessageSize, checkStringLength, type Limits } from '../limits.js'
import { matchesAt } from '../platform/bytes.js'
import {
  decodeBase64Into,
  decodedBase64Length,
  fromBase64,
  fromHex,
  fromUtf8,
} from '../platform/encoding.js'
import { allocate, platform, type Workspace } from '../platform/index.js'
import { MAGIC, MAGIC_BASE64, MAGIC_HEX, MAX_OVERHEAD } from './format.js'

export type Stored = string | Uint8Array

/** Whether a result is a string or a `Uint8Array`. */
export type Output = 'text' | 'bytes'

export function readOutput(output: unknown): Output {
  return output === undefined ? 'text' : readChoice(output, 'output', ['text', 'bytes'])
}

const MOST_CHARACTERS_A_BYTE = 3

/** The longest input that `readStored` lets through. */
export function longestStored({ maxMessageBytes }: Limits): number {
  return MOST_CHARACTERS_A_BYTE * (maxMessageBytes + MAX_OVERHEAD)
}

/** Refuses, before anything is allocated, input that no spelling of an allowed message reaches. */
export function readStored(input: unknown, limits: Limits): Stored {
  if (typeof input !== 'string' && !isBytes(input)) {
    throw invalidArgument('The input must be a string or a Uint8Array. Check for NULL first.')
  }
  checkMessageSize(input.length / MOST_CHARACTERS_A_BYTE - MAX_OVERHEAD, limits)
  return input
}

const UTF8_BOM = Uint8Array.of(0xef, 0xbb, 0xbf)
const HEX_PREFIXES = ['\\x', '0x', '0X']

function isBlank(code: number): boolean {
  return code === 0x20 || (code >= 0x09 && code <= 0x0d)
}

export function withoutHexPrefix(text: string): string {
  return HEX_PREFIXES.includes(text.slice(0, 2)) ? text.slice(2) : text
}

/** The first characters of text, or of text held in bytes, after any white space and BOM. */
export function leadingText(input: Stored, count: number): string {
  if (typeof input === 'string') return input.trimStart().slice(0, count)
  let start = 0
  while (start < input.length) {
    if (isBlank(input[start] as number)) start += 1
    else if (matchesAt(input, start, UTF8_BOM)) start += UTF8_BOM.length
    else break
  }
  return String.fromCharCode(...input.subarray(start, start + count))
}

export type Form = 'binary' | 'base64' | 'hex'

/** How the input spells the magic, if it does. */
export function formOf(input: Stored): Form | undefined {
  if (typeof input === 'string') {
    if (input.startsWith(MAGIC_BASE64)) return 'base64'
  } else if (matchesAt(input, 0, MAGIC)) return 'binary'
  const start = leadingText(input, 8)
  if (start.startsWith(MAGIC_BASE64)) return 'base64'
  return withoutHexPrefix(start).toLowerCase().startsWith(MAGIC_HEX) ? 'hex' : undefined
}

/** The same for whatever a database gives, which need be neither text nor bytes. */
export function formOfCell(cell: unknown): Form | undefined {
  return typeof cell === 'string' || isBytes(cell) ? formOf(cell) : undefined
}

/** Drops surrounding white space, and line breaks with their indentation. Nothing else. */
export function unwrapLines(text: string): string {
  const trimmed = text.trim()
  if (!trimmed.includes('\n') && !trimmed.includes('\r')) return trimmed

  // A pattern would run out of memory on millions of short lines.
  const space = allocate(platform.utf8Length(trimmed))
  const { bytes } = space
  const length = space.writeUtf8(trimmed, 0)
  let kept = 0
  let blanksStart = 0
  let atLineStart = false
  for (let i = 0; i < length; i++) {
    const byte = bytes[i] as number
    if (byte === 0x0a || byte === 0x0d) {
      kept = blanksStart
      atLineStart = true
    } else if (!isBlank(byte)) {
      bytes[kept++] = byte
      blanksStart = kept
      atLineStart = false
    } else if (!atLineStart) bytes[kept++] = byte
  }
  return space.readUtf8(0, kept) as string
}

/** The most bytes that the input can decode to. */
export function roomFor(input: Stored, form: Form): number {
  return form === 'binary' ? input.length : decodedBase64Length(input)
}

/** Returns the number of bytes that it wrote to `space`. */
export function decodeInto(space: Workspace, input: Stored, form: Form): number {
  if (form === 'binary') {
    space.bytes.set(input as Uint8Array)
    return input.length
  }
  checkStringLength(input.length)
  const text = typeof input === 'string' ? input : fromUtf8(input)
  if (text === undefined) throw malformed('it begins as text, but goes on as something else')
  if (form === 'base64' && decodeBase64Into(space, text)) return decodedBase64Length(text)

  const tidy = unwrapLines(text)
  const bytes = form === 'hex' ? fromHex(withoutHexPrefix(tidy)) : fromBase64(tidy)
  if (bytes === undefined) throw cutShort(`it has a stray character, or its ${form} ends badly`)
  space.bytes.set(bytes)
  return bytes.length
}

const MISHAPS: readonly [RegExp, string][] = [
  [/^["']EVSL/, 'an envelope in quotes. Remove them'],
  [/^evsl/i, 'an envelope whose case was changed. Restore the original'],
  [/^(RVZTT|(\\x|0x)?4556534c)/i, 'an envelope encoded twice. Decode it once'],
  [/^\p{Cc}T/u, 'a binary envelope read as text. Read the column or file as bytes'],
  [/^(\xff\xfe|\xfe\xff|E\0V\0)/, 'UTF-16 text. Convert it to UTF-8'],
  [/^ev(sk|pk|pr)\./, 'a key. The envelope comes first, and the secret second'],
  [/^(age-encryption|-----BEGIN AGE)/, 'an age file. Open it with age'],
]

const OTHER_FORMATS: readonly [RegExp, string][] = [
  [/^(U2FsdGVkX1|Salted__)/, 'the output of openssl enc or crypto-js'],
  [
    /^(ww0E|(\\x)?c30d04|-----BEGIN PGP M)/,
    "an OpenPGP message, as pgcrypto's pgp_sym_encrypt writes",
  ],
  [/^(nacl|fips|brng):/, 'the output of CipherSweet'],
  [/^def50200/, 'the output of defuse/php-encryption'],
  [/^\$ba\$\d/, 'the output of better-auth'],
  [/^v1\.aesgcm256\./, 'the output of @47ng/cloak'],
  [/^gAAAAA/, 'a Fernet token'],
  [/^Fe26\.2\*/, 'an Iron seal'],
  [/^eyJpdiI6I/, "the output of Laravel's encrypter"],
  [/^\{"p":/, 'the output of Active Record encryption'],
  [/^(WCRYPT|V0NSWVBU)/, 'the output of webcrypto-crypt'],
]

function recognise(input: Stored, beginnings: typeof MISHAPS): string | undefined {
  const start = leadingText(input, 16)
  return beginnings.find(([pattern]) => pattern.test(start))?.[1]
}

export function hasKnownBeginning(input: Stored): boolean {
  return recognise(input, [...MISHAPS, ...OTHER_FORMATS]) !== undefined
}

const ADD_READER = {
  remedy: 'add reader',
  text: 'Add a reader from everseal/legacy to the keyring: legacyReader() for a known format, or functionReader() for a decrypt function of your own.',
} as const

/** `input` is undefined for a record. `nearMiss` is why a legacy reader just failed to know it. */
export function notAnEnvelope(input: Stored | undefined, nearMiss?: string): EversealError {
  const problem = 'The input is not an everseal envelope.'
  if (nearMiss) return new EversealError('NOT_AN_ENVELOPE', `${problem} ${nearMiss}`)
  if (input === undefined) {
    const unknown =
      'The input is an object, and no legacy reader knows its fields. It should be the stored value itself.'
    return advised('NOT_AN_ENVELOPE', unknown, ADD_READER)
  }
  if (leadingText(input, 1) === '') {
    const text = 'Store a missing value as NULL, and do not pass it to decrypt.'
    return advised('NOT_AN_ENVELOPE', `${problem} It is empty.`, { remedy: 'skip empty', text })
  }
  const mishap = recognise(input, MISHAPS)
  if (mishap) return new EversealError('NOT_AN_ENVELOPE', `${problem} It looks like ${mishap}.`)
  const format = recognise(input, OTHER_FORMATS)
  const guess = format
    ? `It looks like ${format}.`
    : 'Another library may have written it, or it may not be encrypted yet.'
  return advised('NOT_AN_ENVELOPE', `${problem} ${guess}`, ADD_READER)
}
