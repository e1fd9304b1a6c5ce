// encrypt and decrypt with no set-up: a core of one secret, over a cache that all calls share.
import { isBytes, isRecord, readOptions } from '../arguments.js'
import { DEFAULT_CACHE, ExpiringLru, KeyCache } from '../kdf/cache.js'
import { DEFAULT_LIMITS, readLimits } from '../limits.js'
import { equalBytes } from '../platform/bytes.js'
import { BUILT_IN_SUITES } from '../suites/registry.js'
import { runAsync, runSync, type Task } from '../task.js'
import { Core } from './core.js'
import { type HeldSecret, KEY_FIELDS, readSecret, Secrets, wipeSecret } from './secrets.js'
import type { AsBytes, AsText, DecryptOptions, EncryptOptions, Secret } from './types.js'

let cache: KeyCache | undefined

// A key's core is kept, so that its envelopes share an epoch. It can be wiped at any time, because a
// call has finished with a key before it waits for anything.
const keptCores = new ExpiringLru<Core>(
  { ...DEFAULT_CACHE, max: 256 },
  { renewOnUse: true, onDrop: (core) => core.wipe() },
)

type Operation = 'encrypt' | 'decrypt'

/** A raw key is named by its fingerprint, since its bytes could not be wiped from a string. */
const namesOfBytes = new WeakMap<Uint8Array, string>()

/**
 * Copies a `{ key }` object, reading each field once. The cache's name and the key itself then come
 * from the same values, even if a field is hidden or a getter, or the object has a `toJSON`.
 */
function pinned(given: unknown): unknown {
  if (!isRecord(given) || !('key' in given)) return given
  const { id, key, encoding, passphrase } = readOptions(given, KEY_FIELDS, 'secret')
  return { id, key, encoding, passphrase }
}

/** A name for a pinned key as it was given, so that it need not be parsed and hashed at every call. */
function nameAsGiven(given: unknown): string | undefined {
  if (typeof given === 'string') return given.startsWith('evsk.') ? given : undefined
  if (isBytes(given)) return namesOfBytes.get(given)
  if (!isRecord(given) || !('key' in given) || given.passphrase !== undefined) return undefined
  const fields = [given.id, given.key, given.encoding]
  const isText = fields.every((field) => field === undefined || typeof field === 'string')
  return isText ? JSON.stringify(fields) : undefined
}

function keptFor(given: unknown): Core | undefined {
  const name = nameAsGiven(given)
  const core = name === undefined ? undefined : keptCores.get(name)
  // The caller may have put another key into the same array.
  return isBytes(given) && core && !equalBytes(given, (core.secrets.writer as HeldSecret).material)
    ? undefined
    : core
}

function withSecret(
  operation: Operation,
  input: unknown,
  secret: unknown,
  options: unknown,
): Task<unknown> {
  const given = pinned(secret)
  return (
    keptFor(given)?.[operation](input, options) ?? withNewSecret(operation, input, given, options)
  )
}

function* withNewSecret(
  operation: Operation,
  input: unknown,
  given: unknown,
  options: unknown,
): Task<unknown> {
  const limits = readLimits(isRecord(options) ? options.limits : undefined, DEFAULT_LIMITS)
  const secret = readSecret(given, 'secret', limits)
  const ownName = `${secret.fingerprint()} ${secret.id ?? ''}`
  if (isBytes(given)) namesOfBytes.set(given, ownName)
  const name = nameAsGiven(given) ?? ownName
  const kept = keptCores.get(name)
  if (kept !== undefined) {
    wipeSecret(secret)
    return yield* kept[operation](input, options)
  }

  cache ??= new KeyCache(DEFAULT_CACHE)
  const settings = { suites: BUILT_IN_SUITES, limits: DEFAULT_LIMITS, cache }
  const core = new Core(new Secrets([secret]), { ...settings, retention: 'keep' })
  if (secret.kind === 'key') keptCores.set(name, core)
  try {
    return yield* core[operation](input, options)
  } finally {
    if (secret.kind !== 'key') core.wipe()
  }
}

/**
 * Forgets the keys that `encrypt`, `decrypt` and their sync forms have derived. It does not affect
 * keyrings, which have caches of their own.
 */
