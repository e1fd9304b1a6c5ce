// libsodium's two ciphers, as applications store them. Apart from better-auth, no package defines
// that, so the options are our own.
import { isBytes } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import { concat } from '../../../platform/bytes.js'
import { blake2b256 } from '../../../platform/node/foreign.js'
import { decodeText, LegacyBlob } from '../../engine/blob.js'
import { combinations, format, type Reading } from '../../engine/format.js'
import { fixedKey, hashedKey, type KeySource } from '../../engine/keys.js'
import {
  type Checked,
  choice,
  data,
  knownCipher,
  type LegacySecret,
  optional,
  withDefault,
} from '../../engine/options.js'
import { attempt, type Layout, separated, sliceFields } from '../../engine/scheme.js'
import { cellReading, withAad } from '../shared.js'

const NONCE_LENGTH = 24

export interface Construction {
  readonly cipher: string
  readonly layout: Layout
}

export const SECRETBOX: Construction = {
  cipher: 'xsalsa20-poly1305',
  layout: { iv: NONCE_LENGTH, tag: 16, ciphertext: 'any' },
}

export const XCHACHA: Construction = {
  cipher: 'xchacha20-poly1305',
  layout: { iv: NONCE_LENGTH, ciphertext: 'any', tag: 16 },
}

const OPTIONS = {
  encoding: withDefault(choice('base64', 'base64url', 'hex', 'bytes'), 'base64'),
  layout: withDefault(choice('nonce|ct', 'nonce:ct'), 'nonce|ct'),
  keyFrom: withDefault(choice('raw', 'hex', 'base64', 'sha256', 'blake2b'), 'raw'),
}
type Options = Checked<typeof OPTIONS>

const AEAD_OPTIONS = { ...OPTIONS, aad: optional(data) }

function keyOf(secret: LegacySecret, { keyFrom }: Options): KeySource {
  if (keyFrom === 'sha256') return hashedKey(secret.bytes, 'sha256')
  if (keyFrom === 'blake2b') return fixedKey(blake2b256(secret.bytes))
  return fixedKey(secret.key([32], keyFrom === 'raw' ? 'utf8' : keyFrom))
}

/** The nonce and the box as one run of bytes, wherever the nonce was kept. */
type Joiner = (cell: LegacyBlob, nonce: unknown) => Uint8Array | string | undefined

function joinerOf({ layout, encoding }: Options): Joiner {
  if (layout === 'nonce:ct') {
    if (encoding === 'bytes')
      throw invalidArgument("Layout 'nonce:ct' is text, so encoding cannot be 'bytes'.")
    const split = separated(':', encoding, { iv: NONCE_LENGTH, ciphertext: 'any' })
    return (cell, nonce) => {
      if (nonce !== undefined) return `its part "nonce" does not go with layout 'nonce:ct'`
      const fields = split(cell)
      return fields?.iv && concat(fields.iv, fields.ciphertext)
    }
  }
  return (cell, nonce) => {
    const bytes = cell.bytes(encoding)
    if (nonce === undefined || bytes === undefined) return bytes
    const isStored = typeof nonce === 'string' || isBytes(nonce)
    const isRaw = isBytes(nonce) && nonce.length === NONCE_LENGTH
    const iv = isRaw ? nonce : isStored && new LegacyBlob(nonce).bytes(encoding)
    if (iv && iv.length === NONCE_LENGTH) return concat(iv, bytes)
    return `its part "nonce" is not ${NONCE_LENGTH} bytes in the reader's encoding`
  }
}

function sodiumReading(
  { cipher, layout }: Construction,
  secret: LegacySecret,
  options: Options,
  parts: { aad?: Uint8Array | undefined } = {},
): Reading {
  const join = joinerOf(options)
  const scheme = { cipher: knownCipher(cipher), key: keyOf(secret, options) }
  return cellReading({
    parts: { nonce: undefined, ...parts },
    parse(cell, row) {
      const bytes = join(cell, row.nonce)
      if (typeof bytes === 'string') return bytes
      return withAad(row.aad, (aad) => attempt(sliceFields(bytes, layout), { ...scheme, aad }))
    },
  })
}

const guesses = combinations({
  layout: [undefined, 'nonce:ct'],
  keyFrom: [undefined, 'hex', 'base64', 'sha256', 'blake2b'],
  encoding: [undefined, 'hex'],
})

export const secretbox = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses,
  read: (secret, options) => sodiumReading(SECRETBOX, secret, options),
})

export const xchacha20Poly1305 = format({
  plaintext: 'text',
  options: AEAD_OPTIONS,
  guesses,
  read: (secret, options) => sodiumReading(XCHACHA, secret, options, { aad: options.aad }),
})

const BETTER_AUTH_MARKER = '$ba$'

/** No tag covers the version, so it is of no use to a reader with one secret. */
const VERSIONED = /^\$ba\$\d+\$/

/** better-auth's symmetricEncrypt: XChaCha20-Poly1305 in hex, perhaps after the secret's version. */
export const betterAuth = format({
  plaintext: 'text',
  options: {},
  read(secret) {
    const scheme = { cipher: knownCipher(XCHACHA.cipher), key: hashedKey(secret.bytes, 'sha256') }
    return cellReading({
      isMarked: (cell) => cell.startsWith(BETTER_AUTH_MARKER),
      parse(cell) {
        const bytes = cell.startsWith(BETTER_AUTH_MARKER)
          ? decodeText(cell.text?.replace(VERSIONED, ''), 'hex')
          : cell.bytes('hex')
        return attempt(sliceFields(bytes, XCHACHA.layout), scheme)
      },
    })
  },
})
