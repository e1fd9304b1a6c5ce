// Argon2 in native code, from the first provider that can take the given parameters.
import crypto from 'node:crypto'
import { promisify } from 'node:util'
import type { Step } from '../../task.js'
import { NO_BYTES } from '../bytes.js'
import { once } from '../once.js'
import type { Argon2Cost, BackEnd, KdfInput } from '../types.js'
import { loadAddon } from './addons.js'

export interface Argon2Variant {
  readonly type: 'argon2d' | 'argon2i' | 'argon2id'
  readonly version: 16 | 19
  readonly associatedData: Uint8Array
}

type Provider = (
  input: KdfInput,
  cost: Argon2Cost,
  variant: Argon2Variant,
) => Step<Uint8Array> | undefined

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

const fromNode: Provider = (input, cost, { type, associatedData }) => {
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
    return fromNode(input, { memoryKiB: 8, passes: 1, lanes: 1 }, USUAL)?.sync().length === 8
  } catch {
    return false
  }
}

const fromAddon: Provider = ({ password, salt, length }, cost, { type, version }) => {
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
