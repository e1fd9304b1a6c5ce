// The built-in suites: as callers see them, joined to the code that runs them, and in the table
// where a keyring looks them up.
import { isRecord } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { RSA_MODULUS_BITS, X_WING_PARAMS_LENGTH } from '../kdf/key-pairs.js'
import { argon2id, type PasswordKdf, paramsLength, pbkdf2, scrypt } from '../kdf/password-kdfs.js'
import { checkNotWiped } from '../platform/bytes.js'
import { type Aead, type AeadCall, platform } from '../platform/index.js'
import { perform, type Task } from '../task.js'

export type SecretKind = 'password' | 'key' | 'key pair' | 'RSA key'
type KdfName = 'pbkdf2' | 'scrypt' | 'argon2id' | 'none' | 'x-wing' | 'rsa-oaep'
export type CipherName =
  | `aes-${128 | 192 | 256}-${'gcm' | 'ccm' | 'ocb'}`
  | 'aes-256-ctr-hmac-sha256'
  | 'aes-256-siv'
  | 'chacha20-poly1305'

/** A numbered set of algorithms: one way to get a key from a secret, and one cipher. */
export interface Suite {
  /** The suite's number, which each of its envelopes stores. */
  readonly id: number
  /** The suite's name, such as `'chacha20-poly1305'`. */
  readonly name: string
  /** The kind of secret that it takes. */
  readonly secret: SecretKind
  /** How it gets a key from the secret. It is `'none'` if the secret is a key already. */
  readonly kdf: KdfName
  /** The cipher that encrypts the values. */
  readonly cipher: CipherName
  /** The length of the authentication tag, in bytes. */
  readonly tagLength: number
  /** Whether the same value, key and context always give the same envelope. */
  readonly deterministic: boolean
}

/** A suite's number, its name, or its object from `suites` or `defineSuite`. */
export type SuiteReference = number | string | Suite

/** How a suite gets from its secret to a root. */
interface Kdf {
  readonly secret: SecretKind
  readonly passwordKdf?: PasswordKdf | undefined
  readonly paramsLength: { readonly min: number; readonly max: number }
}

export interface Cipher {
  readonly keyLength: number
  /** The longest message that the mode itself allows, where that is within reach. */
  readonly maxBytes?: number
  readonly aead: Aead
}

export interface WorkingSuite extends Suite, Kdf, Required<Cipher> {
  readonly nonceLength: number
}

export const NONCE_LENGTH = 12

function exactly(length: number): Kdf['paramsLength'] {
  return { min: length, max: length }
}

function slow(passwordKdf: PasswordKdf): Kdf {
  return { secret: 'password', passwordKdf, paramsLength: exactly(paramsLength(passwordKdf)) }
}

const KDFS: Record<KdfName, Kdf> = {
  pbkdf2: slow(pbkdf2('sha256')),
  scrypt: slow(scrypt),
  argon2id: slow(argon2id),
  none: { secret: 'key', paramsLength: exactly(0) },
  'x-wing': { secret: 'key pair', paramsLength: exactly(X_WING_PARAMS_LENGTH) },
  'rsa-oaep': {
    secret: 'RSA key',
    paramsLength: { min: RSA_MODULUS_BITS.min / 8, max: RSA_MODULUS_BITS.max / 8 },
  },
}

/** The built-in suites. A suite never changes its meaning, and is never removed. */
export const suites: readonly Suite[] = Object.freeze([
  describeSuite(1, 'pbkdf2-aes-256-gcm', 'pbkdf2', 'aes-256-gcm'),
  describeSuite(2, 'scrypt-chacha20-poly1305', 'scrypt', 'chacha20-poly1305'),
  describeSuite(3, 'argon2id-chacha20-poly1305', 'argon2id', 'chacha20-poly1305'),
  describeSuite(4, 'aes-256-gcm', 'none', 'aes-256-gcm'),
  describeSuite(5, 'chacha20-poly1305', 'none', 'chacha20-poly1305'),
  describeSuite(6, 'aes-256-siv', 'none', 'aes-256-siv'),
  describeSuite(7, 'x-wing-chacha20-poly1305', 'x-wing', 'chacha20-poly1305'),
  describeSuite(8, 'rsa-oaep-aes-256-gcm', 'rsa-oaep', 'aes-256-gcm'),
])

const CIPHERS: Record<string, Cipher> = {
  'aes-256-gcm': { keyLength: 32, aead: platform.aead('gcm', 32, 16) },
  'chacha20-poly1305': { keyLength: 32, aead: platform.aead('chacha20-poly1305', 32, 16) },
  'aes-256-siv': { keyLength: 64, aead: platform.aesSiv },
}

/** Fixed within a major version, so that a rollback can read what was written. */
export const DEFAULT_SUITE: Readonly<Record<SecretKind, number>> = {
  password: 2,
  key: 5,
  'key pair': 7,
  'RSA key': 8,
}

export const DETERMINISTIC_SUITE = 6
export const FIRST_CUSTOM_SUITE = 128

/** The suites that one keyring knows, by their bytes. */
export type SuiteTable = ReadonlyMap<number, WorkingSuite>

export const BUILT_IN_SUITES: SuiteTable = new Map(
  suites.map((suite) => [suite.id, assembleSuite(suite, CIPHERS[suite.cipher] as Cipher)]),
)

export function describeSuite(
  id: number,
  name: string,
  kdf: KdfName,
  cipher: CipherName,
  tagLength = 16,
): Suite {
  const { secret } = KDFS[kdf]
  const deterministic = cipher === 'aes-256-siv'
  return Object.freeze({ id, name, secret, kdf, cipher, tagLength, deterministic })
}

export function assembleSuite(suite: Suite, cipher: Cipher): WorkingSuite {
  const { passwordKdf, paramsLength } = KDFS[suite.kdf]
  const { keyLength, aead, maxBytes = Number.POSITIVE_INFINITY } = cipher
  const nonceLength = suite.deterministic ? 0 : NONCE_LENGTH
  return { ...suite, passwordKdf, paramsLength, keyLength, aead, maxBytes, nonceLength }
}

/** Whether anyone who has the public half can write with it. */
export function isAsymmetric(kind: SecretKind): boolean {
  return kind === 'key pair' || kind === 'RSA key'
}

export function isSameSuite(a: Suite, b: Partial<Suite>): boolean {
  return a.id === b.id && a.kdf === b.kdf && a.cipher === b.cipher && a.tagLength === b.tagLength
}

/** Looks up what a caller gave as `argument`. */
export function findSuite(table: SuiteTable, reference: unknown, argument: string): WorkingSuite {
  const found =
    table.get(reference as number) ??
    [...table.values()].find((suite) =>
      isRecord(reference) ? isSameSuite(suite, reference) : suite.name === reference,
    )
  if (found !== undefined) return found
  const known = [...table.values()].map((suite) => `${suite.id} (${suite.name})`).join(', ')
  throw invalidArgument(
    `${argument} must be one of: ${known}. Pass a suite of your own to createKeyring in "suites".`,
  )
}

/** Runs a cipher on the spot, unless the runtime has a better form for async calls. */
export function* runCipher(
  aead: Aead,
  direction: 'seal' | 'open',
  args: Parameters<AeadCall<unknown>>,
): Task<unknown> {
  checkNotWiped(args[0])
  const { background } = aead
  if (background === undefined) return aead[direction](...args)
  return yield* perform<unknown>({
    sync: () => aead[direction](...args),
    async: () => background[direction](...args),
  })
}
