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

export interface KeyringOptions extends TargetOptions {
  /**
   * The first secret writes, and all of them read. One string holds key texts separated by commas
   * or white space. `undefined`, as from a variable that is not set, is an error.
   *
   * A function is called on first use, so that a build, which has no keys, can load the module.
   */
  keys?: Keys | (() => Keys)
  /** The suites that it reads, and may write. Default all, but 7 and 8 need listing beside other secrets. */
  accept?: readonly SuiteReference[] | undefined
  /** The application's own suites, from `defineSuite`. */
  suites?: readonly Suite[] | undefined
  legacy?: readonly LegacyReader[] | undefined
  /** Fetches the key that an envelope names. Any envelope can name any key, so it does not keep tenants apart: `createTenants` does. */
  resolveKey?: ResolveKey | undefined
  /** How long a call waits for `resolveKey` before it fails. Default 10 seconds. */
  resolveTimeoutMs?: number | undefined
  cache?: Partial<CacheOptions> | undefined
  limits?: Partial<Limits> | undefined
}

/** An envelope in any of its forms, or whatever a legacy reader takes. */
export type Encrypted = string | Uint8Array | LegacyParts

export interface CacheStats {
  /** Runs of a slow KDF. */
  derivations: number
  /** Reads that found their key in the cache. */
  hits: number
  /** Reads that had to work their key out, whether by one HKDF or by a slow KDF. */
  misses: number
  /** Entries now held: outputs of slow KDFs, data keys, and keys of legacy formats. */
  roots: number
  epochs: number
  legacyKeys: number
  /** What runs each primitive in this process. */
  backEnds: BackEnds
}

type Result<T, Async> = Async extends true ? Promise<T> : T

interface Encrypt<Async> {
  (value: unknown, options?: EncryptOptions & AsText): Result<string, Async>
  (value: unknown, options: EncryptOptions & AsBytes): Result<Uint8Array, Async>
  (value: unknown, options?: EncryptOptions): Result<string | Uint8Array, Async>
}

interface Upgrade<Async> {
  (input: string | LegacyParts, options?: UpgradeOptions & AsText): Result<string, Async>
  (input: Uint8Array, options?: UpgradeOptions & { output?: undefined }): Result<Uint8Array, Async>
  (input: Encrypted, options: UpgradeOptions & { output: 'text' }): Result<string, Async>
  (input: Encrypted, options: UpgradeOptions & AsBytes): Result<Uint8Array, Async>
  (input: Encrypted, options?: UpgradeOptions): Result<string | Uint8Array, Async>
}

/** Secrets and a policy. The sync forms block while a password is derived; `ready` avoids that. */
export interface Keyring {
  /** Encrypts text, bytes, or a value made of plain objects, arrays, Maps, Sets, Dates and bigints. */
  readonly encrypt: Encrypt<true>
  readonly encryptSync: Encrypt<false>

  /** Returns what `encrypt` was given. `T` is your word for its type, and is not checked. */
  decrypt<T = unknown>(input: Encrypted, options?: DecryptOptions): Promise<T>
  decryptSync<T = unknown>(input: Encrypted, options?: DecryptOptions): T

  /** `decrypt`, with where the value came from. */
  open<T = unknown>(input: Encrypted, options?: DecryptOptions): Promise<Opened<T>>
  openSync<T = unknown>(input: Encrypted, options?: DecryptOptions): Opened<T>

  /**
   * Whether the key, suite, cost or pinned salt is stale, or the format is a legacy one. It reads
   * only the header, unless several secrets could have written an envelope that has no key id.
   */
  needsUpgrade(input: Encrypted, options?: TargetOptions & Pick<DecryptOptions, 'limits'>): boolean

  /**
   * Encrypts the input again with the current key and suite. It keeps the type, metadata, padded
   * length, determinism and form, and returns a current envelope unchanged once it has verified it.
   */
  readonly upgrade: Upgrade<true>
  readonly upgradeSync: Upgrade<false>

  /** Derives and loads keys ahead, so that later sync calls don't block. */
  ready(options?: ReadyOptions): Promise<void>
  stats(): CacheStats
  /** Wipes its keys. Calls in flight and later ones fail. */
  destroy(): void
}