export function clearCache(): void {
  keptCores.clear()
  cache?.clear()
  // Derivations in flight finish into the old cache, which nothing else can reach.
  cache = undefined
}

/**
 * Encrypts a value, and returns an envelope: text that holds the ciphertext and says how it was
 * made. The value may be text, bytes, or plain data such as objects, arrays and dates.
 *
 * With a password that has no fixed `salt`, every call derives a new key, which is slow on purpose.
 * For many values, use `createKeyring`.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
 * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
 * @example
 * const key = generateKey()
 * const stored = await encrypt('hello', key)
 * await decrypt(stored, key) // 'hello'
 */
export function encrypt(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions & AsText,
): Promise<string>
/**
 * Encrypts a value, and returns the envelope as bytes, for a binary column or a file.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
 * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
 * @example
 * const bytes = await encrypt('hello', key, { output: 'bytes' })
 */
export function encrypt(
  value: unknown,
  secret: Secret,
  options: EncryptOptions & AsBytes,
): Promise<Uint8Array>
/**
 * Encrypts a value, and returns the envelope as text or as bytes, as `output` says.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
 * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
 */
export function encrypt(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): Promise<string | Uint8Array>
export async function encrypt(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): Promise<unknown> {
  return runAsync(withSecret('encrypt', value, secret, options))
}

/**
 * Encrypts a value without a promise, and returns an envelope: text that holds the ciphertext and
 * says how it was made. With a password, it blocks the thread while the key is derived.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
 * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
 * @example
 * const stored = encryptSync('078-05-1120', key, { context: 'users.ssn' })
 */
export function encryptSync(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions & AsText,
): string
/**
 * Encrypts a value without a promise, and returns the envelope as bytes. With a password, it blocks
 * the thread while the key is derived.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
 * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
 */
export function encryptSync(
  value: unknown,
  secret: Secret,
  options: EncryptOptions & AsBytes,
): Uint8Array
/**
 * Encrypts a value without a promise, and returns the envelope as text or as bytes, as `output`
 * says. With a password, it blocks the thread while the key is derived.
 *
 * @throws INVALID_ARGUMENT for a bad secret or option, or a value that would not come back equal.
 * @throws LIMIT_EXCEEDED if the value or the cost is over one of the `limits`.
 */
export function encryptSync(
  value: unknown,
  secret: Secret,
  options?: EncryptOptions,
): string | Uint8Array
export function encryptSync(value: unknown, secret: Secret, options?: EncryptOptions): unknown {
  return runSync(withSecret('encrypt', value, secret, options))
}

/**
 * Decrypts an envelope, and returns the value that `encrypt` was given. The type `T` is not checked
 * at run time.
 *
 * @throws UNKNOWN_KEY or WRONG_KEY if the secret that wrote the envelope was not given.
 * @throws AUTH_FAILED if the data was changed, or `context` differs from the one it was written
 * with.
 * @throws NOT_AN_ENVELOPE, MALFORMED or UNSUPPORTED if the input is not in a form that can be read.
 * @throws LIMIT_EXCEEDED if its size or cost is over one of the `limits`.
 * @example
 * const ssn = await decrypt<string>(stored, key, { context: 'users.ssn' })
 */
export async function decrypt<T = unknown>(
  input: string | Uint8Array,
  secret: Secret,
  options?: DecryptOptions,
): Promise<T> {
  return runAsync(withSecret('decrypt', input, secret, options) as Task<T>)
}

/**
 * Decrypts an envelope without a promise, and returns the value that `encrypt` was given. With a
 * password, it blocks the thread while the key is derived. The type `T` is not checked at run time.
 *
 * @throws UNKNOWN_KEY or WRONG_KEY if the secret that wrote the envelope was not given.
 * @throws AUTH_FAILED if the data was changed, or `context` differs from the one it was written
 * with.
 * @throws NOT_AN_ENVELOPE, MALFORMED or UNSUPPORTED if the input is not in a form that can be read.
 * @throws LIMIT_EXCEEDED if its size or cost is over one of the `limits`.
 * @example
 * const ssn = decryptSync<string>(stored, key, { context: 'users.ssn' })
 */
export function decryptSync<T = unknown>(
  input: string | Uint8Array,
  secret: Secret,
  options?: DecryptOptions,
): T {
  return runSync(withSecret('decrypt', input, secret, options) as Task<T>)
}
