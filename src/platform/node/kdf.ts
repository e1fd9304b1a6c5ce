// The slow KDFs on Node. Argon2 comes from the first provider that can take its parameters.
import crypto, { type ScryptOptions } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { promisify } from 'node:util'
import type { Step } from '../../task.js'
import { NO_BYTES } from '../bytes.js'
import { once } from '../once.js'
import type { Argon2Cost, BackEnd, Digest, KdfInput, Pbkdf2Cost, ScryptCost } from '../types.js'
import { available, inJavaScript, loadAddon } from './optional.js'
import { wasmArgon2 } from './wasm-argon2.js'

export function pbkdf2(input: KdfInput, cost: Pbkdf2Cost, digest: Digest): Step<Uint8Array> {
  const { password, salt, length } = input
  const args = [password, salt, cost.iterations, length, available(digest)] as const
  return { sync: () => crypto.pbkdf2Sync(...args), async: () => promisify(crypto.pbkdf2)(...args) }
}

export function scrypt(input: KdfInput, { logN, r, p }: ScryptCost): Step<Uint8Array> {
  const N = 2 ** logN
  // Exactly what OpenSSL will ask for: Node's default of 32 MiB is below our default cost.
  const maxmem = 128 * r * (N + p + 2)
  const args = [input.password, input.salt, input.length, { N, r, p, maxmem }] as const
  const scryptAsync = promisify<Uint8Array, Uint8Array, number, ScryptOptions, Buffer>(
    crypto.scrypt,
  )
  return { sync: () => crypto.scryptSync(...args), async: () => scryptAsync(...args) }
}

export function argon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> {
  return nativeArgon2(input, cost) ?? wasmArgon2(input, cost) ?? inJavaScript.argon2(input, cost)
}

export interface Argon2Variant {
  readonly type: 'argon2d' | 'argon2i' | 'argon2id'
  readonly version: 16 | 19
  readonly associatedData: Uint8Array
}

const USUAL: Argon2Variant = { type: 'argon2id', version: 19, associatedData: NO_BYTES }

const hasBuiltIn = once(probeBuiltIn)

export function argon2Source(): BackEnd | undefined {
  if (hasBuiltIn()) return 'node:crypto'
  return loadAddon('@node-rs/argon2') ? 'native' : undefined
}

/** Undefined where the runtime has none, and no native package is installed. */
export function nativeArgon2(
  input: KdfInput,
  cost: Argon2Cost,
  variant: Argon2Variant = USUAL,
): Step<Uint8Array> | undefined {
  if (hasBuiltIn() && variant.version === 19) return fromNode(input, cost, variant)
  if (variant.associatedData.length > 0) return undefined
  return fromAddon(input, cost, variant)
}

/** From Node 24.7. */
interface BuiltInArgon2 {
  argon2Sync(type: string, parameters: object): Uint8Array
  argon2(type: string, parameters: object, done: (error: unknown, key: Uint8Array) => void): void
}

function fromNode(
  input: KdfInput,
  cost: Argon2Cost,
  { type, associatedData }: Argon2Variant,
): Step<Uint8Array> {
  const builtIn = crypto as unknown as BuiltInArgon2
  const parameters = {
    message: input.password,
    nonce: input.salt,
    tagLength: input.length,
    memory: cost.memoryKiB,
    passes: cost.passes,
    parallelism: cost.lanes,
    associatedData,
  }
  return {
    sync: () => builtIn.argon2Sync(type, parameters),
    async: () => promisify(builtIn.argon2)(type, parameters),
  }
}

/** Only a call shows whether it works: some runtimes have the function, and no Argon2 behind it. */
function probeBuiltIn(): boolean {
  const input = { password: new Uint8Array(8), salt: new Uint8Array(8), length: 8 }
  try {
    return fromNode(input, { memoryKiB: 8, passes: 1, lanes: 1 }, USUAL).sync().length === 8
  } catch {
    return false
  }
}

function fromAddon(
  input: KdfInput,
  cost: Argon2Cost,
  { type, version }: Argon2Variant,
): Step<Uint8Array> | undefined {
  const { password, salt, length } = input
  const addon = loadAddon('@node-rs/argon2')
  if (addon === null) return undefined
  const options = {
    algorithm: { argon2d: 0, argon2i: 1, argon2id: 2 }[type],
    version: { 16: 0, 19: 1 }[version],
    salt,
    outputLen: length,
    memoryCost: cost.memoryKiB,
    timeCost: cost.passes,
    parallelism: cost.lanes,
  }
  return {
    sync: () => addon.hashRawSync(password, options),
    async: () => addon.hashRaw(password, options),
  }
}

export function parallelism(): number {
  const threadPool = Number(process.env.UV_THREADPOOL_SIZE) || 4
  return Math.max(1, Math.min(availableParallelism(), threadPool))
}
