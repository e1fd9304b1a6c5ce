// The platform on Node, and on runtimes that imitate it.
import { Buffer } from 'node:buffer'
import { createCipheriv, createHash, createHmac, hkdfSync, randomFillSync } from 'node:crypto'
import { atOnce } from '../../task.js'
import { once } from '../once.js'
import type { Platform } from '../types.js'
import { aead, aesSiv } from './aead.js'
import { backEnds } from './back-ends.js'
import { available } from './digests.js'
import { cipherMemory, shortHkdf, shortSha256 } from './engine.js'
import { argon2, parallelism, pbkdf2, scrypt } from './kdf.js'
import { loadCbor, loadXWing } from './on-demand/loaders.cjs'
import { rsaKey } from './rsa.js'
import { BufferWorkspace } from './workspace.js'

interface Hasher {
  update(part: Uint8Array): unknown
  digest(): Uint8Array
}

function digestOf(hasher: Hasher, parts: Uint8Array[]): Uint8Array {
  for (const part of parts) hasher.update(part)
  return hasher.digest()
}

export const platform: Platform = {
  wrap: (bytes) => new BufferWorkspace(bytes),
  utf8Length: (text) => Buffer.byteLength(text),
  fillRandom: (bytes) => void randomFillSync(bytes),

  hash: (digest, ...parts) => digestOf(createHash(available(digest)), parts),
  sha256: (data) => shortSha256(data) ?? createHash('sha256').update(data).digest(),
  hmac: (digest, key, ...parts) => digestOf(createHmac(available(digest), key), parts),
  hkdfSha256: (secret, salt, info, length) =>
    shortHkdf(secret, salt, info, length) ??
    new Uint8Array(hkdfSync('sha256', secret, salt, info, length)),

  pbkdf2,
  scrypt,
  argon2,
  parallelism,

  aead,
  aesSiv,
  cipherMemory,
  backEnds,
  aesCtr: (key, counter, data) =>
    createCipheriv(`aes-${key.length * 8}-ctr`, key, counter).update(data),

  cbor: once(loadCbor),
  xWing: atOnce(loadXWing),
  rsaKey,
}
