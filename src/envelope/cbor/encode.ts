import { Encoder } from 'cbor-x/index-no-eval'
import { EversealError, invalidArgument } from '../../errors.js'
import { checkMessageSize, type Limits } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { checkCbor } from './check.js'
import { snapshot } from './snapshot.js'

const encoder = new Encoder({ useRecords: false, mapsAsObjects: false, tagUint8Array: false })

/** The most that cbor-x's shared buffer may keep after a call. */
const RETAINED_BYTES = 2 ** 20

export function encodeCbor(value: unknown, argument: string, limits: Limits): Uint8Array {
  const shared = encode(snapshot(value, argument, limits), argument)
  try {
    checkMessageSize(shared.length, limits)
    checkCbor(shared, limits)
    return copyOf(shared)
  } catch (error) {
    // The one way for a snapshot to leave the profile.
    if (!(error instanceof EversealError) || error.code !== 'MALFORMED') throw error
    throw invalidArgument(`${argument} has a Map with two equal keys. Merge them.`)
  } finally {
    shared.fill(0)
    if (shared.buffer.byteLength > RETAINED_BYTES) releaseBuffer(shared)
  }
}

function encode(copied: unknown, argument: string): Uint8Array {
  try {
    return encoder.encode(copied)
  } catch {
    // A snapshot can fail only by its size: cbor-x reserves three bytes for each character.
    throw new EversealError(
      'LIMIT_EXCEEDED',
      `${argument} is too large to encode in memory. Split it, or use a stream.`,
    )
  }
}

// cbor-x documents useBuffer but leaves it out of its types. The new buffer must be of its own class.
function releaseBuffer(previous: Uint8Array): void {
  const sameClass = previous.constructor as { alloc?(length: number): Uint8Array }
  const small = sameClass.alloc?.(8192) ?? new Uint8Array(8192)
  ;(encoder as Encoder & { useBuffer(buffer: Uint8Array): void }).useBuffer(small)
}
