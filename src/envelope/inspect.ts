// What can be told without a key: what an envelope says of itself, and how long a new one will be.
import { readInteger, readList, readOptions } from '../arguments.js'
import { type Cost, decodeParams } from '../kdf/password-kdfs.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { readUint } from '../platform/bytes.js'
import { base64Length, toBase64Url } from '../platform/encoding.js'
import { allocate } from '../platform/index.js'
import { isCustomRow, suitesWith } from '../suites/custom.js'
import {
  BUILT_IN_SUITES,
  DEFAULT_SUITE,
  FIRST_CUSTOM_SUITE,
  findSuite,
  type Suite,
  type SuiteReference,
} from '../suites/registry.js'
import {
  EPOCH_LENGTH,
  FLAG_METADATA,
  FLAG_STREAM,
  FLAGS_OFFSET,
  GENERATED_ID_LENGTH,
  LENGTH_FIELD,
  type PayloadType,
  readEnvelope,
  readHeader,
  readKeyId,
  SHORTEST_HEADER,
} from './format.js'
import { decodeMetadata, encodeMetadata, type Metadata, paddedLength, readPad } from './payload.js'
import {
  decodeInto,
  formOf,
  notAnEnvelope,
  type Output,
  readOutput,
  readStored,
  roomFor,
  type Stored,
} from './stored.js'

/** What an envelope's header says. None of it is verified, since anyone can write any header. */
export interface EnvelopeInfo {
  /** The number of the suite (the set of algorithms) that wrote it. */
  suite: number
  /** The suite's name, or `undefined` for a custom suite that was not passed in `suites`. */
  suiteName: string | undefined
  /** The id of the key that wrote it, if that key had one. */
  keyId: string | undefined
  /** Whether it holds bytes, text, or another value such as an object or a number. */
  type: PayloadType
  /** Whether it was written in chunks, as `everseal/stream` does. */
  stream: boolean
  /** Whether the value was padded to hide its length. */
  padded: boolean
  /** The metadata that was given to `encrypt`, if any. */
  metadata: Metadata | undefined
  /** The cost of deriving its key, if its suite is known and takes a password. */
  cost: Cost | undefined
  /** The salt in base64url, if its suite is known and takes a password. */
  salt: string | undefined
  /** The random value that its data key is derived with, in base64url. */
  epoch: string
  /** The envelope's length in bytes, in its binary form. */
  size: number
}

/** The options of `inspect`. */
export interface InspectOptions {
  /** Your own suites, from `defineSuite`, so that their names and costs can be shown. */
  suites?: readonly Suite[] | undefined
}

/** The binary form, in memory of its own. */
function binaryOf(stored: Stored): Uint8Array {
  const form = formOf(stored)
  if (form === undefined) throw notAnEnvelope(stored)
  const space = allocate(roomFor(stored, form))
  return space.view(0, decodeInto(space, stored, form))
}

/**
 * Reads an envelope's header. It needs no key, and so it cannot show that the envelope is genuine.
 *
 * @throws NOT_AN_ENVELOPE, MALFORMED or UNSUPPORTED if the header cannot be read.
 * @example
 * const { keyId, suiteName } = inspect(stored)
 */
export function inspect(input: string | Uint8Array, options?: InspectOptions): EnvelopeInfo {
  const stored = readStored(input, HIGHEST_LIMITS)
  const suites = suitesWith(readList(readOptions(options, ['suites']).suites, 'suites'))
  const bytes = binaryOf(stored)
  const header = readHeader(bytes, bytes.length, {
    has: (id) => id >= FIRST_CUSTOM_SUITE || suites.has(id),
  })
  const suite = suites.get(header.suiteId) && readEnvelope(bytes, bytes.length, suites).suite
  const params = suite?.passwordKdf && decodeParams(suite.passwordKdf, header.params)
  return {
    suite: header.suiteId,
    suiteName: suite?.name,
    keyId: header.keyId,
    type: header.type,
    stream: header.isStream,
    padded: header.isPadded,
    metadata: decodeMetadata(header.metadata),
    cost: params?.cost,
    salt: params && toBase64Url(params.salt),
    epoch: toBase64Url(bytes.subarray(header.keyCheckStart - EPOCH_LENGTH, header.keyCheckStart)),
    size: bytes.length,
  }
}

