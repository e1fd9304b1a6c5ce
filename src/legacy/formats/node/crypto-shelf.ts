// What the package crypto-shelf writes.
import { invalidArgument } from '../../../errors.js'
import { combinations, format } from '../../engine/format.js'
import { fixedKey, scryptKey } from '../../engine/keys.js'
import { joined } from '../../engine/layout.js'
import { cipher, data, encoding, optional, text, withDefault } from '../../engine/options.js'
import { reading, tagField } from '../../engine/scheme.js'
import { decodeText } from '../../engine/text.js'

const BUILT_IN_SALT = '12edfbda661d51c74ece8d8aac275abf6b7037909b4dc9b31a7bd12b1c6fe517'

const OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-gcm'),
  encoding: withDefault(encoding, 'base64url'),
  salt: optional(text),
  aad: optional(data),
}

/** A string secret is a passphrase, and bytes are the key itself. */
export const cryptoShelf = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({
    algorithm: [
      undefined,
      'chacha20-poly1305',
      'aes-128-gcm',
      'aes-192-gcm',
      'aes-256-ocb',
      'aes-256-cbc',
    ],
    encoding: [undefined, 'hex'],
  }),
  read(secret, options) {
    const { algorithm, aad } = options
    const salt =
      options.salt === undefined
        ? decodeText(BUILT_IN_SALT, 'hex')
        : decodeText(options.salt, options.encoding)
    if (salt === undefined) throw invalidArgument(`salt must be text in ${options.encoding}.`)
    const key =
      secret.text === undefined
        ? fixedKey(secret.key([algorithm.keyLength], 'utf8'))
        : scryptKey(secret.bytes, salt)
    const layout = { iv: algorithm.ivLength, ciphertext: 'any', tag: tagField(algorithm) } as const
    return reading(joined(options.encoding, layout), { cipher: algorithm, key, aad })
  },
})
