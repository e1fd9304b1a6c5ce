// Writes a stream envelope: its beginning, or all of it in memory.
import { writeNonce } from '../platform/random.js'
import { allocate } from '../platform/scratch.js'
import type { Task } from '../task.js'
import { ChunkCipher } from './chunks.js'
import { headerLength, type SealingKey, type SealOptions, toOutput, writeHeader } from './crypt.js'
import { CHUNK_LENGTH, FLAG_STREAM, STREAM_SALT_LENGTH } from './format.js'
import type { Output, Stored } from './stored.js'

export interface StreamStart {
  /** All that comes before the first chunk. */
  readonly preamble: Uint8Array
  readonly cipher: ChunkCipher
}

export function beginStream(key: SealingKey, { context, metadata }: SealOptions): StreamStart {
  const headerEnd = headerLength(key, metadata)
  const preamble = new Uint8Array(headerEnd + STREAM_SALT_LENGTH)
  writeHeader(preamble, key, FLAG_STREAM, metadata)
  writeNonce(preamble, headerEnd, STREAM_SALT_LENGTH)
  return { preamble, cipher: new ChunkCipher(key.suite, key.dataKey, preamble, context) }
}

export function* finishStream(
  { preamble, cipher }: StreamStart,
  plain: Uint8Array,
  output: Output,
): Task<Stored> {
  // An empty stream still has one chunk.
  const count = Math.max(1, Math.ceil(plain.length / CHUNK_LENGTH))
  const space = allocate(preamble.length + plain.length + count * cipher.tagLength)
  space.bytes.set(preamble)
  let end = preamble.length
  try {
    for (let index = 0; index < count; index++) {
      const chunk = plain.subarray(index * CHUNK_LENGTH, (index + 1) * CHUNK_LENGTH)
      const sealed = space.view(end, end + chunk.length + cipher.tagLength)
      yield* cipher.seal(index, index === count - 1, chunk, sealed)
      end += sealed.length
    }
  } finally {
    cipher.wipe()
  }
  return toOutput(space, end, output)
}
