// A keyset for each tenant, behind a bounded cache with a hard expiry.
import { readInteger, readOptions } from '../arguments.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { ExpiringLru } from '../kdf/cache.js'
import type { Keyring } from '../keyring/door.js'
import { create } from './changes.js'
import { formatDocument, type Tombstone } from './document.js'
import { type CreateKeysetOptions, type Keyset, type RestoreOptions, toKeyset } from './keyset.js'
import { LoadedKeyset } from './loaded.js'
import { Refresher } from './refresher.js'
import { restore } from './restore.js'
import { callService, SingleFlight, serviceError } from './service.js'
import {
  COMMON_OPTIONS,
  type Common,
  type CommonOptions,
  type Pin,
  readCommon,
  readInterval,
  readLabel,
  readPins,
  readWrappers,
  type Source,
} from './source.js'
import { findDocument, noKeyset, readText, shredded, swapText, untilSwapped } from './stored.js'
import type { Wrapper } from './wrapping.js'

/** An integer stands for its decimal text, so `42`, `42n` and `'42'` are one tenant. */
export type TenantId = string | number | bigint

type ForTenant<T> = (id: string) => T | Promise<T>

/** The options of `createTenants`. */
export interface TenantsOptions extends CommonOptions {
  /** The wrappers that you trust, or a function from a tenant's id to its own wrappers. */
  wrappers: readonly Wrapper[] | ForTenant<readonly Wrapper[]>
  /**
   * Returns the fingerprint that a tenant's keyset must have, from a place that you trust more than
   * the store. By default none is required.
   */
  fingerprint?: ForTenant<Pin | undefined> | undefined
  /** How many tenants' keyrings are kept in memory, and for how long. */
  cache?:
    | {
        /** The most keyrings that are kept. The default is 10,000. */
        max?: number | undefined
        /**
         * How long a keyring works after its keyset was read, however much it is used. The default
         * is five minutes.
         */
        ttlMs?: number | undefined
      }
    | undefined
}

/** Manages a separate keyset for each tenant. Make it with `createTenants`. */
export interface Tenants {
  /**
   * Makes a new tenant's keyset, and returns its keyring and fingerprint.
   *
   * @throws INVALID_ARGUMENT if the tenant exists or is known to have existed, and SHREDDED if it was shredded.
   * @throws KEY_SERVICE_ERROR if a key service or the store fails.
   */
  create(
    id: TenantId,
    options?: CreateKeysetOptions,
  ): Promise<Pick<Keyset, 'keyring' | 'fingerprint'>>
  /**
   * Returns the tenant's keyring, usually from the cache. It expires, so ask again for each
   * request. It works for at least a fifth of `cache.ttlMs`.
   *
   * @throws UNKNOWN_KEY if the tenant was never created, and SHREDDED if it was shredded. It also
   * throws the other errors of `openKeyset`.
   */
  keyring(id: TenantId): Promise<Keyring>
  /**
   * Opens the tenant's keyset, so that you can rotate its keys or run a long job. It refreshes
   * itself until you close it.
   *
   * @throws UNKNOWN_KEY if the tenant was never created, and SHREDDED if it was shredded. It also
   * throws the other errors of `openKeyset`.
   */
  keyset(id: TenantId): Promise<Keyset>
  /**
   * Destroys the tenant's keys for good, which makes its data unreadable. Other processes stop
   * within `cache.ttlMs`, and backups of the store still hold the keys. It is safe to repeat.
   *
   * @throws UNKNOWN_KEY if the tenant was never created.
   * @throws KEY_SERVICE_ERROR if the store fails.
   */
  shred(id: TenantId): Promise<void>
  /**
   * Puts a tenant's exported keyset back, as `keyset.restore` does.
   *
   * @throws SHREDDED if the store, or this process, knows that the tenant was shredded.
   */
  restore(id: TenantId, saved: string, options?: RestoreOptions): Promise<void>
}

