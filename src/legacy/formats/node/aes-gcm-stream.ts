// What the package aes-gcm-stream writes.
import { combinations, format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { joined } from '../../engine/layout.js'
import { choice, knownCipher, withDefault } from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'
import { ENCODINGS } from '../../engine/text.js'

const OPTIONS = { keyEncoding: withDefault(choice('utf8', ...ENCODINGS), 'base64') }

export const aesGcmStream = format({
  plaintext: 'bytes',
  options: OPTIONS,
  guesses: combinations({ keyEncoding: [undefined, 'hex', 'utf8'] }),
  read: (secret, { keyEncoding }) =>
    reading(joined('bytes', { iv: 12, ciphertext: 'any', tag: 16 }), {
      cipher: knownCipher('aes-256-gcm'),
      key: fixedKey(secret.key([32], keyEncoding)),
    }),
})
