// The layout of an envelope, as it is read and written. SUITES.md specifies it.
import { cutShort, EversealError, invalidArgument, malformed } from '../errors.js'
import { checkCost, decodeParams } from '../kdf/password-kdfs.js'
import { KEY_CHECK_LENGTH } from '../kdf/schedule.js'
import type { Limits } from '../limits.js'
import { concat, NO_BYTES, readUint, uintBytes, utf8, writeUint } from '../platform/bytes.js'
import { FIRST_CUSTOM_SUITE, type SuiteTable, type WorkingSuite } from '../suites/registry.js'

/** Base64 spells these bytes "EVSL". */
export const MAGIC = Uint8Array.of(0x11, 0x54, 0x8b)
export const MAGIC_BASE64 = 'EVSL'
export const MAGIC_HEX = '11548b'

/** Tells SQL that looks for the magic. */
export const NAMES_MAGIC = /'(EVSL|11548[bB])\\?'/

export const FLAGS_OFFSET = 3
export const SUITE_OFFSET = 4
export const KEY_ID_OFFSET = 6

const PAYLOAD_MASK = 0x03
export const FLAG_METADATA = 0x04
export const FLAG_STREAM = 0x08
export const FLAG_PADDED = 0x10
const FLAGS_RESERVED = 0xe0

/** The payload types, by the value of their flag bits. */
export const PAYLOAD_TYPES = ['bytes', 'text', 'value'] as const
export type PayloadType = (typeof PAYLOAD_TYPES)[number]

const MAX_KEY_ID_LENGTH = 64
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

/** Reading one needs no knowledge of its suite. None of it is verified, or a view of the input. */
interface Header {
  readonly type: PayloadType
  readonly isStream: boolean
  readonly isPadded: boolean
  readonly suiteId: number
  readonly keyId: string | undefined
  readonly params: Uint8Array
  /** As CBOR. */
  readonly metadata: Uint8Array | undefined
  readonly keyCheckStart: number
  readonly end: number
}

export interface Envelope {
  readonly header: Header
  readonly suite: WorkingSuite
  /** Where the ciphertext begins: after the nonce, or after a stream's salt. */
  readonly bodyStart: number
  /** The length of what was encrypted, padding included. */
  readonly paddedLength: number
  readonly length: number
}

export const SHORTEST_HEADER = KEY_ID_OFFSET + LENGTH_FIELD + EPOCH_LENGTH + KEY_CHECK_LENGTH

/** No envelope is as short as this, in bytes or as text, so a database can tell most other values from one. */
export const LEAST_LENGTH = { bytes: 42, text: 56 }

const NEWER_WRITER = 'A newer version of everseal may have written it: upgrade to read it.'

/** `bytes` begins with the magic, and its first `length` bytes are the input. */
export function readHeader(
  bytes: Uint8Array,
  length: number,
  suites: { has(id: number): boolean },
): Header {
  if (length < SHORTEST_HEADER) throw cutShort('it ends inside its header')

  // A newer writer may lay out what follows differently, so the flags and suite are judged first.
  const flags = readUint(bytes, FLAGS_OFFSET, 1)
  const type = PAYLOAD_TYPES[flags & PAYLOAD_MASK]
  if (type === undefined || flags & FLAGS_RESERVED) {
    const problem = `The envelope's flags (0x${flags.toString(16)}) are not known here.`
    throw new EversealError('UNSUPPORTED', `${problem} ${NEWER_WRITER}`)
  }
  const isStream = (flags & FLAG_STREAM) !== 0
  const isPadded = (flags & FLAG_PADDED) !== 0
  if (isStream && (type !== 'bytes' || isPadded))
    throw malformed('a stream must hold unpadded bytes')
  const suiteId = readUint(bytes, SUITE_OFFSET, 1)
  if (!suites.has(suiteId)) throw unknownSuite(suiteId)

  const keyIdLength = readUint(bytes, KEY_ID_OFFSET - 1, 1)
  if (keyIdLength > MAX_KEY_ID_LENGTH) throw malformed('its key id is too long')
  const keyIdEnd = KEY_ID_OFFSET + keyIdLength
  const params = readField(bytes, length, keyIdEnd)
  const keyId = keyIdLength === 0 ? undefined : readKeyIdField(bytes, keyIdEnd)

  const keyCheckStart = keyIdEnd + LENGTH_FIELD + params.length + EPOCH_LENGTH
  let end = keyCheckStart + KEY_CHECK_LENGTH
  const metadata = flags & FLAG_METADATA ? readField(bytes, length, end) : undefined
  if (metadata !== undefined) {
    if (metadata.length === 0 || metadata.length > MAX_METADATA_LENGTH)
      throw malformed('the length of its metadata is out of range')
    end += LENGTH_FIELD + metadata.length
  }
  if (end > length) throw cutShort('it ends inside its header')
  return { type, isStream, isPadded, suiteId, keyId, params, metadata, keyCheckStart, end }
}

