// For a short message, setting up one of OpenSSL's ciphers takes several times as long
// as libsodium takes for the whole job. So short messages are put together in libsodium's memory, where
// its ChaCha20-Poly1305 works on them in place and nothing is marshalled.
import { EversealError } from '../../errors.js'
import { once } from '../once.js'
import type { Direct, Workspace } from '../types.js'
import { binary, instantiate, type Libsodium } from './libsodium.js'
import { BufferWorkspace } from './workspace.js'

/** Beyond this, OpenSSL's faster inner loop wins its set-up back. */
const LONGEST_MESSAGE = 2048

/** Compiling takes as long as about a thousand messages. A program that seals only a few never does it. */
const MESSAGES_BEFORE_LOADING = 100

const KEY_LENGTH = 32

/**
 * libsodium leaves a message's last block on its stack. That lies just below the first allocation,
 * which is the key's, and the allocator's 8 bytes before it. A test holds this to the pinned build.
 */
const STACK = { from: -1024, to: -8 }

interface Engine {
  readonly sodium: Libsodium
  /** All of its memory, which never grows. */
  readonly heap: Uint8Array
  readonly keyAddress: number
}

let engine: Engine | undefined
let messages = 0

export const loadEngine = once((): Engine | undefined => {
  const compiled = binary()
  const sodium = compiled && instantiate(compiled)
  if (sodium === undefined) return undefined
  engine = {
    sodium,
    heap: new Uint8Array(sodium.memory.buffer),
    keyAddress: sodium.malloc(KEY_LENGTH),
  }
  return engine
})

/** It is never freed. Undefined until the engine is loaded. */
export function cipherMemory(length: number): Workspace | undefined {
  const address = engine?.sodium.malloc(length)
  if (engine === undefined || !address) return undefined
  return new BufferWorkspace(engine.heap.subarray(address, address + length), address)
}

export const chachaInPlace: Direct = (direction, key, message) => {
  const { space, aad, aadLength, nonceStart, bodyStart, length, end } = message
  if (length > LONGEST_MESSAGE) return undefined
  if (engine === undefined || space.address === undefined || aad.address === undefined) {
    if (++messages === MESSAGES_BEFORE_LOADING) loadEngine()
    return undefined
  }

  const { sodium, heap, keyAddress: k } = engine
  const nonce = space.address + nonceStart
  const body = space.address + bodyStart
  heap.set(key, k)
  try {
    const status =
      direction === 'seal'
        ? sodium.seal(body, 0, body, length, 0, aad.address, aadLength, 0, 0, nonce, k)
        : sodium.open(body, 0, 0, body, end - bodyStart, 0, aad.address, aadLength, 0, nonce, k)
    if (status !== 0 && direction === 'seal')
      throw new EversealError('UNSUPPORTED', 'libsodium refused to encrypt.')
    return status === 0
  } finally {
    heap.fill(0, k, k + KEY_LENGTH)
    heap.fill(0, k + STACK.from, k + STACK.to)
  }
}
