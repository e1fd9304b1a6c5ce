// The keyring as users see it.
import type { CacheOptions } from '../kdf/expiring-lru.js'
import type { Limits } from '../limits.js'
import type { BackEnds } from '../platform/index.js'
import type { Suite, SuiteReference } from '../suites/suite.js'
import type {
  AsBytes,
  AsText,
  DecryptOptions,
  EncryptOptions,
  TargetOptions,
} from './call-options.js'
import type { ResolveKey } from './keys/resolver.js'
import type { LegacyParts, LegacyReader } from './legacy-hook.js'
import type { Opened } from './operations/open.js'
import type { ReadyOptions } from './operations/ready.js'
import type { UpgradeOptions } from './operations/upgrade.js'
import type { Secret } from './secrets/secret.js'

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

/** Holds secrets, and encrypts and decrypts with them. Make one with `createKeyring`. */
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
   * missing, and so that sync calls need not derive those keys.
   *
   * @throws INVALID_ARGUMENT if a secret is missing or damaged.
   * @throws UNKNOWN_KEY if one of the `keyIds` cannot be found.
   */
  ready(options?: ReadyOptions): Promise<void>
  /** Returns figures about the keyring's cache, for monitoring. */
  stats(): CacheStats
  /** Wipes the keyring's keys from memory. Waiting and later calls fail with INVALID_ARGUMENT. */
  destroy(): void
}
