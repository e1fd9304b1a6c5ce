// What small packages around AES-GCM write: aes-gcm-stream, node-aes-gcm, easy-crypto, string-cipher
// and crypto-shelf.
import { invalidArgument } from '../../../errors.js'
import { decodeText, ENCODINGS, type LegacyBlob, partBytes } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { fixedKey, pbkdf2Key, scryptKey } from '../../engine/keys.js'
import {
  choice,
  cipher,
  cipherOf,
  data,
  digest,
  encoding,
  integer,
  iterations,
  knownCipher,
  length,
  optional,
  tagLength,
  text,
  withDefault,
} from '../../engine/options.js'
import { type Fields, joined, reading, tagField } from '../../engine/scheme.js'

const STREAM_OPTIONS = { keyEncoding: withDefault(choice('utf8', ...ENCODINGS), 'base64') }

export const aesGcmStream = format({
  plaintext: 'bytes',
  options: STREAM_OPTIONS,
  guesses: combinations({ keyEncoding: [undefined, 'hex', 'utf8'] }),
  read: (secret, { keyEncoding }) =>
    reading(joined('bytes', { iv: 12, ciphertext: 'any', tag: 16 }), {
      cipher: knownCipher('aes-256-gcm'),
      key: fixedKey(secret.key([32], keyEncoding)),
    }),
})

function splitNodeAesGcm(blob: LegacyBlob): Fields | undefined {
  const parts = blob.record('ciphertext')
  const [ciphertext, tag, iv, aad] = [
    parts?.ciphertext,
    parts?.auth_tag,
    parts?.iv,
    parts?.aad ?? '',
  ].map((part) => partBytes(part, 'hex'))
  return ciphertext && iv && aad && { ciphertext, tag, iv, aad }
}

export const nodeAesGcm = format({
  plaintext: 'bytes',
  options: {},
  read(secret) {
    const key = secret.key([16, 24, 32], 'utf8')
    return reading(splitNodeAesGcm, {
      cipher: knownCipher(`aes-${key.length * 8}-gcm`),
      key: fixedKey(key),
    })
  },
})

/** @emartech/easy-crypto. */
export const easyCrypto = format({
  plaintext: 'text',
  options: {},
  read: (secret) =>
    reading(joined('base64', { salt: 12, iv: 12, ciphertext: 'any', tag: 16 }), {
      cipher: knownCipher('aes-256-gcm'),
      key: pbkdf2Key(secret.bytes, 'sha256', 10_000),
    }),
})

const STRING_CIPHER_OPTIONS = {
  algorithm: withDefault(cipherOf('gcm'), 'aes-256-gcm'),
  saltLength: withDefault(length, 32),
  ivLength: withDefault(integer(1, 128), 12),
  authTagLength: withDefault(tagLength, 16),
  iterations: withDefault(iterations, 1),
  digest: withDefault(digest, 'sha256'),
  outputEncoding: withDefault(choice('base64', 'hex'), 'base64'),
  stringEncoding: withDefault(choice('utf8', 'ascii'), 'utf8'),
}

export const stringCipher = format({
  plaintext: 'text',
  options: STRING_CIPHER_OPTIONS,
  guesses: combinations({
    iterations: [undefined, 10, 100, 1000, 10_000],
    algorithm: [undefined, 'aes-128-gcm', 'aes-192-gcm'],
    outputEncoding: [undefined, 'hex'],
  }),
  read(secret, options) {
    const { saltLength: salt, ivLength: iv, authTagLength: tag } = options
    return reading(joined(options.outputEncoding, { salt, iv, tag, ciphertext: 'any' }), {
      cipher: options.algorithm,
      key: pbkdf2Key(secret.bytes, options.digest, options.iterations),
      tagLength: tag,
      // Node writes "ascii" as Latin-1.
      finish: (bytes) =>
        options.stringEncoding === 'ascii' ? { bytes, charset: 'latin1' } : { bytes },
    })
  },
})

const SHELF_SALT = '12edfbda661d51c74ece8d8aac275abf6b7037909b4dc9b31a7bd12b1c6fe517'

const SHELF_OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-gcm'),
  encoding: withDefault(encoding, 'base64url'),
  salt: optional(text),
  aad: optional(data),
}

/** A string secret is a passphrase, and bytes are the key itself. */
export const cryptoShelf = format({
  plaintext: 'text',
  options: SHELF_OPTIONS,
  guesses: combinations({
    algorithm: [
      undefined,
      'chacha20-poly1305',
      'aes-128-gcm',
      'aes-192-gcm',
      'aes-256-ocb',
      'aes-256-cbc',
    ],
    encoding: [undefined, 'hex'],
  }),
  read(secret, options) {
    const { algorithm, aad } = options
    const salt =
      options.salt === undefined
        ? decodeText(SHELF_SALT, 'hex')
        : decodeText(options.salt, options.encoding)
    if (salt === undefined) throw invalidArgument(`salt must be text in ${options.encoding}.`)
    const key =
      secret.text === undefined
        ? fixedKey(secret.key([algorithm.keyLength], 'utf8'))
        : scryptKey(secret.bytes, salt)
    const layout = { iv: algorithm.ivLength, ciphertext: 'any', tag: tagField(algorithm) } as const
    return reading(joined(options.encoding, layout), { cipher: algorithm, key, aad })
  },
})
