// The names of the hashes that other libraries' formats use.
import { readChoice } from '../arguments.js'
import type { Digest } from '../platform/index.js'

const DIGESTS: Digest[] = [
  'md5',
  'sha1',
  'sha224',
  'sha256',
  'sha384',
  'sha512',
  'sha3-224',
  'sha3-256',
  'sha3-384',
  'sha3-512',
  'ripemd160',
]

/** Other libraries spell one hash `sha256`, `SHA256` or `SHA-256`. */
export function readDigest(given: unknown, argument: string): Digest {
  return readChoice(String(given).toLowerCase().replace('sha-', 'sha'), argument, DIGESTS)
}
