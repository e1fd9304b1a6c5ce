// The platform where there is no Node built-in: @noble, and WebCrypto for async calls.
import type { webcrypto } from 'node:crypto'
import { aessiv, ctr, gcm } from '@noble/ciphers/aes.js'
import { chacha20poly1305 } from '@noble/ciphers/chacha.js'
import { argon2id, argon2idAsync } from '@noble/hashes/argon2.js'
import { hkdf } from '@noble/hashes/hkdf.js'
import { hmac } from '@noble/hashes/hmac.js'
import { pbkdf2, pbkdf2Async } from '@noble/hashes/pbkdf2.js'
import { scrypt, scryptAsync } from '@noble/hashes/scrypt.js'
import { sha256 } from '@noble/hashes/sha2.js'
import { Decoder, Encoder, Tag } from 'cbor-x/index-no-eval'
import { EversealError } from '../../errors.js'
import type { Step } from '../../task.js'
import { checkNotWiped, copyOf, inThisRealm } from '../bytes.js'
import { portable } from '../portable.js'
import type { Aead, AeadMode, Digest, KdfInput, Kem, Platform } from '../types.js'
import { rsaKey } from './rsa.js'
import { PlainWorkspace, utf8Length } from './workspace.js'

// Loaded at once, since sync calls cannot wait for an import.
const primitives = { aessiv, gcm, chacha20poly1305, argon2id, argon2idAsync }

const inJavaScript = portable(() => primitives)

const imported = new WeakMap<Uint8Array, Promise<webcrypto.CryptoKey>>()

function importOnce(key: Uint8Array): Promise<webcrypto.CryptoKey> {
  checkNotWiped(key)
  const known =
    imported.get(key) ??
    crypto.subtle.importKey('raw', key, 'AES-GCM', false, ['encrypt', 'decrypt'])
  imported.set(key, known)
  return known
}

async function crypt(
  direction: 'encrypt' | 'decrypt',
  key: Promise<webcrypto.CryptoKey>,
  nonce: Uint8Array,
  aad: Uint8Array,
  input: Uint8Array,
): Promise<Uint8Array> {
  const algorithm = { name: 'AES-GCM', iv: copyOf(nonce), additionalData: copyOf(aad) }
  return new Uint8Array(await crypto.subtle[direction](algorithm, await key, input))
}

/** Async calls get the browser's AES-GCM, which is faster than JavaScript's and constant-time. */
function aead(mode: AeadMode, keyLength: number, tagLength: number): Aead {
  const portable = inJavaScript.aead(mode, tagLength)
  // WebCrypto is absent on a page that is not secure, and Chromium's has no AES-192.
  if (mode !== 'gcm' || tagLength !== 16 || keyLength === 24 || !globalThis.crypto?.subtle)
    return portable
  return {
    ...portable,
    background: {
      async seal(key, nonce, aad, plain, sealed) {
        sealed.set(await crypt('encrypt', importOnce(key), nonce, aad, plain))
      },

      async open(key, nonce, aad, sealed, plain) {
        const opening = crypt('decrypt', importOnce(key), nonce, aad, sealed)
        const opened = await opening.catch(() => undefined)
        if (opened === undefined) return false
        plain.set(opened)
        opened.fill(0)
        return true
      },
    },
  }
}

let xWingKem: Kem | undefined

export function keepXWing(kem: Kem): Kem {
  xWingKem = kem
  return kem
}

/** Imported on first use, so that a bundler gives it a chunk of its own. */
const xWing: Step<Kem> = {
  sync() {
    if (xWingKem !== undefined) return xWingKem
    throw new EversealError(
      'UNSUPPORTED',
      'Suite 7 is not loaded yet. Use the async form, or first await keyring.ready().',
    )
  },
  async: async () => xWingKem ?? keepXWing((await import('../x-wing-kem.js')).ml_kem768_x25519),
}

function hashOf(digest: Digest): typeof sha256 {
  if (digest === 'sha256') return sha256
  throw new EversealError('UNSUPPORTED', `This runtime has no ${digest}. Use Node.`)
}

async function nativePbkdf2(
  { password, salt, length }: KdfInput,
  iterations: number,
): Promise<Uint8Array> {
  const key = await crypto.subtle.importKey('raw', password, 'PBKDF2', false, ['deriveBits'])
  return new Uint8Array(
    await crypto.subtle.deriveBits(
      { name: 'PBKDF2', hash: 'SHA-256', salt, iterations },
      key,
      length * 8,
    ),
  )
}

interface Scheduler {
  postTask<T>(work: () => Promise<T>, options: { priority: 'background' }): Promise<T>
}

/** @noble gives way with `scheduler.yield()`, which at any higher priority would still starve timers. */
function politely({ sync, async }: Step<Uint8Array>): Step<Uint8Array> {
  const { scheduler } = globalThis as { scheduler?: Partial<Scheduler> }
  return { sync, async: () => scheduler?.postTask?.(async, { priority: 'background' }) ?? async() }
}

export const platform: Platform = {
  wrap: (bytes) => new PlainWorkspace(bytes),
  utf8Length,
  fillRandom: (bytes) => void crypto.getRandomValues(bytes),

  hash: (digest, ...parts) =>
    parts
      .reduce((state, part) => state.update(inThisRealm(part)), hashOf(digest).create())
      .digest(),
  sha256: (data) => sha256(inThisRealm(data)),
  hmac: (digest, key, ...parts) =>
    parts
      .reduce((state, part) => state.update(inThisRealm(part)), hmac.create(hashOf(digest), key))
      .digest(),
  hkdfSha256: (secret, salt, info, length) => hkdf(sha256, secret, salt, info, length),

  pbkdf2(input, { iterations }, digest) {
    const args = [
      hashOf(digest),
      input.password,
      input.salt,
      { c: iterations, dkLen: input.length },
    ] as const
    const portable = politely({ sync: () => pbkdf2(...args), async: () => pbkdf2Async(...args) })
    // WebCrypto may be absent, and some edge runtimes cap its iterations.
    return { ...portable, async: () => nativePbkdf2(input, iterations).catch(portable.async) }
  },
  scrypt(input, { logN, r, p }) {
    const options = { N: 2 ** logN, r, p, dkLen: input.length, maxmem: Number.MAX_SAFE_INTEGER }
    const args = [input.password, input.salt, options] as const
    return politely({ sync: () => scrypt(...args), async: () => scryptAsync(...args) })
  },
  argon2: (...args) => politely(inJavaScript.argon2(...args)),
  // The JavaScript KDFs share the page's thread, so more at once would only take more memory.
  parallelism: () => 2,

  aead,
  aesSiv: inJavaScript.aesSiv,
  cipherMemory: () => undefined,
  backEnds: () => ({
    chacha20Poly1305: 'JavaScript',
    aesGcm: globalThis.crypto?.subtle ? 'WebCrypto' : 'JavaScript',
    aesSiv: 'JavaScript',
    argon2id: 'JavaScript',
  }),
  cbor: () => ({ Decoder, Encoder, Tag }),
  aesCtr: (key, counter, data) => ctr(key, counter).encrypt(data),
  xWing,
  rsaKey,
}
