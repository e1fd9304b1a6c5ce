// What reading other libraries' data needs beyond the envelope's primitives. Node only.
import { Buffer } from 'node:buffer'
import {
  type CipherCCMTypes,
  createDecipheriv,
  createPublicKey,
  type Decipher,
  type DecipherCCM,
  getCipherInfo,
  hkdfSync,
  type KeyObject,
  verify,
} from 'node:crypto'
import { inflateRawSync, inflateSync } from 'node:zlib'
import { readChoice } from '../../arguments.js'
import { EversealError } from '../../errors.js'
import { concat, inThisRealm, NO_BYTES } from '../bytes.js'
import type { Digest } from '../types.js'
import { backed } from './aead.js'
import { available, noble } from './optional.js'

export interface ForeignCipher {
  /** The same for all its aliases, and in lower case. */
  readonly name: string
  /** The name that it was found by: workerd does not take all the names that it reports. */
  readonly alias: string
  readonly mode: string
  readonly keyLength: number
  /** The usual length, for a mode that allows others. */
  readonly ivLength: number
  readonly blockLength: number
  readonly isAead: boolean
  /** Whether it works on whole blocks, and so is padded. */
  readonly isBlockMode: boolean
}

interface DecipherInput {
  readonly key: Uint8Array
  readonly iv: Uint8Array
  readonly ciphertext: Uint8Array
  readonly tag?: Uint8Array | undefined
  readonly aad?: Uint8Array | undefined
}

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
  try {
    const state = start(cipher, key, iv, tag?.length ?? 0)
    if (cipher.isAead) {
      state.setAuthTag(tag as Uint8Array)
      state.setAAD(backed(aad ?? NO_BYTES), { plaintextLength: ciphertext.length })
    } else state.setAutoPadding(false)
    return finish(state, backed(ciphertext))
  } catch {
    return undefined
  }
}

function finish(state: Decipher, input: Uint8Array): Uint8Array {
  const head = state.update(input)
  try {
    return concat(head, state.final())
  } finally {
    head.fill(0)
  }
}

/** From @noble, which loads when a reader first needs one of them. */
const NACL_CIPHERS = ['xchacha20-poly1305', 'xsalsa20-poly1305', 'xchacha20']

function describeNacl(given: string): ForeignCipher | undefined {
  const name = given.toLowerCase()
  if (!NACL_CIPHERS.includes(name)) return undefined
  const lengths = { keyLength: 32, ivLength: 24, blockLength: 1 }
  const isAead = name.endsWith('poly1305')
  return { name, alias: name, mode: 'nacl', ...lengths, isAead, isBlockMode: false }
}

/** Undefined for a wrong tag. XSalsa20-Poly1305 cannot check associated data, so it takes none. */
export function decipherNacl(name: string, input: DecipherInput): Uint8Array | undefined {
  const { xchacha20, xchacha20poly1305, xsalsa20poly1305 } = noble()
  const { ciphertext, tag = NO_BYTES } = input
  const [key, iv] = [inThisRealm(input.key), inThisRealm(input.iv)]
  const aad = inThisRealm(input.aad ?? NO_BYTES)
  try {
    if (name === 'xchacha20') return xchacha20(key, iv, inThisRealm(ciphertext))
    if (name === 'xchacha20-poly1305')
      return xchacha20poly1305(key, iv, aad).decrypt(concat(ciphertext, tag))
    if (aad.length > 0) return undefined
    return xsalsa20poly1305(key, iv).decrypt(concat(tag, ciphertext))
  } catch {
    return undefined
  }
}

const KEY_WRAP_IV = new Uint8Array(8).fill(0xa6)

/** AES key wrap (RFC 3394), under a key of 16, 24 or 32 bytes. Undefined if it is the wrong one. */
export function unwrapKey(key: Uint8Array, wrapped: Uint8Array): Uint8Array | undefined {
  const name = `id-aes${key.length * 8}-wrap`
  let state: Decipher
  try {
    state = createDecipheriv(name, key, KEY_WRAP_IV)
  } catch (cause) {
    throw new EversealError('UNSUPPORTED', `This runtime has no ${name}. Use Node.`, { cause })
  }
  try {
    return finish(state, wrapped)
  } catch {
    return undefined
  }
}

const DIGESTS: Digest[] = [
  'md5',
  'sha1',
  'sha224',
  'sha256',
  'sha384',
  'sha512',
  'sha3-224',
  'sha3-256',
  'sha3-384',
  'sha3-512',
  'ripemd160',
]

/** Other libraries spell one hash `sha256`, `SHA256` or `SHA-256`. */
export function readDigest(given: unknown, argument: string): Digest {
  return readChoice(String(given).toLowerCase().replace('sha-', 'sha'), argument, DIGESTS)
}

/** With an output of 32 bytes, as libsodium's `crypto_generichash` gives. */
export function blake2b256(data: Uint8Array, key?: Uint8Array): Uint8Array {
  return noble().blake2b(inThisRealm(data), {
    dkLen: 32,
    ...(key && { key: inThisRealm(key) }),
  })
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

/** Each with its usual hash, and the DER that makes a compressed point into an SPKI key. */
const CURVES = {
  'P-256': { digest: 'sha256', spki: '3039301306072a8648ce3d020106082a8648ce3d030107032200' },
  'P-384': { digest: 'sha384', spki: '3046301006072a8648ce3d020106052b81040022033200' },
}

export type Curve = keyof typeof CURVES

function publicKey(curve: Curve, point: Uint8Array): KeyObject {
  const key = asBuffer(concat(decodeLeniently(CURVES[curve].spki, 'hex'), point))
  try {
    return createPublicKey({ key, format: 'der', type: 'spki' })
  } catch (cause) {
    const message = `This runtime cannot load the input's compressed ${curve} key.`
    throw new EversealError('UNSUPPORTED', message, { cause })
  }
}

/** Checks an ECDSA signature. `point` is compressed, and has been authenticated. `signature` is DER. */
export function isSignedBy(
  curve: Curve,
  point: Uint8Array,
  message: Uint8Array,
  signature: Uint8Array,
): boolean {
  const key = publicKey(curve, point)
  try {
    return verify(CURVES[curve].digest, message, key, signature)
  } catch {
    // OpenSSL answers false for a signature that is not DER. Other runtimes throw.
    return false
  }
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
