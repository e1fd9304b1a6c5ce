// The Ruby gem lockbox: one of three AEADs, under a key of its own or one derived for the column.
import { EversealError, invalidArgument } from '../../../errors.js'
import { utf8 } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { printableText } from '../../engine/blob.js'
import { combinations, format } from '../../engine/format.js'
import { fixedKey } from '../../engine/keys.js'
import {
  type Checked,
  choice,
  data,
  integer,
  knownCipher,
  type LegacySecret,
  type Option,
  optional,
  text,
  withDefault,
} from '../../engine/options.js'
import { attempt, type Scheme, sliceFields } from '../../engine/scheme.js'
import { cellReading, withAad } from '../shared.js'
import { fieldKey, typed } from './ciphersweet.js'
import { type Construction, SECRETBOX, XCHACHA } from './sodium.js'

const USUAL_BLOCK = 16
const PADDING_START = 0x80
const NUMBER_LENGTH = 8

type Algorithm = 'aes-gcm' | 'xsalsa20' | 'xchacha20'

const ALGORITHMS: Record<Algorithm, Construction> = {
  'aes-gcm': { cipher: 'aes-256-gcm', layout: { iv: 12, ciphertext: 'any', tag: 16 } },
  xsalsa20: SECRETBOX,
  xchacha20: XCHACHA,
}

const algorithm: Option<Algorithm> = (given, name) => {
  if ((given as string) !== 'hybrid') return choice('aes-gcm', 'xsalsa20', 'xchacha20')(given, name)
  throw new EversealError(
    'UNSUPPORTED',
    `${name} cannot be 'hybrid', which uses public keys. Use functionReader.`,
  )
}

const padding: Option<boolean | number, number | false> = (given, name) => {
  if (typeof given === 'boolean') return given && USUAL_BLOCK
  return integer(1, 2 ** 30)(given, name)
}

const OPTIONS = {
  table: optional(text),
  attribute: optional(text),
  algorithm: withDefault(algorithm, 'aes-gcm'),
  associated_data: optional(data),
  padding: optional(padding),
}
type Options = Checked<typeof OPTIONS>

function keyOf(secret: LegacySecret, { table, attribute }: Options): Uint8Array {
  const key = secret.key([32], 'hex')
  if (table === undefined && attribute === undefined) return key
  if (table && attribute) return fieldKey(key, utf8(table), utf8(attribute))
  throw invalidArgument('table and attribute go together. Give both names or neither.')
}

/** The bytes before a final 80 00 …, if they end so. */
function unpadded(bytes: Uint8Array): Uint8Array | undefined {
  const end = bytes.findLastIndex((byte) => byte !== 0)
  return bytes[end] === PADDING_START ? bytes.subarray(0, end) : undefined
}

/** Text may end in the byte 80 too, but padded text is never valid UTF-8. */
function looksPadded(bytes: Uint8Array): boolean {
  const content = unpadded(bytes)
  if (content === undefined || fromUtf8(bytes) !== undefined) return false
  return bytes.length % USUAL_BLOCK === 0 || printableText(content) !== undefined
}

function contentOf(bytes: Uint8Array, block: Options['padding']): Uint8Array {
  if (block === false || (block === undefined && !looksPadded(bytes))) return bytes
  const content = block && bytes.length % block === 0 ? unpadded(bytes) : undefined
  if (content !== undefined) return content
  bytes.fill(0)
  const problem = block
    ? `is not padded to blocks of ${block} bytes. Set padding as the model does.`
    : 'seems to end in padding. Set padding as the model does, or to false if it has none.'
  throw new EversealError('AUTH_FAILED', `The input is authentic "lockbox", but ${problem}`)
}

export const lockbox = format({
  plaintext: 'text',
  options: OPTIONS,
  guesses: combinations({
    algorithm: [undefined, 'xsalsa20', 'xchacha20'],
    padding: [undefined, true],
  }),
  fromNames: (table, column) => [{ table, attribute: column }],
  read(secret, options) {
    const { algorithm, associated_data } = options
    if (algorithm === 'xsalsa20' && associated_data !== undefined)
      throw invalidArgument(
        "The algorithm 'xsalsa20' cannot check associated_data. Leave that option out.",
      )
    const { cipher, layout } = ALGORITHMS[algorithm]
    const scheme: Scheme = {
      cipher: knownCipher(cipher),
      key: fixedKey(keyOf(secret, options)),
      finish: (bytes) => typed(contentOf(bytes, options.padding), [NUMBER_LENGTH]),
    }
    return cellReading({
      parts: algorithm === 'xsalsa20' ? {} : { associated_data },
      parse: (cell, parts) =>
        withAad(parts.associated_data, (aad) =>
          attempt(sliceFields(cell.bytes('bytes'), layout), { ...scheme, aad }),
        ),
    })
  },
})
