// CipherSweet's three backends, as its PHP and JavaScript libraries write them. Lockbox took over its
// key for each column, and its numbers stored in binary.
import { concat, equalBytes, uintBytes, utf8 } from '../../../platform/bytes.js'
import { platform } from '../../../platform/index.js'
import { blake2b256, decipher, hkdf, lowBytes } from '../../../platform/node/foreign.js'
import { decodeText } from '../../engine/blob.js'
import { type Attempt, format, type Plain } from '../../engine/format.js'
import { knownCipher, optional, text } from '../../engine/options.js'
import { firstOf, type Layout, sliceFields } from '../../engine/scheme.js'
import { cellReading, quickAttempt, textOrBytes, withAad } from '../shared.js'
import { XCHACHA } from './sodium.js'

const FIELD_KEY_LABEL = 0xb4

export function fieldKey(master: Uint8Array, table: Uint8Array, field: Uint8Array): Uint8Array {
  const info = concat(new Uint8Array(32).fill(FIELD_KEY_LABEL), field)
  return hkdf('sha384', master, table, info, 32)
}

/** Tab is the first character that text has. */
const FIRST_OF_TEXT = 9

/** A binary number or boolean is often valid UTF-8, and must not come back as a string of NULs. */
export function typed(bytes: Uint8Array, binaryLengths: readonly number[]): Plain {
  const isBinary =
    binaryLengths.includes(bytes.length) && bytes.some((byte) => byte < FIRST_OF_TEXT)
  return { bytes, type: isBinary ? 'bytes' : 'text' }
}

const PREFIX_LENGTH = 5

/** Of a boolean, and of an integer or a float, in an EncryptedRow. */
const BINARY_LENGTHS = [1, 8]

/** Each backend reads only the fields of its own layout. */
type Message = Readonly<Record<'salt' | 'iv' | 'mac' | 'tag' | 'ciphertext', Uint8Array>>

interface Backend {
  readonly prefix: string
  readonly layout: Layout
  open(key: Uint8Array, message: Message, aad: Uint8Array): Uint8Array | undefined
}

const littleEndian = (value: number, size: number): Uint8Array => uintBytes(value, size).reverse()

const modern: Backend = {
  prefix: 'nacl:',
  layout: XCHACHA.layout,
  open: (key, message, aad) =>
    decipher(knownCipher(XCHACHA.cipher), { ...message, key, aad: concat(message.iv, aad) }),
}

const fips: Backend = {
  prefix: 'fips:',
  layout: { salt: 32, iv: 16, mac: 48, ciphertext: 'any' },
  open(key, { salt, iv, mac, ciphertext }, aad) {
    const subkey = (use: string): Uint8Array => hkdf('sha384', key, salt, utf8(use), 32)
    const pieces = [utf8(fips.prefix), salt, iv, ciphertext]
    const packed = pieces.flatMap((piece) => [littleEndian(piece.length, 8), piece])
    const covered = [littleEndian(pieces.length, 4), ...packed, aad]
    if (!equalBytes(mac, platform.hmac('sha384', subkey('HMAC-SHA-384'), ...covered)))
      return undefined
    return decipher(knownCipher('aes-256-ctr'), { key: subkey('AES-256-CTR'), iv, ciphertext })
  },
}

const boring: Backend = {
  prefix: 'brng:',
  layout: { iv: 24, mac: 32, ciphertext: 'any' },
  open(key, { iv, mac, ciphertext }, aad) {
    const subkey = (use: string): Uint8Array => blake2b256(utf8(use), key)
    const counted = [aad, ciphertext].flatMap((piece) => [utf8(String(piece.length)), piece])
    const covered = concat(utf8(boring.prefix), iv, ...counted)
    if (!equalBytes(mac, blake2b256(covered, subkey('message-integrity')))) return undefined
    return decipher(knownCipher('xchacha20'), { key: subkey('message-encryption'), iv, ciphertext })
  },
}

const BACKENDS = [modern, fips, boring]

/** PHP passes strings on as UTF-8. ciphersweet-js keeps the low byte of each character. */
function spellings(...texts: string[]): ((text: string) => Uint8Array)[] {
  return texts.some((one) => /\P{ASCII}/u.test(one)) ? [utf8, lowBytes] : [utf8]
}

const OPTIONS = { tableName: text, fieldName: text, aad: optional(textOrBytes) }

export const ciphersweet = format({
  plaintext: 'text',
  options: OPTIONS,
  fromNames: (tableName, fieldName) => [{ tableName, fieldName }],
  read(secret, { tableName, fieldName, aad }) {
    const master = secret.key([32], 'hex')
    const keys = spellings(tableName, fieldName).map((spell) =>
      fieldKey(master, spell(tableName), spell(fieldName)),
    )
    return cellReading({
      parts: { aad },
      isMarked: (cell) => BACKENDS.some(({ prefix }) => cell.startsWith(prefix)),
      parse(cell, { aad: given }) {
        const backend = BACKENDS.find(({ prefix }) => cell.startsWith(prefix))
        if (backend === undefined) return undefined
        const stored = decodeText(cell.text?.slice(PREFIX_LENGTH), 'base64url')
        const message = sliceFields(stored, backend.layout) as Message | undefined
        if (message === undefined) return undefined
        return withAad(given, (aad) => {
          const aads =
            typeof given === 'string' ? spellings(given).map((spell) => spell(given)) : [aad]
          const tryWith = (key: Uint8Array, spelt: Uint8Array): Attempt =>
            quickAttempt(message.ciphertext.length, () => {
              const bytes = backend.open(key, message, spelt)
              return bytes && typed(bytes, BINARY_LENGTHS)
            })
          return firstOf(keys.flatMap((key) => aads.map((spelt) => tryWith(key, spelt))))
        })
      },
    })
  },
})
