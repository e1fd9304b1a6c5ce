// The body of a stream envelope: chunks that each carry their place and whether they are the last.
import { EversealError, malformed } from '../errors.js'
import { deriveStreamKey } from '../kdf/schedule.js'
import { NO_BYTES, writeUint } from '../platform/bytes.js'
import { opening, sealing } from '../platform/crypt.js'
import { NONCE_LENGTH, type WorkingSuite } from '../suites/suite.js'
import type { Task } from '../task.js'
import { associatedData, type ContextParts } from './context.js'
import { CHUNK_COUNTER_LENGTH, CHUNK_LENGTH, STREAM_SALT_LENGTH } from './format.js'

/** An empty stream still has one chunk. */
export function chunkCount(plainLength: number): number {
  return Math.max(1, Math.ceil(plainLength / CHUNK_LENGTH))
}

export class ChunkCipher {
  readonly tagLength: number
  readonly #suite: WorkingSuite
  readonly #key: Uint8Array
  readonly #nonce = new Uint8Array(NONCE_LENGTH)

  /** `preamble` is everything before the first chunk: the header and the stream salt. */
  constructor(
    suite: WorkingSuite,
    dataKey: Uint8Array,
    preamble: Uint8Array,
    context: ContextParts,
  ) {
    const headerLength = preamble.length - STREAM_SALT_LENGTH
    const salt = preamble.subarray(headerLength)
    this.tagLength = suite.tagLength
    this.#suite = suite
    this.#key = deriveStreamKey(dataKey, salt, associatedData(preamble, headerLength, context))
  }

  seal(index: number, isLast: boolean, plain: Uint8Array, sealed: Uint8Array): Task<void> {
    return sealing(this.#suite.aead, [
      this.#key,
      this.#nonceOf(index, isLast),
      NO_BYTES,
      plain,
      sealed,
    ])
  }

  /** How much plaintext the chunk at `index` holds, if it can be a chunk at all. */
  plainLength(index: number, sealedLength: number): number {
    if (sealedLength < this.tagLength) throw malformed('its last chunk has no room for its tag')
    if (sealedLength === this.tagLength && index > 0) throw malformed('its last chunk is empty')
    return sealedLength - this.tagLength
  }

  *open(index: number, isLast: boolean, sealed: Uint8Array, plain: Uint8Array): Task<void> {
    const nonce = this.#nonceOf(index, isLast)
    if (yield* opening(this.#suite.aead, [this.#key, nonce, NO_BYTES, sealed, plain])) return
    throw new EversealError(
      'AUTH_FAILED',
      `The key is right, but chunk ${index} of the stream is not authentic. The stream was ` +
        'changed, cut short or extended, or the context differs. Discard what it gave so far.',
    )
  }

  wipe(): void {
    this.#key.fill(0)
  }

  #nonceOf(index: number, isLast: boolean): Uint8Array {
    writeUint(this.#nonce, 0, CHUNK_COUNTER_LENGTH, index)
    this.#nonce[CHUNK_COUNTER_LENGTH] = isLast ? 1 : 0
    return this.#nonce
  }
}

export function* sealChunks(cipher: ChunkCipher, plain: Uint8Array, body: Uint8Array): Task<void> {
  const count = chunkCount(plain.length)
  for (let index = 0; index < count; index++) {
    const chunk = plain.subarray(index * CHUNK_LENGTH, (index + 1) * CHUNK_LENGTH)
    const start = index * (CHUNK_LENGTH + cipher.tagLength)
    const sealed = body.subarray(start, start + chunk.length + cipher.tagLength)
    yield* cipher.seal(index, index === count - 1, chunk, sealed)
  }
}

/** Opens consecutive chunks from `first`, and leaves their plaintext at the start of `body`. */
export function* openChunks(
  cipher: ChunkCipher,
  body: Uint8Array,
  first = 0,
  reachesEnd = true,
): Task<void> {
  const stride = CHUNK_LENGTH + cipher.tagLength
  for (let i = 0; i * stride < body.length; i++) {
    const start = i * stride
    const sealed = body.subarray(start, start + stride)
    const plain = sealed.subarray(0, cipher.plainLength(first + i, sealed.length))
    yield* cipher.open(first + i, reachesEnd && start + stride >= body.length, sealed, plain)
    body.copyWithin(i * CHUNK_LENGTH, start, start + plain.length)
  }
}
