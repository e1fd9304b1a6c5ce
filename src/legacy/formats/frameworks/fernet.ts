// Fernet tokens, as Python's cryptography writes them, and the Django fields that are built on them.
import { EversealError } from '../../../errors.js'
import { matchesAt, readUint, utf8 } from '../../../platform/bytes.js'
import { bytesToText } from '../../../platform/node/foreign.js'
import type { Carrier } from '../../engine/blob.js'
import { format, type Plain, type Reading } from '../../engine/format.js'
import { fixedKey, hkdfKey, type KeySource, pbkdf2Key } from '../../engine/keys.js'
import {
  data,
  flag,
  integer,
  knownCipher,
  optional,
  text,
  withDefault,
} from '../../engine/options.js'
import {
  type Fields,
  joined,
  type Mac,
  openFields,
  reading,
  type Scheme,
  type Splitter,
} from '../../engine/scheme.js'
import { CLOCK_SKEW_SECONDS, expired, leadingBytes } from '../shared.js'

const VERSION = 0x80

// The header is the version and a timestamp.
function splitter(carrier: Carrier): Splitter {
  return (blob) => {
    const fields = joined(carrier, { header: 9, iv: 16, ciphertext: 'any', mac: 32 })(blob)
    return fields?.header?.[0] === VERSION ? fields : undefined
  }
}

function macUnder(key: Uint8Array): Mac {
  const covers: Mac['covers'] = ({ header, iv, ciphertext }) =>
    [header, iv, ciphertext] as Uint8Array[]
  return { digest: 'sha256', length: 32, key, covers }
}

/** The source gives 32 bytes: the MAC's key, and then the cipher's. */
function tokens(source: KeySource, finish: Scheme['finish'] = (bytes) => ({ bytes })): Reading {
  const split = splitter('base64url')
  const cipher = knownCipher('aes-128-cbc')
  const schemeOf = (halves: Uint8Array): Scheme => ({
    cipher,
    key: fixedKey(halves.subarray(16)),
    mac: macUnder(halves.subarray(0, 16)),
    finish,
  })
  const shape = reading(split, schemeOf(new Uint8Array(32)))
  return {
    ...shape,
    isMarked: (blob) => blob.startsWith('gAAAAA'),
    parse(blob) {
      const fitting = shape.parse(blob)
      return (
        fitting && {
          cost: source.cost,
          ciphertextLength: fitting.ciphertextLength,
          *open(deriver) {
            const halves = yield* source.get(32, undefined, deriver)
            return yield* openFields(split(blob) as Fields, schemeOf(halves), deriver)
          },
        }
      )
    },
  }
}

const OPTIONS = { ttl: optional(integer(0, Number.MAX_SAFE_INTEGER)) }

export const fernet = format({
  plaintext: 'bytes',
  options: OPTIONS,
  read: (secret, { ttl }) =>
    tokens(fixedKey(secret.key([32], 'base64url')), (bytes, { header }) => {
      const age = Math.floor(Date.now() / 1000) - readUint(header as Uint8Array, 1, 8)
      if (ttl !== undefined && (age > ttl || age < -CLOCK_SKEW_SECONDS))
        throw expired('fernet', 'ttl')
      return { bytes }
    }),
})

const SALT_OPTIONS = { salt: data }

export const djangoFernetEncryptedFields = format({
  plaintext: 'text',
  options: SALT_OPTIONS,
  secretOption: 'salt',
  read: (secret, { salt }) => tokens(pbkdf2Key(secret.bytes, 'sha256', 100_000, salt)),
})

const PREFIX_OPTIONS = { prefix: withDefault(text, 'django-fernet-fields') }

export const djangoFernetFields = format({
  plaintext: 'text',
  options: PREFIX_OPTIONS,
  guesses: [{}, { prefix: 'djfernet' }],
  read: (secret, { prefix }) =>
    tokens(hkdfKey(secret.bytes, 'sha256', utf8(prefix), utf8(`${prefix}-hkdf-salt`))),
})

// biome-ignore-start lint/suspicious/noControlCharactersInRegex: pickle is binary
/** The protocols that Python 3 writes. */
const PICKLE = /^\x80[\x03-\x05].*\.$/s
/** The protocol, perhaps a frame, and the length of a string in one byte or four. */
const STRING_START = /^..(?:\x95.{8})?(?:\x8c(.)|X(.{4}))/s
/** The string is noted for later reference, and the pickle stops. */
const STRING_END = /^(\x94|q\x00)\.$/
// biome-ignore-end lint/suspicious/noControlCharactersInRegex: pickle is binary

/** The MAC has a key of its own, so only the pickle's shape shows that the cipher's is right. */
function unpickled(bytes: Uint8Array, keepPickle: boolean): Plain | undefined {
  const pickle = bytesToText(bytes, 'latin1')
  if (!PICKLE.test(pickle)) return undefined
  if (keepPickle) return { bytes, type: 'bytes' }
  const [{ length: start } = '', short, long = ''] = STRING_START.exec(pickle) ?? []
  const size = bytes.subarray(start - (short ?? long).length, start).toReversed()
  const end = start + readUint(size, 0, size.length)
  if (STRING_END.test(pickle.slice(end))) return { bytes: bytes.subarray(start, end) }
  bytes.fill(0)
  throw new EversealError(
    'UNSUPPORTED',
    'The input is authentic "django-cryptography", but holds a Python value other than a string. ' +
      'Set keepPickle, and give parse a function that reads the pickle.',
  )
}

const CRYPTOGRAPHY_OPTIONS = {
  key: optional(data),
  salt: withDefault(data, 'django-cryptography'),
  keepPickle: flag,
}

/** The version, and the high half of the timestamp. */
const BINARY_START = Uint8Array.of(VERSION, 0, 0, 0, 0)

/** It stores Fernet's fields as bytes, under AES-256, and signs them with SECRET_KEY itself. */
export const djangoCryptography = format({
  plaintext: 'text',
  options: CRYPTOGRAPHY_OPTIONS,
  guesses: [{}, { keepPickle: true }],
  secretOption: 'key',
  read: (secret, { key, salt, keepPickle }) => ({
    ...reading(splitter('bytes'), {
      cipher: knownCipher('aes-256-cbc'),
      key: pbkdf2Key(key?.length ? key : secret.bytes, 'sha256', 30_000, salt),
      mac: macUnder(secret.bytes),
      finish: (bytes) => unpickled(bytes, keepPickle),
    }),
    isMarked(blob) {
      const start = leadingBytes(blob)
      return start !== undefined && matchesAt(start, 0, BINARY_START)
    },
  }),
})
