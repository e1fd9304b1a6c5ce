// The constants of the wire format. SUITES.md specifies it.
import { invalidArgument } from '../errors.js'

/** Base64 spells these bytes "EVSL". */
export const MAGIC = Uint8Array.of(0x11, 0x54, 0x8b)
export const MAGIC_BASE64 = 'EVSL'
export const MAGIC_HEX = '11548b'

export const FLAGS_OFFSET = 3
export const SUITE_OFFSET = 4
export const KEY_ID_OFFSET = 6

export const PAYLOAD_MASK = 0x03
export const FLAG_METADATA = 0x04
export const FLAG_STREAM = 0x08
export const FLAG_PADDED = 0x10
export const FLAGS_RESERVED = 0xe0

/** The payload types, by the value of their flag bits. */
export const PAYLOAD_TYPES = ['bytes', 'text', 'value'] as const
export type PayloadType = (typeof PAYLOAD_TYPES)[number]

export const MAX_KEY_ID_LENGTH = 64
export const GENERATED_ID_LENGTH = 4
export const LENGTH_FIELD = 2
export const EPOCH_LENGTH = 8
export const MAX_METADATA_LENGTH = 4096

export const STREAM_SALT_LENGTH = 16
export const CHUNK_LENGTH = 65_536

/** More than any header, with its nonce and tag. */
export const MAX_OVERHEAD = 8192

export function isKeyId(id: unknown): id is string {
  return typeof id === 'string' && id.length <= MAX_KEY_ID_LENGTH && /^[\w-]+$/.test(id)
}

export function readKeyId(id: unknown, argument: string): string {
  if (isKeyId(id)) return id
  throw invalidArgument(`${argument} must be 1 to ${MAX_KEY_ID_LENGTH} of A-Z a-z 0-9 _ -`)
}
