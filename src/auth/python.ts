// The PBKDF2 and scrypt hashes of Django and passlib. Each function takes what follows the name.
import { pbkdf2, scrypt } from '../kdf/password-kdfs.js'
import { utf8 } from '../platform/bytes.js'
import { fromBase64 } from '../platform/encoding.js'
import { endsInNul, malformedHash, type StoredHash, unsupportedHash } from './stored-hash.js'

const DIGEST_LENGTHS = { sha1: 20, sha256: 32, sha512: 64 }
const SCRYPT_LENGTH = 64

type Digest = keyof typeof DIGEST_LENGTHS

/** Each form has one length of hash, so any other was cut short. */
function saltAndHash(
  salt: Uint8Array | undefined,
  hash: Uint8Array | undefined,
  length: number,
): Omit<StoredHash, 'kdf' | 'cost'> {
  if (salt === undefined || hash?.length !== length)
    throw malformedHash('its salt or hash is incomplete, or not base64')
  return { salt, hash, isForeign: true, isVerbatim: true, mayCollide: endsInNul }
}

function parsePbkdf2(
  text: string,
  digest: Digest,
  readSalt: (text: string) => Uint8Array | undefined,
  readHash: (text: string) => Uint8Array | undefined,
): StoredHash {
  const [, iterations, salt = '', hash = ''] = /^(\d{1,10})\$([^$]*)\$([^$]*)$/.exec(text) ?? []
  if (iterations === undefined) throw malformedHash('it is not name$iterations$salt$hash')
  return {
    kdf: pbkdf2(digest),
    cost: { iterations: Number(iterations) },
    ...saltAndHash(readSalt(salt), readHash(hash), DIGEST_LENGTHS[digest]),
  }
}

/** Django's salt is text, and is not decoded. */
export function parseDjangoPbkdf2(text: string, digest: Digest): StoredHash {
  return parsePbkdf2(text, digest, utf8, fromBase64)
}

export function parsePasslibPbkdf2(text: string, digest: Digest): StoredHash {
  const decode = (part: string) => fromBase64(part.replaceAll('.', '+'))
  return parsePbkdf2(text, digest, decode, decode)
}

export function parseDjangoScrypt(text: string): StoredHash {
  const [, N, salt = '', r, p, hash = ''] =
    /^(\d{1,10})\$([^$]*)\$(\d{1,10})\$(\d{1,10})\$([^$]*)$/.exec(text) ?? []
  if (N === undefined) throw malformedHash('it is not scrypt$N$salt$r$p$hash')
  const cost = { logN: Math.log2(Number(N)), r: Number(r), p: Number(p) }
  if (!Number.isInteger(cost.logN)) throw malformedHash('its N is not a power of two')
  // Past a byte each, r and p take memory that the ceiling does not count.
  if (Math.max(cost.r, cost.p) > 255) throw unsupportedHash('scrypt with r or p over 255')
  return { kdf: scrypt, cost, ...saltAndHash(utf8(salt), fromBase64(hash), SCRYPT_LENGTH) }
}
