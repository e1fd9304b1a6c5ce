// A stream envelope: a preamble, and then chunks that each carry their place and whether they are the last.
import { EversealError, malformed } from '../errors.js'
import { deriveKey } from '../kdf/schedule.js'
import { checkNotWiped, NO_BYTES, uintBytes } from '../platform/bytes.js'
import { allocate, type Workspace } from '../platform/index.js'
import { NONCE_LENGTH, runCipher, type WorkingSuite } from '../suites/registry.js'
import type { Task } from '../task.js'
import { associatedData, type ContextParts } from './context.js'
import { CHUNK_LENGTH, STREAM_SALT_LENGTH } from './format.js'

/** The chunk's index, and then a byte that marks the last one. */
function nonceOf(index: number, isLast: boolean): Uint8Array {
  return uintBytes(index * 256 + Number(isLast), NONCE_LENGTH)
}

/** The cipher of one stream, with a key of its own. */
export class ChunkCipher {
  readonly tagLength: number
  readonly #suite: WorkingSuite
  readonly #key: Uint8Array

  /** `preamble` is everything before the first chunk: the header and the stream salt. */
  constructor(
    suite: WorkingSuite,
    dataKey: Uint8Array,
    preamble: Uint8Array,
    context: ContextParts,
  ) {
    checkNotWiped(dataKey)
    const aad = associatedData(preamble.subarray(0, -STREAM_SALT_LENGTH), context)
    const salt = preamble.subarray(-STREAM_SALT_LENGTH)
    this.tagLength = suite.tagLength
    this.#suite = suite
    this.#key = deriveKey(dataKey, 'stream', aad, dataKey.length, salt)
  }

  seal(index: number, isLast: boolean, plain: Uint8Array, sealed: Uint8Array): Task<unknown> {
    const nonce = nonceOf(index, isLast)
    return runCipher(this.#suite.aead, 'seal', [this.#key, nonce, NO_BYTES, plain, sealed])
  }

  /** Returns the whole envelope, and wipes the key. */
  *sealAll(preamble: Uint8Array, plain: Uint8Array): Task<Workspace> {
    // An empty stream still has one chunk.
    const count = Math.max(1, Math.ceil(plain.length / CHUNK_LENGTH))
    let end = preamble.length
    const space = allocate(end + plain.length + count * this.tagLength)
    space.bytes.set(preamble)
    try {
      for (let index = 0; index < count; index++) {
        const chunk = plain.subarray(index * CHUNK_LENGTH, (index + 1) * CHUNK_LENGTH)
        const sealed = space.view(end, end + chunk.length + this.tagLength)
        yield* this.seal(index, index === count - 1, chunk, sealed)
        end += sealed.length
      }
      return space
    } finally {
      this.wipe()
    }
  }

  /** How much plaintext the chunk at `index` holds, if it can be a chunk at all. */
  plainLength(index: number, sealedLength: number): number {
    if (sealedLength < this.tagLength) throw malformed('its last chunk has no room for its tag')
    if (sealedLength === this.tagLength && index > 0) throw malformed('its last chunk is empty')
    return sealedLength - this.tagLength
  }

  *open(index: number, isLast: boolean, sealed: Uint8Array, plain: Uint8Array): Task<void> {
    const nonce = nonceOf(index, isLast)
    if (yield* runCipher(this.#suite.aead, 'open', [this.#key, nonce, NO_BYTES, sealed, plain]))
      return
    throw new EversealError(
      'AUTH_FAILED',
      `The key is right, but chunk ${index} of the stream is not authentic. The stream was ` +
        'changed, cut short or extended, or the context differs. Discard what it gave so far.',
    )
  }

  /** Opens chunks from `first` on, leaves their plaintext at the start of `body`, and wipes the key. */
  *openRange(body: Uint8Array, first: number, reachesEnd: boolean): Task<void> {
    const stride = CHUNK_LENGTH + this.tagLength
    try {
      for (let i = 0; i * stride < body.length; i++) {
        const start = i * stride
        const sealed = body.subarray(start, start + stride)
        const plain = sealed.subarray(0, this.plainLength(first + i, sealed.length))
        yield* this.open(first + i, reachesEnd && start + stride >= body.length, sealed, plain)
        body.copyWithin(i * CHUNK_LENGTH, start, start + plain.length)
      }
    } finally {
      this.wipe()
    }
  }

  wipe(): void {
    this.#key.fill(0)
  }
}