const DEFAULT_CACHE = { max: 10_000, ttlMs: 300_000 }

const REMEMBERED_TENANTS = 100_000

/** A keyring is renewed after this part of its time, so that a request can finish with it. */
const RENEWAL = 4 / 5

function readTenantId(given: unknown): string {
  const isInteger = typeof given === 'bigint' || Number.isSafeInteger(given)
  return readLabel(isInteger ? String(given) : given, "A tenant's id")
}

function expired(): EversealError {
  return serviceError(
    "This tenant's keyring has expired. Await tenants.keyring(id) for each request.",
    true,
  )
}

class TenantKeysets {
  readonly #common: Common
  readonly #wrappersOf: ForTenant<unknown>
  readonly #pinOf: ForTenant<unknown> | undefined
  readonly #ttlMs: number
  readonly #cache: ExpiringLru<LoadedKeyset>
  readonly #fetches: SingleFlight<Keyring>
  /** Each tenant's latest revision or its tombstone, kept for longer than its keys, to notice a rollback. */
  readonly #seen: ExpiringLru<number | Tombstone>

  constructor(options: unknown) {
    const given = readOptions(options, [...COMMON_OPTIONS, 'cache'])
    const cache = readOptions(given.cache, ['max', 'ttlMs'], 'cache')
    const max = readInteger(cache.max ?? DEFAULT_CACHE.max, 'cache.max', 1, 2 ** 23)
    const ttlMs = readInterval(cache.ttlMs ?? DEFAULT_CACHE.ttlMs, 'cache.ttlMs')
    const { wrappers, fingerprint } = given
    if (fingerprint !== undefined && typeof fingerprint !== 'function')
      throw invalidArgument('fingerprint must be a function, since each tenant has its own.')
    const shared = typeof wrappers === 'function' ? undefined : readWrappers(wrappers)

    this.#common = readCommon(given)
    this.#wrappersOf = shared ? () => shared : (wrappers as ForTenant<unknown>)
    this.#pinOf = fingerprint as ForTenant<unknown> | undefined
    this.#ttlMs = ttlMs
    this.#cache = new ExpiringLru({ max, ttlMs }, { renewOnUse: false })
    this.#fetches = new SingleFlight(Math.min(3 * this.#common.timeoutMs, ttlMs))
    const forGood = { max: Math.max(max, REMEMBERED_TENANTS), ttlMs: Number.MAX_SAFE_INTEGER }
    this.#seen = new ExpiringLru(forGood, { renewOnUse: false })
  }

