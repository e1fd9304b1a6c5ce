// Between a caller's value and the bytes that are encrypted, padding included, and the same for
// the public metadata in a header.
import { isBytes, isRecord, readInteger } from '../arguments.js'
import { invalidArgument, malformed } from '../errors.js'
import { checkStringLength, DEFAULT_LIMITS, HIGHEST_LIMITS, type Limits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { platform, type Workspace } from '../platform/index.js'
import { decodeCbor } from './cbor/decode.js'
import { encodeCbor } from './cbor/encode.js'
import { MAX_METADATA_LENGTH, type PayloadType } from './format.js'

export interface Payload {
  readonly type: PayloadType
  /** Text stays a string until it is written where it will be encrypted. */
  readonly data: string | Uint8Array
  /** In bytes. */
  readonly length: number
}

const PADDING_MARKER = 0x80

/** Only for a typed value is the data a copy, which the caller should wipe. */
export function toPayload(value: unknown, limits: Limits): Payload {
  if (typeof value === 'string') {
    if (!value.isWellFormed()) {
      throw invalidArgument('value has a lone surrogate. Use toWellFormed(), or encrypt bytes.')
    }
    const length = platform.utf8Length(value)
    checkStringLength(length)
    return { type: 'text', data: value, length }
  }
  if (isBytes(value)) return { type: 'bytes', data: value, length: value.length }
  if (value === undefined) throw invalidArgument('value is undefined. Pass null for "no value".')
  const data = encodeCbor(value, 'value', limits)
  return { type: 'value', data, length: data.length }
}

/** What cannot be encrypted is not copied, and is left for its user to refuse. */
export function copyOfValue<T>(value: T): T {
  if (typeof value !== 'object') return value
  if (isBytes(value)) return copyOf(value) as T
  try {
    const encoded = encodeCbor(value, 'value', HIGHEST_LIMITS)
    const copy = decodeCbor(encoded, HIGHEST_LIMITS)
    encoded.fill(0)
    return copy as T
  } catch {
    return value
  }
}

export function wipePayload({ data }: Payload): void {
  if (typeof data !== 'string') data.fill(0)
}

/** Reads verified plaintext, which is wiped afterwards: the result must not be a view of it. */
export type PayloadReader<T> = (
  type: PayloadType,
  space: Workspace,
  start: number,
  end: number,
  limits: Limits,
) => T

export const readValue: PayloadReader<unknown> = (type, space, start, end, limits) => {
  if (type === 'bytes') return copyOf(space.view(start, end))
  if (type === 'value') return decodeCbor(space.view(start, end), limits)
  checkStringLength(end - start)
  const text = space.readUtf8(start, end)
  if (text === undefined) throw malformed('its text is not UTF-8')
  return text
}

export function readPad(pad: unknown): number | undefined {
  return pad === undefined ? undefined : readInteger(pad, 'pad', 1, HIGHEST_LIMITS.maxMessageBytes)
}

/** The marker always takes a byte, so a whole multiple grows by a whole block. */
export function paddedLength(length: number, pad: number | undefined): number {
  return pad === undefined ? length : Math.ceil((length + 1) / pad) * pad
}

/** Writes the payload at `start`, and pads it up to `end` if there is room left. */
export function writePayload(space: Workspace, payload: Payload, start: number, end: number): void {
  if (typeof payload.data === 'string') space.writeUtf8(payload.data, start)
  else space.bytes.set(payload.data, start)
  const marker = start + payload.length
  if (marker < end) space.bytes.fill(0, marker, end)[marker] = PADDING_MARKER
}

/** Returns where the padding begins. It runs only on authenticated plaintext. */
export function findPadding(bytes: Uint8Array, start: number, end: number): number {
  let position = end - 1
  while (position >= start && bytes[position] === 0) position--
  if (position >= start && bytes[position] === PADDING_MARKER) return position
  throw malformed('its padding is missing')
}

/** Data in an envelope that anyone can read. Decrypting fails if it was changed. */
export type Metadata = Record<string, string | number | boolean>

function isMetadata(value: unknown): value is Metadata {
  const allowed = ['string', 'number', 'boolean']
  return isRecord(value) && Object.values(value).every((item) => allowed.includes(typeof item))
}

export function encodeMetadata(metadata: unknown): Uint8Array | undefined {
  if (metadata === undefined) return undefined
  const copied = isRecord(metadata) ? { ...metadata } : undefined
  if (!isMetadata(copied)) {
    throw invalidArgument('metadata must be a plain object of strings, numbers and booleans.')
  }
  const encoded = encodeCbor(copied, 'metadata', DEFAULT_LIMITS)
  if (encoded.length <= MAX_METADATA_LENGTH) return encoded
  throw invalidArgument(
    `metadata takes over ${MAX_METADATA_LENGTH} bytes. Move some into the value.`,
  )
}

/** Other writers spell an integer over 2³² in 8 bytes, which elsewhere stands for a bigint. */
function withNumber([name, value]: [string, unknown]): [string, unknown] {
  const isExact = typeof value === 'bigint' && Number.isSafeInteger(Number(value))
  return [name, isExact ? Number(value) : value]
}

export function decodeMetadata(encoded: Uint8Array | undefined): Metadata | undefined {
  if (encoded === undefined) return undefined
  const decoded = decodeCbor(copyOf(encoded), DEFAULT_LIMITS)
  const metadata = isRecord(decoded) && Object.fromEntries(Object.entries(decoded).map(withNumber))
  if (isMetadata(metadata)) return metadata
  throw malformed('its metadata is not a map of text, numbers and booleans')
}
