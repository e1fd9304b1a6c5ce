// The public labels in an envelope's header.
import { isRecord } from '../arguments.js'
import { invalidArgument, malformed } from '../errors.js'
import { DEFAULT_LIMITS } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { decodeCbor } from './cbor/decode.js'
import { encodeCbor } from './cbor/encode.js'
import { MAX_METADATA_LENGTH } from './format.js'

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
