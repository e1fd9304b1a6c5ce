// What the package webcrypto-crypt writes.
import { equalBytes, matchesAt, NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { fromBase64 } from '../../../platform/encoding.js'
import type { Digest } from '../../../platform/index.js'
import { bytesToText, decipher, indexOfBytes } from '../../../platform/node/foreign.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { type Attempt, format } from '../../engine/format.js'
import { pbkdf2Key } from '../../engine/keys.js'
import { integer, knownCipher, withDefault } from '../../engine/options.js'
import { sliceFields } from '../../engine/scheme.js'
import { UNSEALED_EMPTY } from '../shared.js'

const MARKER = utf8('WCRYPT')
const MARKER_BASE64 = 'V0NSWVBU'
const DELIMITER = utf8('<WcRyP+>')
/** Iterations, tag bits, key bits and hash, with no separators: they parse only from the right. */
const SETTINGS =
  /^WCRYPT\d\d\.\d\d\.\d\d(\d{1,16})(32|64|96|104|112|120|128)(128|192|256)SHA-(1|256|384|512)/
/** The delimiter is not escaped, so a chunk may hold it by chance. This many times is no chance. */
const MOST_DELIMITERS_IN_A_CHUNK = 3

/** The header states the tag's length, and no tag covers the header. */
const OPTIONS = { minTagBits: withDefault(integer(32, 128), 96) }

function bytesOf(blob: LegacyBlob): Uint8Array | undefined {
  if (!blob.text?.startsWith(MARKER_BASE64)) return blob.bytes('bytes')
  // Its "URI-safe" alphabet is its own, with "-" for padding.
  return fromBase64(blob.text.replaceAll('.', '+').replaceAll('-', '='))
}

function isMarked(blob: LegacyBlob): boolean {
  return blob.startsWith(MARKER_BASE64) || matchesAt(bytesOf(blob) ?? NO_BYTES, 0, MARKER)
}

type OpenChunk = (sealed: Uint8Array) => Uint8Array | undefined

function parse(
  blob: LegacyBlob,
  password: Uint8Array,
  minTagBits: number,
  openBody: (body: Uint8Array, openChunk: OpenChunk) => Uint8Array | undefined,
): Attempt | undefined {
  const bytes = bytesOf(blob) ?? NO_BYTES
  const [header, iterations, tagBits, keyBits, hash] =
    SETTINGS.exec(bytesToText(bytes.subarray(0, 64), 'latin1')) ?? []
  if (header === undefined || Number(tagBits) < minTagBits) return undefined
  const fields = sliceFields(bytes.subarray(header.length), {
    iv: 12,
    salt: 16,
    header: DELIMITER.length,
    ciphertext: 'any',
  })
  if (fields === undefined || !equalBytes(fields.header as Uint8Array, DELIMITER)) return undefined

  const source = pbkdf2Key(password, `sha${hash}` as Digest, Number(iterations))
  return {
    cost: source.cost,
    ciphertextLength: fields.ciphertext.length,
    *open(deriver) {
      const cipher = knownCipher(`aes-${keyBits}-gcm`)
      const key = yield* source.get(cipher.keyLength, fields.salt, deriver)
      const plain = openBody(fields.ciphertext, (sealed) => {
        const chunk = sliceFields(sealed, { ciphertext: 'any', tag: Number(tagBits) / 8 })
        return chunk && decipher(cipher, { ...chunk, key, iv: fields.iv as Uint8Array })
      })
      return plain && { bytes: plain }
    },
  }
}

function openChunks(body: Uint8Array, openChunk: OpenChunk): Uint8Array | undefined {
  const plain = new Uint8Array(body.length)
  let length = 0
  let start = 0
  do {
    let chunk: Uint8Array | undefined
    let end = start - 1
    for (let tries = 0; chunk === undefined; tries++) {
      end = indexOfBytes(body, DELIMITER, end + 1)
      if (end === -1 || tries > MOST_DELIMITERS_IN_A_CHUNK) return undefined
      chunk = openChunk(body.subarray(start, end))
    }
    plain.set(chunk, length)
    length += chunk.length
    start = end + DELIMITER.length
  } while (start < body.length)
  return plain.subarray(0, length)
}

export const webcryptoCrypt = format({
  plaintext: 'text',
  options: OPTIONS,
  read: (secret, { minTagBits }) => ({
    authenticates: true,
    isMarked,
    parse: (blob) => parse(blob, secret.bytes, minTagBits, (body, openChunk) => openChunk(body)),
  }),
})

export const webcryptoCryptStream = format({
  plaintext: 'bytes',
  options: OPTIONS,
  read: (secret, { minTagBits }) => ({
    authenticates: true,
    isMarked,
    parse: (blob) =>
      bytesOf(blob)?.length === 0
        ? UNSEALED_EMPTY
        : parse(blob, secret.bytes, minTagBits, openChunks),
  }),
})
