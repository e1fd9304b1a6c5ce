// Tink's Aead primitive, with keys of AES-GCM, or of AES-CTR with HMAC. The secret is a cleartext
// keyset, in JSON or as a protocol buffer.
import { isRecord } from '../../../arguments.js'
import { EversealError, invalidArgument } from '../../../errors.js'
import { concat, matchesAt, NO_BYTES, uintBytes } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { type Digest, platform } from '../../../platform/index.js'
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import { decodeText, parseJsonObject, printableText } from '../../engine/blob.js'
import { type Attempt, format } from '../../engine/format.js'
import { fitted, fixedKey } from '../../engine/keys.js'
import { data, knownCipher, NO_SECRET, optional } from '../../engine/options.js'
import { attempt, firstOf, sliceFields } from '../../engine/scheme.js'
import {
  cellReading,
  leadingBytes,
  type Parsed,
  quickAttempt,
  unsupported,
  withAad,
} from '../shared.js'

const VARINT = 0
const DELIMITED = 2
const LONGEST_VARINT = 10

/** A field that is absent reads as zero or as empty, which is how writers store those. */
interface Proto {
  uint(field: number): number
  bytes(field: number): Uint8Array
  repeated(field: number): Uint8Array[]
}

/** Undefined unless the bytes are a whole message of integers and delimited fields. It trusts no length. */
function readProto(bytes: Uint8Array): Proto | undefined {
  let offset = 0
  function varint(): number | undefined {
    let value = 0
    for (let i = 0; i < LONGEST_VARINT && offset < bytes.length; i++) {
      const byte = bytes[offset++] as number
      // Only the low 32 bits count: some writers extend a key id's top bit as a sign.
      if (i < 5) value |= (byte & 0x7f) << (7 * i)
      if (byte < 0x80) return value >>> 0
    }
    return undefined
  }

  const integers = new Map<number, number>()
  const delimited: { field: number; content: Uint8Array }[] = []
  while (offset < bytes.length) {
    const [key, value] = [varint(), varint()]
    if (key === undefined || value === undefined) return undefined
    const [field, wireType] = [key >>> 3, key & 7]
    if (wireType === VARINT) integers.set(field, value)
    else if (wireType === DELIMITED && value <= bytes.length - offset) {
      delimited.push({ field, content: bytes.subarray(offset, offset + value) })
      offset += value
    } else return undefined
  }

  const repeated = (wanted: number): Uint8Array[] =>
    delimited.filter(({ field }) => field === wanted).map(({ content }) => content)
  return {
    uint: (field) => integers.get(field) ?? 0,
    bytes: (field) => repeated(field).at(-1) ?? NO_BYTES,
    repeated,
  }
}

interface KeysetEntry {
  /** What the key's ciphertexts begin with. Empty for a RAW key. */
  readonly prefix: Uint8Array
  readonly isEnabled: boolean
  readonly typeUrl: string
  /** A message of that type. */
  readonly value: Uint8Array
}

const ENABLED = 1

/** By their numbers, which start at one. */
const PREFIX_TYPES = ['TINK', 'LEGACY', 'RAW', 'CRUNCHY']

function notAKeyset(): EversealError {
  return invalidArgument(
    'tink-aead.secret must be a cleartext keyset: its JSON, or its bytes as they are or in base64.',
  )
}

function encryptedKeyset(): EversealError {
  const message =
    'tink-aead.secret is a keyset that a KMS has encrypted. Decrypt it with Tink first.'
  return new EversealError('UNSUPPORTED', message)
}

export function messageOf(bytes: Uint8Array | undefined): Proto {
  const message = bytes && readProto(bytes)
  if (message === undefined) throw notAKeyset()
  return message
}

