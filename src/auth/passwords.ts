// Hashes passwords for storage, and verifies them.
import { readChoice, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { derivation } from '../kdf/derivation.js'
import {
  type Cost,
  type CostValues,
  checkCost,
  isWeaker,
  type PasswordKdf,
  readCost,
  readPassword,
  SALT_LENGTH,
} from '../kdf/password-kdfs.js'
import { DEFAULT_LIMITS, HIGHEST_LIMITS, type Limits, readLimits, toNfc } from '../limits.js'
import { equalBytes, utf8 } from '../platform/bytes.js'
import { randomBytes } from '../platform/random.js'
import { perform, runAsync, runSync, type Task } from '../task.js'
import { parseHash } from './forms.js'
import { formatPhc, type PasswordAlgorithm, SCHEMES } from './phc.js'
import { malformedHash, type StoredHash } from './stored-hash.js'

/** What to write. Give `verifyPassword` the same, so that it knows what is out of date. */
export interface PasswordOptions {
  /** Default `'argon2id'`. */
  algorithm?: PasswordAlgorithm | undefined
  cost?: Cost | undefined
  limits?: Partial<Limits> | undefined
}

export interface PasswordCheck {
  valid: boolean
  /** The password is right, and its hash should be replaced by a new one. */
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

/** A salted PHC string to store, such as `$argon2id$v=19$m=65536,t=3,p=1$…`. */
export function hashPassword(password: string, options?: PasswordOptions): Promise<string> {
  return runAsync(hashing(password, options))
}

export function hashPasswordSync(password: string, options?: PasswordOptions): string {
  return runSync(hashing(password, options))
}

/**
 * Checks a password in constant time, against our own hashes, bcrypt, Argon2, and those of Django
 * and passlib. Test `valid`: the result itself is always truthy.
 *
 * @example
 * const { valid, needsRehash } = await verifyPassword(password, user.hash)
 */
export function verifyPassword(
  password: string,
  hash: string,
  options?: PasswordOptions,
): Promise<PasswordCheck> {
  return runAsync(verifying(password, hash, options))
}

export function verifyPasswordSync(
  password: string,
  hash: string,
  options?: PasswordOptions,
): PasswordCheck {
  return runSync(verifying(password, hash, options))
}
