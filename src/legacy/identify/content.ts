// What one decrypted result is: text in some encoding, a serialised value or the known value, and
// what padding or framing the reading has left in it.
import { isBytes } from '../../arguments.js'
import { parseJson } from '../../exact.js'
import { concat, equalBytes, readUint, utf8 } from '../../platform/bytes.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { isAscii, LegacyBlob, printableText } from '../engine/blob.js'
import { decodeCharset, hasControls, looksLikeUtf16 } from '../engine/charsets.js'
import type { Plain, Reading } from '../engine/format.js'
import { readPhpScalar } from '../engine/value.js'
import { listCandidates } from './candidates.js'
import { BLOCK } from './first-block.js'

/** `usual` is the format's own encoding, mostly UTF-8. `ascii` fits one-byte encodings too. */
export type Kind = 'ascii' | 'usual' | 'utf-16le' | 'latin1' | 'windows-1252' | 'binary'

export type Known = string | Uint8Array

export interface Content {
  readonly kind: Kind
  /** Whether it is text that a wrong key would seldom give. */
  readonly isReadable: boolean
  /** What its encoding's leniency takes from the evidence, in bytes. */
  readonly discount: number
  readonly length: number
  readonly isKnown: boolean
  readonly leftovers: readonly Leftover[]
  /** Set where `parse` would read it. */
  readonly parsed?: Parsed
}

interface Parsed {
  readonly by: 'json' | 'php'
  /** What parsing would leave. */
  readonly leftovers: readonly Leftover[]
  /** It is the known value only once it is parsed. */
  readonly isNeeded?: boolean
  /** Like a number, it is JSON whether or not anyone encoded it. */
  readonly mayBeText?: boolean
}

/** Western European text has few accents, and half of all garbage is such bytes. */
const MOST_ACCENTS_IN_A_BLOCK = 4

const countHigh = (bytes: Uint8Array): number => bytes.filter((byte) => byte >= 0x80).length

function oneByteKind(bytes: Uint8Array): Kind {
  return bytes.some((byte) => byte >= 0x80 && byte < 0xa0) ? 'windows-1252' : 'latin1'
}

function isWestern(bytes: Uint8Array): boolean {
  for (let start = 0; start < bytes.length; start += BLOCK) {
    if (countHigh(bytes.subarray(start, start + BLOCK)) > MOST_ACCENTS_IN_A_BLOCK) return false
  }
  return !hasControls(decodeCharset(bytes, 'windows-1252') as string)
}

/** With the zero that unpadding may have taken from the last unit. */
function unitsOf({ bytes, isZeroPadded }: Plain): Uint8Array {
  return concat(bytes, new Uint8Array(isZeroPadded ? bytes.length % 2 : 0))
}

function textOf(plain: Plain, kind: Kind): string | undefined {
  if (kind === 'binary') return undefined
  const isUsual = kind === 'ascii' || kind === 'usual'
  if (kind !== 'utf-16le')
    return decodeCharset(plain.bytes, isUsual ? (plain.charset ?? 'utf-8') : kind)
  const units = unitsOf(plain)
  const text = decodeCharset(units, kind)
  units.fill(0)
  return text
}

function judge(plain: Plain): [kind: Kind, isReadable: boolean] {
  const { bytes, charset = 'utf-8' } = plain
  if (printableText(bytes) !== undefined) return [isAscii(bytes) ? 'ascii' : 'usual', true]
  const units = unitsOf(plain)
  // A wrong IV spoils only the first block, which the rest of a long text would outweigh.
  const [isUtf16, isStartToo] = [looksLikeUtf16(units), looksLikeUtf16(units.subarray(0, BLOCK))]
  units.fill(0)
  if (isUtf16) return [charset === 'utf-16le' ? 'usual' : 'utf-16le', isStartToo]
  if (decodeCharset(bytes, charset) !== undefined)
    return ['usual', charset !== 'utf-8' && isWestern(bytes)]
  return isWestern(bytes) ? [oneByteKind(bytes), true] : ['binary', false]
}

/** The kind as which it is the known value. */
function kindAsKnown(plain: Plain, judged: Kind, known: Known | undefined): Kind | undefined {
  if (known === undefined) return undefined
  if (isBytes(known)) return equalBytes(plain.bytes, known) ? judged : undefined
  const kinds = [judged, 'usual', 'utf-16le', oneByteKind(plain.bytes)] as const
  return kinds.find((kind) => textOf(plain, kind) === known)
}

function leftoversOf(plain: Plain, kind: Kind): Leftover[] {
  const asBytes = findLeftovers(plain.bytes)
  if (kind !== 'utf-16le') return asBytes
  const bytes = utf8(textOf(plain, kind) as string)
  const asText = findLeftovers(bytes)
  bytes.fill(0)
  // UTF-16 mostly ends in a zero or another low byte, which is no padding.
  const beyondDoubt = plain.bytes.at(-1) === 0 ? [] : asBytes.filter((one) => !one.mayBeChance)
  return [...asText, ...beyondDoubt]
}

function describeFlat(plain: Plain, known: Known | undefined, isWanted: boolean): Content {
  const [judged, isReadable] = judge(plain)
  const asKnown = kindAsKnown(plain, judged, known)
  const kind = asKnown ?? judged
  const isOneByte = kind === 'latin1' || kind === 'windows-1252'
  const isKnown = asKnown !== undefined
  return {
    kind,
    isReadable,
    discount: isOneByte ? bytesToChoose(plain.bytes.length, countHigh(plain.bytes)) : 0,
    length: plain.bytes.length,
    isKnown,
    leftovers: isWanted || isReadable || isKnown ? leftoversOf(plain, kind) : [],
  }
}

