// libsodium as WebAssembly, which survives bundling, and one long-lived instance of it: the engine.
// For a short input, setting up an OpenSSL object takes several times as long as libsodium takes for
// the whole job. Short messages are put together in its memory, where it works on them in place.
import { Buffer } from 'node:buffer'
import { randomInt } from 'node:crypto'
import { EversealError } from '../../errors.js'
import { once } from '../once.js'
import type { DirectCall, Workspace } from '../types.js'
import { loadLibsodium } from './on-demand/loaders.cjs'
import { BufferWorkspace } from './workspace.js'

// Node's types have none for WebAssembly.
declare const WebAssembly: {
  Module: (new (bytes: Uint8Array) => object) & { imports(module: object): Import[] }
  Instance: new (module: object, imports: object) => { exports: Record<string, unknown> }
}
type Import = { module: string; name: string }

export interface Binary {
  readonly module: object
  readonly names: ReturnType<typeof loadLibsodium>['names']
}

/** Every argument is an address or a length. A 64-bit length takes two, the low half first. */
type Call = (...args: number[]) => number

interface Libsodium {
  readonly memory: { readonly buffer: ArrayBuffer; grow(pages: number): number }
  readonly malloc: Call
  readonly seal: Call
  readonly open: Call
  readonly sha256: Call
  readonly extract: Call
  readonly expand: Call
  readonly argon2: Call
}

/** Undefined where it is switched off, or the runtime forbids compiling it, as workerd does. */
export const binary = once((): Binary | undefined => {
  try {
    if (process.env.EVERSEAL_NO_SODIUM) return undefined
    const { base64, names } = loadLibsodium()
    return { module: new WebAssembly.Module(Buffer.from(base64, 'base64')), names }
  } catch {
    return undefined
  }
})

/** Undefined if there is no room for its memory. */
export function instantiate({ module, names }: Binary): Libsodium | undefined {
  // Beside random numbers, it asks only to abort or to grow its memory. Zero refuses the growth.
  const imports: Record<string, Record<string, Call>> = {}
  for (const { module: group, name } of WebAssembly.Module.imports(module))
    imports[group] = {
      ...imports[group],
      [name]: name === names.random ? () => randomInt(2 ** 32) : () => 0,
    }
  try {
    const { exports } = new WebAssembly.Instance(module, imports)
    const { init, ...sodium } = Object.fromEntries(
      Object.entries(names).map(([ours, theirs]) => [ours, exports[theirs]]),
    )
    return (init as Call)() === 0 ? (sodium as unknown as Libsodium) : undefined
  } catch {
    return undefined
  }
}

/** Beyond this, OpenSSL's faster inner loop wins its set-up back. */
const LONGEST_MESSAGE = 2048

/** Compiling takes as long as about a thousand calls. A program that makes only a few never does it. */
const CALLS_BEFORE_LOADING = 100

/** Keys and the like are copied to numbered slots, at the start of the first allocation. */
const SLOT = 96
const SLOTS = 5

/**
 * The part of libsodium's stack that our calls use, counted from the first slot. It is wiped after each
 * call, as a message's last block is left there. The stack grows downwards, from just below the 8 bytes
 * that the allocator keeps before its first allocation. A test holds this to the pinned build.
 */
const STACK = { from: -1536, to: -8 }

interface Engine {
  readonly sodium: Libsodium
  /** All of its memory, which never grows. */
  readonly heap: Uint8Array
  /** The address of the first slot. */
  readonly slots: number
  /**
   * Set while libsodium runs, so it stays set if a call is cut short, as by a stack overflow. Such a
   * call never gives back its part of libsodium's stack, which would in time run into its constants.
   * The engine is then left alone for good, and OpenSSL does its work.
   */
  isMidCall: boolean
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
    isMidCall: false,
  }
  return engine
})

/** The engine, if it is loaded and fit for use. */
export function soundEngine(): Engine | undefined {
  return engine?.isMidCall ? undefined : engine
}

function ifWorthLoading(): Engine | undefined {
  if (engine === undefined && ++calls === CALLS_BEFORE_LOADING) loadEngine()
  return soundEngine()
}

function wipe({ heap, slots }: Engine): void {
  heap.fill(0, slots + STACK.from, slots + STACK.to)
  heap.fill(0, slots, slots + SLOT * SLOTS)
}

function refused(): EversealError {
  return new EversealError('UNSUPPORTED', 'libsodium refused a call. Set EVERSEAL_NO_SODIUM=1.')
}

/** Memory that libsodium can work in, which is never freed. Undefined while there is no engine. */
export function cipherMemory(length: number): Workspace | undefined {
  const loaded = soundEngine()
  if (!loaded) return undefined
  loaded.isMidCall = true
  const address = loaded.sodium.malloc(length)
  loaded.isMidCall = false
  if (address === 0) return undefined
  return new BufferWorkspace(loaded.heap.subarray(address, address + length), address)
}

export const chachaInPlace: DirectCall = (direction, key, message) => {
  const { space, aad, aadLength, nonceStart, bodyStart, length, end } = message
  const loaded = length <= LONGEST_MESSAGE ? ifWorthLoading() : undefined
  if (!loaded || space.address === undefined || aad.address === undefined) return undefined

  const { sodium, heap, slots: k } = loaded
  const [nonce, body] = [space.address + nonceStart, space.address + bodyStart]
  try {
    heap.set(key, k)
    loaded.isMidCall = true
    // The zeros are the high halves of lengths, and null for two pointers that libsodium can do without.
    const status =
      direction === 'open'
        ? sodium.open(body, 0, 0, body, end - bodyStart, 0, aad.address, aadLength, 0, nonce, k)
        : sodium.seal(body, 0, body, length, 0, aad.address, aadLength, 0, 0, nonce, k)
    loaded.isMidCall = false
    if (status !== 0 && direction === 'seal') throw refused()
    return status === 0
  } finally {
    wipe(loaded)
  }
}

/** HKDF-SHA256. Undefined, with nothing done, while there is no engine or if the inputs are long. */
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
    loaded.isMidCall = true
    const status =
      sodium.extract(at(3), at(1), salt.length, at(0), secret.length) |
      sodium.expand(at(4), length, at(2), info.length, at(3))
    loaded.isMidCall = false
    if (status !== 0) throw refused()
    return heap.slice(at(4), at(4) + length)
  } finally {
    wipe(loaded)
  }
}

/** Undefined, with nothing done, while there is no engine or if the input is long. */
export function shortSha256(data: Uint8Array): Uint8Array | undefined {
  const loaded = data.length <= SLOT ? soundEngine() : undefined
  if (!loaded) return undefined

  const { sodium, heap, slots } = loaded
  const digest = slots + SLOT
  try {
    heap.set(data, slots)
    loaded.isMidCall = true
    const status = sodium.sha256(digest, slots, data.length, 0)
    loaded.isMidCall = false
    if (status !== 0) throw refused()
    return heap.slice(digest, digest + 32)
  } finally {
    wipe(loaded)
  }
}
