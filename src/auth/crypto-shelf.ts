// Password hashes and signatures as the crypto-shelf package wrote them.

import { isBytes, readChoice, readName, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { NODE_SCRYPT, scrypt } from '../kdf/password-kdfs.js'
import { equalBytes, NO_BYTES } from '../platform/bytes.js'
import { fromBase64, fromHex } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { decodeLeniently, readDigest } from '../platform/node/foreign.js'
import { endsInNul, type StoredHash } from './stored-hash.js'

/** The package allowed even one byte, which one password in 256 would match. */
const SHORTEST_HASH = 8
const LONGEST_HASH = 2 * (2 + 255 + 255)

/** `salt length ‖ hash length ‖ salt ‖ hash`. The lengths show which encoding it is in. */
export function parseShelfHash(text: string): StoredHash | undefined {
  for (const decode of [fromHex, fromBase64]) {
    const bytes = (text.length <= LONGEST_HASH && decode(text)) || NO_BYTES
    const [saltLength = 0, hashLength = 0] = bytes
    if (
      saltLength === 0 ||
      hashLength < SHORTEST_HASH ||
      bytes.length !== 2 + saltLength + hashLength
    )
      continue
    const [salt, hash] = [bytes.subarray(2, 2 + saltLength), bytes.subarray(2 + saltLength)]
    return { kdf: scrypt, cost: NODE_SCRYPT, salt, hash, isForeign: true, mayCollide: endsInNul }
  }
  return undefined
}

/** It starts with the package's default lengths, 16 and 48, and has less than they call for. */
export function isCutShelfHash(text: string): boolean {
  return /^(1030[0-9a-f]{0,127}|ED[A-D][\w+/-]{0,84})$/.test(text)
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

export function bareVerifier(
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