function asJson(plain: Plain, whole: Content, known: Known | undefined): Content | undefined {
  const text = textOf(plain, whole.kind) ?? ''
  const json = /^\s*([{["\d-]|true|false|null)/.test(text) ? parseJson(text) : undefined
  if (!json?.isExact) return undefined
  const { value } = json
  if (typeof value !== 'string') {
    const mayBeText = typeof value !== 'object' || value === null
    return { ...whole, parsed: { by: 'json', leftovers: [], mayBeText } }
  }
  // The known value says that the quotes belong to it.
  if (whole.isKnown) return whole
  const bytes = utf8(value)
  const isKnown = isBytes(known) ? equalBytes(bytes, known) : value === known
  const leftovers = findLeftovers(bytes)
  bytes.fill(0)
  return { ...whole, isKnown, parsed: { by: 'json', leftovers, isNeeded: isKnown } }
}

/** Most results are garbage, so leftovers are looked for only in text, or where `isWanted`. */
export function describe(plain: Plain, known: Known | undefined, isWanted: boolean): Content {
  const whole = describeFlat(plain, known, isWanted)
  const json = asJson(plain, whole, known)
  if (json !== undefined) return json

  const scalar = /^[sidbN][:;]/.test(bytesToText(plain.bytes.subarray(0, 2), 'latin1'))
    ? readPhpScalar(plain.bytes)
    : undefined
  if (scalar === undefined) return whole
  const bytes = isBytes(scalar) ? scalar : utf8(String(scalar))
  const { kind, isKnown, leftovers } = describeFlat({ bytes }, known, true)
  const parsed = { by: 'php', leftovers, isNeeded: isKnown } as const
  return { ...whole, kind, isKnown: whole.isKnown || isKnown, parsed }
}

export interface Leftover {
  readonly kind: 'padding' | 'framing'
  /** Binary data often ends like a short padding, so that counts only if every sample does. */
  readonly mayBeChance: boolean
}

const SMALLEST_BLOCK = 8
const LARGEST_BLOCK = 32
/** Binary data does not end in this much padding by chance. */
const TELLING_PADDING = 4

function isText(bytes: Uint8Array): boolean {
  return printableText(bytes) !== undefined
}

/** The length of PKCS#7, ANSI X9.23, ISO 7816-4, ISO 10126 or zero padding. */
function paddingLength(bytes: Uint8Array): number {
  const last = bytes.at(-1) ?? 0
  const zeros = bytes.length - 1 - bytes.findLastIndex((byte) => byte !== 0)
  const isAligned = bytes.length % SMALLEST_BLOCK === 0
  if (zeros > 0 && isText(bytes.subarray(0, -zeros))) return zeros
  if (!isAligned) return 0
  if (bytes.at(-zeros - 1) === 0x80 && !isText(bytes)) return zeros + 1
  if (zeros > 0) return zeros
  if (last > Math.min(LARGEST_BLOCK, bytes.length)) return 0

  const filler = bytes.subarray(-last, -1)
  if (filler.every((byte) => byte === last) || filler.every((byte) => byte === 0)) return last
  // The filler of ISO 10126 is random, so only text before it gives it away.
  return !isText(bytes) && isText(bytes.subarray(0, -last)) ? last : 0
}

const SERIALISED = [
  /^(s:\d+:".*";|[aO]:\d+:[{"].*\}|[id]:-?\d[\d.E+-]*;|b:[01];|N;)$/s, // PHP
  // biome-ignore-start lint/suspicious/noControlCharactersInRegex: these formats are binary
  /^\x04\x08[I"[{]/, // Ruby's Marshal
  /^\x80[\x02-\x05].*\.$/s, // Python's pickle
  /^\xac\xed\x00\x05/, // Java
  // biome-ignore-end lint/suspicious/noControlCharactersInRegex: these formats are binary
]

function hasLengthPrefix(bytes: Uint8Array): boolean {
  return [1, 2, 4, 8].some((size) => {
    const prefix = bytes.slice(0, size)
    const rest = bytes.subarray(size)
    // A first character, or a first byte of binary data, may equal the length by chance.
    if (rest.length === 0 || isText(prefix) || (size === 1 && !isText(rest))) return false
    return [prefix, prefix.toReversed()].some((one) => readUint(one, 0, size) === rest.length)
  })
}

let markedReadings: Reading[] | undefined

/** Whether the value was encrypted twice. */
function hasMarker(bytes: Uint8Array): boolean {
  markedReadings ??= [
    ...new Map(
      listCandidates([])
        .toReversed()
        .map((one) => [one.format, one.reading]),
    ).values(),
  ]
  const blob = new LegacyBlob(bytes)
  return markedReadings.some((reading) => reading.isMarked?.(blob))
}

function findLeftovers(bytes: Uint8Array): Leftover[] {
  const leftovers: Leftover[] = []
  const padding = paddingLength(bytes)
  const body = bytes.subarray(0, bytes.length - padding)
  if (padding > 0) {
    leftovers.push({ kind: 'padding', mayBeChance: padding < TELLING_PADDING && !isText(body) })
  }
  const spelt = bytesToText(body, 'latin1')
  if (SERIALISED.some((form) => form.test(spelt)) || hasLengthPrefix(body) || hasMarker(body)) {
    leftovers.push({ kind: 'framing', mayBeChance: false })
  }
  return leftovers
}

/** Two in five random bytes pass for text. */
const BITS_IN_A_BYTE = 1.3

/** The evidence, in bytes of readable text, that the freedom to pick `picked` of `all` uses up. */
export function bytesToChoose(all: number, picked: number): number {
  let bits = 0
  for (let i = 0; i < Math.min(picked, all - picked); i++) bits += Math.log2((all - i) / (i + 1))
  return bits / BITS_IN_A_BYTE
}
