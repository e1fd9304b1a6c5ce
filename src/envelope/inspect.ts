import { isBytes, readList, readOptions } from '../arguments.js'
import { type Cost, decodeParams } from '../kdf/cost.js'
import { HIGHEST_LIMITS } from '../limits.js'
import { readUint } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { FIRST_CUSTOM_SUITE } from '../suites/registry.js'
import type { Suite } from '../suites/suite.js'
import { BUILT_IN_SUITES, type SuiteTable } from '../suites/table.js'
import { Envelope, keyIdOf, readStored } from './envelope.js'
import {
  FLAG_METADATA,
  FLAG_PADDED,
  FLAG_STREAM,
  FLAGS_OFFSET,
  type PayloadType,
} from './format.js'
import { readHeader } from './header.js'
import { notAnEnvelope } from './lookalike.js'
import { decodeMetadata, type Metadata } from './metadata.js'
import { checkStoredSize, type Decoded, decodeStored, formOf } from './text-form.js'

/** What an envelope says of itself. None of it is verified: anyone can write any header. */
export interface EnvelopeInfo {
  suite: number
  /** Undefined for a custom suite that was not passed in `suites`, as are `cost` and `salt`. */
  suiteName: string | undefined
  keyId: string | undefined
  type: PayloadType
  stream: boolean
  padded: boolean
  metadata: Metadata | undefined
  /** For a password suite. */
  cost: Cost | undefined
  salt: string | undefined
  epoch: string
  /** The envelope's length in its binary form. */
  size: number
}

export interface InspectOptions {
  /** The application's own suites. */
  suites?: readonly Suite[] | undefined
}

/** Reads an envelope's header. It needs no key, and so it proves nothing. */
export function inspect(input: string | Uint8Array, options?: InspectOptions): EnvelopeInfo {
  const stored = readStored(input)
  const suites = BUILT_IN_SUITES.with(readList(readOptions(options, ['suites']).suites, 'suites'))
  const form = formOf(stored)
  if (form === undefined) throw notAnEnvelope(stored)
  checkStoredSize(stored, HIGHEST_LIMITS)
  return describe(decodeStored(stored, form), suites)
}

function describe(decoded: Decoded, suites: SuiteTable): EnvelopeInfo {
  const { space, length } = decoded
  const header = readHeader(space.bytes, length, {
    get: (id) => id >= FIRST_CUSTOM_SUITE || suites.get(id),
  })
  const known = suites.get(header.suiteId) && new Envelope(decoded, suites)
  const params = known?.suite.passwordKdf && decodeParams(known.suite.passwordKdf, known.params)
  return {
    suite: header.suiteId,
    suiteName: known?.suite.name,
    keyId: keyIdOf(space, header),
    type: header.type,
    stream: (header.flags & FLAG_STREAM) !== 0,
    padded: (header.flags & FLAG_PADDED) !== 0,
    metadata: decodeMetadata(space, header),
    cost: params?.cost,
    salt: params && toBase64Url(params.salt),
    epoch: space.readBase64Url(header.epochStart, header.keyCheckStart),
    size: length,
  }
}

/**
 * Whether the input is a well-formed envelope, or one from a newer writer. It never throws, and
 * does not show that the envelope is authentic.
 */
export function isEnvelope(input: unknown): boolean {
  if (typeof input !== 'string' && !isBytes(input)) return false
  const form = formOf(input)
  if (form === undefined) return false
  try {
    checkStoredSize(input, HIGHEST_LIMITS)
    const { space, length } = decodeStored(input, form)
    // Whatever a newer writer adds, the fields that we know must be in place.
    space.bytes[FLAGS_OFFSET] =
      readUint(space.bytes, FLAGS_OFFSET, 1) & (FLAG_METADATA | FLAG_STREAM)
    const { suiteId } = readHeader(space.bytes, length, { get: () => true })
    if (BUILT_IN_SUITES.get(suiteId)) new Envelope({ space, length }, BUILT_IN_SUITES)
    return true
  } catch {
    return false
  }
}
