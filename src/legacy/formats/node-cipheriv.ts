// What tutorials teach around createCipheriv. No package defines it, so the options are our own.
import { invalidArgument } from '../../errors.js'
import { platform } from '../../platform/index.js'
import { combinations, format } from '../engine/format.js'
import {
  fitted,
  fixedKey,
  hashedKey,
  type KeySource,
  scryptKey,
  spelledHashKey,
} from '../engine/keys.js'
import { joined, type Layout, separated } from '../engine/layout.js'
import {
  type Checked,
  choice,
  cipher,
  data,
  integer,
  optional,
  tagLength,
  withDefault,
} from '../engine/options.js'
import { reading, type Scheme } from '../engine/scheme.js'
import type { LegacySecret } from '../engine/secret.js'
import { decodeText, printableText } from '../engine/text.js'

const PLAIN_LAYOUTS = ['iv:ct', 'iv|ct', 'ct'] as const
const TAGGED_LAYOUTS = ['iv:tag:ct', 'iv:ct:tag', 'iv|tag|ct', 'iv|ct|tag'] as const

const OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-cbc'),
  layout: withDefault(choice(...PLAIN_LAYOUTS, ...TAGGED_LAYOUTS), 'iv:ct'),
  encoding: withDefault(choice('hex', 'base64', 'base64url'), 'hex'),
  ivLength: optional(integer(1, 128)),
  authTagLength: withDefault(tagLength, 16),
  keyFrom: withDefault(
    choice('raw', 'hex', 'base64', 'sha256', 'sha256-base64-32', 'scrypt'),
    'raw',
  ),
  salt: optional(data),
  iv: optional(data),
  ivEncoding: optional(choice('utf8', 'hex', 'base64')),
  ivFrom: optional(choice('zeros', 'key', 'secret', 'secret-md5')),
}
type Options = Checked<typeof OPTIONS>

function keyOf(secret: LegacySecret, { keyFrom, salt, algorithm }: Options): KeySource {
  if ((keyFrom === 'scrypt') !== (salt !== undefined)) {
    throw invalidArgument("keyFrom: 'scrypt' and salt go together. Give both or neither.")
  }
  if (keyFrom === 'scrypt') return scryptKey(secret.bytes, salt)
  if (keyFrom === 'sha256') return hashedKey(secret.bytes, 'sha256')
  if (keyFrom === 'sha256-base64-32') return spelledHashKey(secret.bytes, 'sha256', 'base64')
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

const KEY_GUESSES = [
  ...combinations({ keyFrom: [undefined, 'hex', 'base64', 'sha256', 'sha256-base64-32'] }),
  { keyFrom: 'scrypt', salt: 'salt' } as const,
]
const encoding = [undefined, 'base64'] as const
const LAYOUT_GUESSES = [
  ...combinations({
    ivLength: [undefined, 16],
    algorithm: ['aes-256-gcm'],
    layout: TAGGED_LAYOUTS,
    encoding,
  }),
  ...combinations({
    algorithm: [undefined, 'aes-256-ctr', 'aes-192-cbc', 'aes-128-cbc'],
    layout: [undefined, 'iv|ct'],
    encoding,
  }),
]

type Guess = Readonly<Record<string, unknown>>

/** What an `iv|ct` guess turns into if its IV is ciphertext. It still lacks `iv` or `ivFrom`. */
export function withoutStoredIv(guess: Guess): Guess {
  // CTR opens any one block of CFB, given the block before it as the IV.
  const algorithm = guess.algorithm === 'aes-256-ctr' ? { algorithm: 'aes-256-cfb' } : {}
  return { ...guess, ...algorithm, layout: 'ct' }
}

export const nodeCipheriv = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: KEY_GUESSES.flatMap((key) => LAYOUT_GUESSES.map((layout) => ({ ...layout, ...key }))),
  read(secret, options) {
    const { algorithm, authTagLength } = options
    if (algorithm.isAead !== options.layout.includes('tag')) {
      const fitting = algorithm.isAead ? TAGGED_LAYOUTS : PLAIN_LAYOUTS
      throw invalidArgument(`With this algorithm, layout must be one of: ${fitting.join(', ')}.`)
    }
    const isBare = options.layout === 'ct'
    if (isBare && options.ivLength !== undefined) {
      throw invalidArgument("Layout 'ct' stores no IV, so leave ivLength out.")
    }
    const hasColons = options.layout.includes(':')
    const iv = hasColons ? 'any' : (options.ivLength ?? algorithm.ivLength)
    const [tag, ciphertext] = [authTagLength, 'any'] as const
    let layout: Layout = isBare ? { ciphertext } : { iv, ciphertext }
    if (algorithm.isAead)
      layout = options.layout.endsWith('tag') ? { iv, ciphertext, tag } : { iv, tag, ciphertext }
    const split = hasColons
      ? separated(':', options.encoding, layout)
      : joined(options.encoding, layout)
    return reading(split, {
      cipher: algorithm,
      key: keyOf(secret, options),
      constantIv: constantIvOf(secret, options),
      tagLength: tag,
    })
  },
})