/** Where the key check would begin, if the header is whole. It checks nothing, and may give NaN. */
export function keyCheckStartOf(bytes: Uint8Array): number {
  const keyIdEnd = KEY_ID_OFFSET + readUint(bytes, KEY_ID_OFFSET - 1, 1)
  return keyIdEnd + LENGTH_FIELD + readUint(bytes, keyIdEnd, LENGTH_FIELD) + EPOCH_LENGTH
}

/** A copy of the field whose length stands at `offset`. */
function readField(bytes: Uint8Array, length: number, offset: number): Uint8Array {
  const start = offset + LENGTH_FIELD
  const end = start > length ? start : start + readUint(bytes, offset, LENGTH_FIELD)
  if (end > length) throw cutShort('it ends inside its header')
  return end === start ? NO_BYTES : bytes.slice(start, end)
}

function readKeyIdField(bytes: Uint8Array, end: number): string {
  let id = ''
  for (let i = KEY_ID_OFFSET; i < end; i++) id += String.fromCharCode(bytes[i] as number)
  if (isKeyId(id)) return id
  throw malformed('its key id has a bad character')
}

function unknownSuite(id: number): EversealError {
  const advice =
    id >= FIRST_CUSTOM_SUITE
      ? `It is an application's own: pass its definition to createKeyring in "suites".`
      : NEWER_WRITER
  return new EversealError('UNSUPPORTED', `Suite ${id} is not known here. ${advice}`)
}

export function readEnvelope(bytes: Uint8Array, length: number, suites: SuiteTable): Envelope {
  const header = readHeader(bytes, length, suites)
  const suite = suites.get(header.suiteId) as WorkingSuite
  const { params, isStream } = header
  if (params.length < suite.paramsLength.min || params.length > suite.paramsLength.max) {
    throw malformed(`its KDF parameters have the wrong length for suite ${suite.id}`)
  }
  if (suite.deterministic) {
    if (header.type === 'value' || header.metadata || isStream)
      throw malformed('a deterministic suite holds only text or bytes, without metadata')
    if (readUint(bytes, header.keyCheckStart - EPOCH_LENGTH, EPOCH_LENGTH) !== 0)
      throw malformed('a deterministic suite has an epoch of zero')
  }
  return withBody(header, suite, length)
}

/** The envelope of `length` bytes that begins with this header. */
export function withBody(header: Header, suite: WorkingSuite, length: number): Envelope {
  const { isStream } = header
  const bodyStart = header.end + (isStream ? STREAM_SALT_LENGTH : suite.nonceLength)
  const body = length - bodyStart
  if (body < suite.tagLength) throw cutShort('it has no room for its tag')
  const tags = isStream ? Math.ceil(body / (CHUNK_LENGTH + suite.tagLength)) : 1
  return { header, suite, bodyStart, paddedLength: body - tags * suite.tagLength, length }
}

export function checkStoredCost({ suite, header }: Envelope, limits: Limits): void {
  const kdf = suite.passwordKdf
  if (kdf) checkCost(kdf, decodeParams(kdf, header.params).cost, limits, malformed)
}

/** The header from its suite byte through its epoch, from which the epoch's key is derived. */
export function descriptorOf(
  suiteId: number,
  keyId: string,
  params: Uint8Array,
  epoch: Uint8Array,
): Uint8Array {
  const paramsLength = uintBytes(params.length, LENGTH_FIELD)
  return concat(Uint8Array.of(suiteId, keyId.length), utf8(keyId), paramsLength, params, epoch)
}

/** The part that an epoch's envelopes share: the header through its key check, with no flag set. */
export function sharedHeader(descriptor: Uint8Array, keyCheck: Uint8Array): Uint8Array {
  return concat(MAGIC, Uint8Array.of(0), descriptor, keyCheck)
}

export function headerLength(shared: Uint8Array, metadata: Uint8Array | undefined): number {
  return shared.length + (metadata === undefined ? 0 : LENGTH_FIELD + metadata.length)
}

export function writeHeader(
  bytes: Uint8Array,
  shared: Uint8Array,
  flags: number,
  metadata: Uint8Array | undefined,
): void {
  bytes.set(shared)
  bytes[FLAGS_OFFSET] = metadata === undefined ? flags : flags | FLAG_METADATA
  if (metadata === undefined) return
  writeUint(bytes, shared.length, LENGTH_FIELD, metadata.length)
  bytes.set(metadata, shared.length + LENGTH_FIELD)
}
