// Seals and unseals one envelope in place, or begins a stream, given its key.
import { advised, EversealError, invalidArgument, malformed } from '../errors.js'
import { checkMessageSize, type Limits } from '../limits.js'
import type { Workspace } from '../platform/index.js'
import { writeNonce } from '../platform/random.js'
import { runCipher, type WorkingSuite } from '../suites/suite.js'
import type { Task } from '../task.js'
import { ChunkCipher } from './chunks.js'
import type { ContextParts } from './context.js'
import {
  type Envelope,
  FLAG_STREAM,
  headerLength,
  STREAM_SALT_LENGTH,
  writeHeader,
} from './format.js'
import { argumentsFor, assemble, cryptAtOnce, messageOf, releaseAad, wipeBody } from './message.js'
import { findPadding, type Payload, type PayloadReader, paddedLength } from './payload.js'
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

export function sealAtOnce(key: SealingKey, payload: Payload, options: SealOptions): Stored {
  const message = assemble(key, payload, options)
  try {
    cryptAtOnce(key.suite, 'seal', key.dataKey, message)
    return toOutput(message.space, message.end, options.output)
  } catch (error) {
    wipeBody(message)
    throw error
  } finally {
    releaseAad(message)
    messageScratch.release(message.space)
  }
}

/** The same, but it may wait for a runtime's async cipher. */
export function* seal(key: SealingKey, payload: Payload, options: SealOptions): Task<Stored> {
  const { suite, dataKey } = key
  if (!suite.aead.background) return sealAtOnce(key, payload, options)
  const message = assemble(key, payload, options)
  try {
    yield* runCipher(suite.aead, 'seal', argumentsFor('seal', dataKey, message))
    return toOutput(message.space, message.end, options.output)
  } catch (error) {
    wipeBody(message)
    throw error
  } finally {
    releaseAad(message)
    messageScratch.release(message.space)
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

/** An envelope that has been decoded into `space`, and whose key has been found. */
export interface Unsealing<T> extends UnsealOptions {
  readonly space: Workspace
  readonly envelope: Envelope
  /** It is used before any wait. */
  readonly dataKey: Uint8Array
  /** Sees the verified plaintext, which is then wiped. */
  readonly read: PayloadReader<T>
}

export function needsWait({ header, suite }: Envelope): boolean {
  return header.isStream || suite.aead.background !== undefined
}

/** For an envelope that needs no wait. */
export function unsealAtOnce<T>(job: Unsealing<T>): T {
  const { space, envelope, dataKey, context } = job
  const { suite, paddedLength } = envelope
  if (paddedLength > suite.maxBytes) throw malformed(`it is too long for ${suite.cipher}`)
  const message = messageOf(space, envelope, context)
  try {
    if (!cryptAtOnce(suite, 'open', dataKey, message)) throw notAuthentic(context)
    return readVerified(job)
  } finally {
    wipeBody(message)
    releaseAad(message)
  }
}

export function* unseal<T>(job: Unsealing<T>): Task<T> {
  const { space, envelope, dataKey, context } = job
  if (!needsWait(envelope)) return unsealAtOnce(job)
  const { header, suite, bodyStart, length } = envelope
  const message = messageOf(space, envelope, context)
  try {
    if (header.isStream) {
      const cipher = new ChunkCipher(suite, dataKey, space.view(0, bodyStart), context)
      yield* cipher.openRange(space.view(bodyStart, length), 0, true)
    } else if (!(yield* runCipher(suite.aead, 'open', argumentsFor('open', dataKey, message)))) {
      throw notAuthentic(context)
    }
    return readVerified(job)
  } finally {
    wipeBody(message)
    releaseAad(message)
  }
}

function readVerified<T>({ space, envelope, read, limits }: Unsealing<T>): T {
  const { header, bodyStart, paddedLength } = envelope
  const end = bodyStart + paddedLength
  return read(
    header.type,
    space,
    bodyStart,
    header.isPadded ? findPadding(space.bytes, bodyStart, end) : end,
    limits,
  )
}

function notAuthentic(context: ContextParts): EversealError {
  const parts = context.length === 1 ? 'one part' : `${context.length} parts`
  const given = context.length === 0 ? 'no context' : `a context of ${parts}`
  const problem = `The key is right, but the data or the context differs. This call gave ${given}.`
  return advised('AUTH_FAILED', problem, {
    remedy: 'give context',
    text: 'Pass the context that it was encrypted with, and check that the envelope was not changed or cut short.',
  })
}
