import { readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { runAsync, runSync, type Task } from '../task.js'
import { Core } from './core.js'
import { open } from './operations/open.js'
import { ready } from './operations/ready.js'
import { needsUpgrade } from './operations/staleness.js'
import { upgrade } from './operations/upgrade.js'
import { readSecrets } from './secrets/secrets.js'
import { readSettings, type Settings } from './settings.js'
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
    ready: (options) => state.run(ready(state.core, options)),
    stats: () => statsOf(state),
    destroy: () => state.destroy(),
  }
  return Object.defineProperty(keyring, STATE, { value: () => state }) as Keyring
}

function statsOf({ settings }: KeyringState): CacheStats {
  const { counts, roots, epochs, legacyKeys } = settings.cache
  return { ...counts, roots: roots.size, epochs: epochs.size, legacyKeys: legacyKeys.size }
}

/**
 * What a keyring holds over its life. Its secrets can be replaced, by making a new core of them: a
 * call takes the core once, and so sees one list of secrets from its start to its end.
 */
export class KeyringState {
  readonly settings: Settings
  readonly #wipers: (() => void)[] = []
  #core: Core

  constructor(settings: Settings, keys: unknown) {
    this.settings = settings
    this.#core = this.#coreOf(keys)
  }

  get core(): Core {
    return this.#core
  }

  run<T>(task: Task<T>): Promise<T> {
    return runAsync(task, this.#core.checkAlive)
  }

  /** If the new keys are refused, the old ones stay. */
  replaceKeys(keys: unknown): void {
    this.#core.checkAlive()
    const earlier = this.#core
    this.#core = this.#coreOf(keys)
    // Calls may still be using it, so it is wiped only with the keyring.
    this.onDestroy(() => earlier.wipe())
  }

  onDestroy(wipe: () => void): void {
    this.#wipers.push(wipe)
  }

  destroy(): void {
    this.#core.wipe()
    this.settings.resolver?.wipe()
    this.settings.cache.clear()
    for (const wipe of this.#wipers) wipe()
  }

  #coreOf(keys: unknown): Core {
    const { settings } = this
    const secrets = readSecrets(keys, settings.limits)
    if (secrets.writer === undefined && !settings.legacy && !settings.resolver) {
      throw invalidArgument('keys is empty. Give at least one secret, such as generateKey().')
    }
    return new Core(secrets, settings)
  }
}
