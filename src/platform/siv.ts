import { aessiv } from '@noble/ciphers/aes.js'
import type { Aead } from './types.js'

/** AES-SIV with one associated string. Neither node:crypto nor WebCrypto offers it. */
export const aesSiv: Aead = {
  seal(key, _nonce, aad, plain, sealed) {
    sealed.set(aessiv(key, aad).encrypt(plain))
  },

  open(key, _nonce, aad, sealed, plain) {
    let opened: Uint8Array
    try {
      opened = aessiv(key, aad).decrypt(sealed)
    } catch {
      return false
    }
    plain.set(opened)
    opened.fill(0)
    return true
  },
}
