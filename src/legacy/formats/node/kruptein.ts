// kruptein, whose fields are in JSON or DER. It stores no setting and no version, so a reader tries
// those of each release in turn.
import { isBytes, isRecord } from '../../../arguments.js'
import { concat, equalBytes, NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { OCTET_STRING, readElement, SEQUENCE } from '../../../platform/der.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { type Digest, platform } from '../../../platform/index.js'
import { bytesToText, decodeLeniently } from '../../../platform/node/foreign.js'
import { decodeText, type Encoding, type LegacyBlob, parseJson } from '../../engine/blob.js'
import {
  type Attempt,
  combinations,
  type DeclaredBy,
  format,
  type Plain,
} from '../../engine/format.js'
import { argon2Key, fixedKey, type KeySource, pbkdf2Key, scryptKey } from '../../engine/keys.js'
import {
  type Checked,
  cipher,
  digest,
  encoding,
  flag,
  optional,
  withDefault,
} from '../../engine/options.js'
import { attempt, firstOf, openFields } from '../../engine/scheme.js'

interface Container {
  readonly ciphertext: Uint8Array
  /** The UTF-8 of the ciphertext as it was spelt, which older MACs cover. */
  readonly spelt: Uint8Array
  readonly mac: Uint8Array
  readonly iv: Uint8Array
  readonly salt: Uint8Array
  readonly tag: Uint8Array
  readonly aad: Uint8Array
}

const SALT_LENGTH = 128

/** Before 3.4, DER held the ciphertext, the MAC and the AAD as text. */
function readContainer(
  blob: LegacyBlob,
  encoding: Encoding,
  derHoldsText: boolean,
): Container | undefined {
  const json = blob.record()
  const stored = json
    ? [json.ct, json.hmac, json.iv, json.salt, json.at, json.aad]
    : readDer(blob.bytes(encoding))
  if (stored === undefined) return undefined
  const fields = stored.map((field, i) => {
    const isText = json === undefined && derHoldsText && (i < 2 || i === 5)
    return isText ? (fromUtf8(field as Uint8Array) ?? null) : field
  })
  const [ciphertext, mac, iv, salt] = fields.map((field) => toBytes(field, encoding))
  const [, , , , givenTag = NO_BYTES, givenAad = NO_BYTES] = fields
  const tag = toBytes(givenTag, encoding)
  // A caller's AAD could be any text, which the writer decoded as best it could.
  const aad =
    typeof givenAad === 'string' ? decodeLeniently(givenAad, encoding) : toBytes(givenAad, encoding)
  if (!ciphertext || !mac || !iv || salt?.length !== SALT_LENGTH || !tag || !aad) return undefined
  const spelt = typeof fields[0] === 'string' ? utf8(fields[0]) : NO_BYTES
  return { ciphertext, spelt, mac, iv, salt, tag, aad }
}

function toBytes(field: unknown, encoding: Encoding): Uint8Array | undefined {
  if (isBytes(field)) return new Uint8Array(field)
  // What JSON.stringify makes of a Buffer.
  if (isRecord(field) && Array.isArray(field.data)) {
    return field.data.every(Number.isInteger) ? Uint8Array.from(field.data) : undefined
  }
  return decodeText(field, encoding)
}

/** Whether the blob is kruptein's, under any release, even if it was cut short. */
function hasContainer(blob: LegacyBlob, encoding: Encoding): boolean {
  const json = blob.record()
  if (json !== undefined) return 'ct' in json && 'hmac' in json && 'salt' in json
  if (blob.startsWith('{"hmac":') || blob.startsWith('{"ct":"')) return true

  const { text } = blob
  const bytes = blob.bytes(encoding) ?? decodeText(text?.slice(0, text.length & ~3), encoding)
  const sequence = readElement(bytes, SEQUENCE)
  if (sequence === undefined || sequence.length <= SALT_LENGTH) return false
  // Keys and certificates begin alike, but not with an OCTET STRING.
  const first = readElement(sequence.content, OCTET_STRING)
  const isCut = sequence.content.length < sequence.length && text !== undefined
  if (isCut) return first !== undefined && first.length < sequence.length - SALT_LENGTH
  return readDer(bytes)?.[3]?.length === SALT_LENGTH
}

/** A SEQUENCE of four to six OCTET STRINGs, and nothing else. */
function readDer(bytes: Uint8Array | undefined): Uint8Array[] | undefined {
  const sequence = readElement(bytes, SEQUENCE)
  if (
    sequence === undefined ||
    sequence.rest.length > 0 ||
    sequence.content.length < sequence.length
  )
    return undefined
  const fields: Uint8Array[] = []
  for (let rest = sequence.content; rest.length > 0; ) {
    const element = readElement(rest, OCTET_STRING)
    if (
      element === undefined ||
      element.content.length < element.length ||
      fields.push(element.content) > 6
    )
      return undefined
    rest = element.rest
  }
  return fields.length >= 4 ? fields : undefined
}

const OPTIONS = {
  algorithm: withDefault(cipher, 'aes-256-gcm'),
  encodeas: optional(encoding),
  hashing: optional(digest),
  use_scrypt: flag,
  use_argon2: flag,
  // The blob shows its container, so this changes nothing.
  use_asn1: flag,
}
type Options = Checked<typeof OPTIONS>

const ARGON2 = { memoryKiB: 65_536, passes: 3, lanes: 4 }

/** What the MAC has covered over the years. */
type MacInput = (container: Container) => Uint8Array
const ciphertextText: MacInput = ({ spelt }) => spelt
const allAsText: MacInput = ({ spelt, salt, iv }) =>
  concat(spelt, utf8(bytesToText(salt, 'utf8') + bytesToText(iv, 'utf8')))
const allAsBytes: MacInput = ({ ciphertext, salt, iv }) => concat(ciphertext, salt, iv)

interface Generation {
  readonly encodeas: Encoding
  /** The default digests of its releases, by the length of their MAC. */
  readonly digests: Record<number, Digest>
  readonly iterations: readonly number[]
  readonly macInputs: readonly MacInput[]
  readonly derHoldsText: boolean
  unwrap(bytes: Uint8Array, encodeas: Encoding, hasTag: boolean): Plain | undefined
}

function keySources(
  password: Uint8Array,
  hash: Digest,
  options: Options,
  generation: Generation,
): KeySource[] {
  if (options.use_scrypt) return [scryptKey(password)]
  const usual = generation.iterations.map((count) => pbkdf2Key(password, hash, count))
  // Where Node had no Argon2, the writer fell back to PBKDF2 without a word.
  return options.use_argon2 ? [...usual, argon2Key(password, ARGON2)] : usual
}

function kruptein(generation: Generation): DeclaredBy<typeof OPTIONS> {
  return format({
    plaintext: 'text',
    options: OPTIONS,
    guesses: combinations({
      use_scrypt: [undefined, true],
      algorithm: [undefined, 'aes-128-gcm', 'aes-256-cbc', 'aes-256-ctr'],
      encodeas: [undefined, 'hex', generation.encodeas === 'base64' ? 'binary' : 'base64'],
      hashing: [undefined, 'sha256', 'sha512'],
    }),
    read(secret, options) {
      const { algorithm, encodeas = generation.encodeas } = options

      // One key serves the MAC and the cipher.
      function tryKey(source: KeySource, container: Container, hash: Digest): Attempt | undefined {
        const shape = attempt(container, { cipher: algorithm, key: source })
        return (
          shape && {
            ...shape,
            *open(deriver) {
              const key = yield* source.get(algorithm.keyLength, container.salt, deriver)
              const macs = generation.macInputs.map((input) =>
                platform.hmac(hash, key, input(container)),
              )
              if (!macs.some((mac) => equalBytes(mac, container.mac))) return undefined
              const plain = yield* openFields(
                container,
                { cipher: algorithm, key: fixedKey(key) },
                deriver,
              )
              return plain && generation.unwrap(plain.bytes, encodeas, algorithm.isAead)
            },
          }
        )
      }

      return {
        authenticates: true,
        // The older MACs cover the IV lossily or not at all, which only an AEAD makes up for.
        caveat:
          algorithm.isAead || generation.macInputs.includes(allAsBytes) ? undefined : 'forgeable',
        isMarked: (blob) => hasContainer(blob, encodeas),
        parse(blob) {
          const container = readContainer(blob, encodeas, generation.derHoldsText)
          const hash = container && (options.hashing ?? generation.digests[container.mac.length])
          if (container === undefined || hash === undefined) return undefined
          const sources = keySources(secret.bytes, hash, options, generation)
          return firstOf(sources.map((source) => tryKey(source, container, hash)))
        },
      }
    },
  })
}

// The MAC does not cover the choice of cipher, so JSON is what shows that the option was right.
function jsonText(bytes: Uint8Array): Plain | undefined {
  return parseJson(fromUtf8(bytes)) === undefined ? undefined : { bytes }
}

export const krupteinV2 = kruptein({
  encodeas: 'binary',
  digests: { 64: 'sha512' },
  iterations: [15_000],
  macInputs: [ciphertextText],
  derHoldsText: true,
  unwrap(bytes, _encodeas, hasTag) {
    // Up to 2.0.7 it kept the low byte of each character.
    const text = fromUtf8(bytes)
    if (!hasTag && parseJson(text ?? bytesToText(bytes, 'latin1')) === undefined) return undefined
    return text === undefined ? { bytes, charset: 'latin1' } : { bytes }
  },
})

export const krupteinV3 = kruptein({
  encodeas: 'base64',
  digests: { 48: 'sha384', 64: 'sha512' },
  iterations: [20_000, 15_000],
  macInputs: [ciphertextText, allAsText],
  derHoldsText: true,
  unwrap: jsonText,
})

export const krupteinV34 = kruptein({
  encodeas: 'base64',
  digests: { 48: 'sha384' },
  iterations: [20_000],
  macInputs: [allAsBytes],
  derHoldsText: false,
  unwrap(bytes, encodeas) {
    const wrapper = parseJson(fromUtf8(bytes))
    if (!isRecord(wrapper)) return undefined
    const { type, value } = wrapper
    if (type === 'json') return { bytes: utf8(JSON.stringify(value ?? null)) }
    if (type === 'string' && typeof value === 'string') return { bytes: utf8(value) }
    const buffer = type === 'buffer' ? decodeText(value, encodeas) : undefined
    return buffer && { bytes: buffer, type: 'bytes' }
  },
})
