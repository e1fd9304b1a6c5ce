// What @emartech/easy-crypto writes.
import { format } from '../../engine/format.js'
import { pbkdf2Key } from '../../engine/keys.js'
import { joined } from '../../engine/layout.js'
import { knownCipher } from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'

export const easyCrypto = format({
  plaintext: 'text',
  options: {},
  read: (secret) =>
    reading(joined('base64', { salt: 12, iv: 12, ciphertext: 'any', tag: 16 }), {
      cipher: knownCipher('aes-256-gcm'),
      key: pbkdf2Key(secret.bytes, 'sha256', 10_000),
    }),
})
