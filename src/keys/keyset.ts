// The keyset as users see it.

import { isRecord } from '../arguments.js'
import { EversealError } from '../errors.js'
import type { Keyring, Secret } from '../keyring/door.js'
import { add, type Changeable, create, ifAt, move, moveInTime, rewrap } from './changes.js'
import type { Header, KeyEntry, KeyState } from './document.js'
import { asDistributed, destroy, disable, enable, promote, seenByAll } from './lifecycle.js'
import type { LoadedKeyset } from './loaded.js'
import { type KeysetHealth, Refresher } from './refresher.js'
import { restore } from './restore.js'
import { type KeysetSource, readSource, type Source } from './source.js'
import { compareWrappers, type Wrapper, type WrapperDifference } from './wrapping.js'

/** Describes one key of a keyset. It holds nothing secret. */
export interface KeyInfo {
  /** The key's id, which its envelopes name. */
  readonly id: string
  /** Whether the key encrypts, only decrypts, or is out of use. */
  readonly state: KeyState
  /** It is `'index'` for a key that only makes the tokens of the blind indexes that name it. */
  readonly use?: 'index' | undefined
  /** When the key was added to the keyset. */
  readonly created: Date
  /** When the key entered its present state. */
  readonly changed: Date
  /**
   * The time by which every process will have learnt of that state. It is `undefined` with
   * `refreshMs: false`, where processes learn of changes only by deployment.
   */
  readonly settled: Date | undefined
}

/** The options of `createKeyset` and `tenants.create`. */
export interface CreateKeysetOptions {
  /**
   * Existing keys to import, in the form that `createKeyring` takes. Each needs an id, and the
   * first becomes the primary. By default, one new key is generated.
   */
  keys?: readonly Secret[] | string | undefined
  /** Existing index keys to import, in the same form. By default there are none. */
  indexKeys?: readonly Secret[] | string | undefined
}

/** The options of `keyset.rewrap`. */
export interface RewrapOptions {
  /**
   * Is called with the new fingerprint, and awaited before anything is stored, so that you can pin
   * it first. If it throws, nothing changes.
   */
  beforeSave?: ((fingerprint: string) => unknown) | undefined
}

/** The options of `keyset.restore` and `tenants.restore`. */
export interface RestoreOptions {
  /** Adds the saved keys even to another keyset, such as one that was made after this one was lost. */
  force?: boolean | undefined
}

/**
 * A set of keys that is kept in a store, encrypted under a key service or a master key. Each change
 * is atomic, and throws KEY_SERVICE_ERROR if the store or a service fails.
 */
export interface Keyset {
  /**
   * The keyring to encrypt and decrypt with. It follows every change to the keyset, and using it
   * never calls the store or a service.
   */
  readonly keyring: Keyring
  /** The ids, states and dates of the keys, oldest first. */
  readonly keys: readonly KeyInfo[]
  /** The ids of the wrappers that can open the keyset. */
  readonly wrappers: readonly string[]
  /** A number that rises with every change to the keyset. */
  readonly revision: number
  /** Identifies this keyset until it is rewrapped, and is not secret. Pin it in `KeysetSource`. */
  readonly fingerprint: string
  /** When the keyset was created, or last rewrapped. */
  readonly wrappedAt: Date
  /** When the store was last read successfully. */
  readonly refreshedAt: Date
  /**
   * Says whether the keyset is fresh, overdue or rolled back, and whether its keyring works. It
   * never throws, and calls neither the store nor a service.
   *
   * @example
   * response.statusCode = keyset.health().canWrite ? 200 : 503
   */
  health(): KeysetHealth

  /**
   * Opens the keyset if it is not open, and refreshes it if that is due. Where timers stop between
   * requests, as on Lambda and Workers, await it at the start of each.
   *
   * @throws The errors of `openKeyset`.
   */
  ready(): Promise<void>
  /**
   * Reads the store now. If that fails, the keyset keeps the keys that it has.
   *
   * @throws The errors of `openKeyset`.
   */
  refresh(): Promise<void>
  /** Stops refreshing, and wipes the keyring, which cannot be used afterwards. */
  close(): void

