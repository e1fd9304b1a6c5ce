// The keyset as users see it.
import { isRecord } from '../arguments.js'
import { EversealError } from '../errors.js'
import type { Keyring, Secret } from '../keyring/door.js'
import { add, type Changeable, create, ifAt, move, moveInTime, rewrap } from './changes.js'
import { compareWrappers, type WrapperDifference } from './comparison.js'
import type { Header, KeyEntry, KeyState } from './document.js'
import { asDistributed, destroy, disable, enable, promote, seenByAll } from './lifecycle.js'
import { Refresher } from './refresher.js'
import { type KeysetSource, readSource, type Source } from './source.js'
import type { Wrapper } from './wrappers/wrapper.js'

export interface KeyInfo {
  readonly id: string
  readonly state: KeyState
  readonly created: Date
  /** When it got its state. */
  readonly changed: Date
  /** When every process knows that state. Undefined for a keyset that is deployed, and not refreshed. */
  readonly settled: Date | undefined
}

export interface CreateKeysetOptions {
  /** Keys to import with their ids, as `createKeyring` takes them. The first becomes the primary. Default: one new key. */
  keys?: readonly Secret[] | string | undefined
}

export interface RewrapOptions {
  /** Awaited with the new fingerprint before anything is stored, so that it can be pinned first. If it throws, nothing changes. */
  beforeSave?: ((fingerprint: string) => unknown) | undefined
}

/**
 * Keys that are kept in a store, under wrappers. Each change reads the store first, and is atomic.
 * One that the key's state forbids throws INVALID_ARGUMENT.
 */
export interface Keyset {
  /** An ordinary keyring, which follows every change. Using it never calls the store or a service. */
  readonly keyring: Keyring
  /** Oldest first. */
  readonly keys: readonly KeyInfo[]
  /** The ids of the wrappers that can open it. */
  readonly wrappers: readonly string[]
  /** Counts its changes. */
  readonly revision: number
  /** Stands for this keyset until it is rewrapped. It is no secret. */
  readonly fingerprint: string
  /** When it was created or last rewrapped. */
  readonly wrappedAt: Date
  /** When the store last confirmed these keys, for a health check. */
  readonly refreshedAt: Date

  /**
   * Opens the keyset if it is not open, and refreshes it if that is due. Where timers stop between
   * requests, as on Lambda and Workers, await it at the start of each.
   */
  ready(): Promise<void>
  /** Reads the store now. If that fails it throws, and keeps the keys that it has. */
  refresh(): Promise<void>
  /** Stops refreshing, and wipes the keyring. */
  close(): void

  /** Stages a new key, which only reads, and returns its id. */
  add(options?: { id?: string | undefined }): Promise<string>
  /** Makes a key the one that writes. Unless forced, it refuses until every process has had time to get that key. */
  promote(id: string, options?: { force?: boolean | undefined }): Promise<void>
  /** Stops a key from reading, until it is enabled again. */
  disable(id: string): Promise<void>
  /** Lets a disabled key read again. */
  enable(id: string): Promise<void>
  /**
   * Removes a disabled key for good, and with it all that it encrypted: first prove with `scan` that
   * nothing needs it. Unless forced, it refuses while a process may not have seen the last promotion.
   */
  destroy(id: string, options?: { force?: boolean | undefined }): Promise<void>
  /** Seals the same keys under a new document key, for exactly these wrappers. It returns the new fingerprint. */
  rewrap(wrappers: readonly Wrapper[], options?: RewrapOptions): Promise<string>
}

/** What the command needs beyond the public methods. Registered, to work across the two builds. */
export const INTERNALS = Symbol.for('everseal.keyset.1')

export type KeyChanges = Pick<Keyset, 'add' | 'promote' | 'disable' | 'enable' | 'destroy'>

export interface Internals {
  /** As the application gave it. Its wrappers may differ from the keyset's. */
  readonly source: Source
  compareWrappers(): Promise<WrapperDifference>
  /** Makes a change only if the keyset is still at the revision that it was decided on. */
  ifAt(revision: number, change: (keys: KeyChanges) => Promise<unknown>): Promise<boolean>
  /** Has this process alone write with a staged key, until the keyset next changes. Store nothing meanwhile. */
  rehearse(id: string): void
  create(options?: CreateKeysetOptions): Promise<void>
  /** Lets this process alone read with a disabled key, until the keyset next changes. */
  lendDisabled(id: string): void
}

export function isKeyset(value: unknown): value is Keyset & { [INTERNALS](): Internals } {
  return isRecord(value) && INTERNALS in value
}

/** On an error from `openKeyset`, so that `everseal keys init` can work from a config that opens it. */
export const UNOPENED = Symbol.for('everseal.keyset.unopened')

/** On a keyring, so that the command can open its keyset where a config exports only the keyring. */
export const OWNER = Symbol.for('everseal.keyset.owner')

function owning(keyset: Keyset): Keyset {
  Object.defineProperty(keyset.keyring, OWNER, { value: () => keyset })
  return keyset
}

function infoOf(header: Header, { id, state, created, changed }: KeyEntry): KeyInfo {
  const dates = { created: new Date(created), changed: new Date(changed) }
  return { id, state, ...dates, settled: seenByAll(header, changed) }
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

    ready: () => refresher.ready(),
    refresh: async () => void (await loading(keyset.load())),
    close: () => refresher.close(),

    ...changesTo(keyset),
    rewrap: (wrappers, options) => changing(rewrap(keyset, wrappers, options)),
  }
  const internals = (): Internals => ({
    source: keyset.source,
    compareWrappers: () => compareWrappers(header(), keyset.source),
    ifAt: (revision, change) => ifAt(keyset, revision, (target) => change(changesTo(target))),
    rehearse: (id) => keyset.rehearse(id),
    create: (options) => changing(create(keyset, options)),
    lendDisabled: (id) => keyset.lendDisabled(id),
  })
  return Object.defineProperty(face, INTERNALS, { value: internals })
}

/**
 * A keyset that is not open yet, for a module that a build must be able to load. Its keyring can be
 * given to fields and adapters at once, and works once `ready()` has been awaited.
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
 * Reads a keyset, and opens it with the first wrapper that works. It then refreshes itself.
 *
 * @throws KEY_SERVICE_ERROR if a service or the store fails, UNKNOWN_KEY if there is no keyset or no
 * wrapper for it, WRONG_KEY for another secret, and AUTH_FAILED if it was changed or replaced.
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
 * Makes a keyset, stores it, and returns it open. Every wrapper must work.
 *
 * @throws INVALID_ARGUMENT if the store holds one already, as it never overwrites.
 * @example
 * await createKeyset(source, { keys: process.env.EVERSEAL_KEYS })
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
