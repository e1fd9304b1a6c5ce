// What one decrypted result is: text in some encoding, a serialised value, or the known value.
import { isBytes } from '../../arguments.js'
import { parseJson } from '../../exact.js'
import { concat, equalBytes, utf8 } from '../../platform/bytes.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { decodeCharset, hasControls, looksLikeUtf16 } from '../engine/charsets.js'
import type { Plain } from '../engine/format.js'
import { readPhpScalar } from '../engine/php.js'
import { isAscii, printableText } from '../engine/text.js'
import { bytesToChoose } from './chance.js'
import { BLOCK } from './first-block.js'
import { findLeftovers, type Leftover } from './leftovers.js'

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
  /** Set where `parse` would read it, with what that would leave. */
  readonly parsed?: { readonly by: 'json' | 'php'; readonly leftovers: readonly Leftover[] }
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

function isJsonDocument(text: string | undefined): boolean {
  return /^\s*[{[]/.test(text ?? '') && parseJson(text as string)?.isExact === true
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

/** Most results are garbage, so leftovers are looked for only in text, or where `isWanted`. */
export function describe(plain: Plain, known: Known | undefined, isWanted: boolean): Content {
  const whole = describeFlat(plain, known, isWanted)
  if (isJsonDocument(textOf(plain, whole.kind)))
    return { ...whole, parsed: { by: 'json', leftovers: [] } }

  const scalar = /^[sidbN][:;]/.test(bytesToText(plain.bytes.subarray(0, 2), 'latin1'))
    ? readPhpScalar(plain.bytes)
    : undefined
  if (scalar === undefined) return whole
  const bytes = isBytes(scalar) ? scalar : utf8(String(scalar))
  const { kind, isKnown, leftovers } = describeFlat({ bytes }, known, true)
  return { ...whole, kind, isKnown: whole.isKnown || isKnown, parsed: { by: 'php', leftovers } }
}
