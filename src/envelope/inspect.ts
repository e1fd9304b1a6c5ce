// What can be told of an envelope without a key.
import { readList, readOptions } from '../arguments.js'
import { type Cost, decodeParams } from '../kdf/password-kdfs.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { readUint } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { allocate } from '../platform/scratch.js'
import { suitesWith } from '../suites/custom.js'
import { BUILT_IN_SUITES, FIRST_CUSTOM_SUITE } from '../suites/registry.js'
import type { Suite } from '../suites/suite.js'
import {
  EPOCH_LENGTH,
  FLAG_METADATA,
  FLAG_STREAM,
  FLAGS_OFFSET,
  type PayloadType,
  readEnvelope,
  readHeader,
} from './format.js'
import { decodeMetadata, type Metadata } from './metadata.js'
import { notAnEnvelope } from './not-an-envelope.js'
import { decodeInto, type Form, formOf, readStored, roomFor, type Stored } from './stored.js'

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
function binaryOf(stored: Stored, form: Form): Uint8Array {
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
  const form = formOf(stored)
  if (form === undefined) throw notAnEnvelope(stored)

  const bytes = binaryOf(stored, form)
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
    const form = formOf(stored)
    if (form === undefined) return false
    const bytes = binaryOf(stored, form)
    // Whatever a newer writer adds, the fields that we know must be in place.
    bytes[FLAGS_OFFSET] = readUint(bytes, FLAGS_OFFSET, 1) & (FLAG_METADATA | FLAG_STREAM)
    const { suiteId } = readHeader(bytes, bytes.length, { has: () => true })
    if (BUILT_IN_SUITES.has(suiteId)) readEnvelope(bytes, bytes.length, BUILT_IN_SUITES)
    return true
  } catch {
    return false
  }
}
