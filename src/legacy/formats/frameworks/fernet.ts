// Fernet tokens, as Python's cryptography writes them.
import { readUint } from '../../../platform/bytes.js'
import { format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { integer, knownCipher, optional } from '../../engine/options.js'
import { joined, reading, type Splitter } from '../../engine/scheme.js'
import { CLOCK_SKEW_SECONDS, expired } from '../shared.js'

const VERSION = 0x80

// The header is the version and a timestamp.
const split: Splitter = (blob) => {
  const fields = joined('base64url', { header: 9, iv: 16, ciphertext: 'any', mac: 32 })(blob)
  return fields?.header?.[0] === VERSION ? fields : undefined
}

const OPTIONS = { ttl: optional(integer(0, Number.MAX_SAFE_INTEGER)) }

export const fernet = format({
  plaintext: 'bytes',
  options: OPTIONS,
  read(secret, { ttl }) {
    const halves = secret.key([32], 'base64url')
    const tokens = reading(split, {
      cipher: knownCipher('aes-128-cbc'),
      key: fixedKey(halves.subarray(16)),
      mac: {
        digest: 'sha256',
        length: 32,
        key: halves.subarray(0, 16),
        covers: ({ header, iv, ciphertext }) => [header, iv, ciphertext] as Uint8Array[],
      },
      finish(bytes, { header }) {
        const age = Math.floor(Date.now() / 1000) - readUint(header as Uint8Array, 1, 8)
        if (ttl !== undefined && (age > ttl || age < -CLOCK_SKEW_SECONDS))
          throw expired('fernet', 'ttl')
        return { bytes }
      },
    })
    return { ...tokens, isMarked: (blob) => blob.startsWith('gAAAAA') }
  },
})
