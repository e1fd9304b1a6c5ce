// Primitives from @noble, for where the runtime has none of its own.
import type { Cipher } from '@noble/ciphers/utils.js'
import type { ArgonOpts } from '@noble/hashes/argon2.js'
import { EversealError } from '../errors.js'
import type { Step } from '../task.js'
import { inThisRealm } from './bytes.js'
import type { Aead, AeadMode, Argon2Cost, KdfInput } from './types.js'

export type Noble = Pick<typeof import('@noble/ciphers/aes.js'), 'aessiv' | 'gcm'> &
  Pick<typeof import('@noble/ciphers/chacha.js'), 'chacha20poly1305'> &
  Pick<typeof import('@noble/hashes/argon2.js'), 'argon2id' | 'argon2idAsync'>

export interface Portable {
  aead(mode: AeadMode, tagLength: number): Aead
  readonly aesSiv: Aead
  argon2(input: KdfInput, cost: Argon2Cost): Step<Uint8Array>
}

type Create = (key: Uint8Array, nonce: Uint8Array, aad: Uint8Array) => Cipher

function fromNoble(createCipher: Create): Aead {
  const create: Create = (key, nonce, aad) =>
    createCipher(inThisRealm(key), inThisRealm(nonce), inThisRealm(aad))
  return {
    seal(key, nonce, aad, plain, sealed) {
      sealed.set(create(key, nonce, aad).encrypt(inThisRealm(plain)))
    },

    open(key, nonce, aad, sealed, plain) {
      // Outside the `try`: a failure to load @noble is no sign of a wrong tag.
      const cipher = create(key, nonce, aad)
      let opened: Uint8Array
      try {
        opened = cipher.decrypt(inThisRealm(sealed))
      } catch {
        return false
      }
      plain.set(opened)
      opened.fill(0)
      return true
    },
  }
}

function unsupported(mode: AeadMode, tagLength: number): Aead {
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

/** `noble` is not called until a primitive runs. */
export function portable(noble: () => Noble): Portable {
  return {
    aead(mode, tagLength) {
      if (tagLength !== 16 || mode === 'ccm' || mode === 'ocb') return unsupported(mode, tagLength)
      const name = mode === 'gcm' ? 'gcm' : 'chacha20poly1305'
      return fromNoble((key, nonce, aad) => noble()[name](key, nonce, aad))
    },

    aesSiv: fromNoble((key, _nonce, aad) => noble().aessiv(key, aad)),

    argon2(input, cost) {
      const options = argon2Options(cost, input.length)
      const args = [inThisRealm(input.password), inThisRealm(input.salt), options] as const
      return {
        sync: () => noble().argon2id(...args),
        async: async () => noble().argon2idAsync(...args),
      }
    },
  }
}