  /**
   * Generates a new key, and returns its id. The key only decrypts until you promote it.
   *
   * @throws INVALID_ARGUMENT if the keyset has ever had a key with that id.
   * @example
   * const id = await keyset.add({ id: 'v2' })
   */
  add(options?: {
    /** The new key's id. The default is four random characters. */
    id?: string | undefined
    /**
     * With `'index'`, the key never encrypts, and `rotate` leaves it alone. A blind index can name
     * it as its `key` at once.
     */
    use?: 'index' | undefined
  }): Promise<string>
  /**
   * Makes a key the one that encrypts. The previous one goes on decrypting.
   *
   * @throws INVALID_ARGUMENT if the key is disabled or destroyed, or some process may not have it
   * yet. A new key takes two refresh intervals to reach them all.
   * @throws UNKNOWN_KEY if the keyset has no key with that id.
   */
  promote(
    id: string,
    options?: {
      /** Skips the wait. Set it only if you know that every process has the key. */
      force?: boolean | undefined
    },
  ): Promise<void>
  /**
   * Stops a key from decrypting, until you enable it again.
   *
   * @throws INVALID_ARGUMENT if the key is the primary, or is destroyed.
   * @throws UNKNOWN_KEY if the keyset has no key with that id.
   */
  disable(id: string): Promise<void>
  /**
   * Lets a disabled key decrypt again.
   *
   * @throws INVALID_ARGUMENT if the key is destroyed.
   * @throws UNKNOWN_KEY if the keyset has no key with that id.
   */
  enable(id: string): Promise<void>
  /**
   * Removes a disabled key for good, so that whatever it encrypted can no longer be read. It does
   * not look at your data: first prove with `scan` and its option `retire` that nothing needs it.
   *
   * Unlike the command, it does not wait after a promotion that was forced.
   *
   * @throws INVALID_ARGUMENT if the key is not disabled, or some process may not have seen the last
   * promotion yet.
   * @throws UNKNOWN_KEY if the keyset has no key with that id.
   */
  destroy(
    id: string,
    options?: {
      /** Skips the wait. Set it only if you know that no process still encrypts with the key. */
      force?: boolean | undefined
    },
  ): Promise<void>
  /**
   * Encrypts the same keys afresh for exactly these wrappers, as when you change the master key. No
   * data is rewritten. It returns the keyset's new fingerprint.
   *
   * Keep the old wrapper in each process until that has refreshed since `wrappedAt`.
   *
   * @throws KEY_SERVICE_ERROR if a key service or the store fails.
   * @example
   * const fingerprint = await keyset.rewrap([newWrapper, recoveryWrapper])
   */
  rewrap(wrappers: readonly Wrapper[], options?: RewrapOptions): Promise<string>

  /**
   * Returns the keyset's document as this process last accepted it, with its keys sealed. It does
   * not read the store, so it works when the store has lost them.
   *
   * @example
   * await writeFile('keyset.backup.json', keyset.export())
   */
  export(): string
  /**
   * Puts an exported document back, and then opens or refreshes the keyset. What the store holds
   * is merged with it, so that no key of either is lost. The stored primary stays the primary.
   *
   * A saved primary that the store lacks is staged again. A key that decrypts in the store still
   * does, as does one that decrypts in the saved document, unless that is simply older. A key that
   * only one side has destroyed comes back, and from an older document it is disabled. If both
   * sides gave one id to different keys, it then stands for both.
   *
   * The later rewrap is kept. If both sides were rewrapped, the stored one is, and the processes of
   * the other side must be restarted.
   *
   * @throws INVALID_ARGUMENT if the store holds another keyset. It also throws the errors of
   * `openKeyset`, for either document.
   */
  restore(saved: string, options?: RestoreOptions): Promise<void>
}

/** What `rotate` and the command need beyond the public methods. Registered, to work across the two builds. */
const INTERNALS = Symbol.for('everseal.keyset.1')

export type KeyChanges = Pick<Keyset, 'add' | 'promote' | 'disable' | 'enable' | 'destroy'>

export interface Internals {
  /** As the application gave it. Its wrappers may differ from the keyset's. */
  readonly source: Source
  compareWrappers(): Promise<WrapperDifference>
  /** Makes a change only if the keyset is still at the revision that it was decided on. */
  ifAt(revision: number, change: (keys: KeyChanges) => Promise<unknown>): Promise<boolean>
  create(options?: CreateKeysetOptions): Promise<void>
  keyringUnder: LoadedKeyset['keyringUnder']
  handOverUnlessStored(): Promise<void>
  /** Without the key itself, a scan could not judge index tokens, or envelopes that have no id. */
  lendIfDisabled: LoadedKeyset['lendIfDisabled']
}

export function isKeyset(value: unknown): value is Keyset {
  return isRecord(value) && INTERNALS in value
}

export function internalsOf(keyset: Keyset): Internals {
  return Reflect.get(keyset, INTERNALS)()
}

/** On an error from `openKeyset`, so that `everseal keys init` can work from a config that opens it. */
export const UNOPENED = Symbol.for('everseal.keyset.unopened')

/** On a keyring, so that the command can open its keyset where a config exports only the keyring. */
export const OWNER = Symbol.for('everseal.keyset.owner')

function owning(keyset: Keyset): Keyset {
  Object.defineProperty(keyset.keyring, OWNER, { value: () => keyset })
  return keyset
}

