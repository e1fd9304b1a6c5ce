// Hashes passwords for storage, and verifies them.
import { readChoice, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import {
  type Cost,
  type CostValues,
  checkCost,
  derivation,
  isWeaker,
  type PasswordKdf,
  readCost,
  readPassword,
  SALT_LENGTH,
} from '../kdf/password-kdfs.js'
import { DEFAULT_LIMITS, HIGHEST_LIMITS, type Limits, readLimits, toNfc } from '../limits.js'
import { equalBytes, utf8 } from '../platform/bytes.js'
import { randomBytes } from '../platform/index.js'
import { perform, runAsync, runSync, type Task } from '../task.js'
import { parseHash } from './forms.js'
import { formatPhc, type PasswordAlgorithm, SCHEMES } from './phc.js'
import { malformedHash, type StoredHash } from './stored-hash.js'

/**
 * Says how new passwords are hashed. Give the same options to `verifyPassword`, so that it knows
 * which hashes are out of date.
 */
export interface PasswordOptions {
  /** The algorithm for new hashes. The default is `'argon2id'`. */
  algorithm?: PasswordAlgorithm | undefined
  /** How much work a new hash takes, in the fields of that algorithm. Each has a default. */
  cost?: Cost | undefined
  /** Changes the limits on what a hash may cost. Those left out keep their defaults. */
  limits?: Partial<Limits> | undefined
}

/** The result of checking a password. The object is always truthy, so test `valid`. */
export interface PasswordCheck {
  /** Whether the password is right. */
  valid: boolean
  /**
   * Whether the password is right but its hash is out of date. If so, store a new hash. The old one
   * may have another algorithm, a lower cost, a short salt or output, or a form that everseal only
   * reads. It may also be of a password that was not in NFC, the Unicode form that everseal hashes.
   */
  needsRehash: boolean
}

const HASH_LENGTH = 32

interface Wanted {
  readonly algorithm: PasswordAlgorithm
  readonly kdf: PasswordKdf
  readonly cost: CostValues
  readonly limits: Limits
}

function readWanted(options: unknown): Wanted {
  const given = readOptions(options, ['algorithm', 'cost', 'limits'])
  const algorithm = readChoice(
    given.algorithm ?? 'argon2id',
    'algorithm',
    Object.keys(SCHEMES) as PasswordAlgorithm[],
  )
  const kdf: PasswordKdf = SCHEMES[algorithm].kdf
  const cost = readCost(kdf, given.cost, kdf.defaultCost, HIGHEST_LIMITS)
  return { algorithm, kdf, cost, limits: readLimits(given.limits, DEFAULT_LIMITS) }
}

function* derive(
  password: Uint8Array,
  { kdf, cost, salt }: Omit<StoredHash, 'hash'>,
  length: number,
): Task<Uint8Array> {
  try {
    return yield* perform(derivation(kdf, { password, salt, length }, cost))
  } finally {
    password.fill(0)
  }
}

function* hashing(password: unknown, options: unknown): Task<string> {
  const { algorithm, kdf, cost, limits } = readWanted(options)
  kdf.checkCeiling(cost, limits)
  const salt = randomBytes(SALT_LENGTH)
  const bytes = readPassword(password, 'password', limits)
  const hash = yield* derive(bytes, { kdf, cost, salt }, HASH_LENGTH)
  return formatPhc(SCHEMES[algorithm], { cost, salt, hash })
}

function* verifying(password: unknown, text: unknown, options: unknown): Task<PasswordCheck> {
  if (typeof password !== 'string' || typeof text !== 'string') {
    throw invalidArgument('password and hash must be strings, in that order.')
  }
  const wanted = readWanted(options)
  const stored = parseHash(text.trim())
  checkCost(stored.kdf, stored.cost, wanted.limits, malformedHash)

  // We hash the NFC form, and other libraries hash what was typed.
  const normalised = toNfc(password, wanted.limits)
  for (const spelling of new Set(stored.isVerbatim ? [password] : [normalised, password])) {
    const hash = yield* derive(utf8(spelling), stored, stored.hash.length)
    // UTF-8 turns every lone surrogate into U+FFFD.
    const mayCollide = !password.isWellFormed() || stored.mayCollide?.(password)
    if (!equalBytes(hash, stored.hash) || mayCollide) continue
    return { valid: true, needsRehash: spelling !== normalised || isOutdated(stored, wanted) }
  }
  return { valid: false, needsRehash: false }
}

function isOutdated({ kdf, cost, salt, hash, isForeign }: StoredHash, wanted: Wanted): boolean {
  if (isForeign || kdf !== wanted.kdf) return true
  return isWeaker(kdf, cost, wanted.cost) || salt.length < SALT_LENGTH || hash.length < HASH_LENGTH
}

/**
 * Hashes a password with a random salt, and returns a string to store, such as
 * `$argon2id$v=19$m=65536,t=3,p=1$…`.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a password that is empty or has a NUL.
 * @throws LIMIT_EXCEEDED if the cost is over one of the `limits`.
 * @example
 * const hash = await hashPassword('correct horse')
 */
export function hashPassword(password: string, options?: PasswordOptions): Promise<string> {
  return runAsync(hashing(password, options))
}

/**
 * Hashes a password with a random salt, and returns a string to store. It blocks the thread, so
 * prefer `hashPassword` in a server.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a password that is empty or has a NUL.
 * @throws LIMIT_EXCEEDED if the cost is over one of the `limits`.
 */
export function hashPasswordSync(password: string, options?: PasswordOptions): string {
  return runSync(hashing(password, options))
}

/**
 * Checks a password against a stored hash from `hashPassword`, bcrypt, Argon2, Django or passlib. A
 * wrong password does not throw, and the result is always truthy, so test its `valid`.
 *
 * Another library's hash is checked against the password as it was typed. A NUL does not end a
 * password: if the algorithm would take it for a shorter one, the password is not valid.
 *
 * @throws UNSUPPORTED for a hash in a form that everseal does not read, and MALFORMED for a damaged
 * one.
 * @throws LIMIT_EXCEEDED if the hash names a cost over one of the `limits`.
 * @example
 * const { valid, needsRehash } = await verifyPassword(password, user.hash)
 * if (valid && needsRehash) user.hash = await hashPassword(password)
 */
export function verifyPassword(
  password: string,
  hash: string,
  options?: PasswordOptions,
): Promise<PasswordCheck> {
  return runAsync(verifying(password, hash, options))
}

/**
 * Checks a password against a stored hash. It blocks the thread, so prefer `verifyPassword` in a
 * server. The result is always truthy, so test its `valid`.
 *
 * @throws UNSUPPORTED for a hash in a form that everseal does not read, and MALFORMED for a damaged
 * one.
 * @throws LIMIT_EXCEEDED if the hash names a cost over one of the `limits`.
 */
export function verifyPasswordSync(
  password: string,
  hash: string,
  options?: PasswordOptions,
): PasswordCheck {
  return runSync(verifying(password, hash, options))
}
