// Primitives from @noble, for where the runtime has none of its own.
import { aessiv, gcm } from '@noble/ciphers/aes.js'
import { chacha20poly1305 } from '@noble/ciphers/chacha.js'
import type { Cipher } from '@noble/ciphers/utils.js'
import { type ArgonOpts, argon2id, argon2idAsync } from '@noble/hashes/argon2.js'
import { EversealError } from '../errors.js'
import type { Step } from '../task.js'
import { inThisRealm } from './bytes.js'
import type { Aead, AeadMode, Argon2Cost, KdfInput } from './types.js'

type Create = (key: Uint8Array, nonce: Uint8Array, aad: Uint8Array) => Cipher

function fromNoble(createCipher: Create): Aead {
  const create: Create = (key, nonce, aad) =>
    createCipher(inThisRealm(key), inThisRealm(nonce), inThisRealm(aad))
  return {
    seal(key, nonce, aad, plain, sealed) {
      sealed.set(create(key, nonce, aad).encrypt(inThisRealm(plain)))
    },

    open(key, nonce, aad, sealed, plain) {
      let opened: Uint8Array
      try {
        opened = create(key, nonce, aad).decrypt(inThisRealm(sealed))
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

export function argon2Options({ memoryKiB, passes, lanes }: Argon2Cost, length: number): ArgonOpts {
  // Our own ceiling has been checked already. The async form gives way to the event loop every 10 ms.
  return { m: memoryKiB, t: passes, p: lanes, dkLen: length, maxmem: 2 ** 32 - 1, asyncTick: 10 }
}

export function portableArgon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> {
  const options = argon2Options(cost, input.length)
  const args = [inThisRealm(input.password), inThisRealm(input.salt), options] as const
  return { sync: () => argon2id(...args), async: async () => argon2idAsync(...args) }
}