export function infoOf(header: Header, { id, state, use, created, changed }: KeyEntry): KeyInfo {
  const dates = { created: new Date(created), changed: new Date(changed) }
  return { id, state, ...(use && { use }), ...dates, settled: seenByAll(header, changed) }
}

export function toKeyset(refresher: Refresher, onChange?: () => unknown): Keyset {
  const { keyset } = refresher
  const header = (): Header => asDistributed(keyset.latest.document, keyset.source)
  const loading = <T>(work: Promise<T>): Promise<T> => work.finally(() => refresher.schedule())
  const changing = <T>(work: Promise<T>): Promise<T> => loading(work).finally(onChange)
  const changesTo = (target: Changeable): KeyChanges => ({
    add: (options) => changing(add(target, options)),
    promote: (id, options) => changing(moveInTime(target, id, promote, options)),
    disable: (id) => changing(move(target, id, disable)),
    enable: (id) => changing(move(target, id, enable)),
    destroy: (id, options) => changing(moveInTime(target, id, destroy, options)),
  })

  const face: Keyset = {
    keyring: keyset.keyring,
    get keys() {
      return header().keys.map((key) => infoOf(header(), key))
    },
    get wrappers() {
      return header().wrappings.map(({ wrapper }) => wrapper)
    },
    get revision() {
      return header().revision
    },
    get fingerprint() {
      return header().fingerprint
    },
    get wrappedAt() {
      return new Date(header().wrapped)
    },
    get refreshedAt() {
      header()
      return new Date(Date.now() - keyset.age)
    },
    health: () => refresher.health(),

    ready: () => refresher.ready(),
    refresh: async () => void (await loading(keyset.load())),
    close: () => refresher.close(),

    ...changesTo(keyset),
    rewrap: (wrappers, options) => changing(rewrap(keyset, wrappers, options)),

    export: () => keyset.latest.text,
    restore: (saved, options) =>
      changing(restore(keyset.source, saved, options).then(face.refresh)),
  }
  const internals = (): Internals => ({
    source: keyset.source,
    compareWrappers: () => compareWrappers(header(), keyset.source),
    ifAt: (revision, change) => ifAt(keyset, revision, (target) => change(changesTo(target))),
    create: (options) => changing(create(keyset, options)),
    keyringUnder: (id) => keyset.keyringUnder(id),
    handOverUnlessStored: () => keyset.handOverUnlessStored(),
    lendIfDisabled: (id) => keyset.lendIfDisabled(id),
  })
  return Object.defineProperty(face, INTERNALS, { value: internals })
}

/**
 * Describes a keyset without opening it, for a module that a build must be able to load. You can
 * give its keyring to fields and adapters at once, and it works after you await `ready()`.
 *
 * @throws INVALID_ARGUMENT for a bad option.
 * @example
 * export const keyset = defineKeyset({ store: sqlStore(pool), wrappers })
 * export default defineColumns(keyset.keyring, { users: { ssn: {} } })
 */
export function defineKeyset(source: KeysetSource): Keyset {
  return owning(toKeyset(new Refresher(readSource(source))))
}

/**
 * Reads a keyset from its store, and opens it with the first wrapper that works. It then refreshes
 * itself in the background until you close it.
 *
 * @throws KEY_SERVICE_ERROR if a key service or the store fails.
 * @throws UNKNOWN_KEY if the store has no keyset, or it is wrapped for none of your wrappers.
 * @throws WRONG_KEY if `keyWrapper` has another secret than the one that wrapped it.
 * @throws AUTH_FAILED or MALFORMED if the stored keyset was edited, replaced or damaged.
 * @example
 * const keyset = await openKeyset({ store: fileStore('keyset.json'), wrappers })
 * keyset.keyring.encryptSync('078-05-1120')
 */
export async function openKeyset(source: KeysetSource): Promise<Keyset> {
  const keyset = defineKeyset(source)
  await keyset.ready().catch((error) => {
    const hidden = { value: () => keyset, configurable: true }
    throw error instanceof EversealError ? Object.defineProperty(error, UNOPENED, hidden) : error
  })
  return keyset
}

/**
 * Makes a new keyset, stores it, and returns it open. Do this once, and use `openKeyset`
 * afterwards. Every wrapper must work.
 *
 * @throws INVALID_ARGUMENT for a bad option, or if the store has a keyset already.
 * @throws KEY_SERVICE_ERROR if a key service or the store fails.
 * @example
 * await createKeyset({ store: fileStore('keyset.json'), wrappers })
 */
export async function createKeyset(
  source: KeysetSource,
  options?: CreateKeysetOptions,
): Promise<Keyset> {
  const refresher = new Refresher(readSource(source))
  await create(refresher.keyset, options)
  refresher.schedule()
  return owning(toKeyset(refresher))
}
