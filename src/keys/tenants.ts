// A keyset for each tenant, behind a bounded cache with a hard expiry.
import { isRecord, readCallback, readInteger, readOptions } from '../arguments.js'
import { TENANTS, type TenantCache, type TenantId } from '../columns/tenancy.js'
import { EversealError, invalidArgument, located } from '../errors.js'
import { ExpiringLru } from '../kdf/cache.js'
import { createKeyring, generateKey, type Keyring } from '../keyring/door.js'
import { add, create, ifAt, move, moveInTime, rewrap } from './changes.js'
import { formatDocument, isLabel, type Tombstone } from './document.js'
import {
  type CreateKeysetOptions,
  infoOf,
  type KeyChanges,
  type KeyInfo,
  type Keyset,
  type RestoreOptions,
  toKeyset,
} from './keyset.js'
import { disable, enable, promote } from './lifecycle.js'
import { LoadedKeyset } from './loaded.js'
import { Refresher } from './refresher.js'
import { restore } from './restore.js'
import { keyringOf, usableSecrets } from './secrets.js'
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
import {
  checkWritable,
  findDocument,
  noKeyset,
  type Revision,
  readText,
  shredded,
  swapText,
  untilSwapped,
} from './stored.js'
import { inDatabaseOf, type KeysetStore } from './stores/store.js'
import { compareWrappers, type Wrapper } from './wrapping.js'

export type { TenantId }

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
        /**
         * The most keyrings that are kept. The default is 10,000.
         *
         * A job asks the cache before each batch, so with more tenants than this it loads some
         * several times. A tenant that has failed is not tried again for a minute.
         */
        max?: number | undefined
        /**
         * How long a keyring works after its keyset was read, however much it is used. The default
         * is five minutes.
         *
         * A new keyset records it as its refresh interval, which raising it later does not
         * lengthen.
         */
        ttlMs?: number | undefined
      }
    | undefined
}

/** Describes a tenant as the store shows it. No wrapper is asked, so nothing here is authenticated. */
export interface TenantInfo {
  /** The tenant's id. */
  readonly id: string
  /** When it was shredded, if it was. It then has no keys and no wrappers. */
  readonly shredded: Date | undefined
  /** The ids, states and dates of its keys, oldest first. */
  readonly keys: readonly KeyInfo[]
  /** The ids of the wrappers that can open its keyset. */
  readonly wrappers: readonly string[]
}

/** A tenant that some work could not be done for. */
export interface TenantFailure {
  /** The tenant's id. */
  readonly tenant: string
  /** Why the work failed. */
  readonly error: EversealError
}

/** The options of `tenants.rewrap`. */
export interface RewrapTenantsOptions {
  /**
   * Is awaited before each tenant's keyset is stored, with its new `fingerprint` and the ids of the
   * wrappers that may no longer open it. It is required if you pin fingerprints, so that you can pin
   * the new one first. If it throws, the work stops there.
   */
  beforeSave?:
    | ((change: { tenant: string; fingerprint: string; dropped: string[] }) => unknown)
    | undefined
}

/** What `tenants.rewrap` did. */
export interface RewrapTenantsReport {
  /** Whether no tenant failed. Until it is true, keep the earlier master key. */
  done: boolean
  /** The ids of the tenants that were rewrapped. */
  rewrapped: string[]
  /** The ids of the shredded tenants, which need no wrapper. */
  shredded: string[]
  /** The tenants that may still need an earlier wrapper. */
  failures: TenantFailure[]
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
   * A process refuses an older keyset than it has seen, for up to 100,000 tenants or `cache.max` if
   * that is more. While the tenant is cached, that error has the text to restore in `keyset`, which
   * is not enumerable so that no log keeps it.
   *
   * @throws SHREDDED if the store, or this process, knows that the tenant was shredded.
   */
  restore(id: TenantId, saved: string, options?: RestoreOptions): Promise<void>
  /**
   * Describes every tenant in the order of their ids, including those that were shredded. It reads
   * each keyset from the store, and calls no key service.
   *
   * @throws UNSUPPORTED if the store cannot list its tenants.
   * @throws KEY_SERVICE_ERROR if the store fails, and MALFORMED or AUTH_FAILED for a damaged keyset.
   */
  list(): Promise<TenantInfo[]>
  /**
   * Encrypts every tenant's keys afresh, for exactly the wrappers that the option `wrappers` gives it.
   * A tenant that fails does not hold up the others, so check `done`. It is safe to repeat.
   *
   * @throws UNSUPPORTED if the store cannot list its tenants, and INVALID_ARGUMENT if it lists none.
   * @throws KEY_SERVICE_ERROR if the store fails to list them.
   */
  rewrap(options?: RewrapTenantsOptions): Promise<RewrapTenantsReport>
}

