// The keyring, its options and its results, as users see them.
import type { Context } from '../envelope/context.js'
import type { Metadata } from '../envelope/payload.js'
import type { Output } from '../envelope/stored.js'
import type { ErrorCode } from '../errors.js'
import type { CacheOptions } from '../kdf/cache.js'
import type { Cost } from '../kdf/password-kdfs.js'
import type { Limits } from '../limits.js'
import type { BackEnds } from '../platform/index.js'
import type { Suite, SuiteReference } from '../suites/registry.js'
import type { LegacyParts, LegacyReader } from './legacy-hook.js'

/** Node's `KeyObject`, described so that other runtimes need none of Node's types. */
export interface KeyObjectLike {
  readonly type: 'secret' | 'public' | 'private'
  export(...args: never[]): unknown
}

/**
 * What encrypts and decrypts: a key from `generateKey` or `generateKeyPair`, an RSA key, 32 raw
 * bytes, or a password. A string that does not look like a key is taken as a password. The object
 * forms say which kind you mean, and can give it an id.
 *
 * White space, quotes and a byte order mark around key text are ignored. A string that looks like a
 * damaged key, DER, a JWK, or an SSH or age key is refused, and never taken as a password.
 */
export type Secret =
  | string
  | Uint8Array
  | KeyObjectLike
  | {
      /** The name that envelopes know this secret by. Anyone can read it. */
      id?: string | undefined
      /** A generated key, 32 raw bytes, or an RSA key as PEM or a `KeyObject`. */
      key: string | Uint8Array | KeyObjectLike
      /** Unlocks an RSA private key whose PEM is encrypted. */
      passphrase?: string | undefined
    }
  | {
      /** The name that envelopes know this secret by. Anyone can read it. */
      id?: string | undefined
      /** A raw key of 32 bytes, written as text. `undefined` is an error. */
      key: string | undefined
      /** How the text of `key` is encoded. */
      encoding: 'hex' | 'base64'
    }
  | {
      /** The name that envelopes know this secret by. Anyone can read it. */
      id?: string | undefined
      /** This is taken as a password, even if it looks like a key. */
      password: string
      /** A fixed salt from `generateSalt`. By default each keyring draws its own. */
      salt?: string | Uint8Array | undefined
    }

/** The options of a call that decrypts. An unknown option is an error. */
export interface DecryptOptions {
  /**
   * Ties the value to where it belongs, such as `['users.ssn', id]`, so that a copy elsewhere fails
   * to decrypt. It is not stored: give the same context to encrypt and to decrypt. By default there
   * is none.
   */
  context?: Context | undefined
  /** Changes the limits on size and cost for this call. The others stay as they are. */
  limits?: Partial<Limits> | undefined
}

/** Chooses the algorithms that new envelopes are written with. */
interface TargetOptions {
  /**
   * The suite (the set of algorithms) to write with, which must be one for the kind of secret that
   * encrypts. The default is 5 for a key, 2 for a password, and 7 or 8 for a public key. A call's
   * suite overrides the keyring's.
   */
  suite?: SuiteReference | undefined
  /** How much work it takes to derive a key from a password. Each field has a default. */
  cost?: Cost | undefined
}

/** The options of a call that encrypts. An unknown option is an error. */
export interface EncryptOptions extends DecryptOptions, TargetOptions {
  /** Whether the envelope is returned as a string or as bytes. The default is `'text'`. */
  output?: Output | undefined
  /**
   * Hides the value's exact length by padding it to a multiple of this many bytes. By default there
   * is no padding.
   */
  pad?: number | undefined
  /**
   * Up to 4 KiB of data to store in the envelope. Anyone can read it, and decrypting fails if it
   * was changed.
   */
  metadata?: Metadata | undefined
}

export type AsText = {
  /** The envelope is returned as a string. This is the default. */
  output?: 'text' | undefined
}

export type AsBytes = {
  /** The envelope is returned as a `Uint8Array`. */
  output: 'bytes'
}

