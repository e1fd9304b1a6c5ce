// kruptein's fields, from its JSON or its DER.
import { isBytes, isRecord } from '../../../arguments.js'
import { NO_BYTES, utf8 } from '../../../platform/bytes.js'
import { OCTET_STRING, readElement, SEQUENCE } from '../../../platform/der.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { decodeLeniently } from '../../../platform/node/foreign.js'
import type { LegacyBlob } from '../../engine/blob.js'
import { decodeText, type Encoding } from '../../engine/text.js'

export interface Container {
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
export function readContainer(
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
export function hasContainer(blob: LegacyBlob, encoding: Encoding): boolean {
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
