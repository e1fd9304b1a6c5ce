// Decrypts a range of bytes from a stream, without reading the rest.
import { isBytes, readInteger, readSignal } from '../arguments.js'
import { CHUNK_LENGTH, formOf, notAnEnvelope } from '../envelope/index.js'
import { invalidArgument, malformed } from '../errors.js'
import {
  DECRYPT_OPTIONS,
  type DecryptOptions,
  doorFor,
  type KeyringOrSecret,
  readDecryptOptions,
} from '../keyring/door.js'
import { checkMessageSize } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { type FlowOptions, HEAD_LENGTH, isBinaryStream, untilAborted } from './flow.js'

/** Anything that can be read at an offset, such as an object in a store that takes range requests. */
export interface RangeSource {
  /** The length of the encrypted data, in bytes. */
  readonly size: number
  /** Returns exactly `length` bytes of the encrypted data, starting at `offset`. */
  read(offset: number, length: number): Uint8Array | Promise<Uint8Array>
}

/** The options of `decryptRange`. */
export interface RangeOptions extends DecryptOptions, Pick<FlowOptions, 'signal'> {
  /** The position in the plaintext of the first byte to return. The default is 0. */
  start?: number | undefined
  /**
   * The position after the last byte to return. The default is the end of the plaintext, and a
   * larger number means the same.
   */
  end?: number | undefined
}

function toRangeSource(source: RangeSource | Blob): RangeSource {
  if (typeof (source as Blob)?.arrayBuffer === 'function') {
    const blob = source as Blob
    return {
      size: blob.size,
      read: async (offset, length) =>
        new Uint8Array(await blob.slice(offset, offset + length).arrayBuffer()),
    }
  }
  if (typeof (source as RangeSource)?.read === 'function') return source as RangeSource
  throw invalidArgument('source must be a Blob or { size, read }, or in Node a path.')
}

async function readExactly(source: RangeSource, start: number, end: number): Promise<Uint8Array> {
  const bytes = await source.read(start, end - start)
  if (isBytes(bytes) && bytes.length === end - start) return copyOf(bytes)
  throw malformed('its source gave fewer or more bytes than were asked for')
}

/** Checks and captures the arguments at once, and returns the work to do on a source. */
export function rangeReader(
  keyring: KeyringOrSecret,
  options: RangeOptions | undefined,
): (source: RangeSource | Blob) => Promise<Uint8Array> {
  const door = doorFor(keyring)
  const call = readDecryptOptions(options, door.limits, [
    ...DECRYPT_OPTIONS,
    'start',
    'end',
    'signal',
  ])
  const { start: givenStart = 0, end: givenEnd = Number.MAX_SAFE_INTEGER } = options ?? {}
  const start = readInteger(givenStart, 'start', 0, Number.MAX_SAFE_INTEGER)
  const end = readInteger(givenEnd, 'end', start, Number.MAX_SAFE_INTEGER)
  const signal = readSignal(options?.signal)

  async function read(given: RangeSource | Blob): Promise<Uint8Array> {
    signal?.throwIfAborted()
    const source = toRangeSource(given)
    const size = readInteger(source.size, 'source.size', 0, Number.MAX_SAFE_INTEGER)
    const head = await readExactly(source, 0, Math.min(size, HEAD_LENGTH))
    if (formOf(head) === undefined) throw notAnEnvelope(head)
    if (!isBinaryStream(head))
      throw invalidArgument('Only a stream in binary form has ranges. Use decrypt().')

    const { cipher, bodyStart } = await door.run(door.openStream(head, call))
    try {
      const stride = CHUNK_LENGTH + cipher.tagLength
      const count = Math.ceil((size - bodyStart) / stride)
      const plainSize = size - bodyStart - count * cipher.tagLength
      const [from, to] = [Math.min(start, plainSize), Math.min(end, plainSize)]
      checkMessageSize(to - from, call.limits)

      // A range that meets the end includes the last chunk, whose tag proves that it is the end.
      const first = Math.min(Math.floor(from / CHUNK_LENGTH), count - 1)
      const after = end >= plainSize ? count : Math.max(first + 1, Math.ceil(to / CHUNK_LENGTH))
      const body = await readExactly(
        source,
        bodyStart + first * stride,
        Math.min(size, bodyStart + after * stride),
      )
      try {
        signal?.throwIfAborted()
        await door.run(cipher.openRange(body, first, after === count))
        return copyOf(body.subarray(from - first * CHUNK_LENGTH, to - first * CHUNK_LENGTH))
      } finally {
        body.fill(0)
      }
    } finally {
      cipher.wipe()
    }
  }

  return (source) => untilAborted(read(source).catch(door.usage.fail), signal)
}

/**
 * Decrypts the bytes from `start` up to `end` of an encrypted stream, and reads only the header and
 * the chunks that hold them. It does not verify the rest.
 *
 * @throws INVALID_ARGUMENT if the source is an ordinary envelope, or a stream in text form.
 * @throws LIMIT_EXCEEDED if the range is over `limits.maxMessageBytes`. It also throws the other
 * errors of `keyring.decrypt`.
 * @example
 * const bytes = await decryptRange(keyring, blob, { start: 1000, end: 2000 })
 */
export async function decryptRange(
  keyring: KeyringOrSecret,
  source: Blob | RangeSource,
  options?: RangeOptions,
): Promise<Uint8Array> {
  return rangeReader(keyring, options)(source)
}