/** A keyset as a rotation sees it. It need hold no key. */
export interface Rotatable extends Pick<Keyset, 'keys' | 'revision' | 'refresh'> {
  readonly source: Source
  /** Makes a change only if the keyset is still at the revision that it was decided on. */
  ifAt(
    revision: number,
    change: (keys: Pick<KeyChanges, 'add' | 'promote' | 'disable'>) => Promise<unknown>,
  ): Promise<boolean>
}

/** A change that only a job's copy of the keys gets. */
export interface AsIf {
  readonly change: 'promote' | 'enable'
  readonly keyId: string
}

/** What the jobs and the command need beyond the public methods. Registered, to work across the two builds. */
const INTERNALS = Symbol.for('everseal.tenants.internals.1')

export type TenantInternals = Pick<
  TenantKeysets,
  'ids' | 'isPinned' | 'isShredded' | 'keysOf' | 'wasNameless' | 'rotatable' | 'standIn' | 'store'
>

export function isTenants(value: unknown): value is Tenants {
  return isRecord(value) && INTERNALS in value
}

export function internalsOfTenants(tenants: unknown): TenantInternals {
  if (isTenants(tenants)) return Reflect.get(tenants, INTERNALS)()
  throw invalidArgument('tenants must come from createTenants(), in this version of everseal.')
}

const DEFAULT_CACHE = { max: 10_000, ttlMs: 300_000 }

const REMEMBERED_TENANTS = 100_000

/** A keyring is renewed after this part of its time, so that a request can finish with it. */
const RENEWAL = 4 / 5