/**
 * Fetches the secret for a key id, or returns `undefined` if there is none. If it throws, the call
 * fails with UNKNOWN_KEY and a `cause`.
 *
 * Treat the id as untrusted input, since its envelope is not verified yet. It has 1 to 64 of the
 * characters `A-Z a-z 0-9 _ -`.
 *
 * Concurrent calls for one id share a request. A secret that proves right is kept for
 * `cache.ttlMs`, however much it is used. After `undefined` twice in a row, only `ready` asks for
 * that id in the next five seconds.
 */
export type ResolveKey = (
  id: string,
) => Secret | null | undefined | Promise<Secret | null | undefined>

type Keys = readonly Secret[] | string | undefined

/** The options of `createKeyring`. */
export interface KeyringOptions extends TargetOptions {
  /**
   * The secrets, as a list or as one string of keys separated by commas or white space. The first
   * encrypts, and all of them decrypt. `undefined`, as from a variable that is not set, is an
   * error.
   *
   * A function is called on first use, so that a build, which has no keys, can load the module.
   */
  keys?: Keys | (() => Keys)
  /**
   * Keys that never encrypt, in the same forms, for the blind indexes that name one by its id. Such
   * an index keeps its tokens when `keys` change, so a unique key on it always holds.
   */
  indexKeys?: Keys | (() => Keys)
  /**
   * The suites that the keyring may read and write. The default is all of them, with one exception,
   * because anyone can write to a public key. If the keyring could hold a private key as well as a
   * key or a password, even through `resolveKey`, it uses suites 7 and 8 only if you list them.
   */
  accept?: readonly SuiteReference[] | undefined
  /** Your own suites, from `defineSuite`. */
  suites?: readonly Suite[] | undefined
  /** Readers from `everseal/legacy`, which let the keyring decrypt what other libraries wrote. */
  legacy?: readonly LegacyReader[] | undefined
  /**
   * Fetches a key that an envelope names and `keys` lacks. Such keys only decrypt. Any envelope can
   * name any key, so this does not keep tenants apart: use `createTenants` for that.
   */
  resolveKey?: ResolveKey | undefined
  /** How long a call waits for `resolveKey` before it fails. The default is 10 seconds. */
  resolveTimeoutMs?: number | undefined
  /** How many derived keys are kept in memory, and for how long. */
  cache?: Partial<CacheOptions> | undefined
  /** Changes the limits on size and cost for every call. Those left out keep their defaults. */
  limits?: Partial<Limits> | undefined
}

/** An envelope in any of its forms, or whatever a legacy reader takes. */
export type Encrypted = string | Uint8Array | LegacyParts

/** A decrypted value, and how it was stored. */
export interface Opened<T = unknown> {
  /** The value, as `decrypt` would return it. */
  value: T
  /** This is `'everseal'` for an envelope, and otherwise the name of a legacy format. */
  format: string
  /** The number of the envelope's suite, or `undefined` for a legacy format. */
  suite: number | undefined
  /** The id of the key that the envelope names, if it names one. */
  keyId: string | undefined
  /** The metadata that was given to `encrypt`, if any. */
  metadata: Metadata | undefined
  /**
   * Whether it is proved that a holder of the secret wrote exactly this value. It is false for a
   * public key, which anyone can encrypt to, and for legacy formats that have no such proof.
   */
  authenticated: boolean
  /** Whether the value has an old key, suite, cost or salt, or is in a legacy format. */
  needsUpgrade: boolean
}

/** Names more keys for `keyring.ready` to prepare. */
export interface ReadyOptions {
  /**
   * The ids of keys to fetch through `resolveKey`, so that sync calls can use them. They are kept
   * for `cache.ttlMs`, even if a damaged envelope fails to open, so load them again before then.
   */
  keyIds?: readonly string[] | undefined
  /** Envelopes whose keys are derived now, such as one from each writer that had its own salt. */
  envelopes?: readonly (string | Uint8Array)[] | undefined
}

/** The options of `keyring.upgrade`. */
export interface UpgradeOptions extends DecryptOptions, TargetOptions {
  /**
   * Ties the result to this context instead of `context`, or to none if it is `null`. By default
   * the context stays the same.
   */
  newContext?: Context | null | undefined
  /** Whether the result is a string or bytes. By default it has the same form as the input. */
  output?: Output | undefined
}

