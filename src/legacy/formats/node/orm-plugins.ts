// What three plugins for ORMs write: @47ng/cloak, typeorm-encrypted and mongoose-field-encryption.
import { LegacyBlob } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { evpKey, fixedKey, spelledHashKey } from '../../engine/keys.js'
import { cipher, flag, integer, knownCipher, tagLength, withDefault } from '../../engine/options.js'
import {
  joined,
  reading,
  type Splitter,
  separated,
  sliceFields,
  tagField,
} from '../../engine/scheme.js'

const CLOAK_MARKER = 'v1.aesgcm256.'

// The header is a key fingerprint that no tag covers. Trying the key says more, as cheaply.
const splitCloakOuter = separated(
  '.',
  'base64url',
  { header: 'any', iv: 12, ciphertext: 'any' },
  CLOAK_MARKER,
)

const splitCloak: Splitter = (blob) => {
  const outer = splitCloakOuter(blob)
  const body = sliceFields(outer?.ciphertext, { ciphertext: 'any', tag: 16 })
  return body && { ...body, iv: outer?.iv }
}

/** @47ng/cloak, and prisma-field-encryption through it. */
export const cloak = format({
  plaintext: 'text',
  options: {},
  read: (secret) => ({
    ...reading(splitCloak, {
      cipher: knownCipher('aes-256-gcm'),
      key: fixedKey(secret.key([32], 'base64url', 'k1.aesgcm256.')),
    }),
    isMarked: (blob) => blob.startsWith(CLOAK_MARKER),
  }),
})

/** The JSON transformer of typeorm-encrypted stored `{ "encrypted": blob }`. */
function unwrapTypeorm(blob: LegacyBlob): LegacyBlob {
  const inner = blob.record()?.encrypted
  return typeof inner === 'string' ? new LegacyBlob(inner) : blob
}

const TYPEORM_OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-cbc'),
  ivLength: withDefault(integer(1, 128), 16),
  authTagLength: withDefault(tagLength, 16),
}

export const typeormEncrypted = format({
  plaintext: 'text',
  options: TYPEORM_OPTIONS,
  guesses: [
    ...combinations({ algorithm: ['aes-256-gcm', 'aes-128-gcm'], ivLength: [undefined, 12] }),
    ...combinations({ algorithm: [undefined, 'aes-128-cbc', 'aes-256-ctr'] }),
  ],
  read(secret, { algorithm, ivLength, authTagLength }) {
    const split = joined('base64', {
      iv: ivLength,
      tag: tagField(algorithm, authTagLength),
      ciphertext: 'any',
    })
    return reading((blob) => split(unwrapTypeorm(blob)), {
      cipher: algorithm,
      key: fixedKey(secret.key([algorithm.keyLength], 'hex')),
      tagLength: authTagLength,
    })
  },
})

export const mongooseFieldEncryption = format({
  plaintext: 'text',
  options: { useAes256Ctr: flag },
  guesses: combinations({ useAes256Ctr: [undefined, true] }),
  read(secret, { useAes256Ctr }) {
    const cbc = reading(separated(':', 'hex', { iv: 16, ciphertext: 'any' }), {
      cipher: knownCipher('aes-256-cbc'),
      key: spelledHashKey(secret.bytes, 'sha256', 'hex'),
    })
    if (!useAes256Ctr) return cbc
    const ctr = reading(joined('hex', { ciphertext: 'any' }), {
      cipher: knownCipher('aes-256-ctr'),
      key: evpKey(secret.bytes, 'md5'),
    })
    return { authenticates: false, parse: (blob) => cbc.parse(blob) ?? ctr.parse(blob) }
  },
})
