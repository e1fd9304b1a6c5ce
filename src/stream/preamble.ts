// Recognises the beginning of a stream.
import { FLAG_STREAM, FLAGS_OFFSET, formOf, MAX_OVERHEAD } from '../envelope/index.js'

/** This much of a stream holds all that comes before its first chunk. */
export const HEAD_LENGTH = MAX_OVERHEAD

export function isBinaryStream(head: Uint8Array): boolean {
  return formOf(head) === 'binary' && ((head[FLAGS_OFFSET] ?? 0) & FLAG_STREAM) !== 0
}
