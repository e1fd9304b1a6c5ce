// What tutorials teach around createCipheriv: its layouts, its keys and its IVs. No package defines
// it, so the options are our own.
import { isBytes } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import { platform } from '../../../platform/index.js'
import { lowBytes } from '../../../platform/node/foreign.js'
import { decodeText, LegacyBlob, printableText } from '../../engine/blob.js'
import { format } from '../../engine/format.js'
import {
  fitted,
  fixedKey,
  hashedKey,
  type KeySource,
  scryptKey,
  spelledHashKey,
} from '../../engine/keys.js'
import {
  type Checked,
  choice,
  cipher,
  data,
  flag,
  integer,
  type LegacySecret,
  NO_SECRET,
  optional,
  readLegacySecret,
  tagLength,
  withDefault,
} from '../../engine/options.js'
import {
  decodeFields,
  entriesOf,
  type Fields,
  type Layout,
  PADDINGS,
  reading,
  type Scheme,
  type Splitter,
  separated,
  sliceFields,
} from '../../engine/scheme.js'
import { GUESSES, TAGGED_LAYOUTS } from './cipheriv-guesses.js'

const PLAIN_LAYOUTS = ['iv:ct', 'iv|ct', 'ct'] as const

export const SPELLINGS = ['hex', 'base64', 'base64url', 'base64-spaces', 'base64-twice'] as const
type Spelling = (typeof SPELLINGS)[number]

/** What tutorials call the ciphertext in a record. */
const MAIN_NAMES = ['value', 'content', 'encryptedData', 'encrypted', 'ciphertext', 'data']

function decodeSpelling(blob: LegacyBlob, spelling: Spelling): Uint8Array | undefined {
  if (spelling === 'base64-spaces') return decodeText(blob.withPluses(), 'base64')
  if (spelling !== 'base64-twice') return blob.bytes(spelling)
  const once = blob.text === undefined ? undefined : blob.bytes('base64')
  return once && decodeText(printableText(once), 'base64')
}

function decodePart(part: unknown, spelling: Spelling): Uint8Array | undefined {
  if (typeof part !== 'string' && !isBytes(part)) return undefined
  const blob = new LegacyBlob(part)
  // A binary column may hold the spelling, or bytes that happen to be text.
  return decodeSpelling(blob, spelling) ?? (isBytes(part) ? new Uint8Array(part) : undefined)
}

/** A tag that is no part of its own ends the ciphertext, as Java and WebCrypto leave it. */
function splitParts(blob: LegacyBlob, spelling: Spelling, layout: Layout): Fields | undefined {
  const parts = blob.record() ?? {}
  const names = Object.keys(parts)
  const main = MAIN_NAMES.find((name) => names.includes(name))
  const tagName = layout.tag ? ['tag', 'authTag'].find((name) => names.includes(name)) : undefined
  if (main === undefined || names.length !== (tagName ? 3 : 2)) return undefined

  const iv = decodePart(parts.iv, spelling)
  const apart = tagName ? decodePart(parts[tagName], spelling) : undefined
  const rest = sliceFields(decodePart(parts[main], spelling), {
    ciphertext: 'any',
    tag: tagName ? 0 : (layout.tag ?? 0),
  })
  if (!iv || !rest || (layout.iv !== 'any' && iv.length !== layout.iv)) return undefined
  return { iv, ciphertext: rest.ciphertext, tag: apart ?? rest.tag }
}

function splitterOf(name: string, spelling: Spelling, layout: Layout): Splitter {
  if (name === 'parts') return (blob) => splitParts(blob, spelling, layout)
  if (!name.includes(':')) return (blob) => sliceFields(decodeSpelling(blob, spelling), layout)
  if (spelling !== 'base64-spaces')
    return separated(':', spelling === 'hex' ? 'hex' : 'base64', layout)
  return (blob) => {
    const texts = blob
      .untrimmed()
      ?.replaceAll(' ', '+')
      .split(':', entriesOf(layout).length + 1)
    return texts?.every(({ length }) => length % 4 === 0)
      ? decodeFields(texts, layout, 'base64')
      : undefined
  }
}

export type Guess = Readonly<Record<string, unknown>>

function isSpaced(blob: LegacyBlob): boolean {
  const values = Object.values(blob.record() ?? { value: blob.untrimmed() })
  return values.some((text) => typeof text === 'string' && /^[\w/=:]* [\w/=: ]*$/.test(text))
}

/** Adds the spellings that are worth trying only for a secret or a sample that suggests them. */
export function withRareSpellings(
  guesses: readonly Guess[],
  secrets: readonly unknown[],
  blobs: readonly (LegacyBlob | undefined)[],
): Guess[] {
  const encodings = [
    blobs.some((blob) => blob && isSpaced(blob)) && 'base64-spaces',
    blobs.some((blob) => blob && decodeSpelling(blob, 'base64-twice')) && 'base64-twice',
  ].filter(Boolean)
  const inBase64 = guesses.filter((guess) => guess.encoding === 'base64')
  const all = [
    ...guesses,
    ...encodings.flatMap((encoding) => inBase64.map((guess) => ({ ...guess, encoding }))),
  ]
  const hasAccents = secrets.some((one) => typeof one === 'string' && /\P{ASCII}/u.test(one))
  return hasAccents
    ? [...all, ...all.map((guess) => ({ ...guess, passwordEncoding: 'latin1' }))]
    : all
}

/** What an `iv|ct` guess turns into if its IV is ciphertext. It still lacks `iv` or `ivFrom`. */
export function withoutStoredIv(guess: Guess): Guess {
  // CTR opens any one block of CFB, given the block before it as the IV.
  const algorithm = guess.algorithm === 'aes-256-ctr' ? { algorithm: 'aes-256-cfb' } : {}
  return { ...guess, ...algorithm, layout: 'ct' }
}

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
      'md5',
      'sha1',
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
    throw invalidArgument("fitKey is for keyFrom: 'raw', 'hex', 'base64', 'md5' or 'sha1'.")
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
  if (keyFrom === 'md5' || keyFrom === 'sha1') {
    const hash = platform.hash(keyFrom, secret.bytes)
    if (hash.length < algorithm.keyLength && !options.fitKey)
      throw invalidArgument(`${keyFrom} is too short for this key. If zeros filled it, set fitKey.`)
    return fixedKey(fitted(hash, algorithm.keyLength))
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
