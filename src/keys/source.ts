// What an application says about its keyset, and the checks on it.
import { readCallback, readInteger, readList, readOptions } from '../arguments.js'
import { type EversealError, invalidArgument } from '../errors.js'
import type { KeyringOptions } from '../keyring/door.js'
import {
  isFingerprint,
  isLabel,
  type KeysetDocument,
  MAX_WRAPPINGS,
  REFRESH_MS,
  type Scope,
  type Tombstone,
} from './document.js'
import type { KeysetStore } from './stores/store.js'
import type { Wrapper } from './wrapping.js'

export interface CommonOptions {
  /** Where keysets are kept, such as a `fileStore` or a `sqlStore`. */
  store: KeysetStore
  /**
   * Tells this keyset from others under the same wrappers, such as `'production'`. It cannot change
   * later. By default there is none.
   */
  name?: string | undefined
  /** Options for the keyset's keyring, as `createKeyring` takes them. */
  keyring?: Pick<KeyringOptions, (typeof KEYRING_OPTIONS)[number]> | undefined
  /** How long each call to the store or a wrapper may take. The default is 10 seconds. */
  timeoutMs?: number | undefined
  /**
   * Is called for failures that no call throws, such as a failed background refresh or a wrapper
   * that was skipped. The default is `console.warn`.
   */
  onError?: ((error: EversealError) => void) | undefined
}

/** One fingerprint, or several while it changes. */
export type Pin = string | readonly string[]

/** Says where a keyset is kept, and what opens it. */
export interface KeysetSource extends CommonOptions {
  /** The wrappers that you trust. They are tried in this order, and any one opens the keyset. */
  wrappers: readonly Wrapper[]
  /**
   * Refuses any keyset that does not have this fingerprint, or one in this list, so that nobody can
   * substitute their own. `undefined`, as from a variable that is not set, is an error.
   */
  fingerprint?: Pin | undefined
  /**
   * Refuses a keyset whose `revision` is lower. A process that has just started has no other way to
   * notice that an old copy was put back.
   */
  minRevision?: number | undefined
  /**
   * How often the store is read again. The default is one minute. A new keyset records this
   * interval, and no process then refreshes less often. Use `false` for a keyset that is deployed
   * with the application.
   */
  refreshMs?: number | false | undefined
  /**
   * Makes the keyring refuse all work while no refresh has succeeded for this long. By default it
   * keeps working with the keys that it has. At twice `refreshMs` or less, no process can go on
   * using a key that a rotation has retired. A process whose key the store has lost still reads.
   */
  maxStaleMs?: number | undefined
}

export interface Common {
  readonly store: KeysetStore
  readonly name: string | undefined
  readonly keyring: NonNullable<CommonOptions['keyring']>
  readonly timeoutMs: number
  report(error: EversealError): void
}

export interface Source extends Common, Scope {
  readonly wrappers: readonly Wrapper[]
  /** Empty for a fingerprint that was meant to be given, and is not set. */
  readonly pins: readonly string[] | undefined
  readonly minRevision: number
  readonly refreshMs: number | false | undefined
  readonly maxStaleMs: number | undefined
  /** Told of each revision that is accepted, and of a tombstone. */
  remember?(document: KeysetDocument | Tombstone): void
}

const KEYRING_OPTIONS = ['suite', 'accept', 'suites', 'legacy', 'cache', 'limits'] as const
export const COMMON_OPTIONS = [
  'store',
  'wrappers',
  'name',
  'keyring',
  'timeoutMs',
  'onError',
  'fingerprint',
]

export const DEFAULT_REFRESH_MS = 60_000

export function readInterval(given: unknown, argument: string): number {
  return readInteger(given, argument, REFRESH_MS.min, REFRESH_MS.max)
}

export function readLabel(given: unknown, argument: string): string {
  if (isLabel(given)) return given as string
  throw invalidArgument(
    `${argument} must be text of 1 to 255 characters, with no control characters.`,
  )
}

export function readWrappers(given: unknown): Wrapper[] {
  const wrappers = readList(given, 'wrappers') as Wrapper[]
  if (wrappers.length === 0 || wrappers.length > MAX_WRAPPINGS)
    throw invalidArgument(
      `wrappers must list 1 to ${MAX_WRAPPINGS} wrappers, such as keyWrapper(key).`,
    )
  for (const [i, wrapper] of wrappers.entries()) {
    if (typeof wrapper?.wrap !== 'function' || !('unwrap' in wrapper))
      throw invalidArgument(
        `wrappers[${i}] must be { id, wrap, unwrap }, such as keyWrapper(key) gives.`,
      )
    readLabel(wrapper.id, `wrappers[${i}].id`)
  }
  return wrappers
}

export function readPins(given: unknown): string[] {
  if (given === undefined) return []
  const pins =
    typeof given === 'string' ? given.trim().split(/[\s,]+/) : readList(given, 'fingerprint')
  if (pins.length > 0 && pins.every(isFingerprint)) return pins as string[]
  throw invalidArgument('fingerprint must be one or more fingerprints, which begin with "evfp.".')
}

export function readCommon(given: Readonly<Record<string, unknown>>): Common {
  const store = given.store as KeysetStore
  if (typeof store?.read !== 'function')
    throw invalidArgument('store must be a store of keysets, such as fileStore(path) gives.')
  const warn = warnOnConsole()
  const onError = readCallback(given.onError as CommonOptions['onError'], 'onError') ?? warn
  return {
    store,
    name: given.name === undefined ? undefined : readLabel(given.name, 'name'),
    keyring: { ...readOptions(given.keyring, KEYRING_OPTIONS, 'keyring') },
    timeoutMs: readInteger(given.timeoutMs ?? 10_000, 'timeoutMs', 1, REFRESH_MS.max),
    // A reporter that fails must not take down a process whose keys still work.
    report: (error) => void (async () => onError(error))().catch(() => warn(error)),
  }
}

/** The keys in a keyset are sealed, and without `onError` nothing else can get them out of the process. */
function warnOnConsole(): (error: EversealError) => void {
  let shown: string | undefined
  return (error) => {
    console.warn(`everseal: ${error.message} (${error.code})`)
    const { keyset } = { ...error }
    if (keyset === undefined || keyset === shown) return
    shown = keyset
    console.warn(
      `everseal: Save this keyset to a file: ${JSON.stringify(JSON.parse(keyset.trim()))}`,
    )
  }
}

export function readSource(source: unknown): Source {
  const given = readOptions(
    source,
    [...COMMON_OPTIONS, 'minRevision', 'refreshMs', 'maxStaleMs'],
    'source',
  )
  const { minRevision = 1, refreshMs, maxStaleMs } = given
  return {
    ...readCommon(given),
    tenant: undefined,
    wrappers: readWrappers(given.wrappers),
    pins: 'fingerprint' in given ? readPins(given.fingerprint) : undefined,
    minRevision: readInteger(minRevision, 'minRevision', 1, Number.MAX_SAFE_INTEGER),
    refreshMs:
      refreshMs === undefined || refreshMs === false
        ? refreshMs
        : readInterval(refreshMs, 'refreshMs'),
    maxStaleMs: maxStaleMs === undefined ? undefined : readInterval(maxStaleMs, 'maxStaleMs'),
  }
}
