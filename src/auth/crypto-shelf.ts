// Password hashes and signatures as the crypto-shelf package wrote them.
import { invalidArgument } from '../errors.js'
import { scrypt } from '../kdf/password-kdfs.js'
import { NODE_SCRYPT } from '../legacy/engine/keys.js'
import { checkOptions, choice, data, digest, withDefault } from '../legacy/engine/options.js'
import { decodeText } from '../legacy/engine/text.js'
import { equalBytes, NO_BYTES } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import { decodeLeniently } from '../platform/node/foreign.js'
import { malformedHash, type StoredHash } from './phc.js'

const LONGEST_HASH = 2 * (2 + 255 + 255)

/** `salt length ‖ hash length ‖ salt ‖ hash`. The lengths show which encoding it is in. */
export function parseShelfHash(text: string): StoredHash {
  for (const encoding of ['hex', 'base64'] as const) {
    const bytes = (text.length <= LONGEST_HASH && decodeText(text, encoding)) || NO_BYTES
    const [saltLength = 0, hashLength = 0] = bytes
    if (saltLength === 0 || hashLength === 0 || bytes.length !== 2 + saltLength + hashLength)
      continue
    const [salt, hash] = [bytes.subarray(2, 2 + saltLength), bytes.subarray(2 + saltLength)]
    return { kdf: scrypt, cost: NODE_SCRYPT, salt, hash, isForeign: true }
  }
  throw malformedHash('it is neither a PHC string nor a hash of crypto-shelf')
}

/** A bare HMAC of the data, which names no key and binds no context. */
export interface LegacySignature {
  format: 'crypto-shelf-signature'
  /** A string is decoded with `encoding`, as the package did. For other HMACs, pass bytes. */
  secret: string | Uint8Array | undefined
  /** Default `'sha256'`. */
  algorithm?: string | undefined
  /** Default `'base64'`. */
  encoding?: 'base64' | 'base64url' | 'hex' | undefined
}

const SCHEMA = {
  format: choice('crypto-shelf-signature'),
  secret: (given: string | Uint8Array, name: string): string | Uint8Array =>
    typeof given === 'string' ? given : data(given, name),
  algorithm: withDefault(digest, 'sha256'),
  encoding: withDefault(choice('base64', 'base64url', 'hex'), 'base64'),
}

export function bareVerifier(
  given: unknown,
  name: string,
): (message: Uint8Array, signature: string) => boolean {
  const { secret, algorithm, encoding } = checkOptions(SCHEMA, given, name)
  const key = typeof secret === 'string' ? decodeLeniently(secret, encoding) : secret
  if (key.length === 0)
    throw invalidArgument(`${name}.secret is empty once decoded, so anyone could sign.`)
  return (message, signature) =>
    equalBytes(platform.hmac(algorithm, key, message), decodeText(signature, encoding) ?? NO_BYTES)
}
