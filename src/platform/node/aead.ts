import {
  type CipherCCM,
  type CipherCCMTypes,
  createCipheriv,
  createDecipheriv,
  type DecipherCCM,
  getCiphers,
} from 'node:crypto'
import { EversealError } from '../../errors.js'
import { portableAead } from '../portable.js'
import type { Aead, AeadMode } from '../types.js'
import { loadSodium } from './sodium.js'

/** Up to here OpenSSL's set-up costs more than its faster inner loop wins back. */
const SODIUM_MAX_BYTES = 16 * 1024
const SODIUM_TAG_LENGTH = 16

/** Node allocates each call's output, so a large message goes through in slices. */
const SLICE_LENGTH = 2 ** 20

/** OpenSSL's CCM skips the tag when its input is a null pointer, as an empty array's may be. */
export function backed(bytes: Uint8Array): Uint8Array {
  return bytes.length > 0 ? bytes : new Uint8Array(new ArrayBuffer(1), 0, 0)
}

export function aead(mode: AeadMode, keyLength: number, tagLength: number): Aead {
  if (mode !== 'chacha20-poly1305')
    return openSslAead(`aes-${keyLength * 8}-${mode}`, mode, tagLength)
  const openSsl = openSslAead(mode, mode, tagLength)
  return tagLength === SODIUM_TAG_LENGTH ? sodiumWhenShort(openSsl) : openSsl
}

function openSslAead(name: string, mode: AeadMode, authTagLength: number): Aead {
  // Other runtimes' node:crypto lacks some of them.
  if (!getCiphers().includes(name)) return portableAead(mode, authTagLength)

  // CCM has the most demanding interface, and the other modes accept the same calls.
  const algorithm = name as CipherCCMTypes

  function start<T>(create: () => T): T {
    try {
      return create()
    } catch (cause) {
      const message = `This runtime's node:crypto refuses ${name}. Use another suite or runtime.`
      throw new EversealError('UNSUPPORTED', message, { cause })
    }
  }

  // CCM takes its whole input in one call.
  const sliceLength = mode === 'ccm' ? Number.POSITIVE_INFINITY : SLICE_LENGTH

  /** Throws for a wrong tag. */
  function transform(
    state: CipherCCM | DecipherCCM,
    aad: Uint8Array,
    input: Uint8Array,
    output: Uint8Array,
  ): void {
    state.setAAD(aad, { plaintextLength: input.length })
    let [read, written] = [0, 0]
    function take(piece: Uint8Array): void {
      if (piece.length === 0) return
      output.set(piece, written)
      written += piece.length
      piece.fill(0)
    }
    do {
      take(state.update(backed(input.subarray(read, read + sliceLength))))
      read += sliceLength
    } while (read < input.length)
    take(state.final())
  }

  return {
    seal(key, nonce, aad, plain, sealed) {
      const cipher = start(() => createCipheriv(algorithm, key, nonce, { authTagLength }))
      transform(cipher, aad, plain, sealed)
      sealed.set(cipher.getAuthTag(), plain.length)
    },

    open(key, nonce, aad, sealed, plain) {
      const decipher = start(() => createDecipheriv(algorithm, key, nonce, { authTagLength }))
      decipher.setAuthTag(sealed.subarray(plain.length))
      try {
        transform(decipher, aad, sealed.subarray(0, plain.length), plain)
        return true
      } catch {
        plain.fill(0)
        return false
      }
    },
  }
}

function sodiumWhenShort(openSsl: Aead): Aead {
  return {
    seal(key, nonce, aad, plain, sealed) {
      const sodium = plain.length <= SODIUM_MAX_BYTES ? loadSodium() : null
      if (sodium === null) openSsl.seal(key, nonce, aad, plain, sealed)
      else sodium.crypto_aead_chacha20poly1305_ietf_encrypt(sealed, plain, aad, null, nonce, key)
    },

    open(key, nonce, aad, sealed, plain) {
      const sodium = plain.length <= SODIUM_MAX_BYTES ? loadSodium() : null
      if (sodium === null) return openSsl.open(key, nonce, aad, sealed, plain)
      try {
        sodium.crypto_aead_chacha20poly1305_ietf_decrypt(plain, null, sealed, aad, nonce, key)
        return true
      } catch {
        return false
      }
    },
  }
}
