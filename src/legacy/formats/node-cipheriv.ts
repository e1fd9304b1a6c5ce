// What tutorials teach around createCipheriv. No package defines it, so the options are our own.
import { invalidArgument } from '../../errors.js'
import { combinations, format } from '../engine/format.js'
import { fixedKey, hashedKey, type KeySource, scryptKey, spelledHashKey } from '../engine/keys.js'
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
import { reading } from '../engine/scheme.js'
import type { LegacySecret } from '../engine/secret.js'

const PLAIN_LAYOUTS = ['iv:ct', 'iv|ct'] as const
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
}

function keyOf(
  secret: LegacySecret,
  { keyFrom, salt, algorithm }: Checked<typeof OPTIONS>,
): KeySource {
  if ((keyFrom === 'scrypt') !== (salt !== undefined)) {
    throw invalidArgument("keyFrom: 'scrypt' and salt go together. Give both or neither.")
  }
  if (keyFrom === 'scrypt') return scryptKey(secret.bytes, salt)
  if (keyFrom === 'sha256') return hashedKey(secret.bytes, 'sha256')
  if (keyFrom === 'sha256-base64-32') return spelledHashKey(secret.bytes, 'sha256', 'base64')
  return fixedKey(secret.key([algorithm.keyLength], keyFrom === 'raw' ? 'utf8' : keyFrom))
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
    const hasColons = options.layout.includes(':')
    const iv = hasColons ? 'any' : (options.ivLength ?? algorithm.ivLength)
    const [tag, ciphertext] = [authTagLength, 'any'] as const
    let layout: Layout = { iv, ciphertext }
    if (algorithm.isAead)
      layout = options.layout.endsWith('tag') ? { iv, ciphertext, tag } : { iv, tag, ciphertext }
    const split = hasColons
      ? separated(':', options.encoding, layout)
      : joined(options.encoding, layout)
    return reading(split, { cipher: algorithm, key: keyOf(secret, options), tagLength: tag })
  },
})
