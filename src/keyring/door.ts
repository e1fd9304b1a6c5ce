// The one way into a keyring for `db`, `stream`, `auth`, `legacy` and `keys`. No key comes out of it,
// and whatever it returns is the caller's own, to hold across any wait or callback.
import { isRecord } from '../arguments.js'
import type { ChunkCipher } from '../envelope/chunks.js'
import type { ContextParts } from '../envelope/context.js'
import type { UnsealOptions } from '../envelope/crypt.js'
import type { Output, Stored } from '../envelope/stored.js'
import { invalidArgument } from '../errors.js'
import type { Limits } from '../limits.js'
import type { Suite } from '../suites/suite.js'
import type { Task } from '../task.js'
import type { EncryptOptions } from './call-options.js'
import { createKeyring, type Keeper, type KeyringState, type Refreshing, STATE } from './keyring.js'
import type { MacPurpose } from './keys/mac-keys.js'
import type { LegacyParts, LegacyResult } from './legacy-hook.js'
import { createDoor } from './operations/door.js'
import type { Contents, ResealOptions } from './operations/upgrade.js'
import type { Secret } from './secrets/secret.js'
import type { Withheld } from './secrets/secrets.js'
import type { Keyring } from './types.js'

export type { DecryptOptions, EncryptOptions } from './call-options.js'
export { DECRYPT_OPTIONS, readDecryptOptions } from './call-options.js'
export * from './legacy-hook.js'
export { generateKey, readNewId } from './secrets/generate.js'
export { isPem, splitKeyTexts, unquote } from './secrets/key-text.js'
export type { Encrypted, Keyring, KeyringOptions } from './types.js'
export type { ChunkCipher, Contents, Keeper, Refreshing, Secret, UnsealOptions }
export { createKeyring }

/** Stands for one of the keyring's secrets, for as long as its list of secrets is not replaced. */
export interface KeyName {
  readonly keyIndex: number
  readonly keyId: string | undefined
}

/** What the key check shows of an envelope. */
export interface Provenance {
  readonly suite: number
  /** As the envelope has it. */
  readonly keyId: string | undefined
  /** Undefined for a key from `resolveKey`. */
  readonly key: KeyName | undefined
  /** False for a suite that anyone with the public key can write. */
  readonly isAuthenticated: boolean
  /** Whether the keyring would write it differently today. */
  readonly isStale: boolean
}

export interface Decryption {
  readonly value: unknown
  /** `'everseal'`, or that of a legacy reader. */
  readonly format: string
  /** False where a legacy reader gave text or bytes, which may be the spelling of a value. */
  readonly isTyped: boolean
}

export interface Resealing extends ResealOptions {
  readonly suite?: number | undefined
}

export interface MacKey extends KeyName {
  mac(...parts: Uint8Array[]): Uint8Array
}

/** Where a method takes a `suite`, it stands in for the keyring's own. */
export interface Door {
  readonly limits: Limits
  readonly hasReaders: boolean
  readonly hasResolver: boolean
  /** A door to the same keys that tries these readers too. `argument` names them in an error. */
  withReaders(readers: unknown, argument: string): Door
  checkAlive(): void
  /** Runs one of the tasks below, and ends it if the keyring is destroyed meanwhile. */
  run<T>(task: Task<T>): Promise<T>

  /** False while `keys` is a function that nothing has needed yet. Any other method here calls it. */
  hasReadKeys(): boolean
  /** The secrets in their order. It is the same array until they are replaced. */
  keys(): readonly KeyName[]
  /** `withheld` says, by their ids, why some keys that once were there are not. */
  replaceKeys(keys: unknown, withheld?: Withheld): void
  /** Undefined unless the keyring is a keyset's. */
  readonly keeper: Keeper | undefined
  setKeeper(keeper: Keeper): void
  onDestroy(wipe: () => void): void
  /** False if it writes to a public key whose private half it lacks. */
  canReadBack(): boolean
  /** The suite that would be written. It throws if that is not possible. */
  suiteFor(suite?: unknown): Suite
  /** The usual suite if it is randomised, and otherwise the nearest one that is. */
  randomisedSuite(): number

  /** As the keyring's own. */
  encrypt(value: unknown, options: EncryptOptions): Task<Stored>
  /** Here and in `open`, legacy readers get a value that has `parts` in one record with them. */
  decrypt(input: unknown, context: ContextParts, parts?: LegacyParts): Task<Decryption>

  /** Finds an envelope's key, and leaves its tag unchecked. */
  checkKey(stored: Stored): Task<Provenance>
  open(stored: Stored, call: UnsealOptions, suite?: number, parts?: LegacyParts): Task<Opening>
  /** The same contents, with another value in them. */
  withValue(contents: Contents, value: unknown): Contents
  /** Encrypts again what was opened, keeping its type, metadata and padded length. */
  reseal(contents: Contents, how: Resealing): Task<Stored>

  /** Each form that a deterministic field may have stored the value in, the writer's first. */
  searchForms(value: unknown, label: string, output: Output): Stored[]
  /** One for each key, the writer's first. */
  macKeys(purpose: MacPurpose, scope: string): readonly [MacKey, ...MacKey[]]

  /** Checks the options of `encrypt` at once. The task gives all that precedes the first chunk. */
  beginStream(options: unknown): Task<{ preamble: Uint8Array; cipher: ChunkCipher }>
  /** For the binary stream that begins with `head`. */
  openStream(
    head: Uint8Array,
    call: UnsealOptions,
  ): Task<{ bodyStart: number; cipher: ChunkCipher }>
}

export type Opening =
  | ({ readonly kind: 'envelope'; readonly contents: Contents } & Provenance)
  | ({ readonly contents: Contents } & Omit<LegacyResult, 'value' | 'authenticated'>)

export function isKeyring(value: unknown): value is Keyring {
  return isRecord(value) && STATE in value
}

type Hidden = { [STATE](): KeyringState }

const doors = new WeakMap<Keyring, Door>()

export function doorOf(keyring: unknown): Door {
  if (!isKeyring(keyring))
    throw invalidArgument('keyring must come from createKeyring(), in this version of everseal.')
  const door = doors.get(keyring) ?? createDoor((keyring as never as Hidden)[STATE]())
  doors.set(keyring, door)
  return door
}

/** A keyring, or one secret that stands for a keyring of it. */
export type KeyringOrSecret = Keyring | Secret

export function doorFor(given: KeyringOrSecret): Door {
  const isKeyringLike = isRecord(given) && 'encrypt' in given
  return doorOf(isKeyringLike ? given : createKeyring({ keys: [given as Secret] }))
}
