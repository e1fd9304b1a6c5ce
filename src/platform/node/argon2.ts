// Argon2 in native code, from the first provider that can take the given parameters.
import crypto from 'node:crypto'
import { promisify } from 'node:util'
import type { Step } from '../../task.js'
import { NO_BYTES } from '../bytes.js'
import type { Argon2Cost, KdfInput } from '../types.js'
import { loadAddon } from './addons.js'
import { loadSodium } from './sodium.js'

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

let hasBuiltIn: boolean | undefined

/** Undefined where only JavaScript is left. */
export function nativeArgon2(
  input: KdfInput,
  cost: Argon2Cost,
  variant: Argon2Variant = USUAL,
): Step<Uint8Array> | undefined {
  hasBuiltIn ??= probeBuiltIn()
  if (hasBuiltIn && variant.version === 19) return fromNode(input, cost, variant)
  if (variant.associatedData.length > 0) return undefined
  return fromSodium(input, cost, variant) ?? fromAddon(input, cost, variant)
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

const fromSodium: Provider = ({ password, salt, length }, cost, { type, version }) => {
  const sodium = cost.lanes === 1 && type === 'argon2id' && version === 19 ? loadSodium() : null
  if (sodium === null) return undefined
  if (salt.length !== sodium.crypto_pwhash_SALTBYTES) return undefined
  if (length < sodium.crypto_pwhash_BYTES_MIN) return undefined

  const key = new Uint8Array(length)
  const algorithm = sodium.crypto_pwhash_ALG_ARGON2ID13
  const args = [key, password, salt, cost.passes, cost.memoryKiB * 1024, algorithm] as const
  return {
    sync() {
      sodium.crypto_pwhash(...args)
      return key
    },
    async: () => sodium.crypto_pwhash_async(...args).then(() => key),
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