/**
 * Says whether the input is a well-formed envelope, or one from a newer version of everseal. It
 * never throws, and does not show that the envelope is genuine.
 */
export function isEnvelope(input: unknown): boolean {
  if (typeof input !== 'string' && !ArrayBuffer.isView(input)) return false
  try {
    const stored = readStored(input, HIGHEST_LIMITS)
    if (formOf(stored) === undefined) return false
    const bytes = binaryOf(stored)
    // Whatever a newer writer adds, the fields that we know must be in place.
    bytes[FLAGS_OFFSET] = readUint(bytes, FLAGS_OFFSET, 1) & (FLAG_METADATA | FLAG_STREAM)
    const { suiteId } = readHeader(bytes, bytes.length, { has: () => true })
    if (BUILT_IN_SUITES.has(suiteId)) readEnvelope(bytes, bytes.length, BUILT_IN_SUITES)
    return true
  } catch {
    return false
  }
}

/** Describes how the value will be encrypted, for `envelopeSize`. */
export interface SizeOptions {
  /**
   * The default is 5, which is what a key writes. A password writes 2. For a custom suite, pass the
   * object from `defineSuite`.
   */
  suite?: SuiteReference | undefined
  /**
   * The key's id, or `''` if it has none. The default is a generated id for a key or a key pair,
   * and no id for a password or an RSA key.
   */
  keyId?: string | undefined
  /** Whether the envelope is stored as text or as bytes. The default is `'text'`. */
  output?: Output | undefined
  /** The `pad` that you give to `encrypt`, if any. */
  pad?: number | undefined
  /** The `metadata` that you give to `encrypt`, if any. */
  metadata?: Metadata | undefined
  /** The size of the RSA key in bits, for suite 8. The default is 2,048. */
  modulusBits?: number | undefined
}

/**
 * Returns the exact length of the envelope for a plaintext of this many bytes, so that you can size
 * a column. Measure text in UTF-8. The result is in characters, or in bytes with `output: 'bytes'`.
 *
 * @throws INVALID_ARGUMENT for a bad length or option.
 * @example
 * const width = envelopeSize(255, { keyId: 'v2' })
 */
export function envelopeSize(plaintextBytes: number, options?: SizeOptions): number {
  const length = readInteger(plaintextBytes, 'plaintextBytes', 0, HIGHEST_LIMITS.maxMessageBytes)
  const given = readOptions(options, ['suite', 'keyId', 'output', 'pad', 'metadata', 'modulusBits'])
  const { suite: reference = DEFAULT_SUITE.key, keyId } = given
  const suites = suitesWith(isCustomRow(reference) ? [reference] : [])
  const suite = findSuite(suites, reference, 'suite')

  let keyIdLength = suite.secret === 'key' || suite.secret === 'key pair' ? GENERATED_ID_LENGTH : 0
  if (keyId !== undefined) keyIdLength = keyId === '' ? 0 : readKeyId(keyId, 'keyId').length

  const { min, max } = suite.paramsLength
  const paramsLength = Math.ceil(
    readInteger(given.modulusBits ?? min * 8, 'modulusBits', min * 8, max * 8) / 8,
  )

  const metadata = encodeMetadata(given.metadata)
  const size =
    SHORTEST_HEADER +
    keyIdLength +
    paramsLength +
    (metadata === undefined ? 0 : LENGTH_FIELD + metadata.length) +
    suite.nonceLength +
    paddedLength(length, readPad(given.pad)) +
    suite.tagLength
  return readOutput(given.output) === 'text' ? base64Length(size) : size
}
