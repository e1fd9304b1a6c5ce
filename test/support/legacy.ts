import { readdirSync } from 'node:fs'
import { createKeyring, generateKey } from '../../src/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { bytesOf, readVectors } from './helpers.js'

const toBytes = ({ utf8, hex, base64 }) =>
  utf8 !== undefined ? bytesOf(utf8) : bytesOf(hex ?? base64, hex ? 'hex' : 'base64')

const FILES = readdirSync(new URL('../vectors/legacy', import.meta.url)).map((file) =>
  readVectors(`legacy/${file}`),
)

/** With their secret, blob and plaintext as a caller would hold them. */
const casesOf = ({ format, cases }, test) =>
  cases.filter(test).map(({ name, secret, options = {}, blob, plaintext }) => ({
    format,
    name,
    options,
    secret: secret.utf8 ?? secret.pem ?? toBytes(secret),
    blob: blob.utf8 ?? blob.parts ?? toBytes(blob),
    value: plaintext.utf8 ?? toBytes(plaintext),
  }))

const hasOldCipher = ({ note = '' }) => /^(Blowfish|CAST5) /.test(note)

/** Each format's cases that Node opens without a flag. */
export const LEGACY_VECTORS = Object.fromEntries(
  FILES.map((file) => [file.format, casesOf(file, (one) => !hasOldCipher(one))]),
)

/** The cases that need `node --openssl-legacy-provider`. */
export const OLD_CIPHER_VECTORS = FILES.flatMap((file) => casesOf(file, hasOldCipher))

/** A case with enough plaintext that a wrong key cannot pass for a right one. */
export const typical = (format, test = () => true) =>
  LEGACY_VECTORS[format].find(
    (one) => typeof one.value === 'string' && one.value.length >= 15 && test(one),
  )

export function readerOf({ format, secret, options, value }, overrides = {}) {
  const plaintext = typeof value === 'string' ? 'text' : 'bytes'
  return legacyReader(format, {
    secret,
    ...options,
    plaintext,
    allowUnauthenticated: true,
    ...overrides,
  })
}

export const ringOf = (...legacy) => createKeyring({ keys: [generateKey()], legacy })
