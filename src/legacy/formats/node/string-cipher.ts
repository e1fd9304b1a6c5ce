// What the package string-cipher writes.
import { combinations, format } from '../../engine/format.js'
import { pbkdf2Key } from '../../engine/keys.js'
import { joined } from '../../engine/layout.js'
import {
  choice,
  cipherOf,
  digest,
  integer,
  iterations,
  length,
  tagLength,
  withDefault,
} from '../../engine/options.js'
import { reading } from '../../engine/scheme.js'

const OPTIONS = {
  algorithm: withDefault(cipherOf('gcm'), 'aes-256-gcm'),
  saltLength: withDefault(length, 32),
  ivLength: withDefault(integer(1, 128), 12),
  authTagLength: withDefault(tagLength, 16),
  iterations: withDefault(iterations, 1),
  digest: withDefault(digest, 'sha256'),
  outputEncoding: withDefault(choice('base64', 'hex'), 'base64'),
  stringEncoding: withDefault(choice('utf8', 'ascii'), 'utf8'),
}

export const stringCipher = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({
    iterations: [undefined, 10, 100, 1000, 10_000],
    algorithm: [undefined, 'aes-128-gcm', 'aes-192-gcm'],
    outputEncoding: [undefined, 'hex'],
  }),
  read(secret, options) {
    const { saltLength: salt, ivLength: iv, authTagLength: tag } = options
    return reading(joined(options.outputEncoding, { salt, iv, tag, ciphertext: 'any' }), {
      cipher: options.algorithm,
      key: pbkdf2Key(secret.bytes, options.digest, options.iterations),
      tagLength: tag,
      // Node writes "ascii" as Latin-1.
      finish: (bytes) =>
        options.stringEncoding === 'ascii' ? { bytes, charset: 'latin1' } : { bytes },
    })
  },
})
