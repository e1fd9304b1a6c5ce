// encrypt and decrypt with no set-up: a keyring of one secret, over a cache that all calls share.
import { DEFAULT_CACHE, ExpiringLru } from '../kdf/expiring-lru.js'
import { KeyCache } from '../kdf/key-cache.js'
import { runAsync, runSync, type Task } from '../task.js'
import type { DecryptOptions, EncryptOptions } from './call-options.js'
import { KeyringCore } from './core.js'
import * as operations from './operations.js'
import { Policy } from './policy.js'
import { type HeldSecret, readSecret, type Secret } from './secret.js'
import type { AsBytes, AsText } from './types.js'

interface Shared {
  readonly cache: KeyCache
  /** A key's keyring is kept, so that its envelopes share an epoch. No other secret's is. */
  readonly keyrings: ExpiringLru<KeyringCore>
}

let shared: Shared | undefined

function* withSecret<T>(given: unknown, operation: (core: KeyringCore) => Task<T>): Task<T> {
  const secret = readSecret(given, 'secret')
  shared ??= {
    cache: new KeyCache(DEFAULT_CACHE),
    keyrings: new ExpiringLru(
      { ...DEFAULT_CACHE, max: 256 },
      // A call has finished with its key before it waits for anything.
      { renewOnUse: true, onDrop: (core) => core.destroy() },
    ),
  }
  if (secret.kind === 'key') return yield* operation(keptKeyring(secret, shared))

  const core = keyringOf(secret, shared.cache)
  try {
    return yield* operation(core)
  } finally {
    core.destroy()
  }
}

function keyringOf(secret: HeldSecret, cache: KeyCache): KeyringCore {
  const secrets = [secret]
  const policy = new Policy({}, secrets)
  return new KeyringCore({
    secrets,
    policy,
    cache,
    cacheIsShared: true,
    legacy: [],
    resolver: undefined,
  })
}

function keptKeyring(secret: HeldSecret, { cache, keyrings }: Shared): KeyringCore {
  const name = `${secret.fingerprint} ${secret.id ?? ''}`
  const kept = keyrings.get(name)
  if (kept !== undefined) {
    secret.material.fill(0)
    return kept
  }
  const core = keyringOf(secret, cache)
  keyrings.set(name, core)
  return core
}

/** Forgets what the one-call functions have derived. A keyring has a cache of its own. */
export function clearCache(): void {
  shared?.keyrings.clear()
  shared?.cache.clear()
  // Derivations in flight finish into the old cache, which nothing else can reach.
  shared = undefined
}

/**
 * Encrypts one value. A password gets a fresh salt, and so a slow derivation, at every call: for
 * many values use `createKeyring`.
 *
 * @example
 * const note = await encrypt('hello', 'a password')
 * await decrypt(note, 'a password') // 'hello'
 */
export function encrypt(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions & AsText,
): Promise<string>
export function encrypt(
  value: unknown,
  secret: Secret,
  options: EncryptOptions & AsBytes,
): Promise<Uint8Array>
export function encrypt(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): Promise<string | Uint8Array>
export function encrypt(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): Promise<string | Uint8Array> {
  return runAsync(withSecret(secret, (core) => operations.encrypt(core, value, options)))
}

/** `encrypt`, blocking while a password is derived. */
export function encryptSync(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions & AsText,
): string
export function encryptSync(
  value: unknown,
  secret: Secret,
  options: EncryptOptions & AsBytes,
): Uint8Array
export function encryptSync(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): string | Uint8Array
export function encryptSync(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): string | Uint8Array {
  return runSync(withSecret(secret, (core) => operations.encrypt(core, value, options)))
}

/** Returns what `encrypt` was given. `T` is your word for its type, and is not checked. */
export function decrypt<T = unknown>(
  input: string | Uint8Array,
  secret: Secret,
  options?: DecryptOptions,
): Promise<T> {
  return runAsync(withSecret(secret, (core) => operations.decrypt(core, input, options) as Task<T>))
}

/** `decrypt`, blocking while a password is derived. */
export function decryptSync<T = unknown>(
  input: string | Uint8Array,
  secret: Secret,
  options?: DecryptOptions,
): T {
  return runSync(withSecret(secret, (core) => operations.decrypt(core, input, options) as Task<T>))
}
