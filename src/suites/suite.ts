// A suite as callers see it, and the same suite joined to the code that runs it.
import { paramsLength } from '../kdf/cost.js'
import { argon2id, type PasswordKdf, pbkdf2, scrypt } from '../kdf/password-kdfs.js'
import type { Aead } from '../platform/index.js'
import { CIPHERS, type Cipher, type CipherName } from './ciphers.js'

export const KDFS = { pbkdf2: pbkdf2('sha256'), scrypt, argon2id, none: undefined }

export type KdfName = keyof typeof KDFS
export type SecretKind = 'password' | 'key'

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
  readonly paramsLength: number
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
  const secret = kdf === 'none' ? 'key' : 'password'
  const deterministic = 'deterministic' in CIPHERS[cipher]
  return Object.freeze({ id, name, secret, kdf, cipher, tagLength, deterministic })
}

export function assembleSuite(suite: Suite): WorkingSuite {
  const passwordKdf: PasswordKdf | undefined = KDFS[suite.kdf]
  const cipher: Cipher = CIPHERS[suite.cipher]
  return {
    ...suite,
    passwordKdf,
    paramsLength: passwordKdf === undefined ? 0 : paramsLength(passwordKdf),
    keyLength: cipher.keyLength,
    nonceLength: suite.deterministic ? 0 : NONCE_LENGTH,
    maxBytes: cipher.maxBytes ?? Number.POSITIVE_INFINITY,
    aead: cipher.create(suite.tagLength),
  }
}