  async create(id: string, options: unknown): ReturnType<Tenants['create']> {
    const source = await this.#sourceOf(id)
    if (this.#seen.get(id) !== undefined && (await readText(source)) === undefined) {
      throw invalidArgument(
        'This tenant had a keyset, which the store has lost. A new one could not read its data, so restore the old one from a backup.',
      )
    }
    const keyset = new LoadedKeyset(source, this.#guard)
    await create(keyset, options)
    this.#cache.set(id, keyset)
    return { keyring: keyset.keyring, fingerprint: keyset.latest.document.fingerprint }
  }

  async keyring(id: string): Promise<Keyring> {
    const cached = this.#cache.get(id)
    if (cached?.isOpen && cached.age < RENEWAL * this.#lifeOf(cached)) return cached.keyring
    return this.#fetches.run(id, () => this.#fetch(id, cached))
  }

  async keyset(id: string): Promise<Keyset> {
    const source = { ...(await this.#sourceOf(id)), maxStaleMs: this.#ttlMs }
    const refresher = new Refresher(source, this.#checkNotShredded)
    await refresher.ready()
    // The cached keyring follows this process's own changes at once.
    const follow = async (): Promise<void> => {
      const cached = this.#cache.get(id)
      if (cached?.isOpen) await this.#fetch(id, cached).catch(this.#common.report)
    }
    return toKeyset(refresher, follow)
  }

  async restore(id: string, saved: unknown, options: unknown): Promise<void> {
    await restore(await this.#sourceOf(id), saved, options)
  }

  /** It needs no wrapper, so that it works when the tenant has withdrawn its own key. */
  shred(tenant: string): Promise<void> {
    const place = { ...this.#common, tenant }
    return untilSwapped(place, async () => {
      const found = await findDocument(place)
      if (found === undefined) throw noKeyset(place)
      const { text, document } = found
      const fresh = {
        id: document.id,
        name: place.name,
        tenant,
        shredded: new Date().toISOString(),
      }
      const tombstone = 'shredded' in document ? document : fresh
      if (tombstone === fresh && !(await swapText(place, text, formatDocument(fresh)))) return false
      this.#seen.set(tenant, tombstone)
      this.#cache.get(tenant)?.end(() => shredded(tombstone))
      return true
    })
  }

  async #fetch(id: string, cached: LoadedKeyset | undefined): Promise<Keyring> {
    const source = await this.#sourceOf(id)
    // One that is still open remembers its revision, and keeps its keyring.
    const keyset = cached?.isOpen ? cached : new LoadedKeyset(source, this.#guard)
    keyset.source = source
    await keyset.load()
    this.#guard(keyset)
    this.#cache.set(id, keyset)
    return keyset.keyring
  }

  async #sourceOf(tenant: string): Promise<Source> {
    const ask = (option: string, give: ForTenant<unknown>): Promise<unknown> =>
      callService(`The ${option} function`, this.#common, () => give(tenant))
    const seen = this.#seen.get(tenant) ?? 1
    if (typeof seen === 'object') throw shredded(seen)
    return {
      ...this.#common,
      tenant,
      wrappers: readWrappers(await ask('wrappers', this.#wrappersOf)),
      pins: this.#pinOf && readPins(await ask('fingerprint', this.#pinOf)),
      minRevision: seen,
      refreshMs: this.#ttlMs,
      maxStaleMs: undefined,
      remember: (document) =>
        this.#remember(tenant, 'shredded' in document ? document : document.revision),
    }
  }

  #remember(tenant: string, found: number | Tombstone): void {
    const seen = this.#seen.get(tenant) ?? 0
    if (typeof seen === 'number' && (typeof found === 'object' || found > seen))
      this.#seen.set(tenant, found)
  }

  /** The keyset's own interval is a promise to whoever promotes a key, so the cache can only shorten it. */
  #lifeOf({ latest }: LoadedKeyset): number {
    return Math.min(this.#ttlMs, latest.document.refreshMs ?? this.#ttlMs)
  }

  readonly #checkNotShredded = (keyset: LoadedKeyset): void => {
    const seen = this.#seen.get(keyset.source.tenant as string)
    if (typeof seen === 'object') keyset.end(() => shredded(seen))
    keyset.checkNotEnded()
  }

  readonly #guard = (keyset: LoadedKeyset): undefined => {
    this.#checkNotShredded(keyset)
    if (keyset.age >= this.#lifeOf(keyset)) throw expired()
  }
}

/**
 * Keeps a keyset for each tenant, so that one tenant's keyring never opens another's values, and a
 * tenant's data can be erased by shredding its keys.
 *
 * @throws INVALID_ARGUMENT for a bad option.
 * @example
 * const tenants = createTenants({ store: sqlStore(pool), wrappers })
 * await tenants.create('acme')
 * const keyring = await tenants.keyring('acme')
 */
export function createTenants(options: TenantsOptions): Tenants {
  const keysets = new TenantKeysets(options)
  return {
    create: async (id, options) => keysets.create(readTenantId(id), options),
    keyring: async (id) => keysets.keyring(readTenantId(id)),
    keyset: async (id) => keysets.keyset(readTenantId(id)),
    shred: async (id) => keysets.shred(readTenantId(id)),
    restore: async (id, saved, options) => keysets.restore(readTenantId(id), saved, options),
  }
}
