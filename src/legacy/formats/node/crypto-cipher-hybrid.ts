// @alessiofrittoli/crypto-cipher, with an RSA key.
import { matchesAt, NO_BYTES, uintBytes } from '../../../platform/bytes.js'
import type { Digest } from '../../../platform/index.js'
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import { immediately, type Task } from '../../../task.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { combinations, format, type Reading } from '../../engine/format.js'
import { type Fields, sliceFields } from '../../engine/layout.js'
import { digest, optional, text, withDefault } from '../../engine/options.js'
import { attempt, openFields } from '../../engine/scheme.js'
import type { RsaPrivateKey } from '../../engine/secret.js'
import {
  BUFFER_CIPHERS,
  BUFFER_OPTIONS,
  bufferLayout,
  bufferScheme,
  STREAM_CIPHER,
  STREAM_CIPHERS,
  wrappedStream,
} from './crypto-cipher.js'

const RSA_COST = 2000
const passphrase = optional(text)

/** The RSA block is the `header`. Version 3 puts its length in front. */
function split(blob: LegacyBlob, key: RsaPrivateKey, version: 2 | 3): Fields | undefined {
  const bytes = blob.bytes('bytes')
  const prefix = version === 3 ? uintBytes(key.modulus.length, 4) : NO_BYTES
  if (bytes === undefined || !matchesAt(bytes, 0, prefix)) return undefined
  return sliceFields(bytes.subarray(prefix.length), {
    header: key.modulus.length,
    ciphertext: 'any',
  })
}

function streamReading(
  key: RsaPrivateKey,
  version: 2 | 3,
  algorithm: ForeignCipher,
  hash: Digest,
): Reading {
  return {
    authenticates: false,
    parse(blob) {
      const fields = split(blob, key, version)
      const unwrap = (): Task<Uint8Array | undefined> =>
        immediately(key.unwrapWith(hash, fields?.header as Uint8Array))
      return fields && wrappedStream(fields.ciphertext, algorithm, RSA_COST, unwrap)
    },
  }
}

const V2_OPTIONS = { algorithm: STREAM_CIPHER, oaepHash: withDefault(digest, 'sha1'), passphrase }

export const cryptoCipherHybridStreamV2 = format({
  plaintext: 'bytes',
  options: V2_OPTIONS,
  guesses: combinations({ algorithm: STREAM_CIPHERS, oaepHash: [undefined, 'sha256'] }),
  secretOption: 'passphrase',
  read: (secret, options) =>
    streamReading(secret.rsaKey(options.passphrase), 2, options.algorithm, options.oaepHash),
})

export const cryptoCipherHybridStreamV3 = format({
  plaintext: 'bytes',
  options: { algorithm: STREAM_CIPHER, passphrase },
  guesses: combinations({ algorithm: STREAM_CIPHERS }),
  secretOption: 'passphrase',
  read: (secret, options) =>
    streamReading(secret.rsaKey(options.passphrase), 3, options.algorithm, 'sha256'),
})

/** The RSA block holds the password of an ordinary buffer-mode blob. */
export const cryptoCipherHybridV3 = format({
  plaintext: 'text',
  options: { ...BUFFER_OPTIONS, passphrase },
  guesses: combinations({ algorithm: BUFFER_CIPHERS }),
  secretOption: 'passphrase',
  read(secret, options) {
    const key = secret.rsaKey(options.passphrase)
    return {
      authenticates: options.algorithm.isAead,
      // By anyone who has the public key.
      caveat: 'forgeable',
      parse(blob) {
        const outer = split(blob, key, 3)
        const inner = sliceFields(outer?.ciphertext, bufferLayout(options))
        const shape = attempt(inner, bufferScheme(NO_BYTES, options))
        if (outer?.header === undefined || inner === undefined || shape === undefined)
          return undefined
        const { header } = outer
        return {
          ...shape,
          // The RSA block vouches for the layout, and `shape` lacks the password.
          leadingIv: undefined,
          *open(deriver) {
            const password = key.unwrapWith('sha256', header)
            return password && (yield* openFields(inner, bufferScheme(password, options), deriver))
          },
        }
      },
    }
  },
})
