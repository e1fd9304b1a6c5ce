// Messages of the AWS Encryption SDK, where a raw AES keyring wrapped the data key.
import { isBytes, isRecord } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import { checkMessageSize, type Limits, limitExceeded } from '../../../limits.js'
import {
  concat,
  copyOf,
  equalBytes,
  matchesAt,
  NO_BYTES,
  uintBytes,
  utf8,
} from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { bytesToText, decipher, hkdf, isSignedBy } from '../../../platform/node/foreign.js'
import { decodeText, parseJsonObject } from '../../engine/blob.js'
import { format, type Plain } from '../../engine/format.js'
import { data, knownCipher, type Option, optional } from '../../engine/options.js'
import { cellReading, leadingBytes, quickAttempt, unsupported } from '../shared.js'
import {
  type Header,
  IV_LENGTH,
  type KeyEntry,
  type Message,
  type Pair,
  readMessage,
  startsLikeMessage,
  TAG_LENGTH,
} from './aws-message.js'

/** An entry's info is the key's name, the tag's length in bits, the IV's in bytes, and the IV. */
const LENGTHS = Uint8Array.of(0, 0, 0, TAG_LENGTH * 8, 0, 0, 0, IV_LENGTH)
const AFTER_NAME = LENGTHS.length + IV_LENGTH

interface RawKeyring {
  readonly key: Uint8Array
  readonly keyNamespace: Uint8Array | undefined
  readonly keyName: Uint8Array | undefined
}

function isRawAes({ info }: KeyEntry): boolean {
  return info.length >= AFTER_NAME && matchesAt(info, info.length - AFTER_NAME, LENGTHS)
}

function isFor({ keyNamespace, keyName }: RawKeyring, entry: KeyEntry): boolean {
  return (
    isRawAes(entry) &&
    (!keyNamespace || equalBytes(entry.provider, keyNamespace)) &&
    (!keyName || equalBytes(entry.info.subarray(0, -AFTER_NAME), keyName))
  )
}

/** The JavaScript keyring sorts the pairs with localeCompare, whatever order the header has. */
function* contextSpellings({ context, pairs }: Header): Generator<Uint8Array> {
  yield context
  if (pairs.length < 2) return
  const named = pairs.map((pair) => ({ pair, name: bytesToText(pair[0], 'utf8') }))
  // A server with no locale set sorts as English does. Failing that, the writer's may be ours.
  for (const locale of ['en', undefined]) {
    const { compare } = new Intl.Collator(locale)
    const sorted = named.toSorted((a, b) => compare(a.name, b.name))
    const stored = sorted.map(({ pair: [name, value] }) =>
      concat(uintBytes(name.length, 2), name, uintBytes(value.length, 2), value),
    )
    yield concat(uintBytes(pairs.length, 2), ...stored)
  }
}

function unwrapDataKey(
  header: Header,
  keyring: RawKeyring,
  limits: Limits,
): Uint8Array | undefined {
  const { key } = keyring
  const { keyLength } = header.suite
  const entries = header.keys.filter(
    (entry) => isFor(keyring, entry) && entry.wrapped.length === keyLength + TAG_LENGTH,
  )
  // Each try reads the whole context, so a short header can ask for much work.
  if ((entries.length - 1) * header.context.length > limits.maxMessageBytes)
    throw limitExceeded(limits, 'maxMessageBytes', 'The context, counted once for each key,')

  const cipher = knownCipher(`aes-${key.length * 8}-gcm`)
  for (const aad of contextSpellings(header)) {
    for (const { info, wrapped } of entries) {
      const [ciphertext, tag] = [wrapped.subarray(0, keyLength), wrapped.subarray(keyLength)]
      const dataKey = decipher(cipher, { key, iv: info.subarray(-IV_LENGTH), ciphertext, tag, aad })
      if (dataKey !== undefined) return dataKey
    }
  }
  return undefined
}

type Context = Record<string, string>

/** A copy, if the value is a record of strings or the JSON text of one. */
function readContext(given: unknown): Context | undefined {
  const isStored = typeof given === 'string' || isBytes(given)
  const record = isStored ? parseJsonObject(isBytes(given) ? fromUtf8(given) : given) : given
  if (!isRecord(record)) return undefined
  const isText = Object.values(record).every((value) => typeof value === 'string')
  return isText ? ({ ...record } as Context) : undefined
}

