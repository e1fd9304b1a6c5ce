// Padding and framing that a reading has left in its result.
import { readUint } from '../../platform/bytes.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { LegacyBlob } from '../engine/blob.js'
import type { Reading } from '../engine/format.js'
import { printableText } from '../engine/text.js'
import { listCandidates } from './candidates.js'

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

export function findLeftovers(bytes: Uint8Array): Leftover[] {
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
