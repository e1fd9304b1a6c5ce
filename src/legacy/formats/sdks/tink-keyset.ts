// Reads a cleartext Tink keyset, from protocol-buffer bytes or from JSON.
import { isRecord } from '../../../arguments.js'
import { EversealError, invalidArgument } from '../../../errors.js'
import { concat, NO_BYTES, uintBytes } from '../../../platform/bytes.js'
import { fromUtf8 } from '../../../platform/encoding.js'
import { decodeText, parseJsonObject, printableText } from '../../engine/text.js'
import { type Proto, readProto } from './protobuf.js'

export interface KeysetEntry {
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

export function notAKeyset(): EversealError {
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

export function readKeyset(secret: Uint8Array): KeysetEntry[] {
  const text = printableText(secret)?.trim()
  const json = parseJsonObject(text)
  if (json !== undefined) return fromJson(json)
  if (text === undefined) return fromProto(messageOf(secret))
  return fromProto(messageOf(decodeText(text, 'hex') ?? decodeText(text, 'base64')))
}
