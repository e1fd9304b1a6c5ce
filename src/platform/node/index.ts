import { Buffer } from 'node:buffer'
import { createCipheriv, createHash, createHmac, hkdfSync, randomFillSync } from 'node:crypto'
import { atOnce } from '../../task.js'
import type { Platform } from '../types.js'
import { aead } from './aead.js'
import { available } from './digests.js'
import { argon2, parallelism, pbkdf2, scrypt } from './kdf.js'
import { rsaKey } from './rsa.js'
import { BufferWorkspace } from './workspace.js'
import { loadXWing } from './x-wing-loader.cjs'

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
  hmac: (digest, key, ...parts) => digestOf(createHmac(available(digest), key), parts),
  hkdfSha256: (secret, salt, info, length) =>
    new Uint8Array(hkdfSync('sha256', secret, salt, info, length)),

  pbkdf2,
  scrypt,
  argon2,
  parallelism,

  aead,
  aesCtr: (key, counter, data) =>
    createCipheriv(`aes-${key.length * 8}-ctr`, key, counter).update(data),

  xWing: atOnce(loadXWing),
  rsaKey,
}
