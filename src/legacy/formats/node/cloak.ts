// What @47ng/cloak and prisma-field-encryption write.
import { format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { type Splitter, separated, sliceFields } from '../../engine/layout.js'
import { knownCipher } from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'

const MARKER = 'v1.aesgcm256.'

// The header is a key fingerprint that no tag covers. Trying the key says more, as cheaply.
const splitOuter = separated('.', 'base64url', { header: 'any', iv: 12, ciphertext: 'any' }, MARKER)

const split: Splitter = (blob) => {
  const outer = splitOuter(blob)
  const body = sliceFields(outer?.ciphertext, { ciphertext: 'any', tag: 16 })
  return body && { ...body, iv: outer?.iv }
}

export const cloak = format({
  plaintext: 'text',
  options: {},
  read: (secret) => ({
    ...reading(split, {
      cipher: knownCipher('aes-256-gcm'),
      key: fixedKey(secret.key([32], 'base64url', 'k1.aesgcm256.')),
    }),
    isMarked: (blob) => blob.startsWith(MARKER),
  }),
})