export function readTenantId(given: unknown): string {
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
  readonly #fetches: SingleFlight<LoadedKeyset>
  /** Each tenant's latest revision or its tombstone, kept for longer than its keys, to notice a rollback. */
  readonly #seen: ExpiringLru<number | Tombstone>
  readonly #alwaysNamed = new WeakMap<Keyring, string[]>()
  readonly #copies = new WeakMap<Revision, { asIf: AsIf | undefined; keyring: Keyring }>()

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
    return (await this.#loaded(id)).keyring
  }

  #loaded(id: string): LoadedKeyset | Promise<LoadedKeyset> {
    const cached = this.#cache.get(id)
    if (cached?.isOpen && cached.age < RENEWAL * this.#lifeOf(cached)) return cached
    return this.#fetches.run(id, () => this.#fetch(id, cached))
  }

  cached(id: string): Keyring | undefined {
    const seen = this.#seen.get(id)
    if (typeof seen === 'object') throw shredded(seen)
    const cached = this.#cache.get(id)
    if (!cached?.isOpen || cached.age >= this.#lifeOf(cached)) return undefined
    return cached.keyring
  }

  async loadApart(id: string): Promise<Keyring> {
    const place = inDatabaseOf(this.#common.store)
    // MongoDB's driver holds a connection for one command at a time.
    const db = place?.kind === 'mongoStore' ? undefined : await place?.currentDb()
    // better-sqlite3 never waits for a connection.
    if (typeof db !== 'object' || 'pragma' in Object(db)) return this.keyring(id)
    throw invalidArgument(
      "Give the tenants' sqlStore a URL, so that it has connections of its own. A query that waits for a keyset may hold the last one of a pool.",
    )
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

  get store(): KeysetStore {
    return this.#common.store
  }

  get isPinned(): boolean {
    return this.#pinOf !== undefined
  }

  /** Only a tombstone says so. The code of an error could come from a wrapper. */
  isShredded(id: string): boolean {
    return typeof this.#seen.get(id) === 'object'
  }

  /** For work on all tenants. The wrong store lists none, which must not look like a success. */
  async ids(): Promise<string[]> {
    const ids = await this.#listed()
    if (ids.length > 0) return ids
    throw invalidArgument('The store lists no tenants. Check the store and the option "name".')
  }

  async #listed(): Promise<string[]> {
    const { store, name } = this.#common
    if (store.list === undefined)
      throw new EversealError(
        'UNSUPPORTED',
        'The store cannot list its tenants. Give it a list method, or take the tenants one by one.',
      )
    const ids = await callService('The store', this.#common, (signal) =>
      store.list?.({ name, signal }),
    )
    if (Array.isArray(ids) && ids.every(isLabel)) return [...new Set(ids)].sort()
    throw invalidArgument("The store's list must return the ids of its tenants, as text.")
  }

  async list(): Promise<TenantInfo[]> {
    const all: TenantInfo[] = []
    for (const id of await this.#listed()) {
      const place = { ...this.#common, tenant: id }
      try {
        const { document } = (await findDocument(place)) ?? {}
        if (document === undefined) throw noKeyset(place)
        if ('shredded' in document)
          all.push({ id, shredded: new Date(document.shredded), keys: [], wrappers: [] })
        else {
          const keys = document.keys.map((key) => infoOf(document, key))
          const wrappers = document.wrappings.map(({ wrapper }) => wrapper)
          all.push({ id, shredded: undefined, keys, wrappers })
        }
      } catch (error) {
        throw located(`The tenant "${id}" cannot be listed.`, error)
      }
    }
    return all
  }

  async rewrap(options: unknown): Promise<RewrapTenantsReport> {
    const given = readOptions(options, ['beforeSave']) as RewrapTenantsOptions
    const beforeSave = readCallback(given.beforeSave, 'beforeSave')
    if (this.isPinned && beforeSave === undefined)
      throw invalidArgument(
        "The tenants' fingerprints are pinned, and a rewrap changes them. Pin each new one in beforeSave.",
      )
    checkWritable(this.#common)
    const report: RewrapTenantsReport = { done: true, rewrapped: [], shredded: [], failures: [] }
    // A tenant that is created meanwhile may get the earlier wrappers, so the list is read until none is new.
    for (const seen = new Set<string>(); ; ) {
      const due = (await this.ids()).filter((id) => !seen.has(id))
      if (due.length === 0) return { ...report, done: report.failures.length === 0 }
      for (const tenant of due) {
        seen.add(tenant)
        const error = await this.#rewrapOne(tenant, beforeSave)
        if (error === undefined) report.rewrapped.push(tenant)
        else if (this.isShredded(tenant)) report.shredded.push(tenant)
        else report.failures.push({ tenant, error })
      }
    }
  }

  /** It returns the tenant's own failure, and throws that of `beforeSave`. */
  async #rewrapOne(
    tenant: string,
    beforeSave: RewrapTenantsOptions['beforeSave'],
  ): Promise<EversealError | undefined> {
    let keyset: LoadedKeyset | undefined
    let isAsking = false
    try {
      const source = await this.#sourceOf(tenant)
      const opened = new LoadedKeyset(source, this.#guard)
      keyset = opened
      async function ask(fingerprint: string): Promise<void> {
        const { dropped, unchecked } = await compareWrappers(opened.latest.document, source)
        isAsking = true
        await beforeSave?.({ tenant, fingerprint, dropped: [...dropped, ...unchecked] })
        isAsking = false
      }
      await rewrap(opened, source.wrappers, { beforeSave: beforeSave && ask })
      return undefined
    } catch (error) {
      if (isAsking || !(error instanceof EversealError)) throw error
      return error
    } finally {
      keyset?.end()
    }
  }

  /**
   * A copy of the tenant's keyring that cannot expire or change in the middle of a job's batch. So ask
   * again for each.
   */
  async keysOf(id: string, asIf?: AsIf): Promise<Keyring> {
    const { latest } = await this.#loaded(readTenantId(id))
    const known = this.#copies.get(latest)
    if (known && known.asIf === asIf) return known.keyring
    const { document, secrets } = latest
    const change = asIf?.change === 'promote' ? promote(true) : enable
    const keys = asIf ? change(document, asIf.keyId, Date.now()) : document.keys
    const keyring = keyringOf(usableSecrets(keys, secrets), this.#common.keyring)
    this.#copies.set(latest, { asIf, keyring })
    // Key text has its id in it.
    const named = [...secrets.keys()].filter((key) => secrets.get(key)?.startsWith('evsk.'))
    this.#alwaysNamed.set(keyring, named)
    return keyring
  }

  /** Like a new tenant's keyring, with a key that is kept nowhere. */
  standIn(): Keyring {
    return createKeyring({ ...this.#common.keyring, keys: [generateKey()] })
  }

  /** Whether a key of a keyring from `keysOf` may have written envelopes before it was imported with an id. */
  wasNameless(keyring: Keyring, keyId: string): boolean {
    return !this.#alwaysNamed.get(keyring)?.includes(keyId)
  }

  /** Its keys stay in the cache, so that all tenants can be rotated at once, and the jobs see each change. */
  async rotatable(id: string): Promise<Rotatable> {
    const fetch = (): Promise<LoadedKeyset> => this.#fetch(id, this.#cache.get(id))
    const stateOf = ({ latest: { text, document } }: LoadedKeyset) => ({
      text,
      revision: document.revision,
      keys: document.keys.map((key) => infoOf(document, key)),
    })
    const source = { ...(await this.#sourceOf(id)), maxStaleMs: this.#ttlMs }
    let state = stateOf(await fetch())
    return {
      source,
      get keys() {
        return state.keys
      },
      get revision() {
        return state.revision
      },
      // A text that was authenticated before costs no call to the key service.
      async refresh() {
        if ((await readText(source)) !== state.text) state = stateOf(await fetch())
      },
      ifAt: async (revision, change) => {
        const keyset = await this.#loaded(id)
        const isAt = await ifAt(keyset, revision, (target) =>
          change({
            add: (options) => add(target, options),
            promote: (key, options) => moveInTime(target, key, promote, options),
            disable: (key) => move(target, key, disable),
          }),
        )
        this.#cache.set(id, keyset)
        state = stateOf(keyset)
        return isAt
      },
    }
  }

  async #fetch(id: string, cached: LoadedKeyset | undefined): Promise<LoadedKeyset> {
    const source = await this.#sourceOf(id)
    // One that is still open remembers its revision, and keeps its keyring.
    const keyset = cached?.isOpen ? cached : new LoadedKeyset(source, this.#guard)
    keyset.source = source
    await keyset.load()
    this.#guard(keyset)
    this.#cache.set(id, keyset)
    return keyset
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
  const cache: TenantCache = {
    cached: (id) => keysets.cached(id),
    loadApart: async (id) => keysets.loadApart(readTenantId(id)),
  }
  return {
    ...{ [TENANTS]: () => cache, [INTERNALS]: (): TenantInternals => keysets },
    create: async (id, options) => keysets.create(readTenantId(id), options),
    keyring: async (id) => keysets.keyring(readTenantId(id)),
    keyset: async (id) => keysets.keyset(readTenantId(id)),
    shred: async (id) => keysets.shred(readTenantId(id)),
    restore: async (id, saved, options) => keysets.restore(readTenantId(id), saved, options),
    list: () => keysets.list(),
    rewrap: (options) => keysets.rewrap(options),
  }
}
