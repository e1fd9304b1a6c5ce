// Reads as much of an envelope as tells its key, from bytes that go on with anything.
import { Buffer } from 'node:buffer'
import {
  EPOCH_LENGTH,
  isKeyId,
  KEY_ID_OFFSET,
  LENGTH_FIELD,
  MAGIC,
  MAX_OVERHEAD,
  SUITE_OFFSET,
} from '../../envelope/index.js'
import { KEY_CHECK_LENGTH } from '../../kdf/schedule.js'

export interface Sighting {
  readonly kind: 'envelope'
  readonly suite: number
  readonly keyId: string | undefined
  /** From the suite byte through the key check, as latin1. Undefined if it is cut short. */
  readonly header: string | undefined
}

const MAGIC_TEXT = String.fromCharCode(...MAGIC)
/** Room for a nonce and the longest tag. */
const FILLER = '\0'.repeat(12 + 32)

function sightAt(bytes: string, start: number): Sighting | undefined {
  const suite = bytes.charCodeAt(start + SUITE_OFFSET)
  const idStart = start + KEY_ID_OFFSET
  const idEnd = idStart + bytes.charCodeAt(idStart - 1)
  const keyId = bytes.slice(idStart, idEnd) || undefined
  // No suite has the byte 0, and zeros are what most often follows the magic by chance.
  if (!suite || !(idEnd <= bytes.length) || (keyId !== undefined && !isKeyId(keyId))) return

  const paramsLength = 256 * bytes.charCodeAt(idEnd) + bytes.charCodeAt(idEnd + 1)
  const end = idEnd + LENGTH_FIELD + paramsLength + EPOCH_LENGTH + KEY_CHECK_LENGTH
  const isWhole = paramsLength < MAX_OVERHEAD && end <= bytes.length
  const header = isWhole ? bytes.slice(start + SUITE_OFFSET, end) : undefined
  return { kind: 'envelope', suite, keyId, header }
}

/** `bytes` is latin1. Flags are not judged, as a newer writer may have more of them. */
export function* sightEnvelopes(bytes: string): Generator<Sighting> {
  for (let at = bytes.indexOf(MAGIC_TEXT); at !== -1; at = bytes.indexOf(MAGIC_TEXT, at + 1)) {
    const sighting = sightAt(bytes, at)
    if (sighting !== undefined) yield sighting
  }
}

/** An envelope that passes the same key check as the one sighted, which does not cover flags or body. */
export function standInFor(header: string): Buffer {
  return Buffer.from(`${MAGIC_TEXT}\0${header}${FILLER}`, 'latin1')
}
