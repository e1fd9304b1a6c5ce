// Seals and unseals one envelope, or begins a stream, given its key. The envelope is laid out in
// borrowed memory, with its AAD beside it, and the cipher works on it in place.
import { advised, EversealError, invalidArgument, malformed } from '../errors.js'
import { checkMessageSize, checkStringLength, type Limits } from '../limits.js'
import { checkNotWiped } from '../platform/bytes.js'
import { base64Length } from '../platform/encoding.js'
import {
  type AeadCall,
  allocate,
  type Message,
  platform,
  type Workspace,
} from '../platform/index.js'
import { runCipher, type WorkingSuite } from '../suites/registry.js'
import { immediately, type Task } from '../task.js'
import { ChunkCipher } from './chunks.js'
import { type ContextParts, roomForContext, writeContext } from './context.js'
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
import type { Output, Stored } from './stored.js'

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

/**
 * Reuses one buffer, because allocating costs more than encrypting a short field. It has one holder
 * at a time: a call that starts during that holder's wait or callback gets memory of its own.
 * The buffer moves into the cipher's own memory once there is such a thing.
 */
class Scratch {
  readonly #capacity: number
  #buffer: Workspace | undefined
  #isTaken = false

  constructor(capacity: number) {
    this.#capacity = capacity
  }

