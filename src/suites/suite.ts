// A suite as callers see it, and the same suite joined to the code that runs it.
import { paramsLength } from '../kdf/cost.js'
import { RSA_MODULUS_BITS, X_WING_PARAMS_LENGTH } from '../kdf/key-pairs.js'
import { argon2id, type PasswordKdf, pbkdf2, scrypt } from '../kdf/password-kdfs.js'
import type { Aead } from '../platform/index.js'
import { CIPHERS, type Cipher, type CipherName } from './ciphers.js'

export type SecretKind = 'password' | 'key' | 'key pair' | 'RSA key'

/** How a suite gets from its secret to a root. */
interface Kdf {
  readonly secret: SecretKind
  readonly passwordKdf?: PasswordKdf
  readonly paramsLength: { readonly min: number; readonly max: number }
}

function exactly(length: number): Kdf['paramsLength'] {
  return { min: length, max: length }
}

function slow(passwordKdf: PasswordKdf): Kdf {
  return { secret: 'password', passwordKdf, paramsLength: exactly(paramsLength(passwordKdf)) }
}

const KDFS = {
  pbkdf2: slow(pbkdf2('sha256')),
  scrypt: slow(scrypt),
  argon2id: slow(argon2id),
  none: { secret: 'key', paramsLength: exactly(0) },
  'x-wing': { secret: 'key pair', paramsLength: exactly(X_WING_PARAMS_LENGTH) },
  'rsa-oaep': {
    secret: 'RSA key',
    paramsLength: { min: RSA_MODULUS_BITS.min / 8, max: RSA_MODULUS_BITS.max / 8 },
  },
} satisfies Record<string, Kdf>

export type KdfName = keyof typeof KDFS

/** Whether anyone who has the public half can write with it. */
export function isAsymmetric(kind: SecretKind): boolean {
  return kind === 'key pair' || kind === 'RSA key'
}

/** One row of the registry. */
export interface Suite {
  /** The suite byte. */
  readonly id: number
  readonly name: string
  readonly secret: SecretKind
  readonly kdf: KdfName
  readonly cipher: CipherName
  readonly tagLength: number
  /** Whether equal input gives an equal envelope. */
  readonly deterministic: boolean
}

/** A suite by its byte, its name or its row. */
export type SuiteReference = number | string | Suite

export interface WorkingSuite extends Suite {
  readonly passwordKdf: PasswordKdf | undefined
  readonly paramsLength: Kdf['paramsLength']
  readonly keyLength: number
  readonly nonceLength: number
  readonly maxBytes: number
  readonly aead: Aead
}

export const NONCE_LENGTH = 12

export function describeSuite(
  id: number,
  name: string,
  kdf: KdfName,
  cipher: CipherName,
  tagLength = 16,
): Suite {
  const { secret } = KDFS[kdf]
  const deterministic = 'deterministic' in CIPHERS[cipher]
  return Object.freeze({ id, name, secret, kdf, cipher, tagLength, deterministic })
}

export function assembleSuite(suite: Suite): WorkingSuite {
  const kdf: Kdf = KDFS[suite.kdf]
  const cipher: Cipher = CIPHERS[suite.cipher]
  return {
    ...suite,
    passwordKdf: kdf.passwordKdf,
    paramsLength: kdf.paramsLength,
    keyLength: cipher.keyLength,
    nonceLength: suite.deterministic ? 0 : NONCE_LENGTH,
    maxBytes: cipher.maxBytes ?? Number.POSITIVE_INFINITY,
    aead: cipher.create(suite.tagLength),
  }
}
