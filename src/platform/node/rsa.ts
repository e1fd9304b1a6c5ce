import { constants, createPrivateKey, privateDecrypt } from 'node:crypto'
import type { Digest } from '../types.js'

export interface RsaPrivateKey {
  readonly modulusLength: number
  /** Undefined where OAEP decoding fails. */
  unwrap(wrapped: Uint8Array, digest: Digest): Uint8Array | undefined
}

/** Undefined for anything but an RSA private key that `passphrase` unlocks. */
export function readRsaPrivateKey(pem: string, passphrase?: string): RsaPrivateKey | undefined {
  try {
    // Given no passphrase, OpenSSL could ask for one on the terminal.
    const key = createPrivateKey({ key: pem, passphrase: passphrase ?? '' })
    if (key.asymmetricKeyType !== 'rsa') return undefined
    return {
      modulusLength: Math.ceil((key.asymmetricKeyDetails?.modulusLength ?? 0) / 8),
      unwrap(wrapped, oaepHash) {
        try {
          return privateDecrypt(
            { key, oaepHash, padding: constants.RSA_PKCS1_OAEP_PADDING },
            wrapped,
          )
        } catch {
          return undefined
        }
      },
    }
  } catch {
    return undefined
  }
}