  take(length: number): Workspace {
    if (this.#isTaken || length > this.#capacity) return allocate(length)
    if (this.#buffer?.address === undefined)
      this.#buffer =
        platform.cipherMemory(this.#capacity) ?? this.#buffer ?? allocate(this.#capacity)
    this.#isTaken = true
    return this.#buffer
  }

  /** All that was taken as `space`, in an array that outlives its release. */
  keep(space: Workspace, length: number): Uint8Array {
    return space === this.#buffer ? space.bytes.slice(0, length) : space.bytes
  }

  release(space: Workspace): void {
    if (space === this.#buffer) this.#isTaken = false
  }
}

/** Where a message is put together or taken apart. Fits 64 KiB of plaintext and then some. */
export const messageScratch = new Scratch(96 * 1024)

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

/** It waits only where the runtime has an async cipher. */
export function seal(key: SealingKey, payload: Payload, options: SealOptions): Task<Stored> {
  return key.suite.aead.background
    ? sealInBackground(key, payload, options)
    : immediately(sealAtOnce(key, payload, options))
}

/** The usual case, kept apart because a generator would take a noticeable part of its time. */
export function sealAtOnce(key: SealingKey, payload: Payload, options: SealOptions): Stored {
  const message = assemble(key, payload, options)
  try {
    cryptAtOnce(key.suite, 'seal', key.dataKey, message)
    return toOutput(message.space, message.end, options.output)
  } catch (error) {
    wipeBody(message)
    throw error
  } finally {
    aadScratch.release(message.aad)
    messageScratch.release(message.space)
  }
}

function* sealInBackground(key: SealingKey, payload: Payload, options: SealOptions): Task<Stored> {
  const { suite, dataKey } = key
  const message = assemble(key, payload, options)
  try {
    yield* runCipher(suite.aead, 'seal', argumentsFor('seal', dataKey, message))
    return toOutput(message.space, message.end, options.output)
  } catch (error) {
    wipeBody(message)
    throw error
  } finally {
    aadScratch.release(message.aad)
    messageScratch.release(message.space)
  }
}

/**
 * All of a new envelope but its tag, with the plaintext where the ciphertext will be. The caller
 * releases both its space and its AAD.
 */
function assemble(key: SealingKey, payload: Payload, options: SealOptions): Message {
  const { pad, metadata, context } = options
  const { nonceLength, tagLength } = key.suite
  const nonceStart = headerLength(key.header, metadata)
  const bodyStart = nonceStart + nonceLength
  const length = paddedLength(payload.length, pad)
  const end = bodyStart + length + tagLength
  const flags = PAYLOAD_TYPES.indexOf(payload.type) | (pad === undefined ? 0 : FLAG_PADDED)

  const space = messageScratch.take(end)
  let aad: Workspace | undefined
  try {
    aad = aadScratch.take(nonceStart + roomForContext(context))
    writeHeader(space.bytes, key.header, flags, metadata)
    writeHeader(aad.bytes, key.header, flags, metadata)
    const aadLength = writeContext(aad, nonceStart, context)
    writeNonce(space.bytes, nonceStart, nonceLength)
    writePayload(space, payload, bodyStart, bodyStart + length)
    return { space, nonceStart, bodyStart, length, end, aad, aadLength }
  } catch (error) {
    space.bytes.fill(0, bodyStart, end)
    messageScratch.release(space)
    if (aad) aadScratch.release(aad)
    throw error
  }
}

const POOL_LIFETIME_MS = 1000
const pool = new Uint8Array(4096)
let used = pool.length
let filledAt = 0

/**
 * Writes a nonce from a pool, as one call to the generator costs more than sealing a short field.
 * A restored VM snapshot would replay the pool, so it is dropped when the wall clock moves on or back.
 */
function writeNonce(target: Uint8Array, offset: number, length: number): void {
  const now = Date.now()
  if (used + length > pool.length || Math.abs(now - filledAt) >= POOL_LIFETIME_MS) {
    platform.fillRandom(pool)
    used = 0
    filledAt = now
  }
  for (let i = 0; i < length; i++) target[offset + i] = pool[used + i] as number
  used += length
}

export function toOutput(space: Workspace, end: number, output: Output): Stored {
  if (output === 'bytes') return messageScratch.keep(space, end)
  checkStringLength(base64Length(end))
  return space.readBase64Url(0, end)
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
interface Unsealing<T> extends UnsealOptions {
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
    aadScratch.release(message.aad)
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
    aadScratch.release(message.aad)
  }
}

/** For an envelope that has been decoded into `space`. The caller releases the AAD. */
function messageOf(space: Workspace, envelope: Envelope, context: ContextParts): Message {
  const { header, bodyStart, paddedLength: length, length: end } = envelope
  const aad = aadScratch.take(header.end + roomForContext(context))
  // Making a view of so few bytes would take longer than this loop.
  for (let i = 0; i < header.end; i++) aad.bytes[i] = space.bytes[i] as number
  const aadLength = writeContext(aad, header.end, context)
  return { space, nonceStart: header.end, bodyStart, length, end, aad, aadLength }
}

function readVerified<T>({ space, envelope, read, limits }: Unsealing<T>): T {
  const { header, bodyStart, paddedLength } = envelope
  const paddedEnd = bodyStart + paddedLength
  const end = header.isPadded ? findPadding(space.bytes, bodyStart, paddedEnd) : paddedEnd
  return read(header.type, space, bodyStart, end, limits)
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

/** Runs the cipher on the spot, by its quickest form. Opening gives false for a wrong tag. */
function cryptAtOnce(
  { aead }: WorkingSuite,
  direction: 'seal' | 'open',
  key: Uint8Array,
  message: Message,
): unknown {
  checkNotWiped(key)
  const result = aead.direct?.(direction, key, message)
  return result ?? aead[direction](...argumentsFor(direction, key, message))
}

function argumentsFor(
  direction: 'seal' | 'open',
  key: Uint8Array,
  { space, nonceStart, bodyStart, length, end, aad, aadLength }: Message,
): Parameters<AeadCall<unknown>> {
  const plain = space.view(bodyStart, bodyStart + length)
  const sealed = space.view(bodyStart, end)
  const nonce = space.view(nonceStart, bodyStart)
  const bound = aad.view(0, aadLength)
  return direction === 'seal'
    ? [key, nonce, bound, plain, sealed]
    : [key, nonce, bound, sealed, plain]
}

function wipeBody({ space, bodyStart, end }: Message): void {
  space.bytes.fill(0, bodyStart, end)
}
