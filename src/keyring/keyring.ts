// Makes a keyring from its options, and holds what it keeps while its secrets are replaced.
import { isRecord, readCallback, readInteger, readList, readOptions } from '../arguments.js'
import { copyOfValue } from '../envelope/payload.js'
import { invalidArgument } from '../errors.js'
import { type CacheOptions, DEFAULT_CACHE, KeyCache } from '../kdf/cache.js'
import { DEFAULT_LIMITS, readLimits } from '../limits.js'
import { platform } from '../platform/index.js'
import { isCustomRow, suitesWith } from '../suites/custom.js'
import { findSuite } from '../suites/registry.js'
import { perform, runAsync, runSync, type Task } from '../task.js'
import { Core, type CoreSettings, failAsDestroyed } from './core.js'
import { type CombinableReader, combine, readReaders } from './legacy-hook.js'
import { open, ready } from './operations.js'
import type { Policy } from './policy.js'
import { Resolver } from './resolver.js'
import { type GivenSecrets, readSecrets } from './secrets.js'
import type { Keyring, KeyringOptions, KeyringStats, ResolveKey } from './types.js'
import { needsUpgrade, upgrade } from './upgrade.js'
import { Usage } from './usage.js'

const KEYRING_OPTIONS = [
  'keys',
  'indexKeys',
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
export const STATE = Symbol.for('everseal.keyring.5')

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
  // One that is undefined, as from a variable that is not set, must not pass for none.
  const [keys, indexKeys] = ['keys', 'indexKeys'].map((name) => (name in given ? given[name] : []))
  const state = new KeyringState(readSettings(given), { keys, indexKeys })
  const encrypt: Operation = (core, value, options) => core.encrypt(value, options)
  const decrypt: Operation = (core, input, options) => core.decrypt(input, options)
  // Closures, so that there is nothing for a logger to find and every method works detached.
  const keyring: Record<keyof Keyring, (input?: unknown, options?: unknown) => unknown> = {
    encrypt: (value, options) => state.start(encrypt, value, options),
    encryptSync: (value, options) => state.finish(encrypt, value, options),
    decrypt: (input, options) => state.start(decrypt, input, options),
    decryptSync: (input, options) => state.finish(decrypt, input, options),
    open: (input, options) => state.start(open, input, options),
    openSync: (input, options) => state.finish(open, input, options),
    needsUpgrade: (input, options) => state.finish(needsUpgrade, input, options),
    upgrade: (input, options) => state.start(upgrade, input, options),
    upgradeSync: (input, options) => state.finish(upgrade, input, options),
    ready: (options) => state.start(ready, options),
    stats: () => statsOf(state),
    destroy: () => state.destroy(),
  }
  return Object.defineProperty(keyring, STATE, { value: () => state }) as Keyring
}

interface Settings extends CoreSettings {
  readonly cacheOptions: CacheOptions
  readonly readers: readonly CombinableReader[]
  readonly usage: Usage
}

const LONGEST_TIMER_MS = 2 ** 31 - 1

function readSettings(given: Readonly<Record<string, unknown>>): Settings {
  const cache = readCacheOptions(given.cache)
  const limits = readLimits(given.limits, DEFAULT_LIMITS)
  const accept = readList(given.accept, 'accept')
  if (given.accept !== undefined && accept.length === 0)
    throw invalidArgument('accept must list at least one suite.')
  const rowsInPassing = [given.suite, ...accept].filter(isCustomRow)
  const suites = suitesWith([...readList(given.suites, 'suites'), ...rowsInPassing])
  const accepted = accept.map((suite, i) => findSuite(suites, suite, `accept[${i}]`))

  const resolveKey = readCallback(given.resolveKey as ResolveKey | undefined, 'resolveKey')
  if (resolveKey === undefined && given.resolveTimeoutMs !== undefined)
    throw invalidArgument('resolveTimeoutMs applies to resolveKey, and there is none.')
  const { resolveTimeoutMs = 10_000 } = given
  const timeoutMs = readInteger(resolveTimeoutMs, 'resolveTimeoutMs', 1, LONGEST_TIMER_MS)

  const readers = readReaders(given.legacy)
  const usage = new Usage()
  return {
    suites,
    limits,
    accepted: accepted.length > 0 ? new Set(accepted) : undefined,
    // They are judged again whenever the secrets change, so nothing of the caller's is held.
    suite: given.suite === undefined ? undefined : findSuite(suites, given.suite, 'suite').id,
    cost: isRecord(given.cost) ? { ...given.cost } : given.cost,
    cache: new KeyCache(cache),
    cacheOptions: cache,
    retention: 'pin',
    readers,
    usage,
    legacy: usage.counting(combine(readers), readers),
    resolver: resolveKey && new Resolver({ resolveKey, timeoutMs, cache, limits }),
  }
}

function readCacheOptions(options: unknown): CacheOptions {
  const given = readOptions(options, ['max', 'ttlMs'], 'cache')
  const { max = DEFAULT_CACHE.max, ttlMs = DEFAULT_CACHE.ttlMs } = given
  return {
    max: readInteger(max, 'cache.max', 1, 2 ** 23),
    ttlMs: readInteger(ttlMs, 'cache.ttlMs', 1, Number.MAX_SAFE_INTEGER),
  }
}