/** `type` is a name or a number, as JSON may have either. */
function prefixOf(type: unknown, keyId: unknown): Uint8Array {
  const name = typeof type === 'number' ? PREFIX_TYPES[type - 1] : type
  if (!PREFIX_TYPES.includes(name as string) || !Number.isInteger(keyId)) throw notAKeyset()
  if (name === 'RAW') return NO_BYTES
  // Old versions of Tink for Java wrote the ids in JSON as signed.
  return concat(Uint8Array.of(name === 'TINK' ? 1 : 0), uintBytes((keyId as number) >>> 0, 4))
}

function fromProto(keyset: Proto): KeysetEntry[] {
  // Only the encrypted form has a third field, its keysetInfo.
  if (keyset.repeated(3).length > 0) throw encryptedKeyset()
  return keyset.repeated(2).map((bytes) => {
    const key = messageOf(bytes)
    const keyData = messageOf(key.bytes(1))
    return {
      prefix: prefixOf(key.uint(4), key.uint(3)),
      isEnabled: key.uint(2) === ENABLED,
      typeUrl: fromUtf8(keyData.bytes(1)) ?? '',
      value: keyData.bytes(2),
    }
  })
}

function fromJson(keyset: Record<string, unknown>): KeysetEntry[] {
  if ('encryptedKeyset' in keyset) throw encryptedKeyset()
  if (!Array.isArray(keyset.key)) throw notAKeyset()
  return keyset.key.map((key: unknown) => {
    if (!isRecord(key)) throw notAKeyset()
    // A destroyed key has no data.
    const { typeUrl = '', value: spelt = '' } = isRecord(key.keyData) ? key.keyData : {}
    const value = decodeText(spelt, 'base64')
    if (typeof typeUrl !== 'string' || value === undefined) throw notAKeyset()
    return {
      prefix: prefixOf(key.outputPrefixType, key.keyId ?? 0),
      isEnabled: key.status === 'ENABLED' || key.status === ENABLED,
      typeUrl,
      value,
    }
  })
}

function readKeyset(secret: Uint8Array): KeysetEntry[] {
  const text = printableText(secret)?.trim()
  const json = parseJsonObject(text)
  if (json !== undefined) return fromJson(json)
  if (text === undefined) return fromProto(messageOf(secret))
  return fromProto(messageOf(decodeText(text, 'hex') ?? decodeText(text, 'base64')))
}

/** Parses what follows the prefix. */
type Opener = (body: Uint8Array, aad: Uint8Array) => Attempt | undefined

interface Key {
  readonly prefix: Uint8Array
  /** Undefined if the key is not enabled. */
  readonly opener: Opener | undefined
  /** Its MAC has a key of its own, and so verifies even if the keyset's AES key is damaged. */
  readonly hasOwnMacKey?: boolean
}

/** By Tink's numbers, which start at one. */
const HASHES: readonly Digest[] = ['sha1', 'sha384', 'sha256', 'sha512', 'sha224']
const SHORTEST_MAC = 10

/** A prefix, an IV and a tag of AES-GCM. */
const SHORTEST_USUAL = 5 + 12 + 16

const OTHER_TYPE =
  'a type or version of key that "tink-aead" does not read. It reads AesGcmKey and AesCtrHmacAeadKey.'

function aes(key: Uint8Array, mode: string): ForeignCipher {
  if (key.length !== 16 && key.length !== 32) throw notAKeyset()
  return knownCipher(`aes-${key.length * 8}-${mode}`)
}

function aesGcm(message: Proto): Opener {
  const key = message.bytes(3)
  const scheme = { cipher: aes(key, 'gcm'), key: fixedKey(key) }
  return (body, aad) =>
    attempt(sliceFields(body, { iv: 12, ciphertext: 'any', tag: 16 }), { ...scheme, aad })
}

