// Tink's Aead primitive, with keys of AES-GCM, or of AES-CTR with HMAC.
import { EversealError, invalidArgument } from '../../../errors.js'
import { matchesAt, NO_BYTES, uintBytes } from '../../../platform/bytes.js'
import { type Digest, platform } from '../../../platform/index.js'
import type { ForeignCipher } from '../../../platform/node/foreign.js'
import { type Attempt, format } from '../../engine/format.js'
import { fitted, fixedKey } from '../../engine/keys.js'
import { sliceFields } from '../../engine/layout.js'
import { data, knownCipher, optional } from '../../engine/options.js'
import { attempt, firstOf } from '../../engine/scheme.js'
import { NO_SECRET } from '../../engine/secret.js'
import {
  cellReading,
  leadingBytes,
  type Parsed,
  quickAttempt,
  unsupported,
  withAad,
} from '../sdk-reading.js'
import type { Proto } from './protobuf.js'
import { type KeysetEntry, messageOf, notAKeyset, readKeyset } from './tink-keyset.js'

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
