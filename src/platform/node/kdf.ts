import crypto, { type ScryptOptions } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { promisify } from 'node:util'
import type { Step } from '../../task.js'
import { portableArgon2 } from '../portable.js'
import type { Argon2Cost, Digest, KdfInput, Pbkdf2Cost, ScryptCost } from '../types.js'
import { available } from './digests.js'
import { loadSodium } from './sodium.js'

export function pbkdf2(input: KdfInput, cost: Pbkdf2Cost, digest: Digest): Step<Uint8Array> {
  const args = [
    input.password,
    input.salt,
    cost.iterations,
    input.length,
    available(digest),
  ] as const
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

let hasBuiltIn: boolean | undefined

export function argon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> {
  hasBuiltIn ??= probeBuiltIn()
  if (hasBuiltIn) return builtInArgon2id(input, cost)
  return sodiumArgon2id(input, cost) ?? portableArgon2(input, cost)
}

/** From Node 24.7. */
interface BuiltInArgon2 {
  argon2Sync(type: string, parameters: object): Uint8Array
  argon2(type: string, parameters: object, done: (error: unknown, key: Uint8Array) => void): void
}

function builtInArgon2id(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> {
  const builtIn = crypto as unknown as BuiltInArgon2
  const parameters = {
    message: input.password,
    nonce: input.salt,
    tagLength: input.length,
    memory: cost.memoryKiB,
    passes: cost.passes,
    parallelism: cost.lanes,
  }
  return {
    sync: () => builtIn.argon2Sync('argon2id', parameters),
    async: () => promisify(builtIn.argon2)('argon2id', parameters),
  }
}

/** Only a call shows whether it works: some runtimes have the function, and no Argon2 behind it. */
function probeBuiltIn(): boolean {
  const input = { password: new Uint8Array(8), salt: new Uint8Array(8), length: 8 }
  try {
    return builtInArgon2id(input, { memoryKiB: 8, passes: 1, lanes: 1 }).sync().length > 0
  } catch {
    return false
  }
}

function sodiumArgon2id(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> | undefined {
  const sodium = cost.lanes === 1 ? loadSodium() : null
  if (sodium === null) return undefined
  const { password, salt, length } = input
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

export function parallelism(): number {
  const threadPool = Number(process.env.UV_THREADPOOL_SIZE) || 4
  return Math.max(1, Math.min(availableParallelism(), threadPool))
}
