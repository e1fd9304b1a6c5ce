// What Active Record encryption writes.
import { isRecord } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import type { Limits } from '../../../limits.js'
import { NO_BYTES } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import type { Digest } from '../../../platform/index.js'
import { decodeText } from '../../engine/blob.js'
import { format, type Plain } from '../../engine/format.js'
import { fixedKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import {
  data,
  digest,
  knownCipher,
  type LegacySecret,
  NO_SECRET,
  optional,
} from '../../engine/options.js'
import { attempt, type Fields, firstOf, openFields } from '../../engine/scheme.js'
import { decompress } from '../shared.js'

const ITERATIONS = 65_536
const KEY_LENGTH = 32
const TEXT_ENCODINGS = ['', 'UTF-8', 'US-ASCII']

interface Message {
  readonly fields: Fields
  /** No tag covers these. */
  readonly headers: Record<string, unknown>
}

/** `{ p: ciphertext, h: { iv, at: tag, … } }`. */
function readMessage(json: unknown): Message | undefined {
  if (!isRecord(json) || !isRecord(json.h)) return undefined
  const [ciphertext, iv, tag] = [json.p, json.h.iv, json.h.at].map((text) =>
    decodeText(text, 'base64'),
  )
  return ciphertext && iv && tag?.length === 16
    ? { fields: { ciphertext, iv, tag }, headers: { ...json.h } }
    : undefined
}

function unpack(
  bytes: Uint8Array,
  { c, e }: Message['headers'],
  limits: Limits,
): Plain | undefined {
  const inflated = c === true ? decompress(bytes, 'zlib', limits) : bytes
  const encoding = fromUtf8(decodeText(e, 'base64') ?? NO_BYTES) ?? ''
  return inflated && { bytes: inflated, type: TEXT_ENCODINGS.includes(encoding) ? 'text' : 'bytes' }
}

/** Without a salt, the application's key provider gave the key itself. */
function keysOf(secret: LegacySecret, salt?: Uint8Array, given?: Digest): KeySource[] {
  if (salt !== undefined) {
    // One Rails 7.0 application can hold rows under both.
    const digests: Digest[] = given === undefined ? ['sha256', 'sha1'] : [given]
    return digests.map((hash) => pbkdf2Key(secret.bytes, hash, ITERATIONS, salt))
  }
  if (given === undefined && (secret === NO_SECRET || secret.bytes.length === KEY_LENGTH))
    return [fixedKey(secret.key([KEY_LENGTH], 'utf8'))]
  throw invalidArgument(
    'rails-active-record needs key_derivation_salt, unless its secret is a raw key of 32 bytes and there is no hash_digest_class.',
  )
}

const OPTIONS = { key_derivation_salt: optional(data), hash_digest_class: optional(digest) }

export const railsActiveRecord = format({
  plaintext: 'text',
  options: OPTIONS,
  secretOption: 'key_derivation_salt',
  read(secret, { key_derivation_salt: salt, hash_digest_class: given }) {
    const cipher = knownCipher('aes-256-gcm')
    const keys = keysOf(secret, salt, given)
    return {
      authenticates: true,
      isMarked: (blob) => blob.startsWith('{"p":"') || readMessage(blob.record()) !== undefined,
      parse(blob) {
        const message = readMessage(blob.record())
        if (message === undefined) return undefined
        // Under envelope encryption, our key opens the message's own key.
        const wrappedKey = readMessage(message.headers.k)
        const first = firstOf(
          keys.map((key) => attempt((wrappedKey ?? message).fields, { cipher, key })),
        )
        return (
          first && {
            ...first,
            *open(deriver) {
              let plain = yield* first.open(deriver)
              if (plain !== undefined && wrappedKey !== undefined) {
                plain = yield* openFields(
                  message.fields,
                  { cipher, key: fixedKey(plain.bytes) },
                  deriver,
                )
              }
              return plain && unpack(plain.bytes, message.headers, deriver.limits)
            },
          }
        )
      },
    }
  },
})
