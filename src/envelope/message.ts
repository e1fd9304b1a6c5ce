// One envelope in borrowed memory, with its AAD beside it, ready for a cipher to work on in place.
import type { AeadCall, Message, Workspace } from '../platform/index.js'
import { writeNonce } from '../platform/random.js'
import { Scratch } from '../platform/scratch.js'
import type { WorkingSuite } from '../suites/suite.js'
import { type ContextParts, roomForContext, writeContext } from './context.js'
import type { SealingKey, SealOptions } from './crypt.js'
import { type Envelope, FLAG_PADDED, headerLength, PAYLOAD_TYPES, writeHeader } from './format.js'
import { type Payload, paddedLength, writePayload } from './payload.js'
import { messageScratch } from './stored.js'

const aadScratch = new Scratch(16 * 1024)

/**
 * All of a new envelope but its tag, with the plaintext where the ciphertext will be. The caller
 * releases both its space and its AAD.
 */
export function assemble(key: SealingKey, payload: Payload, options: SealOptions): Message {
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

/** Making a view of so few bytes would take longer than this loop. */
function copyStart(source: Uint8Array, target: Uint8Array, length: number): void {
  for (let i = 0; i < length; i++) target[i] = source[i] as number
}

/** For an envelope that has been decoded into `space`. The caller releases the AAD. */
export function messageOf(space: Workspace, envelope: Envelope, context: ContextParts): Message {
  const { header, bodyStart, paddedLength: length, length: end } = envelope
  const aad = aadScratch.take(header.end + roomForContext(context))
  copyStart(space.bytes, aad.bytes, header.end)
  const aadLength = writeContext(aad, header.end, context)
  return { space, nonceStart: header.end, bodyStart, length, end, aad, aadLength }
}

export function releaseAad({ aad }: Message): void {
  aadScratch.release(aad)
}

export function wipeBody({ space, bodyStart, end }: Message): void {
  space.bytes.fill(0, bodyStart, end)
}

export function argumentsFor(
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

/** Runs the cipher on the spot, by its quickest form. Opening gives false for a wrong tag. */
export function cryptAtOnce(
  { aead }: WorkingSuite,
  direction: 'seal' | 'open',
  key: Uint8Array,
  message: Message,
): unknown {
  return (
    aead.direct?.(direction, key, message) ??
    aead[direction](...argumentsFor(direction, key, message))
  )
}
