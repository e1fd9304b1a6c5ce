// Suites of an application's own, and the ciphers that only they use.
import { isRecord, readChoice, readInteger, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { concat, matchesAt, uintBytes } from '../platform/bytes.js'
import { type Aead, type AeadMode, platform } from '../platform/index.js'
import {
  assembleSuite,
  BUILT_IN_SUITES,
  type Cipher,
  type CipherName,
  describeSuite,
  FIRST_CUSTOM_SUITE,
  isSameSuite,
  type Suite,
  type SuiteTable,
  suites,
} from './registry.js'

type CustomCipherName = Exclude<CipherName, 'aes-256-siv'>

interface CipherChoice {
  readonly mode: AeadMode | 'ctr-hmac'
  readonly keyLength: number
  readonly tagLengths: readonly number[]
}

function range(from: number, to: number): number[] {
  return Array.from({ length: to - from + 1 }, (_, i) => from + i)
}

/** The ciphers that a custom suite can name. Every one of them authenticates. */
export const CUSTOM_CIPHERS: Record<CustomCipherName, CipherChoice> = {
  'aes-128-gcm': { mode: 'gcm', keyLength: 16, tagLengths: range(12, 16) },
  'aes-192-gcm': { mode: 'gcm', keyLength: 24, tagLengths: range(12, 16) },
  'aes-256-gcm': { mode: 'gcm', keyLength: 32, tagLengths: range(12, 16) },
  'aes-128-ccm': { mode: 'ccm', keyLength: 16, tagLengths: [12, 14, 16] },
  'aes-192-ccm': { mode: 'ccm', keyLength: 24, tagLengths: [12, 14, 16] },
  'aes-256-ccm': { mode: 'ccm', keyLength: 32, tagLengths: [12, 14, 16] },
  'aes-128-ocb': { mode: 'ocb', keyLength: 16, tagLengths: range(12, 16) },
  'aes-192-ocb': { mode: 'ocb', keyLength: 24, tagLengths: range(12, 16) },
  'aes-256-ocb': { mode: 'ocb', keyLength: 32, tagLengths: range(12, 16) },
  'aes-256-ctr-hmac-sha256': { mode: 'ctr-hmac', keyLength: 64, tagLengths: range(12, 32) },
  'chacha20-poly1305': { mode: 'chacha20-poly1305', keyLength: 32, tagLengths: range(12, 16) },
}

/** A 12-byte nonce leaves CCM three bytes for the message length. */
const CCM_MAX_BYTES = 2 ** 24 - 1

function cipherOf({ cipher, tagLength }: Suite): Cipher {
  const { mode, keyLength } = CUSTOM_CIPHERS[cipher as CustomCipherName]
  const aead = mode === 'ctr-hmac' ? ctrHmac(tagLength) : platform.aead(mode, keyLength, tagLength)
  return mode === 'ccm' ? { keyLength, aead, maxBytes: CCM_MAX_BYTES } : { keyLength, aead }
}

const CTR_KEY_LENGTH = 32

/** AES-256-CTR, then HMAC-SHA256 under the second half of the key, as laid out in SUITES.md. */
function ctrHmac(tagLength: number): Aead {
  function crypt(key: Uint8Array, nonce: Uint8Array, data: Uint8Array): Uint8Array {
    const counter = concat(nonce, uintBytes(0, 4))
    return platform.aesCtr(key.subarray(0, CTR_KEY_LENGTH), counter, data)
  }

  function tag(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, data: Uint8Array): Uint8Array {
    const macKey = key.subarray(CTR_KEY_LENGTH)
    const mac = platform.hmac('sha256', macKey, aad, nonce, data, uintBytes(aad.length, 8))
    return mac.subarray(0, tagLength)
  }

  return {
    seal(key, nonce, aad, plain, sealed) {
      const ciphertext = crypt(key, nonce, plain)
      sealed.set(ciphertext)
      sealed.set(tag(key, nonce, aad, ciphertext), ciphertext.length)
    },

    open(key, nonce, aad, sealed, plain) {
      const ciphertext = sealed.subarray(0, plain.length)
      if (!matchesAt(sealed, plain.length, tag(key, nonce, aad, ciphertext))) return false
      const opened = crypt(key, nonce, ciphertext)
      plain.set(opened)
      opened.fill(0)
      return true
    },
  }
}

/** Describes a suite of your own, for `defineSuite`. */
export interface SuiteDefinition {
  /**
   * The suite's number, from 128 to 255. Once data is stored under it, never change its meaning.
   */
  id: number
  /** A name to refer to it by. The default is `custom-<id>`. */
  name?: string
  /** How a key is derived from the secret. `'none'` takes a key, and the others take a password. */
  kdf: (typeof KDF_NAMES)[number]
  /** The cipher that encrypts the values. */
  cipher: CustomCipherName
  /** The length of the authentication tag in bytes, at least 12. The default is 16. */
  tagLength?: number
}

// The last two let a finished suite be checked again, as one from another copy of the library is.
const FIELDS = ['id', 'name', 'kdf', 'cipher', 'tagLength', 'secret', 'deterministic']
const KDF_NAMES = ['none', 'pbkdf2', 'scrypt', 'argon2id'] as const
const CIPHER_NAMES = Object.keys(CUSTOM_CIPHERS) as CustomCipherName[]

/**
 * Defines a suite (a set of algorithms) of your own. Nothing is registered globally, so every
 * keyring that writes or reads it needs it in `suites`.
 *
 * @throws INVALID_ARGUMENT for a bad field, or a tag length that the cipher does not offer.
 * @example
 * const ocb = defineSuite({ id: 128, kdf: 'none', cipher: 'aes-256-ocb' })
 * createKeyring({ keys, suites: [ocb], suite: 128 })
 */
export function defineSuite(definition: SuiteDefinition): Suite {
  const given = readOptions(definition, FIELDS, 'The suite')
  const id = readInteger(given.id, "The suite's id", FIRST_CUSTOM_SUITE, 255)
  const kdf = readChoice(given.kdf, "The suite's kdf", KDF_NAMES)
  const cipher = readChoice(given.cipher, "The suite's cipher", CIPHER_NAMES)
  const { name = `custom-${id}`, tagLength = 16 } = given

  if (typeof name !== 'string' || !/^[a-z][\w.+-]{0,63}$/i.test(name)) {
    throw invalidArgument("The suite's name must be a letter and up to 63 of A-Z a-z 0-9 _ . + -")
  }
  if (suites.some((suite) => suite.name === name)) {
    throw invalidArgument("The suite's name belongs to a built-in suite. Choose another.")
  }
  const { tagLengths } = CUSTOM_CIPHERS[cipher]
  if (typeof tagLength !== 'number' || !tagLengths.includes(tagLength)) {
    throw invalidArgument(`The tagLength of ${cipher} must be one of: ${tagLengths.join(', ')}.`)
  }
  const suite = describeSuite(id, name, kdf, cipher, tagLength)
  for (const derived of ['secret', 'deterministic'] as const) {
    if (derived in given && given[derived] !== suite[derived]) {
      throw invalidArgument(
        `The suite's "${derived}" follows from its kdf and cipher. Leave it out.`,
      )
    }
  }
  return suite
}

/** Whether a suite reference is the row of a custom suite, rather than a byte or a name. */
export function isCustomRow(reference: unknown): boolean {
  return isRecord(reference) && Number(reference.id) >= FIRST_CUSTOM_SUITE
}

/** The built-in suites, and these. */
export function suitesWith(custom: readonly unknown[]): SuiteTable {
  const table = new Map(BUILT_IN_SUITES)
  for (const suite of custom.map((row) => defineSuite(row as SuiteDefinition))) {
    const rival = [...table.values()].find(({ id, name }) => id === suite.id || name === suite.name)
    if (rival === undefined) table.set(suite.id, assembleSuite(suite, cipherOf(suite)))
    else if (!isSameSuite(rival, suite)) {
      throw invalidArgument(`Two different suites share the byte or name of suite ${suite.id}.`)
    }
  }
  return table
}
