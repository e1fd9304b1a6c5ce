// Writes one envelope, given its key.

import { EversealError, invalidArgument } from '../errors.js'
import { checkMessageSize, checkStringLength, type Limits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { sealing } from '../platform/crypt.js'
import { base64Length } from '../platform/encoding.js'
import type { Workspace } from '../platform/index.js'
import { writeNonce } from '../platform/random.js'
import { allocate } from '../platform/scratch.js'
import type { WorkingSuite } from '../suites/suite.js'
import type { Task } from '../task.js'
import { ChunkCipher, chunkCount, sealChunks } from './chunks.js'
import { associatedData, type ContextParts } from './context.js'
import {
  FLAG_METADATA,
  FLAG_PADDED,
  FLAG_STREAM,
  FLAGS_OFFSET,
  PAYLOAD_TYPES,
  STREAM_SALT_LENGTH,
} from './format.js'
import { paddedLength, writePadding } from './padding.js'
import type { Payload } from './payload.js'
import { messageSpace, type Output, type Stored } from './text-form.js'

/** What all the envelopes of one epoch share. */
export interface SealingKey {
  readonly suite: WorkingSuite
  /** The header through its key check, with no flag set. */
  readonly header: Uint8Array
  readonly dataKey: Uint8Array
}

export interface SealOptions {
  readonly context: ContextParts
  readonly limits: Limits
  readonly output: Output
  readonly pad: number | undefined
  /** The encoded header field. */
  readonly metadata: Uint8Array | undefined
  /** Only for unpadded bytes. */
  readonly stream: boolean
}

export function tooMuchForDeterminism({ id }: WorkingSuite): EversealError {
  return invalidArgument(
    `Suite ${id} is deterministic: it takes text or bytes, with no metadata and no stream.`,
  )
}

/** Refuses what no reader would accept, before any key is derived. */
export function checkSealable(suite: WorkingSuite, payload: Payload, options: SealOptions): void {
  if (suite.deterministic && (payload.type === 'value' || options.metadata || options.stream)) {
    throw tooMuchForDeterminism(suite)
  }
  const length = paddedLength(payload.length, options.pad)
  checkMessageSize(length, options.limits)
  if (length > suite.maxBytes && !options.stream) {
    const message = `${suite.cipher} holds at most ${suite.maxBytes} bytes. Use another suite.`
    throw new EversealError('LIMIT_EXCEEDED', message)
  }
}

/** Writes the header and the nonce or stream salt. Returns where the header ends. */
function writePreamble(
  bytes: Uint8Array,
  key: SealingKey,
  flags: number,
  metadata: Uint8Array | undefined,
): number {
  let headerEnd = key.header.length
  bytes.set(key.header)
  bytes[FLAGS_OFFSET] = metadata === undefined ? flags : flags | FLAG_METADATA
  if (metadata !== undefined) {
    bytes.set(metadata, headerEnd)
    headerEnd += metadata.length
  }
  writeNonce(bytes, headerEnd, flags & FLAG_STREAM ? STREAM_SALT_LENGTH : key.suite.nonceLength)
  return headerEnd
}

export function beginStream(
  key: SealingKey,
  { context, metadata }: Pick<SealOptions, 'context' | 'metadata'>,
): { preamble: Uint8Array; cipher: ChunkCipher } {
  const preamble = new Uint8Array(key.header.length + (metadata?.length ?? 0) + STREAM_SALT_LENGTH)
  writePreamble(preamble, key, FLAG_STREAM, metadata)
  return { preamble, cipher: new ChunkCipher(key.suite, key.dataKey, preamble, context) }
}

export function* seal(key: SealingKey, payload: Payload, options: SealOptions): Task<Stored> {
  if (options.stream) return yield* sealStream(key, payload.data as Uint8Array, options)

  const { suite } = key
  const { aead } = suite
  const { pad, metadata } = options
  const bodyStart = key.header.length + (metadata?.length ?? 0) + suite.nonceLength
  const plainEnd = bodyStart + paddedLength(payload.length, pad)
  const end = plainEnd + suite.tagLength
  const space = aead.background ? allocate(end) : messageSpace(end)
  const { bytes } = space

  const flags = PAYLOAD_TYPES.indexOf(payload.type) | (pad === undefined ? 0 : FLAG_PADDED)
  const headerEnd = writePreamble(bytes, key, flags, metadata)
  if (typeof payload.data === 'string') space.writeUtf8(payload.data, bodyStart)
  else bytes.set(payload.data, bodyStart)
  if (pad !== undefined) writePadding(bytes, bodyStart + payload.length, plainEnd)

  const nonce = space.view(headerEnd, bodyStart)
  const aad = associatedData(bytes, headerEnd, options.context)
  const plain = space.view(bodyStart, plainEnd)
  const sealed = space.view(bodyStart, end)
  try {
    // A level of generator shows in the time of a short field, so the usual case skips one.
    if (aead.background) yield* sealing(aead, [key.dataKey, nonce, aad, plain, sealed])
    else aead.seal(key.dataKey, nonce, aad, plain, sealed)
  } catch (error) {
    bytes.fill(0, bodyStart, end)
    throw error
  }
  return finish(space, end, options.output)
}

function* sealStream(key: SealingKey, plain: Uint8Array, options: SealOptions): Task<Stored> {
  const { preamble, cipher } = beginStream(key, options)
  const end = preamble.length + plain.length + chunkCount(plain.length) * cipher.tagLength
  const space = allocate(end)
  space.bytes.set(preamble)
  try {
    yield* sealChunks(cipher, plain, space.view(preamble.length, end))
  } finally {
    cipher.wipe()
  }
  return finish(space, end, options.output)
}

function finish(space: Workspace, end: number, output: Output): Stored {
  if (output === 'bytes')
    return space === messageSpace(0) ? copyOf(space.view(0, end)) : space.bytes
  checkStringLength(base64Length(end))
  return space.readBase64Url(0, end)
}
