// Makes a keyring, and holds what it keeps while its secrets are replaced.
import { readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { platform } from '../platform/index.js'
import { runAsync, runSync, type Task } from '../task.js'
import { Core, failAsDestroyed } from './core.js'
import { open } from './operations/open.js'
import { ready } from './operations/ready.js'
import { needsUpgrade } from './operations/staleness.js'
import { upgrade } from './operations/upgrade.js'
import { readSecrets, type Withheld } from './secrets/secrets.js'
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

type Operation = (core: Core, input: unknown, options: unknown) => Task<unknown>

/**
 * Makes a keyring, which holds your secrets. It encrypts with the first and decrypts with any of
 * them, so that you can change keys without losing old data.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a secret that is missing or damaged. If `keys` is a
 * function, its secrets are checked on first use instead.
 * @example
 * const keyring = createKeyring({ keys: () => process.env.EVERSEAL_KEYS })
 * const stored = keyring.encryptSync('078-05-1120', { context: ['users.ssn', id] })
 * keyring.decryptSync(stored, { context: ['users.ssn', id] })
 */
export function createKeyring(options: KeyringOptions): Keyring {
  const given = readOptions(options, KEYRING_OPTIONS)
  const state = new KeyringState(readSettings(given), 'keys' in given ? given.keys : [])
  const encrypt: Operation = (core, value, options) => core.encrypt(value, options)
  const decrypt: Operation = (core, input, options) => core.decrypt(input, options)
  // Closures, so that there is nothing for a logger to find and every method works detached.
  const keyring: Record<keyof Keyring, (input?: unknown, options?: unknown) => unknown> = {
    encrypt: (value, options) => state.start(encrypt, value, options),
    encryptSync: (value, options) => runSync(state.core.encrypt(value, options)),
    decrypt: (input, options) => state.start(decrypt, input, options),
    decryptSync: (input, options) => runSync(state.core.decrypt(input, options)),
    open: (input, options) => state.start(open, input, options),
    openSync: (input, options) => runSync(open(state.core, input, options)),
    needsUpgrade: (input, options) => runSync(needsUpgrade(state.core, input, options)),
    upgrade: (input, options) => state.start(upgrade, input, options),
    upgradeSync: (input, options) => runSync(upgrade(state.core, input, options)),
    ready: (options) => state.start(ready, options),
    stats: () => statsOf(state),
    destroy: () => state.destroy(),
  }
  return Object.defineProperty(keyring, STATE, { value: () => state }) as Keyring
}

function statsOf({ settings }: KeyringState): CacheStats {
  const { counts, roots, epochs, legacyKeys } = settings.cache
  const sizes = { roots: roots.size, epochs: epochs.size, legacyKeys: legacyKeys.size }
  return { ...counts, ...sizes, backEnds: platform.backEnds() }
}

/**
 * What a keyring holds over its life. Its secrets can be replaced, by making a new core of them: a
 * call takes the core once, and so sees one list of secrets from its start to its end.
 */
export class KeyringState {
  readonly settings: Settings
  readonly #wipers: (() => void)[] = []
  /** Cores that were replaced. Calls may still be using them, and once none is they can be collected. */
  #earlier: WeakRef<Core>[] = []
  #core: Core | undefined
  #guard: (() => void) | undefined
  #readKeys: () => unknown = () => []

  constructor(settings: Settings, keys: unknown) {
    this.settings = settings
    if (typeof keys === 'function') this.#readKeys = keys as () => unknown
    else this.#core = this.#coreOf(keys)
  }

  get hasReadKeys(): boolean {
    return this.#core !== undefined
  }

  /** If a function gives no usable keys, it is asked again at the next use. */
  get core(): Core {
    this.#guard?.()
    this.#core ??= this.#coreOf(this.#readKeys.call(undefined))
    return this.#core
  }

  run<T>(task: Task<T>): Promise<T> {
    return runAsync(task, this.#checkAlive)
  }

  readonly #checkAlive = (): void => this.core.checkAlive()

  /** Rejects, rather than throws, if the keys cannot be read. */
  start(operation: Operation, input: unknown, options?: unknown): Promise<unknown> {
    try {
      return this.run(operation(this.core, input, options))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** If the new keys are refused, the old ones stay. */
  replaceKeys(keys: unknown, withheld?: Withheld): void {
    if (this.#readKeys === failAsDestroyed) failAsDestroyed()
    const earlier = this.#core
    this.#core = this.#coreOf(keys, withheld)
    this.settings.cache.epochs.clear()
    this.#earlier = this.#earlier.filter((core) => core.deref())
    if (earlier !== undefined) this.#earlier.push(new WeakRef(earlier))
  }

  guard(check: () => void): void {
    this.#guard = check
  }

  onDestroy(wipe: () => void): void {
    this.#wipers.push(wipe)
  }

  destroy(): void {
    this.#readKeys = failAsDestroyed
    this.#core?.wipe()
    for (const core of this.#earlier) core.deref()?.wipe()
    this.settings.resolver?.wipe()
    this.settings.cache.clear()
    for (const wipe of this.#wipers) wipe()
  }

  #coreOf(keys: unknown, withheld?: Withheld): Core {
    const { settings } = this
    const secrets = readSecrets(keys, settings.limits, withheld)
    if (secrets.writer === undefined && !settings.legacy && !settings.resolver) {
      throw invalidArgument('keys is empty. Give at least one secret, such as generateKey().')
    }
    return new Core(secrets, settings)
  }
}
