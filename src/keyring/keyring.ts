import { isRecord, readInteger, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { type CacheOptions, DEFAULT_CACHE } from '../kdf/expiring-lru.js'
import { KeyCache } from '../kdf/key-cache.js'
import { runSync } from '../task.js'
import { KeyringCore } from './core.js'
import { readLegacyReaders } from './legacy.js'
import { decrypt, encrypt, open } from './operations.js'
import { Policy } from './policy.js'
import { ready } from './ready.js'
import { Resolver } from './resolver.js'
import { readSecretList } from './secret-list.js'
import { needsUpgrade } from './staleness.js'
import type { Keyring, KeyringOptions } from './types.js'
import { upgrade } from './upgrade.js'

const KEYRING_OPTIONS = [
  'keys',
  'suite',
  'cost',
  'accept',
  'suites',
  'legacy',
  'resolveKey',
  'cache',
  'limits',
]

/**
 * Holds secrets, derives once for each password, and reuses the result.
 *
 * @example
 * const keyring = createKeyring({ keys: process.env.EVERSEAL_KEYS })
 * const stored = keyring.encryptSync('078-05-1120', { context: ['users.ssn', id] })
 * keyring.decryptSync(stored, { context: ['users.ssn', id] })
 */
export function createKeyring(options: KeyringOptions): Keyring {
  const core = createCore(readOptions(options, KEYRING_OPTIONS))
  // Closures, so that there is nothing for a logger to find and every method works detached.
  const keyring: Record<keyof Keyring, (input?: unknown, options?: unknown) => unknown> = {
    encrypt: (value, options) => core.runAsync(encrypt(core, value, options)),
    encryptSync: (value, options) => runSync(encrypt(core, value, options)),
    decrypt: (input, options) => core.runAsync(decrypt(core, input, options)),
    decryptSync: (input, options) => runSync(decrypt(core, input, options)),
    open: (input, options) => core.runAsync(open(core, input, options)),
    openSync: (input, options) => runSync(open(core, input, options)),
    needsUpgrade: (input, options) => runSync(needsUpgrade(core, input, options)),
    upgrade: (input, options) => core.runAsync(upgrade(core, input, options)),
    upgradeSync: (input, options) => runSync(upgrade(core, input, options)),
    ready: (options) => core.runAsync(ready(core, options)),
    stats: () => core.cache.stats(),
    destroy: () => core.destroy(),
  }
  return Object.defineProperty(keyring, CORE, { value: () => core }) as Keyring
}

// Registered, so that the other entry points can use a keyring from either module system's build.
// The number changes whenever the core's shape does.
const CORE = Symbol.for('everseal.keyring.1')

export function isKeyring(value: unknown): value is Keyring {
  return isRecord(value) && CORE in value
}

export function coreOf(keyring: unknown): KeyringCore {
  if (isKeyring(keyring)) return (keyring as unknown as { [CORE](): KeyringCore })[CORE]()
  throw invalidArgument('keyring must come from createKeyring(), in this version of everseal.')
}

function createCore(given: Readonly<Record<string, unknown>>): KeyringCore {
  const cacheOptions = readCacheOptions(given.cache)
  const legacy = readLegacyReaders(given.legacy)
  const resolver =
    given.resolveKey === undefined ? undefined : new Resolver(given.resolveKey, cacheOptions)
  const secrets = 'keys' in given ? readSecretList(given.keys) : []
  if (secrets.length === 0 && legacy.length === 0 && resolver === undefined) {
    throw invalidArgument('keys is empty. Give at least one secret, such as generateKey().')
  }
  const policy = new Policy(given, secrets)
  const cache = new KeyCache(cacheOptions)
  return new KeyringCore({ secrets, policy, cache, cacheIsShared: false, legacy, resolver })
}

function readCacheOptions(options: unknown): CacheOptions {
  const given = readOptions(options, ['max', 'ttlMs'], 'cache')
  const { max = DEFAULT_CACHE.max, ttlMs = DEFAULT_CACHE.ttlMs } = given
  return {
    max: readInteger(max, 'cache.max', 1, 2 ** 23),
    ttlMs: readInteger(ttlMs, 'cache.ttlMs', 1, Number.MAX_SAFE_INTEGER),
  }
}
