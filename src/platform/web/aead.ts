// The authenticated ciphers in browsers and at the edge.
import type { webcrypto } from 'node:crypto'
import { copyOf } from '../bytes.js'
import type { Aead, AeadMode } from '../types.js'
import { inJavaScript } from './noble.js'

const imported = new WeakMap<Uint8Array, Promise<webcrypto.CryptoKey>>()

function importOnce(key: Uint8Array): Promise<webcrypto.CryptoKey> {
  const known =
    imported.get(key) ??
    crypto.subtle.importKey('raw', key, 'AES-GCM', false, ['encrypt', 'decrypt'])
  imported.set(key, known)
  return known
}

async function crypt(
  direction: 'encrypt' | 'decrypt',
  key: Uint8Array,
  nonce: Uint8Array,
  aad: Uint8Array,
  input: Uint8Array,
): Promise<Uint8Array> {
  const algorithm = { name: 'AES-GCM', iv: copyOf(nonce), additionalData: copyOf(aad) }
  return new Uint8Array(await crypto.subtle[direction](algorithm, await importOnce(key), input))
}

/** Async calls get the browser's AES-GCM, which is faster than JavaScript's and constant-time. */
export function aead(mode: AeadMode, keyLength: number, tagLength: number): Aead {
  const portable = inJavaScript.aead(mode, tagLength)
  // WebCrypto is absent on a page that is not secure, and Chromium's has no AES-192.
  if (mode !== 'gcm' || tagLength !== 16 || keyLength === 24 || !globalThis.crypto?.subtle)
    return portable
  return {
    ...portable,
    background: {
      async seal(key, nonce, aad, plain, sealed) {
        sealed.set(await crypt('encrypt', key, nonce, aad, plain))
      },

      async open(key, nonce, aad, sealed, plain) {
        const opened = await crypt('decrypt', key, nonce, aad, sealed).catch(() => undefined)
        if (opened === undefined) return false
        plain.set(opened)
        opened.fill(0)
        return true
      },
    },
  }
}