function statsOf({ settings }: KeyringState): KeyringStats {
  const { counts, roots, epochs, legacyKeys } = settings.cache
  const sizes = { roots: roots.size, epochs: epochs.size, legacyKeys: legacyKeys.size }
  return { ...counts, ...sizes, ...settings.usage.report(), backEnds: platform.backEnds() }
}

function lazily({ keys, indexKeys }: GivenSecrets): () => GivenSecrets {
  const read = (given: unknown): unknown => (typeof given === 'function' ? given() : given)
  return () => ({ keys: read(keys), indexKeys: read(indexKeys) })
}

export interface Refreshing {
  /** Whether the secrets may have been replaced without this process learning of it. */
  isOverdue(): boolean
  /** Tries once to learn of that. It never rejects. */
  catchUp(): Promise<void>
}

/** What keeps a keyring's secrets up to date, and so has a say in its use. */
export interface Keeper {
  /** Runs before every use of the keyring, and may throw to refuse it. For a use that can wait, it gives what to wait for. */
  checkUse(canWait: boolean): Refreshing | undefined
  /** May throw too, before something new comes to need the key that writes. */
  checkWrite(): void
  /** Undefined where the secrets expire instead. */
  readonly refresher: Refreshing | undefined
  /** Undefined once every process must have stopped writing with an earlier key. */
  othersMayWriteUntil(): Promise<Date | undefined>
}

/**
 * What a keyring holds over its life. Its secrets can be replaced, by making a new core of them: a
 * call takes the core once, and so sees one list of secrets from its start to its end.
 */
export class KeyringState {
  readonly settings: Settings
  keeper: Keeper | undefined
  readonly #wipers: (() => void)[] = []
  /** Cores that were replaced. Calls may still be using them, and once none is they can be collected. */
  #earlier: WeakRef<Core>[] = []
  #core: Core | undefined
  #readKeys: () => GivenSecrets = () => ({ keys: [], indexKeys: [] })

  constructor(settings: Settings, given: GivenSecrets) {
    this.settings = settings
    if (Object.values(given).some((keys) => typeof keys === 'function'))
      this.#readKeys = lazily(given)
    else this.#core = this.#coreOf(given)
  }

  get hasReadKeys(): boolean {
    return this.#core !== undefined
  }

  get core(): Core {
    this.keeper?.checkUse(false)
    return this.#latest
  }

  /** For what comes before a task, and must not fail for want of the refresh that the task will await. */
  get coreAtHand(): Core {
    this.keeper?.checkUse(true)
    return this.#latest
  }

  /** Asking what would be written uses no key. */
  get policy(): Policy {
    return this.#latest.policy
  }

  /** If a function gives no usable keys, it is asked again at the next use. */
  get #latest(): Core {
    this.#core ??= this.#coreOf(this.#readKeys())
    return this.#core
  }

  /** Where the secrets are overdue, the async form of this task first waits for its keeper. */
  whenFresh<T, I, O>(
    work: (core: Core, input: I, options: O) => Task<T>,
    input = undefined as I,
    options = undefined as O,
  ): Task<T> {
    const refresher = this.keeper?.checkUse(true)
    if (refresher === undefined) return work(this.#latest, input, options)
    return this.#afterCatchingUp(refresher, work, input, options)
  }

  *#afterCatchingUp<T, I, O>(
    refresher: Refreshing,
    work: (core: Core, input: I, options: O) => Task<T>,
    input: I,
    options: O,
  ): Task<T> {
    // The caller may change what it passed while we wait.
    const wait = async (): Promise<[I, O]> => {
      const copies: [I, O] = [copyOfValue(input), copyOfValue(options)]
      await refresher.catchUp()
      return copies
    }
    const given = yield* perform<[I, O]>({ sync: () => [input, options], async: wait })
    return yield* work(this.core, ...given)
  }

  run<T>(task: Task<T>): Promise<T> {
    return runAsync(task, this.#checkAlive)
  }

  readonly #checkAlive = (): void => this.core.checkAlive()

  /** Rejects, rather than throws, if the keys cannot be read. */
  start(operation: Operation, input: unknown, options?: unknown): Promise<unknown> {
    try {
      return this.run(this.settings.usage.watch(() => this.whenFresh(operation, input, options)))
    } catch (error) {
      return Promise.reject(error)
    }
  }

  /** The sync form of `start`. */
  finish(operation: Operation, input: unknown, options: unknown): unknown {
    try {
      return runSync(operation(this.core, input, options))
    } catch (error) {
      return this.settings.usage.fail(error)
    }
  }

  /** If the new keys are refused, the old ones stay. */
  replaceKeys(given: GivenSecrets): void {
    if (this.#readKeys === failAsDestroyed) failAsDestroyed()
    const earlier = this.#core
    this.#core = this.#coreOf(given)
    this.settings.cache.epochs.clear()
    this.#earlier = this.#earlier.filter((core) => core.deref())
    if (earlier !== undefined) this.#earlier.push(new WeakRef(earlier))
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

  #coreOf(given: GivenSecrets): Core {
    const { settings } = this
    const secrets = readSecrets(given, settings.limits)
    if (secrets.writer === undefined && !settings.legacy && !settings.resolver) {
      throw invalidArgument('keys is empty. Give at least one secret, such as generateKey().')
    }
    const core = new Core(secrets, settings, () => this.keeper?.checkWrite())
    settings.usage.enrol(secrets)
    return core
  }
}
