import type { ChunkCipher } from '../envelope/chunks.js'
import { FLAG_STREAM, FLAGS_OFFSET, MAX_OVERHEAD } from '../envelope/format.js'
import { decodeMetadata } from '../envelope/metadata.js'
import { formOf } from '../envelope/text-form.js'
import { chunkCipherOf, type UnsealOptions } from '../envelope/unseal.js'
import type { KeyringCore } from '../keyring/core.js'
import { copyOf } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import type { Task } from '../task.js'

/** This much of a stream holds all that comes before its first chunk. */
export const HEAD_LENGTH = MAX_OVERHEAD

export function isBinaryStream(head: Uint8Array): boolean {
  return formOf(head) === 'binary' && ((head[FLAGS_OFFSET] ?? 0) & FLAG_STREAM) !== 0
}

/** Finds the key of the binary stream that begins with `head`. */
export function* openPreamble(
  core: KeyringCore,
  head: Uint8Array,
  { context, limits }: UnsealOptions,
): Task<{ cipher: ChunkCipher; bodyStart: number }> {
  core.checkAlive()
  const bytes = copyOf(head.subarray(0, HEAD_LENGTH))
  const envelope = core.policy.admit({ space: platform.wrap(bytes), length: bytes.length })
  decodeMetadata(envelope.space, envelope.header)
  const { dataKey } = yield* core.finder.find(envelope, limits)
  return { cipher: chunkCipherOf(envelope, dataKey, context), bodyStart: envelope.bodyStart }
}
