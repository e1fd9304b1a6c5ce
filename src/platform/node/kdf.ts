// The slow KDFs on Node.
import crypto, { type ScryptOptions } from 'node:crypto'
import { availableParallelism } from 'node:os'
import { promisify } from 'node:util'
import type { Step } from '../../task.js'
import type { Argon2Cost, Digest, KdfInput, Pbkdf2Cost, ScryptCost } from '../types.js'
import { nativeArgon2 } from './argon2.js'
import { available } from './digests.js'
import { inJavaScript } from './noble.js'
import { wasmArgon2 } from './wasm-argon2.js'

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

export function argon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> {
  return nativeArgon2(input, cost) ?? wasmArgon2(input, cost) ?? inJavaScript.argon2(input, cost)
}

export function parallelism(): number {
  const threadPool = Number(process.env.UV_THREADPOOL_SIZE) || 4
  return Math.max(1, Math.min(availableParallelism(), threadPool))
}
