// Signs data with a keyring's key, and verifies such signatures.
import { isBytes, readChoice, readList, readName, readOptions } from '../arguments.js'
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
import { equalBytes, NO_BYTES, uintBytes, utf8 } from '../platform/bytes.js'
import { fromBase64, fromHex, toBase64Url } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { decodeLeniently, readDigest } from '../platform/node/foreign.js'

/** The options of `sign`. */
export interface SignOptions {
  /**
   * Says what the signature is for, so that it cannot be used for anything else. Give the same
   * context to sign and to verify. By default there is none.
   */
  context?: Context | undefined
}

/** The options of `verifySignature`. */
export interface VerifyOptions extends SignOptions {
  /**
   * Older signatures, which are bare HMACs, to accept as well. `context` does not apply to them.
   */
  legacy?: readonly LegacySignature[] | undefined
}

/**
 * Describes an older kind of signature to accept: a bare HMAC of the data, which names no key and
 * has no context.
 */
export interface LegacySignature {
  /** The format's name. There is only this one, and it also serves for other bare HMACs. */
  format: 'crypto-shelf-signature'
  /**
   * The HMAC's key. A string is decoded with `encoding`, as the crypto-shelf package did, so pass
   * bytes for any other HMAC.
   */
  secret: string | Uint8Array | undefined
  /** The HMAC's hash. The default is `'sha256'`. */
  algorithm?: string | undefined
  /** How the signature is written as text. The default is `'base64'`. */
  encoding?: 'base64' | 'base64url' | 'hex' | undefined
}

/** The result of checking a signature. The object is always truthy, so test `valid`. */
export interface SignatureCheck {
  /** Whether the signature is right for this data. */
  valid: boolean
  /** The id of the key that signed, if the signature is valid and names one. */
  keyId: string | undefined
  /** Whether the signature is valid, but was made with an old key or in a legacy form. */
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

/**
 * Signs text or bytes with HMAC-SHA256 and the keyring's first key. The signature has the form
 * `evsg1.<key id>.<mac>`, and is safe in a URL.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a keyring whose first secret is not a symmetric
 * key.
 * @example
 * const signature = sign(keyring, 'user=42', { context: 'unsubscribe-link' })
 */
export function sign(keyring: Keyring, data: string | Uint8Array, options?: SignOptions): string {
  const door = doorOf(keyring)
  const context = readNewContext(readOptions(options, ['context']).context)
  const [writer] = door.macKeys('sign', '')
  door.keeper?.checkWrite()
  return signWith(writer, writer.keyId ?? '', messageOf(data, door), context)
}

/**
 * Checks a signature from `sign` against the keyring's own keys. One that is malformed or names an
 * unknown key is simply not valid. The result is always truthy, so test its `valid`.
 *
 * @throws INVALID_ARGUMENT for a bad option, a signature that is not a string, or a keyring that
 * could not sign.
 * @example
 * const { valid } = verifySignature(keyring, 'user=42', signature, { context: 'unsubscribe-link' })
 */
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

function bareVerifier(
  options: unknown,
  name: string,
): (message: Uint8Array, signature: string) => boolean {
  const given = readOptions(options, ['format', 'secret', 'algorithm', 'encoding'], name)
  readChoice(given.format, `${name}.format`, ['crypto-shelf-signature'])
  const digest = readDigest(given.algorithm ?? 'sha256', `${name}.algorithm`)
  const encoding = readChoice(given.encoding ?? 'base64', `${name}.encoding`, [
    'base64',
    'base64url',
    'hex',
  ])
  const key = isBytes(given.secret)
    ? given.secret
    : decodeLeniently(readName(given.secret, `${name}.secret`), encoding)
  if (key.length === 0)
    throw invalidArgument(`${name}.secret is empty once decoded, so anyone could sign.`)
  const decode = encoding === 'hex' ? fromHex : fromBase64
  return (message, signature) =>
    equalBytes(platform.hmac(digest, key, message), decode(signature) ?? NO_BYTES)
}
