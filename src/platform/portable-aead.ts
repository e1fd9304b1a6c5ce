// Ciphers from @noble, for where the runtime has none of its own.
import { aessiv, gcm } from '@noble/ciphers/aes.js'
import { chacha20poly1305 } from '@noble/ciphers/chacha.js'
import { EversealError } from '../errors.js'
import type { Aead, AeadMode } from './types.js'

type Create = (
  key: Uint8Array,
  nonce: Uint8Array,
  aad: Uint8Array,
) => {
  encrypt(plain: Uint8Array): Uint8Array
  decrypt(sealed: Uint8Array): Uint8Array
}

function fromNoble(create: Create): Aead {
  return {
    seal(key, nonce, aad, plain, sealed) {
      sealed.set(create(key, nonce, aad).encrypt(plain))
    },

    open(key, nonce, aad, sealed, plain) {
      let opened: Uint8Array
      try {
        opened = create(key, nonce, aad).decrypt(sealed)
      } catch {
        return false
      }
      plain.set(opened)
      opened.fill(0)
      return true
    },
  }
}

/** With one associated string. Neither node:crypto nor WebCrypto offers it. */
export const aesSiv = fromNoble((key, _nonce, aad) => aessiv(key, aad))

export function portableAead(mode: AeadMode, tagLength: number): Aead {
  if (tagLength === 16 && mode === 'gcm') return fromNoble(gcm)
  if (tagLength === 16 && mode === 'chacha20-poly1305') return fromNoble(chacha20poly1305)
  function refuse(): never {
    const message = `This runtime has no ${mode} with a tag of ${tagLength} bytes. Use Node, or another suite.`
    throw new EversealError('UNSUPPORTED', message)
  }
  return { seal: refuse, open: refuse }
}
