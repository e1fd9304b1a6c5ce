// @alessiofrittoli/crypto-cipher, with a password.
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import type { Task } from '../../../task.js'
import { type Attempt, combinations, format, type Plain } from '../../engine/format.js'
import { type Deriver, fixedKey, scryptKey } from '../../engine/keys.js'
import { joined, type Layout, sliceFields } from '../../engine/layout.js'
import {
  type Checked,
  cipher,
  cipherOf,
  data,
  integer,
  type Option,
  optional,
  withDefault,
} from '../../engine/options.js'
import { attempt, openFields, reading, type Scheme } from '../../engine/scheme.js'

/** The writer moved a length that was out of range to the nearest bound. */
function clamped(min: number, max: number, usual: number): Option<number | undefined, number> {
  const check = withDefault(integer(0, 2 ** 31), usual)
  return (given, name) => Math.min(max, Math.max(min, check(given, name)))
}

export const BUFFER_OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-gcm'),
  salt: clamped(16, 64, 32),
  iv: clamped(8, 32, 16),
  authTag: clamped(4, 16, 16),
  aadLength: clamped(16, 128, 32),
  aad: optional(data),
}

export const STREAM_CIPHER = withDefault(cipherOf('cbc'), 'aes-256-cbc')
export const STREAM_CIPHERS = [undefined, 'aes-128-cbc', 'aes-192-cbc'] as const
export const BUFFER_CIPHERS = [
  undefined,
  'aes-128-gcm',
  'aes-192-gcm',
  'chacha20-poly1305',
  'aes-256-cbc',
] as const

type BufferOptions = Checked<typeof BUFFER_OPTIONS>

export function bufferLayout({
  algorithm,
  salt,
  iv,
  authTag,
  aadLength,
  aad,
}: BufferOptions): Layout {
  if (!algorithm.isAead) return cbcLayout(salt)
  const ivLength = { gcm: iv, ccm: 8, ocb: 8 }[algorithm.mode] ?? 12
  return { salt, iv: ivLength, aad: aad?.length ?? aadLength, tag: authTag, ciphertext: 'any' }
}

export function bufferScheme(password: Uint8Array, { algorithm, authTag }: BufferOptions): Scheme {
  return { cipher: algorithm, key: scryptKey(password), tagLength: authTag }
}

function cbcLayout(salt: number): Layout {
  return { salt, iv: 16, ciphertext: 'any' }
}

/** A stream's body, whose key and IV were wrapped in front of it. */
export function wrappedStream(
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
