// How a JWE's content key comes from the secret: the symmetric values of "alg" in RFC 7518.
import { EversealError, invalidArgument } from '../../../errors.js'
import { concat, copyOf, utf8 } from '../../../platform/bytes.js'
import type { Digest } from '../../../platform/index.js'
import { decipher, unwrapKey } from '../../../platform/node/foreign.js'
import { immediately, type Task } from '../../../task.js'
import { type Deriver, pbkdf2Key } from '../../engine/keys.js'
import { knownCipher } from '../../engine/options.js'
import type { LegacySecret } from '../../engine/secret.js'
import { decodeText, parseJsonObject, printableText } from '../../engine/text.js'

export type Header = Readonly<Record<string, unknown>>

export interface ContentKey {
  readonly cost: number
  /** A copy for the caller to wipe, or undefined if the secret is wrong. */
  get(deriver: Deriver): Task<Uint8Array | undefined>
}

/** Undefined if the header and the second field are not what the algorithm writes. */
type KeyAlgorithm = (
  secret: Uint8Array,
  wrapped: Uint8Array,
  header: Header,
) => ContentKey | undefined

const instant = (get: () => Uint8Array | undefined): ContentKey => ({
  cost: 1,
  get: () => immediately(get()),
})

const direct: KeyAlgorithm = (secret, wrapped) =>
  wrapped.length === 0 ? instant(() => copyOf(secret)) : undefined

function keyWrap(bits: number): KeyAlgorithm {
  return (secret, wrapped) =>
    instant(() => (secret.length * 8 === bits ? unwrapKey(secret, wrapped) : undefined))
}

function gcmWrap(bits: number): KeyAlgorithm {
  return (key, ciphertext, header) => {
    const [iv, tag] = [header.iv, header.tag].map((text) => decodeText(text, 'base64url'))
    if (iv?.length !== 12 || tag?.length !== 16) return undefined
    return instant(() => decipher(knownCipher(`aes-${bits}-gcm`), { key, iv, ciphertext, tag }))
  }
}

function passwordWrap(digest: Digest, bits: number): KeyAlgorithm {
  return (password, wrapped, { alg, p2s, p2c }) => {
    const random = decodeText(p2s, 'base64url')
    if (!random || typeof p2c !== 'number' || !Number.isInteger(p2c) || p2c < 1) return undefined
    const source = pbkdf2Key(password, digest, p2c)
    return {
      cost: source.cost,
      *get(deriver) {
        const salt = concat(utf8(`${alg}\0`), random)
        return unwrapKey(yield* source.get(bits / 8, salt, deriver), wrapped)
      },
    }
  }
}

export const KEY_ALGORITHMS = new Map<unknown, KeyAlgorithm>([
  ['dir', direct],
  ['A128KW', keyWrap(128)],
  ['A192KW', keyWrap(192)],
  ['A256KW', keyWrap(256)],
  ['A128GCMKW', gcmWrap(128)],
  ['A192GCMKW', gcmWrap(192)],
  ['A256GCMKW', gcmWrap(256)],
  ['PBES2-HS256+A128KW', passwordWrap('sha256', 128)],
  ['PBES2-HS384+A192KW', passwordWrap('sha384', 192)],
  ['PBES2-HS512+A256KW', passwordWrap('sha512', 256)],
])

/** The secret's own bytes, unless it is the text of a JWK. */
export function secretBytes({ bytes }: LegacySecret): Uint8Array {
  const text = printableText(bytes)?.trim()
  const jwk = parseJsonObject(text)
  if (Array.isArray(jwk?.keys))
    throw invalidArgument('jwe.secret is a set of JWKs. List a reader for each of its keys.')
  if (text?.startsWith('-----BEGIN ') || (jwk?.kty !== undefined && jwk.kty !== 'oct'))
    throw new EversealError(
      'UNSUPPORTED',
      'jwe.secret must be a shared key, not half of a pair. For RSA or ECDH, use functionReader.',
    )
  if (jwk?.kty === undefined) return bytes
  const key = decodeText(jwk.k, 'base64url')
  if (key?.length) return key
  throw invalidArgument('jwe.secret is a JWK whose "k" is not a key in base64url.')
}
