import {
  type CipherCCMTypes,
  createCipheriv,
  createDecipheriv,
  type DecipherCCM,
  getCiphers,
} from 'node:crypto'
import { EversealError } from '../../errors.js'
import { portableAead } from '../portable-aead.js'
import type { Aead, AeadMode } from '../types.js'
import { loadSodium } from './sodium.js'

/** Up to here OpenSSL's set-up costs more than its faster inner loop wins back. */
const SODIUM_MAX_BYTES = 16 * 1024
const SODIUM_TAG_LENGTH = 16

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

  return {
    seal(key, nonce, aad, plain, sealed) {
      const cipher = start(() => createCipheriv(algorithm, key, nonce, { authTagLength }))
      cipher.setAAD(aad, { plaintextLength: plain.length })
      const head = cipher.update(plain)
      const tail = cipher.final()
      sealed.set(head)
      if (tail.length > 0) sealed.set(tail, head.length)
      sealed.set(cipher.getAuthTag(), plain.length)
    },

    open(key, nonce, aad, sealed, plain) {
      const decipher: DecipherCCM = start(() =>
        createDecipheriv(algorithm, key, nonce, { authTagLength }),
      )
      decipher.setAuthTag(sealed.subarray(plain.length))
      decipher.setAAD(aad, { plaintextLength: plain.length })
      const head = decipher.update(sealed.subarray(0, plain.length))
      try {
        const tail = decipher.final()
        plain.set(head)
        if (tail.length > 0) {
          plain.set(tail, head.length)
          tail.fill(0)
        }
        return true
      } catch {
        return false
      } finally {
        head.fill(0)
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
