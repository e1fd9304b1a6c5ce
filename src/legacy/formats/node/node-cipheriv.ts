// What tutorials teach around createCipheriv. No package defines it, so the options are our own.
import { invalidArgument } from '../../../errors.js'
import { platform } from '../../../platform/index.js'
import { lowBytes } from '../../../platform/node/foreign.js'
import { format } from '../../engine/format.js'
import {
  fitted,
  fixedKey,
  hashedKey,
  type KeySource,
  scryptKey,
  spelledHashKey,
} from '../../engine/keys.js'
import type { Layout } from '../../engine/layout.js'
import {
  type Checked,
  choice,
  cipher,
  data,
  flag,
  integer,
  optional,
  tagLength,
  withDefault,
} from '../../engine/options.js'
import { PADDINGS, reading, type Scheme } from '../../engine/scheme.js'
import { type LegacySecret, NO_SECRET, readLegacySecret } from '../../engine/secret.js'
import { decodeText, printableText } from '../../engine/text.js'
import { GUESSES } from './node-cipheriv-guesses.js'
import { PLAIN_LAYOUTS, SPELLINGS, splitterOf, TAGGED_LAYOUTS } from './node-cipheriv-layouts.js'

const OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-cbc'),
  layout: withDefault(choice(...PLAIN_LAYOUTS, ...TAGGED_LAYOUTS, 'parts'), 'iv:ct'),
  encoding: withDefault(choice(...SPELLINGS), 'hex'),
  ivLength: optional(integer(1, 128)),
  authTagLength: withDefault(tagLength, 16),
  keyFrom: withDefault(
    choice(
      'raw',
      'hex',
      'base64',
      'sha256',
      'sha256-base64-32',
      'sha256-hex-32',
      'md5-hex',
      'scrypt',
    ),
    'raw',
  ),
  fitKey: flag,
  passwordEncoding: optional(choice('utf8', 'latin1')),
  padding: optional(choice(...PADDINGS)),
  salt: optional(data),
  iv: optional(data),
  ivEncoding: optional(choice('utf8', 'hex', 'base64')),
  ivFrom: optional(choice('zeros', 'key', 'secret', 'secret-md5')),
}
type Options = Checked<typeof OPTIONS>

/** Before version 6, Node took a string's low bytes where no encoding was named. */
function passwordOf(secret: LegacySecret, { passwordEncoding, keyFrom }: Options): LegacySecret {
  if (passwordEncoding !== 'latin1') return secret
  if (keyFrom === 'hex' || keyFrom === 'base64')
    throw invalidArgument(`passwordEncoding does not apply to a key in ${keyFrom}.`)
  return secret.text ? readLegacySecret(lowBytes(secret.text), 'secret') : secret
}

function fittedKey(secret: LegacySecret, { keyFrom, algorithm }: Options): Uint8Array {
  const isSpelt = keyFrom === 'hex' || keyFrom === 'base64'
  if (!isSpelt && keyFrom !== 'raw')
    throw invalidArgument("fitKey is for keyFrom: 'raw', 'hex' or 'base64'.")
  const key = isSpelt ? decodeText(printableText(secret.bytes)?.trim(), keyFrom) : secret.bytes
  if (key === undefined) throw invalidArgument(`secret must be a key in ${keyFrom}.`)
  // Any length fits, so a variable that was left empty would go unnoticed.
  if (key.length === 0 && secret !== NO_SECRET) throw invalidArgument('secret is empty.')
  return fitted(key, algorithm.keyLength)
}

