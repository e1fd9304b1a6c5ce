// One long-lived instance of libsodium. For a short input, setting up an OpenSSL object takes several
// times as long as libsodium takes for the whole job. Short messages are put together in its memory,
// where it works on them in place and nothing is marshalled.
import { EversealError } from '../../errors.js'
import { once } from '../once.js'
import type { Direct, Workspace } from '../types.js'
import { binary, instantiate, type Libsodium } from './libsodium.js'
import { BufferWorkspace } from './workspace.js'

/** Beyond this, OpenSSL's faster inner loop wins its set-up back. */
const LONGEST_MESSAGE = 2048

/** Compiling takes as long as about a thousand calls. A program that makes only a few never does it. */
const CALLS_BEFORE_LOADING = 100

/** Keys and the like are copied to numbered slots, at the start of the first allocation. */
const SLOT = 96
const SLOTS = 5

/**
 * libsodium leaves a message's last block on its stack. That lies just below the first allocation and
 * the allocator's 8 bytes before it. A test holds this to the pinned build.
 */
const STACK = { from: -1536, to: -8 }

interface Engine {
  readonly sodium: Libsodium
  /** All of its memory, which never grows. */
  readonly heap: Uint8Array
  readonly slots: number
}

let engine: Engine | undefined
let calls = 0

export const loadEngine = once((): Engine | undefined => {
  const compiled = binary()
  const sodium = compiled && instantiate(compiled)
  if (sodium === undefined) return undefined
  engine = {
    sodium,
    heap: new Uint8Array(sodium.memory.buffer),
    slots: sodium.malloc(SLOT * SLOTS),
  }
  return engine
})

function ifWorthLoading(): Engine | undefined {
  return engine ?? (++calls === CALLS_BEFORE_LOADING ? loadEngine() : undefined)
}

function wipe({ heap, slots }: Engine): void {
  heap.fill(0, slots + STACK.from, slots + STACK.to)
  heap.fill(0, slots, slots + SLOT * SLOTS)
}

function refused(): EversealError {
  return new EversealError('UNSUPPORTED', 'libsodium refused a call. Set EVERSEAL_NO_SODIUM=1.')
}

/** It is never freed. Undefined until the engine is loaded. */
export function cipherMemory(length: number): Workspace | undefined {
  const address = engine?.sodium.malloc(length)
  if (engine === undefined || !address) return undefined
  return new BufferWorkspace(engine.heap.subarray(address, address + length), address)
}

export const chachaInPlace: Direct = (direction, key, message) => {
  const { space, aad, aadLength, nonceStart, bodyStart, length, end } = message
  const loaded = length <= LONGEST_MESSAGE ? ifWorthLoading() : undefined
  if (!loaded || space.address === undefined || aad.address === undefined) return undefined

  const { sodium, heap, slots: k } = loaded
  const [nonce, body] = [space.address + nonceStart, space.address + bodyStart]
  heap.set(key, k)
  try {
    if (direction === 'open')
      return (
        sodium.open(body, 0, 0, body, end - bodyStart, 0, aad.address, aadLength, 0, nonce, k) === 0
      )
    if (sodium.seal(body, 0, body, length, 0, aad.address, aadLength, 0, 0, nonce, k) === 0)
      return true
    throw refused()
  } finally {
    wipe(loaded)
  }
}

/** Undefined, with nothing done, until the engine is loaded or if the inputs are long. */
export function shortHkdf(
  secret: Uint8Array,
  salt: Uint8Array,
  info: Uint8Array,
  length: number,
): Uint8Array | undefined {
  const fits = Math.max(secret.length, salt.length, info.length, length) <= SLOT
  const loaded = fits ? ifWorthLoading() : undefined
  if (!loaded) return undefined

  const { sodium, heap, slots } = loaded
  const at = (slot: number): number => slots + slot * SLOT
  try {
    heap.set(secret, at(0))
    heap.set(salt, at(1))
    heap.set(info, at(2))
    const status =
      sodium.extract(at(3), at(1), salt.length, at(0), secret.length) |
      sodium.expand(at(4), length, at(2), info.length, at(3))
    if (status !== 0) throw refused()
    return heap.slice(at(4), at(4) + length)
  } finally {
    wipe(loaded)
  }
}

/** As `shortHkdf`. */
export function shortSha256(data: Uint8Array): Uint8Array | undefined {
  if (engine === undefined || data.length > SLOT) return undefined
  const { sodium, heap, slots } = engine
  const digest = slots + SLOT
  try {
    heap.set(data, slots)
    if (sodium.sha256(digest, slots, data.length, 0) !== 0) throw refused()
    return heap.slice(digest, digest + 32)
  } finally {
    wipe(engine)
  }
}
