// A reader's secret, in the forms that old writers used it in. It is never normalised.

import { invalidArgument } from '../../errors.js'
import { NO_BYTES } from '../../platform/bytes.js'
import { type NodeRsaKey, rsaKey } from '../../platform/node/rsa.js'
import { data } from './options.js'
import { decodeText, type Encoding, printableText } from './text.js'

export type RsaPrivateKey = Pick<NodeRsaKey, 'modulus' | 'unwrapWith'>

export type KeyEncoding = 'utf8' | Encoding

export interface LegacySecret {
  /** The bytes given, or the string's UTF-8. */
  readonly bytes: Uint8Array
  /** Undefined if bytes were given. */
  readonly text: string | undefined
  /** A key used as it is. A string is decoded, after `prefix`; bytes of a fitting length are not. */
  key(lengths: readonly number[], encoding: KeyEncoding, prefix?: string): Uint8Array
  rsaKey(passphrase: string | undefined): RsaPrivateKey
}

type GivenSecret = string | Uint8Array | undefined

export interface SecretOption {
  /**
   * The key or password, exactly as the old code was given it. `undefined`, as from a variable that
   * is not set, is an error. A function is called on first use, so that a build, which has no
   * secrets, can load the module.
   */
  secret: GivenSecret | (() => GivenSecret)
}

export type SecretSource = LegacySecret | (() => LegacySecret)

export function readSecretOption(given: unknown, name: string): SecretSource {
  if (typeof given !== 'function') return readLegacySecret(given, name)
  return () => readLegacySecret(given(), name)
}

export function readLegacySecret(given: unknown, name: string): LegacySecret {
  if (given === undefined) {
    throw invalidArgument(`${name} is undefined: is its environment variable set?`)
  }
  const bytes = data(given as string, name)
  const text = typeof given === 'string' ? given : undefined
  return {
    bytes,
    text,

    key(lengths, encoding, prefix = '') {
      const isReady = encoding === 'utf8' || (text === undefined && lengths.includes(bytes.length))
      const spelt = (text ?? printableText(bytes) ?? '').trim()
      const key = isReady
        ? bytes
        : decodeText(spelt.startsWith(prefix) ? spelt.slice(prefix.length) : spelt, encoding)
      if (key !== undefined && lengths.includes(key.length)) return key
      const spelling = encoding === 'utf8' ? 'text' : `${prefix && `"${prefix}" and `}${encoding}`
      throw invalidArgument(
        `${name} must be a key of ${lengths.join(' or ')} bytes, as ${spelling} or a Uint8Array.`,
      )
    },

    rsaKey(passphrase) {
      const key = rsaKey(text ?? printableText(bytes) ?? '', passphrase)
      if (key?.isPrivate) return key
      throw invalidArgument(
        `${name} must be an RSA private key in PEM, with its passphrase if any.`,
      )
    },
  }
}

/** Fits every format and opens nothing, so that a format can be asked about shape alone. */
export const NO_SECRET: LegacySecret = {
  bytes: NO_BYTES,
  text: '',
  key: (lengths) => new Uint8Array(lengths[0] ?? 0),
  rsaKey: () => ({ modulus: new Uint8Array(256), unwrapWith: () => undefined }),
}
