// Opens one envelope, given its key.
import { EversealError, malformed } from '../errors.js'
import type { Limits } from '../limits.js'
import { opening } from '../platform/crypt.js'
import type { Task } from '../task.js'
import { ChunkCipher, openChunks } from './chunks.js'
import { associatedData, type ContextParts } from './context.js'
import type { Envelope } from './envelope.js'
import { FLAG_PADDED } from './format.js'
import { findPadding } from './padding.js'
import type { PayloadReader } from './payload.js'

export interface UnsealOptions {
  readonly context: ContextParts
  readonly limits: Limits
}

/** Decrypts in place, lets `read` see the verified plaintext, and wipes it. */
export function* unseal<T>(
  envelope: Envelope,
  dataKey: Uint8Array,
  { context, limits }: UnsealOptions,
  read: PayloadReader<T>,
): Task<T> {
  const { header, suite, bodyStart } = envelope
  if (suite.aead.background) envelope.detach()
  const { space } = envelope
  let end = bodyStart + envelope.paddedLength
  try {
    if (envelope.isStream) yield* openStream(envelope, dataKey, context)
    else {
      if (end - bodyStart > suite.maxBytes) throw malformed(`it is too long for ${suite.cipher}`)
      const nonce = space.view(header.end, bodyStart)
      const aad = associatedData(space.bytes, header.end, context)
      const sealed = space.view(bodyStart, envelope.length)
      const plain = space.view(bodyStart, end)
      const isAuthentic = suite.aead.background
        ? yield* opening(suite.aead, [dataKey, nonce, aad, sealed, plain])
        : suite.aead.open(dataKey, nonce, aad, sealed, plain)
      if (!isAuthentic) throw notAuthentic(context)
    }
    if (header.flags & FLAG_PADDED) end = findPadding(space.bytes, bodyStart, end)
    return read(header.type, space, bodyStart, end, limits)
  } finally {
    space.bytes.fill(0, bodyStart, envelope.length)
  }
}

function notAuthentic(context: ContextParts): EversealError {
  const given =
    context.length === 0 ? 'none was given here' : `${context.length} part(s) given here`
  return new EversealError(
    'AUTH_FAILED',
    'The key is right, but the data or the context differs. Pass the context that it was ' +
      `encrypted with (${given}), and check that the envelope was not changed or cut short.`,
  )
}

export function chunkCipherOf(
  envelope: Envelope,
  dataKey: Uint8Array,
  context: ContextParts,
): ChunkCipher {
  return new ChunkCipher(
    envelope.suite,
    dataKey,
    envelope.space.view(0, envelope.bodyStart),
    context,
  )
}

function* openStream(envelope: Envelope, dataKey: Uint8Array, context: ContextParts): Task<void> {
  const cipher = chunkCipherOf(envelope, dataKey, context)
  try {
    yield* openChunks(cipher, envelope.space.view(envelope.bodyStart, envelope.length))
  } finally {
    cipher.wipe()
  }
}