/** What a keyring has derived so far, and what its cache holds. */
export interface CacheStats {
  /** How many times a slow key derivation has run, as it does for a password. */
  derivations: number
  /** How many reads found their key in the cache. */
  hits: number
  /** How many reads had to derive their key, whether quickly or slowly. */
  misses: number
  /** How many results of slow derivations are in the cache. */
  roots: number
  /** How many data keys, which encrypt the values themselves, are in the cache. */
  epochs: number
  /** How many keys of legacy formats are in the cache. */
  legacyKeys: number
  /** Which implementation runs each algorithm in this process. */
  backEnds: BackEnds
}

/** What a keyring has done since it was made, and what its cache holds. */
export interface KeyringStats extends CacheStats {
  /**
   * How many values and streams each key has decrypted, by its id. A secret without one is named by
   * its place, as `keys[0]`. Of the keys from `resolveKey`, private keys and all but the first 100
   * others share the name `(other)`.
   */
  reads: Record<string, number>
  /** How many values and streams each key has encrypted, under the same names. */
  writes: Record<string, number>
  /** How many values the legacy readers have read, by format. */
  legacyReads: Record<string, number>
  /** How many calls have failed, by the code of their error. */
  failures: Partial<Record<ErrorCode, number>>
}

type Result<T, Async> = Async extends true ? Promise<T> : T

interface Encrypt<Async> {
  /**
   * Encrypts a value with the keyring's first secret, and returns the envelope as text. The value
   * may be text, bytes, or plain data such as objects, arrays and dates.
   *
   * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
   * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
   * @example
   * const stored = await keyring.encrypt({ plan: 'pro' }, { context: ['accounts.billing', 7] })
   */
  (value: unknown, options?: EncryptOptions & AsText): Result<string, Async>
  /**
   * Encrypts a value with the keyring's first secret, and returns the envelope as bytes.
   *
   * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
   * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
   */
  (value: unknown, options: EncryptOptions & AsBytes): Result<Uint8Array, Async>
  /**
   * Encrypts a value with the keyring's first secret, and returns the envelope as text or as bytes,
   * as `output` says.
   *
   * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
   * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
   */
  (value: unknown, options?: EncryptOptions): Result<string | Uint8Array, Async>
}

interface Upgrade<Async> {
  /**
   * Encrypts a stored value again with the current key and suite, and returns it as text. An
   * envelope that is current already is verified, and returned unchanged.
   *
   * @throws The errors of `decrypt` and of `encrypt`.
   * @example
   * const fresh = await keyring.upgrade(stored, { context: 'users.ssn' })
   */
  (input: string | LegacyParts, options?: UpgradeOptions & AsText): Result<string, Async>
  /**
   * Encrypts stored bytes again with the current key and suite, and returns bytes. An envelope that
   * is current already is verified, and returned unchanged.
   *
   * @throws The errors of `decrypt` and of `encrypt`.
   */
  (input: Uint8Array, options?: UpgradeOptions & { output?: undefined }): Result<Uint8Array, Async>
  /**
   * Brings a stored value in any form to the current key and suite, and returns it as text.
   *
   * @throws The errors of `decrypt` and of `encrypt`.
   */
  (input: Encrypted, options: UpgradeOptions & { output: 'text' }): Result<string, Async>
  /**
   * Brings a stored value in any form to the current key and suite, and returns it as bytes.
   *
   * @throws The errors of `decrypt` and of `encrypt`.
   */
  (input: Encrypted, options: UpgradeOptions & AsBytes): Result<Uint8Array, Async>
  /**
   * Brings a stored value to the current key and suite, and returns it in the form that `output`
   * names, or else in the form that it had.
   *
   * @throws The errors of `decrypt` and of `encrypt`.
   */
  (input: Encrypted, options?: UpgradeOptions): Result<string | Uint8Array, Async>
}

/**
 * Holds secrets, and encrypts and decrypts with them. Make one with `createKeyring`. A call
 * captures its input at once, so changing the input during an `await` has no effect.
 */
