// What the package mongoose-field-encryption writes.
import { combinations, format } from '../../engine/format.js'
import { evpKey, spelledHashKey } from '../../engine/keys.js'
import { joined, separated } from '../../engine/layout.js'
import { flag, knownCipher } from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'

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