const context: Option<Context | string, Context> = (given, name) => {
  const checked = readContext(given)
  if (checked !== undefined) return checked
  throw invalidArgument(`${name} must be an object of strings, or the JSON text of one.`)
}

function lookUp(pairs: readonly Pair[], name: string): Uint8Array | undefined {
  const wanted = utf8(name)
  return pairs.find(([stored]) => equalBytes(stored, wanted))?.[1]
}

function hasContext({ pairs }: Header, demanded: Context): boolean {
  return Object.entries(demanded).every(([name, value]) => {
    const stored = lookUp(pairs, name)
    return stored !== undefined && equalBytes(stored, utf8(value))
  })
}

/** Undefined if the header commits to another data key. */
function deriveKey(header: Header, dataKey: Uint8Array): Uint8Array | undefined {
  const { suite, messageId, commitment } = header
  const { digest, keyLength } = suite
  const id = uintBytes(suite.id, 2)
  if (digest === undefined) return copyOf(dataKey)
  if (suite.version === 1) return hkdf(digest, dataKey, NO_BYTES, concat(id, messageId), keyLength)
  const expected = hkdf(digest, dataKey, messageId, utf8('COMMITKEY'), 32)
  if (!equalBytes(commitment, expected)) return undefined
  return hkdf(digest, dataKey, messageId, concat(id, utf8('DERIVEKEY')), keyLength)
}

function isSignatureRight({ suite: { curve }, pairs, signed, signature }: Message): boolean {
  if (curve === undefined) return true
  const spelt = lookUp(pairs, 'aws-crypto-public-key')
  const point = spelt && decodeText(fromUtf8(spelt), 'base64')
  return point !== undefined && isSignedBy(curve, point, signed, signature)
}

function decrypt(message: Message, key: Uint8Array): Plain | undefined {
  const cipher = knownCipher(`aes-${key.length * 8}-gcm`)
  const { messageId, iv, tag, covered } = message
  if (!decipher(cipher, { key, iv, tag, ciphertext: NO_BYTES, aad: covered })) return undefined
  if (!isSignatureRight(message)) return undefined

  const bytes = new Uint8Array(message.plaintextLength)
  let offset = 0
  for (const frame of message.frames()) {
    const label = utf8(`AWSKMSEncryptionClient ${frame.kind}`)
    const { length } = frame.ciphertext
    const aad = concat(messageId, label, uintBytes(frame.number, 4), uintBytes(length, 8))
    const piece = decipher(cipher, { ...frame, key, aad })
    if (piece === undefined) {
      bytes.fill(0)
      return undefined
    }
    bytes.set(piece, offset)
    piece.fill(0)
    offset += length
  }
  return { bytes }
}

function open(message: Message, keyring: RawKeyring, limits: Limits): Plain | undefined {
  checkMessageSize(message.plaintextLength, limits)
  if (message.frameCount > limits.maxValueItems)
    throw limitExceeded(limits, 'maxValueItems', 'The number of frames')
  const dataKey = unwrapDataKey(message, keyring, limits)
  const key = dataKey && deriveKey(message, dataKey)
  try {
    return key && decrypt(message, key)
  } finally {
    dataKey?.fill(0)
    key?.fill(0)
  }
}

const OTHER_KEYRING =
  'The input is a message of the AWS Encryption SDK whose data key is held by KMS or another ' +
  'keyring that is not raw AES. Read it with the SDK itself, in a functionReader.'

const OPTIONS = {
  keyNamespace: optional(data),
  keyName: optional(data),
  encryptionContext: optional(context),
}

export const awsEncryptionSdk = format({
  plaintext: 'bytes',
  options: OPTIONS,
  read(secret, { keyNamespace, keyName, encryptionContext }) {
    const keyring = { key: secret.key([16, 24, 32], 'utf8'), keyNamespace, keyName }
    return cellReading({
      parts: { encryptionContext },
      isMarked: (cell) => startsLikeMessage(leadingBytes(cell) ?? NO_BYTES),
      parse(cell, parts) {
        const message = readMessage(cell.bytes('bytes') ?? NO_BYTES)
        if (message === undefined) return undefined
        if (!message.keys.some(isRawAes)) return unsupported(OTHER_KEYRING)
        const demanded = readContext(parts.encryptionContext ?? {})
        if (demanded === undefined) return 'its part "encryptionContext" is no object of strings'
        return quickAttempt(message.plaintextLength, (limits) =>
          hasContext(message, demanded) ? open(message, keyring, limits) : undefined,
        )
      },
    })
  },
})