function aesCtrHmac(message: Proto): Opener {
  const [ctr, hmac] = [messageOf(message.bytes(2)), messageOf(message.bytes(3))]
  const ivLength = messageOf(ctr.bytes(2)).uint(1)
  const macParams = messageOf(hmac.bytes(2))
  const [digest, length] = [HASHES[macParams.uint(1) - 1], macParams.uint(2)]
  const [key, macKey] = [ctr.bytes(3), hmac.bytes(3)]
  const cipher = aes(key, 'ctr')
  // Tink's own floors. Under them a tag would prove little.
  const isSound = length >= SHORTEST_MAC && macKey.length >= 16 && ivLength >= 12 && ivLength <= 16
  if (digest === undefined || !isSound || length > platform.hash(digest).length) throw notAKeyset()

  return (body, aad) => {
    const fields = sliceFields(body, { iv: ivLength, ciphertext: 'any', mac: length })
    if (fields?.iv === undefined) return undefined
    const { iv, ciphertext } = fields
    const covers = (): Uint8Array[] => [aad, iv, ciphertext, uintBytes(aad.length * 8, 8)]
    return attempt(
      { ciphertext, iv: fitted(iv, cipher.ivLength), mac: fields.mac },
      { cipher, key: fixedKey(key), mac: { digest, length, key: macKey, covers } },
    )
  }
}

const KEY_TYPES = new Map([
  ['type.googleapis.com/google.crypto.tink.AesGcmKey', aesGcm],
  ['type.googleapis.com/google.crypto.tink.AesCtrHmacAeadKey', aesCtrHmac],
])

const ofOtherType: Opener = () => unsupported(`The input was written with ${OTHER_TYPE}`)

function toKey({ prefix, isEnabled, typeUrl, value }: KeysetEntry): Key {
  if (!isEnabled) return { prefix, opener: undefined }
  const read = KEY_TYPES.get(typeUrl)
  const isKnown = read !== undefined && messageOf(value).uint(1) === 0
  const opener = isKnown ? read(messageOf(value)) : ofOtherType
  return { prefix, opener, hasOwnMacKey: read === aesCtrHmac }
}

/** Those with a prefix come first, as Tink tries them. */
function readKeys(secret: Uint8Array): Key[] {
  const keys = readKeyset(secret).map(toKey)
  const enabled = keys.filter(({ opener }) => opener !== undefined)
  if (enabled.length === 0)
    throw invalidArgument(
      'tink-aead.secret has no enabled key. Enable the keys that wrote the data.',
    )
  const others = enabled.filter(({ opener }) => opener === ofOtherType)
  // Without a prefix, what such a key wrote could not be told from damage.
  if (others.length === enabled.length || others.some(({ prefix }) => prefix.length === 0))
    throw new EversealError('UNSUPPORTED', `tink-aead.secret has ${OTHER_TYPE}`)
  return keys.sort((a, b) => b.prefix.length - a.prefix.length)
}

function parse(bytes: Uint8Array, keys: readonly Key[], aad: Uint8Array): Parsed {
  const attempts = keys
    .filter(({ prefix, opener }) => opener && matchesAt(bytes, 0, prefix))
    .map(({ prefix, opener }) => opener?.(bytes.subarray(prefix.length), aad))
  if (attempts.length > 0) return firstOf(attempts)
  if (bytes[0] !== 1 || bytes.length < SHORTEST_USUAL) return undefined
  // With no keyset, `identify` is asking about the shape alone.
  if (keys.length === 0) return quickAttempt(bytes.length - SHORTEST_USUAL, () => undefined)
  return 'the keyset has no enabled key with its id'
}

const OPTIONS = { associatedData: optional(data) }

export const tinkAead = format({
  plaintext: 'bytes',
  options: OPTIONS,
  read(secret, { associatedData }) {
    const keys = secret === NO_SECRET ? [] : readKeys(secret.bytes)
    const reading = cellReading({
      parts: { associatedData },
      isMarked(cell) {
        const start = leadingBytes(cell) ?? NO_BYTES
        return keys.some(({ prefix }) => prefix.length > 0 && matchesAt(start, 0, prefix))
      },
      parse: (cell, parts) =>
        withAad(parts.associatedData, (aad) => parse(cell.bytes('bytes') ?? NO_BYTES, keys, aad)),
    })
    return { ...reading, caveat: keys.some((key) => key.hasOwnMacKey) ? 'key unproven' : undefined }
  },
})
