// Compact JWE (RFC 7516) under a shared key or a password: the symmetric values of "alg" in RFC 7518.
import { EversealError, invalidArgument } from '../../../errors.js'
import type { Limits } from '../../../limits.js'
import { concat, copyOf, uintBytes, utf8 } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import type { Digest } from '../../../platform/index.js'
import { decipher, unwrapKey } from '../../../platform/node/foreign.js'
import { immediately, type Task } from '../../../task.js'
import { decodeText, type LegacyBlob, parseJsonObject, printableText } from '../../engine/blob.js'
import { type Attempt, format, type Plain } from '../../engine/format.js'
import { type Deriver, fixedKey, pbkdf2Key } from '../../engine/keys.js'
import { knownCipher, type LegacySecret } from '../../engine/options.js'
import { attempt, type Scheme } from '../../engine/scheme.js'
import { cellReading, decompress, unsupported } from '../shared.js'

export type Header = Readonly<Record<string, unknown>>

interface ContentKey {
  readonly cost: number
  /** A copy for the caller to wipe, or undefined if the secret is wrong. */
  get(deriver: Deriver): Task<Uint8Array | undefined>
}

/** Undefined if the header and the second field are not what the algorithm writes. */
type KeyAlgorithm = (
  secret: Uint8Array,
  wrapped: Uint8Array,
  header: Header,
) => ContentKey | undefined

const instant = (get: () => Uint8Array | undefined): ContentKey => ({
  cost: 1,
  get: () => immediately(get()),
})

const direct: KeyAlgorithm = (secret, wrapped) =>
  wrapped.length === 0 ? instant(() => copyOf(secret)) : undefined

function keyWrap(bits: number): KeyAlgorithm {
  return (secret, wrapped) =>
    instant(() => (secret.length * 8 === bits ? unwrapKey(secret, wrapped) : undefined))
}

function gcmWrap(bits: number): KeyAlgorithm {
  return (key, ciphertext, header) => {
    const [iv, tag] = [header.iv, header.tag].map((text) => decodeText(text, 'base64url'))
    if (iv?.length !== 12 || tag?.length !== 16) return undefined
    return instant(() => decipher(knownCipher(`aes-${bits}-gcm`), { key, iv, ciphertext, tag }))
  }
}

function passwordWrap(digest: Digest, bits: number): KeyAlgorithm {
  return (password, wrapped, { alg, p2s, p2c }) => {
    const random = decodeText(p2s, 'base64url')
    if (!random || typeof p2c !== 'number' || !Number.isInteger(p2c) || p2c < 1) return undefined
    const source = pbkdf2Key(password, digest, p2c)
    return {
      cost: source.cost,
      *get(deriver) {
        const salt = concat(utf8(`${alg}\0`), random)
        return unwrapKey(yield* source.get(bits / 8, salt, deriver), wrapped)
      },
    }
  }
}

const KEY_ALGORITHMS = new Map<unknown, KeyAlgorithm>([
  ['dir', direct],
  ['A128KW', keyWrap(128)],
  ['A192KW', keyWrap(192)],
  ['A256KW', keyWrap(256)],
  ['A128GCMKW', gcmWrap(128)],
  ['A192GCMKW', gcmWrap(192)],
  ['A256GCMKW', gcmWrap(256)],
  ['PBES2-HS256+A128KW', passwordWrap('sha256', 128)],
  ['PBES2-HS384+A192KW', passwordWrap('sha384', 192)],
  ['PBES2-HS512+A256KW', passwordWrap('sha512', 256)],
])

/** The secret's own bytes, unless it is the text of a JWK. */
function secretBytes({ bytes }: LegacySecret): Uint8Array {
  const text = printableText(bytes)?.trim()
  const jwk = parseJsonObject(text)
  if (Array.isArray(jwk?.keys))
    throw invalidArgument('jwe.secret is a set of JWKs. List a reader for each of its keys.')
  if (text?.startsWith('-----BEGIN ') || (jwk?.kty !== undefined && jwk.kty !== 'oct'))
    throw new EversealError(
      'UNSUPPORTED',
      'jwe.secret must be a shared key, not half of a pair. For RSA or ECDH, use functionReader.',
    )
  if (jwk?.kty === undefined) return bytes
  const key = decodeText(jwk.k, 'base64url')
  if (key?.length) return key
  throw invalidArgument('jwe.secret is a JWK whose "k" is not a key in base64url.')
}

const FIELD_COUNT = 5

/** The last three fields, and the first as it was stored. */
type Content = Readonly<Record<'iv' | 'ciphertext' | 'tag' | 'aad', Uint8Array>>

interface Encryption {
  readonly keyLength: number
  readonly ivLength: number
  readonly tagLength: number
  scheme(key: Uint8Array, content: Content): Scheme
}

