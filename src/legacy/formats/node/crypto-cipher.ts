// @alessiofrittoli/crypto-cipher, with a password or, in its hybrid forms, with an RSA key.
import { matchesAt, NO_BYTES, uintBytes } from '../../../platform/bytes.js'
import type { Digest } from '../../../platform/index.js'
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import { immediately, type Task } from '../../../task.js'
import type { LegacyBlob } from '../../engine/blob.js'
import {
  type Attempt,
  combinations,
  format,
  type Plain,
  type Reading,
} from '../../engine/format.js'
import { type Deriver, fixedKey, scryptKey } from '../../engine/keys.js'
import {
  type Checked,
  cipher,
  cipherOf,
  data,
  digest,
  integer,
  type Option,
  optional,
  type RsaPrivateKey,
  text,
  withDefault,
} from '../../engine/options.js'
import {
  attempt,
  type Fields,
  joined,
  type Layout,
  openFields,
  reading,
  type Scheme,
  sliceFields,
} from '../../engine/scheme.js'

/** The writer moved a length that was out of range to the nearest bound. */
function clamped(min: number, max: number, usual: number): Option<number | undefined, number> {
  const check = withDefault(integer(0, 2 ** 31), usual)
  return (given, name) => Math.min(max, Math.max(min, check(given, name)))
}

const BUFFER_OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-gcm'),
  salt: clamped(16, 64, 32),
  iv: clamped(8, 32, 16),
  authTag: clamped(4, 16, 16),
  aadLength: clamped(16, 128, 32),
  aad: optional(data),
}

const STREAM_CIPHER = withDefault(cipherOf('cbc'), 'aes-256-cbc')
const STREAM_CIPHERS = [undefined, 'aes-128-cbc', 'aes-192-cbc'] as const
const BUFFER_CIPHERS = [
  undefined,
  'aes-128-gcm',
  'aes-192-gcm',
  'chacha20-poly1305',
  'aes-256-cbc',
] as const

type BufferOptions = Checked<typeof BUFFER_OPTIONS>

function bufferLayout({ algorithm, salt, iv, authTag, aadLength, aad }: BufferOptions): Layout {
  if (!algorithm.isAead) return cbcLayout(salt)
  const ivLength = { gcm: iv, ccm: 8, ocb: 8 }[algorithm.mode] ?? 12
  return { salt, iv: ivLength, aad: aad?.length ?? aadLength, tag: authTag, ciphertext: 'any' }
}

function bufferScheme(password: Uint8Array, { algorithm, authTag }: BufferOptions): Scheme {
  return { cipher: algorithm, key: scryptKey(password), tagLength: authTag }
}

function cbcLayout(salt: number): Layout {
  return { salt, iv: 16, ciphertext: 'any' }
}

/** A stream's body, whose key and IV were wrapped in front of it. */
function wrappedStream(
  ciphertext: Uint8Array,
  algorithm: ForeignCipher,
  cost: number,
  unwrap: (deriver: Deriver) => Task<Uint8Array | undefined>,
): Attempt | undefined {
  if (ciphertext.length === 0 || ciphertext.length % algorithm.blockLength !== 0) return undefined
  return {
    cost,
    ciphertextLength: ciphertext.length,
    *open(deriver): Task<Plain | undefined> {
      const keyAndIv = yield* unwrap(deriver)
      if (keyAndIv?.length !== algorithm.keyLength + algorithm.ivLength) return undefined
      return yield* openFields(
        { ciphertext },
        { cipher: algorithm, key: fixedKey(keyAndIv) },
        deriver,
      )
    },
  }
}

export const cryptoCipher = format({
  plaintext: 'text',
  options: BUFFER_OPTIONS,
  guesses: combinations({ algorithm: BUFFER_CIPHERS }),
  read: (secret, options) =>
    reading(joined('bytes', bufferLayout(options)), bufferScheme(secret.bytes, options)),
})

const STREAM_OPTIONS = { algorithm: STREAM_CIPHER, salt: BUFFER_OPTIONS.salt }

export const cryptoCipherStreamV3 = format({
  plaintext: 'bytes',
  options: STREAM_OPTIONS,
  guesses: combinations({ algorithm: STREAM_CIPHERS }),
  read: (secret, { algorithm, salt }) =>
    reading(joined('bytes', cbcLayout(salt)), { cipher: algorithm, key: scryptKey(secret.bytes) }),
})

export const cryptoCipherStreamV2 = format({
  plaintext: 'bytes',
  options: STREAM_OPTIONS,
  guesses: combinations({ algorithm: STREAM_CIPHERS }),
  read(secret, { algorithm, salt }) {
    const scheme = { cipher: algorithm, key: scryptKey(secret.bytes) }
    const wrappedLength = algorithm.keyLength === 32 ? 64 : 48
    const split = joined('bytes', { header: salt + 16 + wrappedLength, ciphertext: 'any' })
    return {
      authenticates: false,
      parse(blob) {
        const fields = split(blob)
        const header = attempt(sliceFields(fields?.header, cbcLayout(salt)), scheme)
        if (fields === undefined || header === undefined) return undefined
        return wrappedStream(fields.ciphertext, algorithm, header.cost, function* (deriver) {
          return (yield* header.open(deriver))?.bytes
        })
      },
    }
  },
})

const RSA_COST = 2000
const passphrase = optional(text)

/** The RSA block is the `header`. Version 3 puts its length in front. */
function splitHybrid(blob: LegacyBlob, key: RsaPrivateKey, version: 2 | 3): Fields | undefined {
  const bytes = blob.bytes('bytes')
  const prefix = version === 3 ? uintBytes(key.modulus.length, 4) : NO_BYTES
  if (bytes === undefined || !matchesAt(bytes, 0, prefix)) return undefined
  return sliceFields(bytes.subarray(prefix.length), {
    header: key.modulus.length,
    ciphertext: 'any',
  })
}

function hybridStreamReading(
  key: RsaPrivateKey,
  version: 2 | 3,
  algorithm: ForeignCipher,
  hash: Digest,
): Reading {
  return {
    authenticates: false,
    parse(blob) {
      const fields = splitHybrid(blob, key, version)
      const unwrap = (): Task<Uint8Array | undefined> =>
        immediately(key.unwrapWith(hash, fields?.header as Uint8Array))
      return fields && wrappedStream(fields.ciphertext, algorithm, RSA_COST, unwrap)
    },
  }
}

const HYBRID_V2_OPTIONS = {
  algorithm: STREAM_CIPHER,
  oaepHash: withDefault(digest, 'sha1'),
  passphrase,
}

export const cryptoCipherHybridStreamV2 = format({
  plaintext: 'bytes',
  options: HYBRID_V2_OPTIONS,
  guesses: combinations({ algorithm: STREAM_CIPHERS, oaepHash: [undefined, 'sha256'] }),
  secretOption: 'passphrase',
  read: (secret, options) =>
    hybridStreamReading(secret.rsaKey(options.passphrase), 2, options.algorithm, options.oaepHash),
})

export const cryptoCipherHybridStreamV3 = format({
  plaintext: 'bytes',
  options: { algorithm: STREAM_CIPHER, passphrase },
  guesses: combinations({ algorithm: STREAM_CIPHERS }),
  secretOption: 'passphrase',
  read: (secret, options) =>
    hybridStreamReading(secret.rsaKey(options.passphrase), 3, options.algorithm, 'sha256'),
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
        const outer = splitHybrid(blob, key, 3)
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
