import { cutShort, EversealError, invalidArgument, malformed } from '../errors.js'
import { KEY_CHECK_LENGTH } from '../kdf/schedule.js'
import { concat, readUint, uintBytes, utf8 } from '../platform/bytes.js'
import { FIRST_CUSTOM_SUITE } from '../suites/registry.js'
import {
  EPOCH_LENGTH,
  FLAG_METADATA,
  FLAG_PADDED,
  FLAG_STREAM,
  FLAGS_OFFSET,
  FLAGS_RESERVED,
  isKeyId,
  isKeyIdCharacter,
  KEY_ID_OFFSET,
  MAX_KEY_ID_LENGTH,
  MAX_METADATA_LENGTH,
  PAYLOAD_MASK,
  PAYLOAD_TYPES,
  type PayloadType,
  SUITE_OFFSET,
} from './format.js'

/** Where the fields of a header lie. Finding them needs no knowledge of the suite. */
export interface Header {
  readonly flags: number
  readonly type: PayloadType
  readonly suiteId: number
  readonly keyIdEnd: number
  readonly paramsStart: number
  readonly epochStart: number
  readonly keyCheckStart: number
  readonly keyCheckEnd: number
  /** Equal to `end` where there is no metadata. */
  readonly metadataStart: number
  readonly end: number
}

const LENGTH_FIELD = 2

export function headerLength(keyIdLength: number, paramsLength: number): number {
  return KEY_ID_OFFSET + keyIdLength + LENGTH_FIELD + paramsLength + EPOCH_LENGTH + KEY_CHECK_LENGTH
}

const SHORTEST_HEADER = headerLength(0, 0)

export function withLength(field: Uint8Array): Uint8Array {
  return concat(uintBytes(field.length, LENGTH_FIELD), field)
}

export function encodeDescriptor(
  suiteId: number,
  keyId: string,
  params: Uint8Array,
  epoch: Uint8Array,
): Uint8Array {
  return concat(Uint8Array.of(suiteId, keyId.length), utf8(keyId), withLength(params), epoch)
}

export function readKeyId(id: unknown, argument: string): string {
  if (isKeyId(id)) return id
  throw invalidArgument(`${argument} must be 1 to ${MAX_KEY_ID_LENGTH} of A-Z a-z 0-9 _ -`)
}

function unknownSuite(id: number): EversealError {
  const advice =
    id >= FIRST_CUSTOM_SUITE
      ? `It is an application's own: pass its definition to createKeyring in "suites".`
      : 'A newer version of everseal may have written it: upgrade to read it.'
  return new EversealError('UNSUPPORTED', `Suite ${id} is not known here. ${advice}`)
}

/** `bytes` begins with the magic, and its first `length` bytes are the input. */
export function readHeader(
  bytes: Uint8Array,
  length: number,
  suites: { get(id: number): unknown },
): Header {
  if (length < SHORTEST_HEADER) throw cutShort('it ends inside its header')

  // A newer writer may lay out what follows differently, so these two are judged first.
  const flags = readUint(bytes, FLAGS_OFFSET, 1)
  const type = readPayloadType(flags)
  const suiteId = readUint(bytes, SUITE_OFFSET, 1)
  if (!suites.get(suiteId)) throw unknownSuite(suiteId)

  const keyIdLength = readUint(bytes, KEY_ID_OFFSET - 1, 1)
  if (keyIdLength > MAX_KEY_ID_LENGTH) throw malformed('its key id is too long')
  const keyIdEnd = KEY_ID_OFFSET + keyIdLength
  const epochStart = skipField(bytes, length, keyIdEnd)
  for (let i = KEY_ID_OFFSET; i < keyIdEnd; i++) {
    if (!isKeyIdCharacter(bytes[i] as number)) throw malformed('its key id has a bad character')
  }

  const keyCheckStart = epochStart + EPOCH_LENGTH
  const keyCheckEnd = keyCheckStart + KEY_CHECK_LENGTH
  let metadataStart = keyCheckEnd
  let end = keyCheckEnd
  if (flags & FLAG_METADATA) {
    end = skipField(bytes, length, keyCheckEnd)
    metadataStart += LENGTH_FIELD
    if (end === metadataStart || end - metadataStart > MAX_METADATA_LENGTH) {
      throw malformed('the length of its metadata is out of range')
    }
  }
  if (end > length) throw cutShort('it ends inside its header')

  const paramsStart = keyIdEnd + LENGTH_FIELD
  return {
    flags,
    type,
    suiteId,
    keyIdEnd,
    paramsStart,
    epochStart,
    keyCheckStart,
    keyCheckEnd,
    metadataStart,
    end,
  }
}

function readPayloadType(flags: number): PayloadType {
  const type = PAYLOAD_TYPES[flags & PAYLOAD_MASK]
  if (type === undefined || flags & FLAGS_RESERVED) {
    throw new EversealError(
      'UNSUPPORTED',
      `The envelope's flags (0x${flags.toString(16)}) are not known here. ` +
        'A newer version of everseal may have written it: upgrade to read it.',
    )
  }
  if (flags & FLAG_STREAM && (type !== 'bytes' || flags & FLAG_PADDED)) {
    throw malformed('a stream must hold unpadded bytes')
  }
  return type
}

/** Returns where the length-prefixed field at `offset` ends. */
function skipField(bytes: Uint8Array, length: number, offset: number): number {
  if (offset + LENGTH_FIELD > length) throw cutShort('it ends inside its header')
  return offset + LENGTH_FIELD + readUint(bytes, offset, LENGTH_FIELD)
}