function keyOf(secret: LegacySecret, options: Options): KeySource {
  const { keyFrom, salt, algorithm } = options
  if ((keyFrom === 'scrypt') !== (salt !== undefined)) {
    throw invalidArgument("keyFrom: 'scrypt' and salt go together. Give both or neither.")
  }
  if (options.fitKey) return fixedKey(fittedKey(secret, options))
  if (keyFrom === 'scrypt') return scryptKey(secret.bytes, salt)
  if (keyFrom === 'sha256') return hashedKey(secret.bytes, 'sha256')
  if (keyFrom === 'sha256-base64-32') return spelledHashKey(secret.bytes, 'sha256', 'base64')
  if (keyFrom === 'sha256-hex-32') return spelledHashKey(secret.bytes, 'sha256', 'hex')
  if (keyFrom === 'md5-hex') return spelledHashKey(secret.bytes, 'md5', 'hex')
  return fixedKey(secret.key([algorithm.keyLength], keyFrom === 'raw' ? 'utf8' : keyFrom))
}

function constantIvOf(secret: LegacySecret, options: Options): Scheme['constantIv'] {
  const { layout, iv, ivFrom, ivEncoding } = options
  const { name, ivLength } = options.algorithm
  if (ivEncoding !== undefined && iv === undefined) throw invalidArgument('ivEncoding needs iv.')
  if (layout !== 'ct' || ivLength === 0) {
    if (iv === undefined && ivFrom === undefined) return undefined
    throw invalidArgument("iv and ivFrom are for layout 'ct', with an algorithm that takes an IV.")
  }
  if ((iv === undefined) === (ivFrom === undefined)) {
    throw invalidArgument("Layout 'ct' stores no IV, so give either iv or ivFrom.")
  }
  if (ivFrom === 'key') return (key) => fitted(key, ivLength)
  if (ivFrom === 'secret') return () => fitted(secret.bytes, ivLength)
  if (ivFrom === 'secret-md5') return () => fitted(platform.hash('md5', secret.bytes), ivLength)
  if (iv === undefined) return () => new Uint8Array(ivLength)

  const isSpelt = ivEncoding === 'hex' || ivEncoding === 'base64'
  const bytes = isSpelt ? decodeText(printableText(iv), ivEncoding) : iv
  if (bytes?.length === ivLength) return () => bytes
  throw invalidArgument(
    `iv must be ${ivLength} bytes for ${name}. If it is spelt in hex or base64, set ivEncoding.`,
  )
}

function layoutOf({ layout, algorithm, ivLength, authTagLength: tag }: Options): Layout {
  const isApart = layout.includes(':') || layout === 'parts'
  const iv = ivLength ?? (isApart ? 'any' : algorithm.ivLength)
  const ciphertext = 'any'
  if (!algorithm.isAead) return layout === 'ct' ? { ciphertext } : { iv, ciphertext }
  return layout.endsWith('ct') ? { iv, tag, ciphertext } : { iv, ciphertext, tag }
}

function checkLayout({ layout, algorithm, ivLength, padding, encoding }: Options): void {
  if (layout !== 'parts' && algorithm.isAead !== layout.includes('tag')) {
    const fitting = [...(algorithm.isAead ? TAGGED_LAYOUTS : PLAIN_LAYOUTS), 'parts']
    throw invalidArgument(`With this algorithm, layout must be one of: ${fitting.join(', ')}.`)
  }
  if (layout === 'ct' && ivLength !== undefined)
    throw invalidArgument("Layout 'ct' stores no IV, so leave ivLength out.")
  if (!algorithm.isAead && (ivLength ?? algorithm.ivLength) !== algorithm.ivLength)
    throw invalidArgument(`${algorithm.name} has no IV of ${ivLength} bytes. Leave ivLength out.`)
  if (padding !== undefined && !algorithm.isBlockMode)
    throw invalidArgument('padding is for CBC and ECB.')
  if (encoding === 'base64-twice' && layout.includes(':'))
    throw invalidArgument("encoding: 'base64-twice' is not for a layout with colons.")
}

export const nodeCipheriv = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: GUESSES,
  read(secret, options) {
    checkLayout(options)
    const password = passwordOf(secret, options)
    return reading(splitterOf(options.layout, options.encoding, layoutOf(options)), {
      cipher: options.algorithm,
      key: keyOf(password, options),
      constantIv: constantIvOf(password, options),
      tagLength: options.authTagLength,
      padding: options.padding,
    })
  },
})
