// The platform on Node, and on runtimes that imitate it.
import { Buffer } from 'node:buffer'
import { createHash, createHmac, type Hash, type Hmac, hkdfSync, randomFillSync } from 'node:crypto'
import { atOnce } from '../../task.js'
import { once } from '../once.js'
import type { BackEnd, BackEnds, Platform } from '../types.js'
import { aead, aesSiv, hasCipher, hasSiv } from './aead.js'
import { argon2, argon2Source, parallelism, pbkdf2, scrypt } from './kdf.js'
import { cipherMemory, loadEngine, shortHkdf, shortSha256, soundEngine } from './libsodium.js'
import { loadCbor, loadXWing } from './on-demand/loaders.cjs'
import { available } from './optional.js'
import { rsaKey } from './rsa.js'
import { aesCtr } from './siv.js'
import { BufferWorkspace } from './workspace.js'

const orJavaScript = (isInNode: boolean): BackEnd => (isInNode ? 'node:crypto' : 'JavaScript')

function backEnds(): BackEnds {
  const wasm = loadEngine() && 'WebAssembly'
  return Object.freeze({
    chacha20Poly1305: (soundEngine() && wasm) ?? orJavaScript(hasCipher('chacha20-poly1305')),
    aesGcm: orJavaScript(hasCipher('aes-256-gcm')),
    aesSiv: orJavaScript(hasSiv()),
    argon2id: argon2Source() ?? wasm ?? 'JavaScript',
  })
}

function digestOf(hasher: Hash | Hmac, parts: Uint8Array[]): Uint8Array {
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
  aesCtr,

  cbor: once(loadCbor),
  xWing: atOnce(loadXWing),
  rsaKey,
}
