// What the package node-aes-gcm writes.
import { type LegacyBlob, partBytes } from '../../engine/blob.js'
import { format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import type { Fields } from '../../engine/layout.js'
import { knownCipher } from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'

function split(blob: LegacyBlob): Fields | undefined {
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
    return reading(split, { cipher: knownCipher(`aes-${key.length * 8}-gcm`), key: fixedKey(key) })
  },
})