export interface Keyring {
  /** Encrypts text, bytes or plain data with the first secret, and returns an envelope. */
  readonly encrypt: Encrypt<true>
  /**
   * Works like `encrypt`, without a promise. With a password, it blocks the thread while the key is
   * derived.
   */
  readonly encryptSync: Encrypt<false>

  /**
   * Decrypts an envelope, or a value that one of the `legacy` readers knows, and returns the value.
   * The type `T` is not checked at run time.
   *
   * @throws UNKNOWN_KEY or WRONG_KEY if the secret that wrote the envelope was not given.
   * @throws AUTH_FAILED if the data was changed, or `context` differs from the one it was written
   * with.
   * @throws NOT_AN_ENVELOPE, MALFORMED or UNSUPPORTED if the input is not in a form that can be
   * read.
   * @throws LIMIT_EXCEEDED if its size or cost is over one of the `limits`.
   * @example
   * const ssn = await keyring.decrypt<string>(stored, { context: ['users.ssn', id] })
   */
  decrypt<T = unknown>(input: Encrypted, options?: DecryptOptions): Promise<T>
  /**
   * Decrypts a stored value without a promise. It blocks while a key is derived from a password,
   * and cannot wait for `resolveKey`. Await `ready` first to avoid both.
   *
   * @throws UNKNOWN_KEY or WRONG_KEY if the secret that wrote the envelope was not given.
   * @throws AUTH_FAILED if the data was changed, or `context` differs from the one it was written
   * with.
   * @throws NOT_AN_ENVELOPE, MALFORMED or UNSUPPORTED if the input is not in a form that can be
   * read.
   * @throws LIMIT_EXCEEDED if its size or cost is over one of the `limits`.
   */
  decryptSync<T = unknown>(input: Encrypted, options?: DecryptOptions): T

  /**
   * Decrypts a stored value, and also says which format, suite and key it was written with.
   *
   * @throws The errors of `decrypt`.
   * @example
   * const { value, keyId, needsUpgrade } = await keyring.open<string>(stored)
   */
  open<T = unknown>(input: Encrypted, options?: DecryptOptions): Promise<Opened<T>>
  /**
   * Works like `open`, without a promise. It blocks while a key is derived from a password, and
   * cannot wait for `resolveKey`. Await `ready` first to avoid both.
   *
   * @throws The errors of `decrypt`.
   */
  openSync<T = unknown>(input: Encrypted, options?: DecryptOptions): Opened<T>

  /**
   * Says whether a stored value has an old key, suite, cost or salt, or is in a legacy format. It
   * does not decrypt the value, so `false` does not show that the value is intact.
   *
   * @throws NOT_AN_ENVELOPE, MALFORMED or UNSUPPORTED if the input is not in a form that can be
   * read.
   */
  needsUpgrade(input: Encrypted, options?: TargetOptions & Pick<DecryptOptions, 'limits'>): boolean

  /**
   * Encrypts a stored value again with the current key and suite. It keeps the value's type,
   * metadata and padded length, and a deterministic envelope stays deterministic.
   */
  readonly upgrade: Upgrade<true>
  /**
   * Works like `upgrade`, without a promise. It blocks while a key is derived from a password, and
   * cannot wait for `resolveKey`. Await `ready` first to avoid both.
   */
  readonly upgradeSync: Upgrade<false>

  /**
   * Loads and derives keys ahead of time. Await it at start-up to learn at once that a key is
   * missing, and so that sync calls need not derive those keys. It derives the key that encrypts
   * and, if that is from a password, those of the other passwords that have a fixed salt.
   *
   * @throws INVALID_ARGUMENT if a secret is missing or damaged.
   * @throws UNKNOWN_KEY if one of the `keyIds` cannot be found.
   */
  ready(options?: ReadyOptions): Promise<void>
  /** Returns counts of the keyring's reads, writes and failures, and figures about its cache. */
  stats(): KeyringStats
  /** Wipes the keyring's keys from memory. Waiting and later calls fail with INVALID_ARGUMENT. */
  destroy(): void
}
