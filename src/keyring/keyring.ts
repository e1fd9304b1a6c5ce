import { readOptions } from '../arguments.js'
import { runSync } from '../task.js'
import { open } from './operations/open.js'
import { ready } from './operations/ready.js'
import { needsUpgrade } from './operations/staleness.js'
import { upgrade } from './operations/upgrade.js'
import { readSettings } from './settings.js'
import { KeyringState } from './state.js'
import type { CacheStats, Keyring, KeyringOptions } from './types.js'

const KEYRING_OPTIONS = [
  'keys',
  'suite',
  'cost',
  'accept',
  'suites',
  'legacy',
  'resolveKey',
  'resolveTimeoutMs',
  'cache',
  'limits',
]

// Registered, so that the other entry points can use a keyring from either module system's build.
// The number changes whenever the state's shape does.
export const STATE = Symbol.for('everseal.keyring.2')

/**
 * Holds secrets, derives once for each password, and reuses the result.
 *
 * @example
 * const keyring = createKeyring({ keys: process.env.EVERSEAL_KEYS })
 * const stored = keyring.encryptSync('078-05-1120', { context: ['users.ssn', id] })
 * keyring.decryptSync(stored, { context: ['users.ssn', id] })
 */
export function createKeyring(options: KeyringOptions): Keyring {
  const given = readOptions(options, KEYRING_OPTIONS)
  const state = new KeyringState(readSettings(given), 'keys' in given ? given.keys : [])
  // Closures, so that there is nothing for a logger to find and every method works detached.
  const keyring: Record<keyof Keyring, (input?: unknown, options?: unknown) => unknown> = {
    encrypt: (value, options) => state.run(state.core.encrypt(value, options)),
    encryptSync: (value, options) => runSync(state.core.encrypt(value, options)),
    decrypt: (input, options) => state.run(state.core.decrypt(input, options)),
    decryptSync: (input, options) => runSync(state.core.decrypt(input, options)),
    open: (input, options) => state.run(open(state.core, input, options)),
    openSync: (input, options) => runSync(open(state.core, input, options)),
    needsUpgrade: (input, options) => runSync(needsUpgrade(state.core, input, options)),
    upgrade: (input, options) => state.run(upgrade(state.core, input, options)),
    upgradeSync: (input, options) => runSync(upgrade(state.core, input, options)),
    ready: (options) => state.run(ready(state.core, state.settings.outsideKeys, options)),
    stats: () => statsOf(state),
    destroy: () => state.destroy(),
  }
  return Object.defineProperty(keyring, STATE, { value: () => state }) as Keyring
}

function statsOf({ settings }: KeyringState): CacheStats {
  const { counts, roots, epochs, legacyKeys } = settings.cache
  return { ...counts, roots: roots.size, epochs: epochs.size, legacyKeys: legacyKeys.size }
}
