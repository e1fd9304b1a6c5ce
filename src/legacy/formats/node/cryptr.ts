// What the package cryptr writes.
import { utf8 } from '../../../platform/bytes.js'
import { toHex } from '../../../platform/encoding.js'
import { combinations, format } from '../../engine/format.js'
import { hashedKey, pbkdf2Key } from '../../engine/keys.js'
import {
  encoding,
  iterations,
  knownCipher,
  length,
  optional,
  text,
  withDefault,
} from '../../engine/options.js'
import { joined, reading, type Splitter } from '../../engine/scheme.js'

const OPTIONS = {
  pbkdf2Iterations: withDefault(iterations, 100_000),
  saltLength: withDefault(length, 64),
  encoding: withDefault(encoding, 'hex'),
}

/** cryptr 6. */
export const cryptr = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({
    pbkdf2Iterations: [undefined, 10_000, 1000],
    saltLength: [undefined, 10, 16, 32],
    encoding: [undefined, 'base64'],
  }),
  read: (secret, options) =>
    reading(
      joined(options.encoding, { salt: options.saltLength, iv: 16, tag: 16, ciphertext: 'any' }),
      {
        cipher: knownCipher('aes-256-gcm'),
        key: pbkdf2Key(secret.bytes, 'sha512', options.pbkdf2Iterations),
      },
    ),
})

/** 4.0.0 took the first 16 hex digits themselves as the IV. */
const splitFirstRelease: Splitter = (blob) => {
  const fields = joined('hex', { iv: 8, ciphertext: 'any' })(blob)
  return fields?.iv && { ...fields, iv: utf8(toHex(fields.iv)) }
}

const CTR_OPTIONS = { version: optional(text) }

/** cryptr 4 and 5. */
export const cryptrCtr = format({
  plaintext: 'text',
  options: CTR_OPTIONS,
  guesses: combinations({ version: [undefined, '4.0.0'] }),
  read: (secret, { version }) =>
    reading(
      version === '4.0.0' ? splitFirstRelease : joined('hex', { iv: 16, ciphertext: 'any' }),
      {
        cipher: knownCipher('aes-256-ctr'),
        key: hashedKey(secret.bytes, 'sha256'),
      },
    ),
})
