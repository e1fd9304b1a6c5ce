// Signs data with a keyring's key, and verifies such signatures.
import { isBytes, readList, readOptions } from '../arguments.js'
import {
  associatedData,
  type Context,
  type ContextParts,
  readContext,
  readNewContext,
} from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { type Door, doorOf, type Keyring, type MacKey } from '../keyring/door.js'
import { checkMessageSize } from '../limits.js'
import { equalBytes, uintBytes, utf8 } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { bareVerifier, type LegacySignature } from './crypto-shelf.js'

export interface SignOptions {
  /** What the signature is for, so that it cannot be used for anything else. */
  context?: Context | undefined
}

export interface VerifyOptions extends SignOptions {
  /** Bare HMACs to accept as well. The context does not apply to them. */
  legacy?: readonly LegacySignature[] | undefined
}

export interface SignatureCheck {
  valid: boolean
  /** Of the key that signed, if the signature is valid and names one. */
  keyId: string | undefined
  /** It is valid, but under an old key or in a legacy form. */
  needsResign: boolean
}

const PREFIX = 'evsg1'
const LONGEST_SIGNATURE = 256

function messageOf(data: unknown, { limits }: Door): Uint8Array {
  const message = typeof data === 'string' && data.isWellFormed() ? utf8(data) : data
  if (!isBytes(message)) throw invalidArgument('data must be well-formed text or a Uint8Array.')
  checkMessageSize(message.length, limits)
  return message
}

function signWith(key: MacKey, id: string, message: Uint8Array, context: ContextParts): string {
  const label = `${PREFIX}.${id}.`
  const bound = associatedData(utf8(label), context)
  return label + toBase64Url(key.mac(uintBytes(bound.length, 4), bound, message))
}

/** An HMAC-SHA256 under the keyring's first key, as `evsg1.<key id>.<mac>`. It is safe in a URL. */
export function sign(keyring: Keyring, data: string | Uint8Array, options?: SignOptions): string {
  const door = doorOf(keyring)
  const context = readNewContext(readOptions(options, ['context']).context)
  const [writer] = door.macKeys('sign', '')
  return signWith(writer, writer.keyId ?? '', messageOf(data, door), context)
}

/** Test `valid`: the result itself is always truthy. A signature of any other form is not valid. */
export function verifySignature(
  keyring: Keyring,
  data: string | Uint8Array,
  signature: string,
  options?: VerifyOptions,
): SignatureCheck {
  const door = doorOf(keyring)
  const given = readOptions(options, ['context', 'legacy'])
  const context = readContext(given.context)
  const legacy = readList(given.legacy, 'legacy').map((one, i) => bareVerifier(one, `legacy[${i}]`))
  const message = messageOf(data, door)
  const keys = door.macKeys('sign', '')
  if (typeof signature !== 'string') throw invalidArgument('signature must be a string.')
  if (signature.length > LONGEST_SIGNATURE)
    return { valid: false, keyId: undefined, needsResign: false }

  const [prefix, id = ''] = signature.split('.')
  const candidates =
    prefix === PREFIX ? keys.filter((key) => id === '' || (key.keyId ?? id) === id) : []
  const signer = candidates.find((key) =>
    equalBytes(utf8(signWith(key, id, message, context)), utf8(signature)),
  )
  if (signer !== undefined) {
    return {
      valid: true,
      keyId: id || undefined,
      needsResign: signer !== keys[0] || id !== (signer.keyId ?? ''),
    }
  }
  const valid = legacy.some((verify) => verify(message, signature))
  return { valid, keyId: undefined, needsResign: valid }
}
