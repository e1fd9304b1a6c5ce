// The constants of the wire format. SUITES.md specifies it.
import { NONCE_LENGTH } from '../suites/suite.js'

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
export const EPOCH_LENGTH = 8
export const MAX_METADATA_LENGTH = 4096

export const STREAM_SALT_LENGTH = 16
export const CHUNK_LENGTH = 65_536
export const CHUNK_COUNTER_LENGTH = NONCE_LENGTH - 1

/** More than any header, with its nonce and tag. */
export const MAX_OVERHEAD = 8192

export function isKeyIdCharacter(code: number): boolean {
  const lower = code | 0x20
  const isLetter = lower >= 0x61 && lower <= 0x7a
  return isLetter || (code >= 0x30 && code <= 0x39) || code === 0x2d || code === 0x5f
}

export function isKeyId(id: unknown): id is string {
  if (typeof id !== 'string' || id.length === 0 || id.length > MAX_KEY_ID_LENGTH) return false
  return [...id].every((character) => isKeyIdCharacter(character.charCodeAt(0)))
}
