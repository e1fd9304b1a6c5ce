import { isRecord } from '../arguments.js'
import { invalidArgument, malformed } from '../errors.js'
import { DEFAULT_LIMITS } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import type { Workspace } from '../platform/index.js'
import { decodeCbor } from './cbor/decode.js'
import { encodeCbor } from './cbor/encode.js'
import { MAX_METADATA_LENGTH } from './format.js'
import { type Header, withLength } from './header.js'

/** Stored in the clear, and authenticated. */
export type Metadata = Record<string, string | number | boolean>

function isMetadata(value: unknown): value is Metadata {
  const allowed = ['string', 'number', 'boolean']
  return isRecord(value) && Object.values(value).every((item) => allowed.includes(typeof item))
}

/** Returns the whole header field, length included. */
export function encodeMetadata(metadata: unknown): Uint8Array | undefined {
  if (metadata === undefined) return undefined
  const copied = isRecord(metadata) ? { ...metadata } : undefined
  if (!isMetadata(copied)) {
    throw invalidArgument('metadata must be a plain object of strings, numbers and booleans.')
  }
  const encoded = encodeCbor(copied, 'metadata', DEFAULT_LIMITS)
  if (encoded.length <= MAX_METADATA_LENGTH) return withLength(encoded)
  throw invalidArgument(
    `metadata takes over ${MAX_METADATA_LENGTH} bytes. Move some into the value.`,
  )
}

export function decodeMetadata(space: Workspace, header: Header): Metadata | undefined {
  if (header.metadataStart === header.end) return undefined
  const metadata = decodeCbor(copyOf(space.view(header.metadataStart, header.end)), DEFAULT_LIMITS)
  if (isMetadata(metadata)) return metadata
  throw malformed('its metadata is not a map of text, numbers and booleans')
}
