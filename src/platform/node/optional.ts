// What a runtime or an install may lack, and what is loaded only when it is first needed.
import { createHash } from 'node:crypto'
import { createRequire } from 'node:module'
import { EversealError } from '../../errors.js'
import { once } from '../once.js'
import { portable } from '../portable.js'
import type { Digest } from '../types.js'
import { loadNoble } from './on-demand/loaders.cjs'

const proven = new Set<Digest>()

/** Other runtimes' node:crypto lacks some hashes. */
export function available(digest: Digest): Digest {
  if (proven.has(digest)) return digest
  try {
    createHash(digest)
  } catch (cause) {
    throw new EversealError('UNSUPPORTED', `This runtime has no ${digest}. Use Node.`, { cause })
  }
  proven.add(digest)
  return digest
}

/** On Node, few programs ever need @noble. */
export const noble = once(loadNoble)
export const inJavaScript = portable(noble)

/** A `require` that bundlers leave alone. webpack would follow a direct call of `createRequire`. */
export function unbundledRequire(): NodeJS.Require {
  // esbuild empties `import.meta` when it bundles our ESM as CommonJS.
  return Reflect.apply(createRequire, undefined, [import.meta.url ?? __filename])
}

/** The parts that we call of the optional native packages, which work on the thread pool. */
interface Addons {
  '@node-rs/argon2': {
    hashRaw(password: Uint8Array, options: object): Promise<Uint8Array>
    hashRawSync(password: Uint8Array, options: object): Uint8Array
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
