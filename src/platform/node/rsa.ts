// RSA-OAEP on Node.
import { Buffer } from 'node:buffer'
import {
  constants,
  createPrivateKey,
  createPublicKey,
  KeyObject,
  privateDecrypt,
  publicEncrypt,
} from 'node:crypto'
import { atOnce } from '../../task.js'
import type { Digest, RsaKey } from '../types.js'
import { available } from './optional.js'

export interface NodeRsaKey extends RsaKey {
  /** Undefined where OAEP decoding fails. */
  unwrapWith(digest: Digest, wrapped: Uint8Array): Uint8Array | undefined
}

function parse(source: unknown, passphrase: string | undefined): KeyObject | undefined {
  if (source instanceof KeyObject) return source
  if (typeof source !== 'string') return undefined
  // Given no passphrase, OpenSSL could ask for one on the terminal.
  return source.includes('PRIVATE KEY-----')
    ? createPrivateKey({ key: source, passphrase: passphrase ?? '' })
    : createPublicKey(source)
}

/** By way of a copy, as a key that was just generated can deadlock when it is exported as a JWK. */
function numbersOf(publicKey: KeyObject): { n?: string; e?: string } {
  // As PKCS#1, some keys fail to export on Node 24.
  const copy = createPublicKey(publicKey.export({ format: 'pem', type: 'spki' }))
  return copy.export({ format: 'jwk' })
}

function orUndefined<T>(work: () => T): T | undefined {
  try {
    return work()
  } catch {
    return undefined
  }
}

/** Beside options, workerd takes a key only as PEM. */
function withKey<T>(key: KeyObject, work: (key: KeyObject | string) => T): T {
  try {
    return work(key)
  } catch (error) {
    if ((error as { code?: string }).code !== 'ERR_INVALID_ARG_TYPE') throw error
    const type = key.type === 'private' ? 'pkcs8' : 'spki'
    return work(key.export({ format: 'pem', type }) as string)
  }
}

export function rsaKey(source: unknown, passphrase?: string): NodeRsaKey | undefined {
  const key = orUndefined(() => parse(source, passphrase))
  if (key?.asymmetricKeyType !== 'rsa') return undefined
  const isPrivate = key.type === 'private'
  const publicKey = isPrivate ? createPublicKey(key) : key
  const { n, e } = orUndefined(() => numbersOf(publicKey)) ?? {}
  if (n === undefined || e === undefined) return undefined
  const padding = constants.RSA_PKCS1_OAEP_PADDING

  const unwrapWith: NodeRsaKey['unwrapWith'] = (digest, wrapped) => {
    const options = { oaepHash: available(digest), padding }
    return orUndefined(() => withKey(key, (key) => privateDecrypt({ key, ...options }, wrapped)))
  }

  return {
    isPrivate,
    modulus: Buffer.from(n, 'base64url'),
    exponent: Buffer.from(e, 'base64url'),
    wrap: (root) =>
      atOnce(() =>
        orUndefined(() =>
          withKey(publicKey, (key) => publicEncrypt({ key, oaepHash: 'sha256', padding }, root)),
        ),
      ),
    unwrap: (wrapped) => atOnce(() => unwrapWith('sha256', wrapped)),
    unwrapWith,
  }
}
