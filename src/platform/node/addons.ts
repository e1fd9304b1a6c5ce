// The optional native packages that run Argon2 and bcrypt on the thread pool.
import { unbundledRequire } from './unbundled.js'

interface Argon2Options {
  algorithm: number
  version: number
  salt: Uint8Array
  outputLen: number
  memoryCost: number
  timeCost: number
  parallelism: number
}

/** The parts of them that we call. */
interface Addons {
  '@node-rs/argon2': {
    hashRaw(password: Uint8Array, options: Argon2Options): Promise<Uint8Array>
    hashRawSync(password: Uint8Array, options: Argon2Options): Uint8Array
  }
  '@node-rs/bcrypt': {
    hash(password: Uint8Array, logRounds: number, salt: Uint8Array): Promise<string>
    hashSync(password: Uint8Array, logRounds: number, salt: Uint8Array): string
  }
}

const loaded = new Map<keyof Addons, unknown>()

/** Loaded on first use, or null where it is missing or switched off. */
export function loadAddon<Name extends keyof Addons>(name: Name): Addons[Name] | null {
  if (!loaded.has(name)) {
    try {
      // Deno would stop to ask for permission.
      const isUsable = !process.versions.deno && !process.env.EVERSEAL_NO_SODIUM
      loaded.set(name, isUsable ? unbundledRequire()(name) : null)
    } catch {
      loaded.set(name, null)
    }
  }
  return loaded.get(name) as Addons[Name] | null
}
