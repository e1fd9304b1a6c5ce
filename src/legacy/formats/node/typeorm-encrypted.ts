// What the package typeorm-encrypted writes.
import { LegacyBlob } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { joined } from '../../engine/layout.js'
import { cipher, integer, tagLength, withDefault } from '../../engine/options.js'
import { reading, tagField } from '../../engine/scheme.js'

/** Its JSON transformer stored `{ "encrypted": blob }`. */
function unwrap(blob: LegacyBlob): LegacyBlob {
  const inner = blob.record()?.encrypted
  return typeof inner === 'string' ? new LegacyBlob(inner) : blob
}

const OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-cbc'),
  ivLength: withDefault(integer(1, 128), 16),
  authTagLength: withDefault(tagLength, 16),
}

export const typeormEncrypted = format({
  plaintext: 'text',
  options: OPTIONS,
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
    return reading((blob) => split(unwrap(blob)), {
      cipher: algorithm,
      key: fixedKey(secret.key([algorithm.keyLength], 'hex')),
      tagLength: authTagLength,
    })
  },
})