function gcm(bits: number): Encryption {
  return {
    keyLength: bits / 8,
    ivLength: 12,
    tagLength: 16,
    scheme: (key) => ({ cipher: knownCipher(`aes-${bits}-gcm`), key: fixedKey(key) }),
  }
}

function cbcHmac(bits: number, digest: Digest): Encryption {
  const half = bits / 8
  return {
    keyLength: 2 * half,
    ivLength: 16,
    tagLength: half,
    scheme: (key, { aad, iv, ciphertext }) => ({
      cipher: knownCipher(`aes-${bits}-cbc`),
      key: fixedKey(key.subarray(half)),
      mac: {
        digest,
        length: half,
        key: key.subarray(0, half),
        covers: () => [aad, iv, ciphertext, uintBytes(aad.length * 8, 8)],
      },
    }),
  }
}

const ENCRYPTIONS = new Map<unknown, Encryption>([
  ['A128GCM', gcm(128)],
  ['A192GCM', gcm(192)],
  ['A256GCM', gcm(256)],
  ['A128CBC-HS256', cbcHmac(128, 'sha256')],
  ['A192CBC-HS384', cbcHmac(192, 'sha384')],
  ['A256CBC-HS512', cbcHmac(256, 'sha512')],
])

/** Base64 of a brace and then a quote, a space or a line break. */
const HEADER_START = /^e[wy]/

function fieldsOf({ text }: LegacyBlob): string[] {
  return text && HEADER_START.test(text) ? text.split('.', FIELD_COUNT + 1) : []
}

/** A signed token has no "enc", and may well be what a column holds in the clear. */
function readHeader(field: unknown): Header | undefined {
  const bytes = decodeText(field, 'base64url')
  const header = parseJsonObject(bytes && fromUtf8(bytes))
  return typeof header?.alg === 'string' && typeof header.enc === 'string' ? header : undefined
}

function isJsonForm(cell: LegacyBlob): boolean {
  const record = cell.record()
  return typeof record?.protected === 'string' && typeof record.ciphertext === 'string'
}

function isMarked(cell: LegacyBlob): boolean {
  const fields = fieldsOf(cell)
  const hasShape = fields.length === FIELD_COUNT && cell.startsWith('eyJ')
  return hasShape || readHeader(fields[0]) !== undefined || isJsonForm(cell)
}

/** It never quotes the header, which anyone can have written. */
function lacking(feature: string): Attempt {
  return unsupported(`The input is a JWE with ${feature}, which the "jwe" reader does not read.`)
}

function unzip({ bytes }: Plain, limits: Limits): Plain | undefined {
  try {
    const inflated = decompress(bytes, 'raw', limits)
    return inflated && { bytes: inflated }
  } finally {
    bytes.fill(0)
  }
}

function parse(cell: LegacyBlob, secret: Uint8Array): Attempt | undefined {
  if (isJsonForm(cell)) return lacking('the JSON serialisation')
  const [first = '', ...rest] = fieldsOf(cell)
  const header = readHeader(first)
  if (header === undefined || rest.length !== FIELD_COUNT - 1) return undefined
  const algorithm = KEY_ALGORITHMS.get(header.alg)
  const encryption = ENCRYPTIONS.get(header.enc)
  if (!algorithm) return lacking('an "alg" other than dir, AES key wrap and PBES2')
  if (!encryption) return lacking('an "enc" other than AES-GCM and AES-CBC with HMAC')
  if ('crit' in header) return lacking('critical extensions ("crit")')
  if ('zip' in header && header.zip !== 'DEF') return lacking('a "zip" other than DEF')

  const [wrapped, iv, ciphertext, tag] = rest.map((field) => decodeText(field, 'base64url'))
  if (iv?.length !== encryption.ivLength || tag?.length !== encryption.tagLength) return undefined
  const contentKey = wrapped && algorithm(secret, wrapped, header)
  if (!contentKey || !ciphertext) return undefined
  const content = { iv, ciphertext, tag, aad: utf8(first) }

  return {
    cost: contentKey.cost,
    ciphertextLength: ciphertext.length,
    *open(deriver) {
      const key = yield* contentKey.get(deriver)
      try {
        if (key?.length !== encryption.keyLength) return undefined
        const body = attempt({ ...content, mac: tag }, encryption.scheme(key, content))
        const plain = body && (yield* body.open(deriver))
        return plain && header.zip ? unzip(plain, deriver.limits) : plain
      } finally {
        key?.fill(0)
      }
    },
  }
}

export const jwe = format({
  plaintext: 'text',
  options: {},
  read(secret) {
    const key = secretBytes(secret)
    return cellReading({ isMarked, parse: (cell) => parse(cell, key) })
  },
})
