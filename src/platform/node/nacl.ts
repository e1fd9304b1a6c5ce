// XChaCha20, XSalsa20 and BLAKE2b for legacy readers. They load when a reader first needs one.
import { concat, inThisRealm, NO_BYTES } from '../bytes.js'
import type { DecipherInput, ForeignCipher } from './foreign-types.js'
import { noble } from './noble.js'

const NAMES = ['xchacha20-poly1305', 'xsalsa20-poly1305', 'xchacha20']

export function describeNacl(given: string): ForeignCipher | undefined {
  const name = given.toLowerCase()
  if (!NAMES.includes(name)) return undefined
  const lengths = { keyLength: 32, ivLength: 24, blockLength: 1 }
  const isAead = name.endsWith('poly1305')
  return { name, alias: name, mode: 'nacl', ...lengths, isAead, isBlockMode: false }
}

/** Undefined for a wrong tag. XSalsa20-Poly1305 cannot check associated data, so it takes none. */
export function decipherNacl(name: string, input: DecipherInput): Uint8Array | undefined {
  const { xchacha20, xchacha20poly1305, xsalsa20poly1305 } = noble()
  const { ciphertext, tag = NO_BYTES } = input
  const [key, iv] = [inThisRealm(input.key), inThisRealm(input.iv)]
  const aad = inThisRealm(input.aad ?? NO_BYTES)
  try {
    if (name === 'xchacha20') return xchacha20(key, iv, inThisRealm(ciphertext))
    if (name === 'xchacha20-poly1305')
      return xchacha20poly1305(key, iv, aad).decrypt(concat(ciphertext, tag))
    if (aad.length > 0) return undefined
    return xsalsa20poly1305(key, iv).decrypt(concat(tag, ciphertext))
  } catch {
    return undefined
  }
}

/** With an output of 32 bytes, as libsodium's `crypto_generichash` gives. */
export function blake2b256(data: Uint8Array, key?: Uint8Array): Uint8Array {
  return noble().blake2b(inThisRealm(data), {
    dkLen: 32,
    ...(key && { key: inThisRealm(key) }),
  })
}
