// Compact JWE (RFC 7516) under a shared key or a password.
import { type Limits, limitExceeded } from '../../../limits.js'
import { uintBytes, utf8 } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import type { Digest } from '../../../platform/index.js'
import { inflate } from '../../../platform/node/foreign.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { type Attempt, format, type Plain } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import { knownCipher } from '../../engine/options.js'
import { attempt, type Scheme } from '../../engine/scheme.js'
import { decodeText, parseJsonObject } from '../../engine/text.js'
import { cellReading, unsupported } from '../sdk-reading.js'
import { type Header, KEY_ALGORITHMS, secretBytes } from './jwe-keys.js'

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

function decompress({ bytes }: Plain, limits: Limits): Plain | undefined {
  const inflated = inflate(bytes, limits.maxMessageBytes, 'raw')
  bytes.fill(0)
  if (inflated === 'too long')
    throw limitExceeded(limits, 'maxMessageBytes', 'The decompressed value')
  return inflated && { bytes: inflated }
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
        return plain && header.zip ? decompress(plain, deriver.limits) : plain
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
