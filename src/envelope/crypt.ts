// Seals and unseals one envelope in place, or begins a stream, given its key.
import { advised, EversealError, invalidArgument, malformed } from '../errors.js'
import { checkMessageSize, type Limits } from '../limits.js'
import type { Workspace } from '../platform/index.js'
import { writeNonce } from '../platform/random.js'
import { Scratch } from '../platform/scratch.js'
import { runCipher, type WorkingSuite } from '../suites/suite.js'
import type { Task } from '../task.js'
import { ChunkCipher } from './chunks.js'
import { associatedData, type ContextParts, roomForContext } from './context.js'
import {
  type Envelope,
  FLAG_PADDED,
  FLAG_STREAM,
  headerLength,
  PAYLOAD_TYPES,
  STREAM_SALT_LENGTH,
  writeHeader,
} from './format.js'
import {
  findPadding,
  type Payload,
  type PayloadReader,
  paddedLength,
  writePayload,
} from './payload.js'
import { messageScratch, type Output, type Stored, toOutput } from './stored.js'

/** What all the envelopes of one epoch share. */
export interface SealingKey {
  readonly suite: WorkingSuite
  /** The header through its key check, with no flag set. */
  readonly header: Uint8Array
  readonly dataKey: Uint8Array
}

export interface UnsealOptions {
  readonly context: ContextParts
  readonly limits: Limits
}

export interface SealOptions extends UnsealOptions {
  readonly output: Output
  readonly pad: number | undefined
  /** As CBOR. */
  readonly metadata: Uint8Array | undefined
}

const aadScratch = new Scratch(16 * 1024)

export function tooMuchForDeterminism({ id }: WorkingSuite): EversealError {
  return invalidArgument(
    `Suite ${id} is deterministic: it takes text or bytes, with no metadata and no stream.`,
  )
}

/** Refuses what no reader would accept, before any key is derived. */
export function checkSealable(suite: WorkingSuite, payload: Payload, options: SealOptions): void {
  if (suite.deterministic && (payload.type === 'value' || options.metadata)) {
    throw tooMuchForDeterminism(suite)
  }
  const length = paddedLength(payload.length, options.pad)
  checkMessageSize(length, options.limits)
  if (length > suite.maxBytes) {
    const message = `${suite.cipher} holds at most ${suite.maxBytes} bytes. Use another suite.`
    throw new EversealError('LIMIT_EXCEEDED', message)
  }
}

export function* seal(key: SealingKey, payload: Payload, options: SealOptions): Task<Stored> {
  const { suite, dataKey } = key
  const { aead } = suite
  const { pad, metadata, context } = options
  const headerEnd = headerLength(key.header, metadata)
  const bodyStart = headerEnd + suite.nonceLength
  const plainEnd = bodyStart + paddedLength(payload.length, pad)
  const end = plainEnd + suite.tagLength
  const flags = PAYLOAD_TYPES.indexOf(payload.type) | (pad === undefined ? 0 : FLAG_PADDED)

  const space = messageScratch.take(end)
  const aadSpace = aadScratch.take(headerEnd + roomForContext(context))
  try {
    writeHeader(space.bytes, key.header, flags, metadata)
    writeNonce(space.bytes, headerEnd, suite.nonceLength)
    writePayload(space, payload, bodyStart, plainEnd)
    const nonce = space.view(headerEnd, bodyStart)
    const aad = associatedData(space.view(0, headerEnd), context, aadSpace)
    const plain = space.view(bodyStart, plainEnd)
    const sealed = space.view(bodyStart, end)
    // Starting a task takes a noticeable part of a short message's time, so it is only for a wait.
    if (aead.background) yield* runCipher(aead, 'seal', [dataKey, nonce, aad, plain, sealed])
    else aead.seal(dataKey, nonce, aad, plain, sealed)
    return toOutput(space, end, options.output)
  } catch (error) {
    space.bytes.fill(0, bodyStart, end)
    throw error
  } finally {
    aadScratch.release(aadSpace)
    messageScratch.release(space)
  }
}

export interface StreamStart {
  /** All that comes before the first chunk. */
  readonly preamble: Uint8Array
  readonly cipher: ChunkCipher
}

export function beginStream(key: SealingKey, { context, metadata }: SealOptions): StreamStart {
  const headerEnd = headerLength(key.header, metadata)
  const preamble = new Uint8Array(headerEnd + STREAM_SALT_LENGTH)
  writeHeader(preamble, key.header, FLAG_STREAM, metadata)
  writeNonce(preamble, headerEnd, STREAM_SALT_LENGTH)
  return { preamble, cipher: new ChunkCipher(key.suite, key.dataKey, preamble, context) }
}

/** Lets `read` see the verified plaintext, and wipes it. `dataKey` is used before any wait. */
export function* unseal<T>(
  space: Workspace,
  envelope: Envelope,
  dataKey: Uint8Array,
  { context, limits }: UnsealOptions,
  read: PayloadReader<T>,
): Task<T> {
  const { header, suite, bodyStart, length } = envelope
  const sealed = space.view(bodyStart, length)
  let end = bodyStart + envelope.paddedLength
  const aadSpace = aadScratch.take(header.end + roomForContext(context))
  try {
    if (header.isStream) {
      const cipher = new ChunkCipher(suite, dataKey, space.view(0, bodyStart), context)
      yield* cipher.openRange(sealed, 0, true)
    } else {
      if (end - bodyStart > suite.maxBytes) throw malformed(`it is too long for ${suite.cipher}`)
      const nonce = space.view(header.end, bodyStart)
      const aad = associatedData(space.view(0, header.end), context, aadSpace)
      const plain = space.view(bodyStart, end)
      const isAuthentic = suite.aead.background
        ? yield* runCipher(suite.aead, 'open', [dataKey, nonce, aad, sealed, plain])
        : suite.aead.open(dataKey, nonce, aad, sealed, plain)
      if (!isAuthentic) throw notAuthentic(context)
    }
    if (header.isPadded) end = findPadding(space.bytes, bodyStart, end)
    return read(header.type, space, bodyStart, end, limits)
  } finally {
    sealed.fill(0)
    aadScratch.release(aadSpace)
  }
}

function notAuthentic(context: ContextParts): EversealError {
  const given = context.length === 0 ? 'none was' : `${context.length} part(s) were`
  const problem = `The key is right, but the data or the context differs (${given} given here).`
  return advised('AUTH_FAILED', problem, {
    remedy: 'give context',
    text: 'Pass the context that it was encrypted with, and check that the envelope was not changed or cut short.',
  })
}
