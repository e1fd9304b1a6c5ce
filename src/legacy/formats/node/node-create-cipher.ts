// What Node's crypto.createCipher wrote.
import { lowBytes } from '../../../platform/node/foreign.js'
import { type Encoding, partBytes } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { evpKey } from '../../engine/keys.js'
import { choice, cipher, encoding, optional, tagLength, withDefault } from '../../engine/options.js'
import { joined, reading, type Splitter } from '../../engine/scheme.js'

/** An AEAD's tag was kept apart: `{ data, authTag }`. */
function detached(textEncoding: Encoding): Splitter {
  return (blob) => {
    const parts = blob.record('data')
    const ciphertext = partBytes(parts?.data, textEncoding)
    return ciphertext && { ciphertext, tag: partBytes(parts?.authTag, textEncoding) }
  }
}

const OPTIONS = {
  algorithm: cipher,
  outputEncoding: optional(encoding),
  passwordEncoding: withDefault(choice('utf8', 'latin1'), 'utf8'),
  authTagLength: withDefault(tagLength, 16),
}

/** `crypto.createCipher`: bare ciphertext, with its key and IV from the password alone. */
export const nodeCreateCipher = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({
    passwordEncoding: [undefined, 'latin1'],
    algorithm: [
      'aes-256-cbc',
      'aes-192-cbc',
      'aes-128-cbc',
      'aes-256-ctr',
      'aes-128-ctr',
      'aes-256-gcm',
      'aes-256-ecb',
      'aes-128-ecb',
      'des-ede3-cbc',
    ],
    outputEncoding: ['hex', 'base64'],
  }),
  read(secret, { algorithm, outputEncoding, passwordEncoding, authTagLength }) {
    const { text, bytes } = secret
    const password = passwordEncoding === 'latin1' && text !== undefined ? lowBytes(text) : bytes
    const split = algorithm.isAead
      ? detached(outputEncoding ?? 'hex')
      : joined(outputEncoding ?? 'bytes', { ciphertext: 'any' })
    return reading(split, {
      cipher: algorithm,
      key: evpKey(password, 'md5'),
      tagLength: authTagLength,
    })
  },
})
