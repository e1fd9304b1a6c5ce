// What reading other libraries' data needs beyond the envelope's primitives. Node only.

import { Buffer } from 'node:buffer'
import {
  type CipherCCMTypes,
  createDecipheriv,
  type DecipherCCM,
  getCipherInfo,
  hkdfSync,
} from 'node:crypto'
import { inflateRawSync, inflateSync } from 'node:zlib'
import { concat, NO_BYTES } from '../bytes.js'
import type { Digest } from '../types.js'
import { backed } from './aead.js'
import { available } from './digests.js'
import type { DecipherInput, ForeignCipher } from './foreign-types.js'
import { decipherNacl, describeNacl } from './nacl.js'

export type { ForeignCipher }

const PLAIN_MODES = ['cbc', 'ecb', 'ctr', 'cfb', 'ofb', 'stream']
const AEAD_MODES = ['gcm', 'ccm', 'ocb']

const IN_NODE = [
  /^(aes|aria|camellia)-?(128|192|256)(-(cbc|ecb|ctr|cfb[18]?|ofb))?$/,
  /^(aes-|aria-|id-aes)(128|192|256)-(gcm|ccm)$/,
  /^aes-(128|192|256)-ocb$/,
  /^des(-ede3?)?(-(cbc|ecb|cfb|ofb))?$|^des-ede3-cfb[18]$/,
  /^sm4(-(cbc|ecb|ctr|cfb|ofb))?$/,
  /^chacha20(-poly1305)?$/,
]

/** OpenSSL 3 keeps single DES behind a flag. Triple DES with one key three times is the same. */
const SINGLE_DES = /^des(?:-(cbc|ecb|cfb|ofb))?$/i

const found = new Map<string, ForeignCipher>()

/** Looks up an OpenSSL name or alias. Undefined if this runtime cannot decrypt with it. */
export function findCipher(name: string): ForeignCipher | undefined {
  const cipher = found.get(name) ?? describeNacl(name) ?? describeDes(name) ?? describeCipher(name)
  if (cipher !== undefined) found.set(name, cipher)
  return cipher
}

/** Whether Node has this cipher with no flag, so that only the runtime can be to blame for its lack. */
export function isInNode(name: string): boolean {
  return IN_NODE.some((pattern) => pattern.test(name.toLowerCase()))
}

function describeDes(given: string): ForeignCipher | undefined {
  const [isDes, mode = 'cbc'] = SINGLE_DES.exec(given.toLowerCase()) ?? []
  const triple = isDes
    ? describeCipher(mode === 'ecb' ? 'des-ede3' : `des-ede3-${mode}`)
    : undefined
  return triple && { ...triple, name: `des-${mode}`, keyLength: 8 }
}

function describeCipher(given: string): ForeignCipher | undefined {
  // Short names that only OpenSSL knows.
  const alias = given
    .replace(/^aes(128|192|256)$/i, 'aes-$1-cbc')
    .replace(/^des3$/i, 'des-ede3-cbc')
  const info = getCipherInfo(alias)
  if (info === undefined || info.name.includes('hmac')) return undefined
  const name = info.name.toLowerCase()
  const { mode, keyLength, ivLength = 0, blockSize = 1 } = info
  const isAead = AEAD_MODES.includes(mode) || name === 'chacha20-poly1305'
  if (!isAead && !PLAIN_MODES.includes(mode)) return undefined

  const isBlockMode = mode === 'cbc' || mode === 'ecb'
  const cipher = {
    name,
    alias,
    mode,
    keyLength,
    ivLength,
    blockLength: blockSize,
    isAead,
    isBlockMode,
  }
  // OpenSSL 3 still lists the ciphers of its legacy provider, and refuses them only in use.
  return accepts(cipher, ivLength, 16) ? cipher : undefined
}

function start(
  cipher: ForeignCipher,
  key: Uint8Array,
  iv: Uint8Array,
  authTagLength: number,
): DecipherCCM {
  const options = cipher.isAead ? { authTagLength } : undefined
  return createDecipheriv(
    cipher.alias as CipherCCMTypes,
    SINGLE_DES.test(cipher.name) ? concat(key, key, key) : key,
    iv,
    options as { authTagLength: number },
  )
}

export function accepts(cipher: ForeignCipher, ivLength: number, tagLength: number): boolean {
  if (cipher.mode === 'nacl') return ivLength === cipher.ivLength && tagLength === 16
  try {
    start(cipher, new Uint8Array(cipher.keyLength), new Uint8Array(ivLength), tagLength)
    return true
  } catch {
    return false
  }
}

/** Leaves any padding on. Undefined for a wrong tag, or for lengths that the cipher refuses. */
export function decipher(cipher: ForeignCipher, input: DecipherInput): Uint8Array | undefined {
  const { key, iv, ciphertext, tag, aad } = input
  if (cipher.mode === 'nacl') return decipherNacl(cipher.name, input)
  let head: Uint8Array | undefined
  try {
    const state = start(cipher, key, iv, tag?.length ?? 0)
    if (cipher.isAead) {
      state.setAuthTag(tag as Uint8Array)
      state.setAAD(backed(aad ?? NO_BYTES), { plaintextLength: ciphertext.length })
    } else state.setAutoPadding(false)
    head = state.update(backed(ciphertext))
    return concat(head, state.final())
  } catch {
    return undefined
  } finally {
    head?.fill(0)
  }
}

export function hkdf(
  digest: Digest,
  secret: Uint8Array,
  salt: Uint8Array,
  info: Uint8Array,
  length: number,
): Uint8Array {
  return new Uint8Array(hkdfSync(available(digest), secret, salt, info, length))
}

/** workerd refuses a higher limit, whatever the input. */
const PORTABLE_INFLATE_LIMIT = 2 ** 27

export function inflate(
  bytes: Uint8Array,
  maxLength: number,
  framing: 'zlib' | 'raw' = 'zlib',
): Uint8Array | 'too long' | undefined {
  for (const maxOutputLength of new Set([Math.min(maxLength, PORTABLE_INFLATE_LIMIT), maxLength])) {
    try {
      return (framing === 'raw' ? inflateRawSync : inflateSync)(bytes, { maxOutputLength })
    } catch (error) {
      if ((error as Error).name !== 'RangeError') return undefined
    }
  }
  return 'too long'
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length)
}

export function bytesToText(bytes: Uint8Array, encoding: BufferEncoding): string {
  return asBuffer(bytes).toString(encoding)
}

/** As `Buffer.from` does it, skipping what it does not understand. */
export function decodeLeniently(text: string, encoding: BufferEncoding): Uint8Array {
  return new Uint8Array(Buffer.from(text, encoding))
}

/** The low byte of each UTF-16 unit. */
export function lowBytes(text: string): Uint8Array {
  const bytes = new Uint8Array(text.length)
  asBuffer(bytes).write(text, 'latin1')
  return bytes
}

export function indexOfBytes(bytes: Uint8Array, needle: Uint8Array, from: number): number {
  return asBuffer(bytes).indexOf(needle, from)
}
