// The cipher aes-256-ctr-hmac-sha256 of custom suites.
import { concat, matchesAt, uintBytes } from '../platform/bytes.js'
import { type Aead, platform } from '../platform/index.js'

const CIPHER_KEY_LENGTH = 32

/** AES-256-CTR, then HMAC-SHA256 under the second half of the key, as laid out in SUITES.md. */
export function ctrHmac(tagLength: number): Aead {
  function crypt(key: Uint8Array, nonce: Uint8Array, data: Uint8Array): Uint8Array {
    const counter = concat(nonce, uintBytes(0, 4))
    return platform.aesCtr(key.subarray(0, CIPHER_KEY_LENGTH), counter, data)
  }

  function tag(key: Uint8Array, nonce: Uint8Array, aad: Uint8Array, data: Uint8Array): Uint8Array {
    const macKey = key.subarray(CIPHER_KEY_LENGTH)
    const mac = platform.hmac('sha256', macKey, aad, nonce, data, uintBytes(aad.length, 8))
    return mac.subarray(0, tagLength)
  }

  return {
    seal(key, nonce, aad, plain, sealed) {
      const ciphertext = crypt(key, nonce, plain)
      sealed.set(ciphertext)
      sealed.set(tag(key, nonce, aad, ciphertext), ciphertext.length)
    },

    open(key, nonce, aad, sealed, plain) {
      const ciphertext = sealed.subarray(0, plain.length)
      if (!matchesAt(sealed, plain.length, tag(key, nonce, aad, ciphertext))) return false
      const opened = crypt(key, nonce, ciphertext)
      plain.set(opened)
      opened.fill(0)
      return true
    },
  }
}
