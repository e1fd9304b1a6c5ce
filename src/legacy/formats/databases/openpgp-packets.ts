// Takes OpenPGP data out of its ASCII armor, and cuts it into packets (RFC 4880, sections 4 and 6).
import { equalBytes, NO_BYTES, readUint, uintBytes } from '../../../platform/bytes.js'
import { fromBase64 } from '../../../platform/encoding.js'
import { bytesToText } from '../../../platform/node/foreign.js'
import { LegacyBlob } from '../../engine/blob.js'

export const TAG = {
  publicKeySession: 1,
  passwordSession: 3,
  compressed: 8,
  encrypted: 9,
  literal: 11,
  encryptedWithHash: 18,
  encryptedWithAead: 20,
} as const

export interface Packet {
  readonly tag: number
  readonly body: Uint8Array
}

/** Where some of a body lies. It may reach past the data. */
interface Span {
  readonly start: number
  readonly end: number
  readonly isPartial?: boolean
}

/** pgcrypto writes two. */
const MAX_PACKETS = 32

function spanAt(bytes: Uint8Array, at: number): Span {
  const first = bytes[at] ?? 0
  const span = (size: number, length: number): Span => ({
    start: at + size,
    end: at + size + length,
  })
  if (first < 192) return span(1, first)
  if (first < 224) return span(2, (first - 192) * 256 + (bytes[at + 1] ?? 0) + 192)
  if (first < 255) return { ...span(1, 2 ** (first - 224)), isPartial: true }
  return span(5, at + 5 > bytes.length ? 0 : readUint(bytes, at + 1, 4))
}

/** GnuPG writes these headers. Only compressed data may run to the end without a length. */
function oldSpanAt(bytes: Uint8Array, at: number, tag: number, kind: number): Span | undefined {
  if (kind === 3) return tag === TAG.compressed ? { start: at, end: bytes.length } : undefined
  const start = at + 2 ** kind
  return start > bytes.length ? undefined : { start, end: start + readUint(bytes, at, 2 ** kind) }
}

/** Joins the pieces of a body that was written before its length was known. */
function bodyFrom(bytes: Uint8Array, first: Span): [body: Uint8Array, end: number] | undefined {
  let last = first
  let length = first.end - first.start
  while (last.isPartial && last.end <= bytes.length) {
    last = spanAt(bytes, last.end)
    length += last.end - last.start
  }
  if (last.end > bytes.length) return undefined
  if (last === first) return [bytes.subarray(first.start, first.end), first.end]

  const body = new Uint8Array(length)
  for (let span = first, filled = 0; filled < length; span = spanAt(bytes, span.end)) {
    body.set(bytes.subarray(span.start, span.end), filled)
    filled += span.end - span.start
  }
  return [body, last.end]
}

/** Undefined unless whole packets fill the bytes exactly. */
export function readPackets(bytes: Uint8Array): Packet[] | undefined {
  const packets: Packet[] = []
  for (let at = 0; at < bytes.length; ) {
    const head = bytes[at] as number
    if (head < 0x80 || packets.length === MAX_PACKETS) return undefined
    const isOld = head < 0xc0
    const tag = isOld ? (head >> 2) & 0x0f : head & 0x3f
    const span = isOld ? oldSpanAt(bytes, at + 1, tag, head & 3) : spanAt(bytes, at + 1)
    const [body, end = at] = (span && bodyFrom(bytes, span)) ?? []
    if (body === undefined) return undefined
    packets.push({ tag, body })
    at = end
  }
  return packets
}

const BEGIN = '-----BEGIN PGP MESSAGE-----'
const END = '-----END PGP MESSAGE-----'
const CHECKSUM_LENGTH = '=AAAA'.length

/** A cut first line still counts, as no other kind of armor begins like this. */
export function isArmored(blob: LegacyBlob): boolean {
  return blob.startsWith('-----BEGIN PGP M')
}

/** The only check on damage that a message without its hash has. */
function crc24(bytes: Uint8Array): Uint8Array {
  let crc = 0xb704ce
  for (const byte of bytes) {
    crc ^= byte << 16
    for (let bit = 0; bit < 8; bit++) crc = (crc << 1) ^ (crc & 0x800000 ? 0x1864cfb : 0)
  }
  return uintBytes(crc, 3)
}

/** Only the lines as they were given show where the headers end. */
function afterHeaders(blob: LegacyBlob): string | undefined {
  const lines = bytesToText(blob.bytes('latin1') ?? NO_BYTES, 'latin1')
  const start = lines.indexOf('\n', lines.lastIndexOf(':'))
  return start < 0 ? undefined : new LegacyBlob(lines.slice(start)).text
}

/** A string with characters beyond Latin-1 does not show its lines. As bytes, it would. */
export function hidesHeaders(blob: LegacyBlob): boolean {
  return isArmored(blob) && Boolean(blob.text?.includes(':')) && blob.bytes('latin1') === undefined
}

/** Undefined for damaged armor. */
export function dearmor(blob: LegacyBlob): Uint8Array | undefined {
  const { text = '' } = blob
  if (!text.startsWith(BEGIN)) return undefined
  const rest = text.includes(':') ? afterHeaders(blob) : text.slice(BEGIN.length)
  if (!rest?.endsWith(END)) return undefined
  const body = rest.slice(0, -END.length)
  if (body.at(-CHECKSUM_LENGTH) !== '=') return fromBase64(body)
  const bytes = fromBase64(body.slice(0, -CHECKSUM_LENGTH))
  const checksum = fromBase64(body.slice(1 - CHECKSUM_LENGTH))
  return bytes && checksum && equalBytes(crc24(bytes), checksum) ? bytes : undefined
}
