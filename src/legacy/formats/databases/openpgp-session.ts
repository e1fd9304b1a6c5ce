// From a password to the key of an OpenPGP message (RFC 4880, sections 3.7 and 5.3).
import { EversealError } from '../../../errors.js'
import type { PasswordKdf } from '../../../kdf/password-kdfs.js'
import { limitExceeded } from '../../../limits.js'
import { concat, NO_BYTES } from '../../../platform/bytes.js'
import { type Digest, type KdfInput, platform } from '../../../platform/index.js'
import { decipher, type ForeignCipher, findCipher } from '../../../platform/node/foreign.js'
import { atOnce, type Task } from '../../../task.js'
import type { Deriver } from '../../engine/keys.js'
import { pgcryptoCipher } from './pgcrypto-ciphers.js'

const CIPHERS: Record<number, string> = {
  2: 'des-ede3',
  3: 'cast5',
  4: 'bf',
  7: 'aes-128',
  8: 'aes-192',
  9: 'aes-256',
}

const DIGESTS: Record<number, Digest> = {
  1: 'md5',
  2: 'sha1',
  3: 'ripemd160',
  8: 'sha256',
  9: 'sha384',
  10: 'sha512',
  11: 'sha224',
}

/** The packet's length up to the session key, for each S2K mode: simple, salted and iterated. */
const HEADER_LENGTHS: Record<number, number> = { 0: 4, 1: 12, 3: 13 }

/** A cipher's number, and a key of 16, 24 or 32 bytes. */
const SESSION_KEY_LENGTHS = [0, 17, 25, 33]

/** Hashing this many bytes counts as one iteration of PBKDF2. */
const BYTES_PER_ITERATION = 64
const CHUNK_LENGTH = 2 ** 14

/** Whether a packet of this length and start is one that pgcrypto could have written. */
export function isSessionHeader(length: number, start: ArrayLike<number>): boolean {
  const [version, cipher = 0, mode = -1, digest = 0] = Array.from(start)
  const rest = length - (HEADER_LENGTHS[mode] ?? Number.NaN)
  return (
    version === 4 && cipher in CIPHERS && digest in DIGESTS && SESSION_KEY_LENGTHS.includes(rest)
  )
}

/** `unit` again and again up to `count` bytes, as views of one short array. */
function repeated(unit: Uint8Array, count: number): Uint8Array[] {
  if (count <= unit.length || unit.length === 0) return [unit]
  const chunk = new Uint8Array(unit.length * Math.ceil(Math.min(count, CHUNK_LENGTH) / unit.length))
  chunk.set(unit)
  for (let filled = unit.length; filled < chunk.length; filled *= 2)
    chunk.copyWithin(filled, 0, filled)
  const whole = new Array<Uint8Array>(Math.floor(count / chunk.length)).fill(chunk)
  return [...whole, chunk.subarray(0, count % chunk.length)]
}

function stringToKey(
  digest: Digest,
  { password, salt, length }: KdfInput,
  count: number,
): Uint8Array {
  const input = repeated(concat(salt, password), count)
  let key: Uint8Array = NO_BYTES
  for (let zeros = 0; key.length < length; zeros++)
    key = concat(key, platform.hash(digest, new Uint8Array(zeros), ...input))
  input[0]?.fill(0)
  return key.subarray(0, length)
}

function s2k(digest: Digest): PasswordKdf<{ count: number }> {
  return {
    name: `s2k-${digest}`,
    fieldSizes: { count: 4 },
    defaultCost: { count: 65_536 },
    memoryBytes: () => 0,
    work: ({ count }) => count / BYTES_PER_ITERATION,
    checkCeiling({ count }, limits) {
      if (count / BYTES_PER_ITERATION <= limits.maxPbkdf2Iterations) return
      const subject = `An S2K count of ${count}, at ${BYTES_PER_ITERATION} for each iteration,`
      throw limitExceeded(limits, 'maxPbkdf2Iterations', subject)
    },
    derive: (input, { count }) => atOnce(() => stringToKey(digest, input, count)),
  }
}

/** The number of bytes to hash. One copy of the input is the least. */
function countOf(packet: Uint8Array): number {
  const coded = packet[2] === 3 ? packet[12] : undefined
  return coded === undefined ? 1 : (16 + (coded & 15)) * 2 ** ((coded >> 4) + 6)
}

/** In rough microseconds. */
export function sessionCost(packet: Uint8Array): number {
  return countOf(packet) / 500
}

export interface Session {
  readonly cipher: ForeignCipher
  readonly key: Uint8Array
}

export function decipherCfb(
  { cipher, key }: Session,
  ciphertext: Uint8Array,
  iv: Uint8Array = new Uint8Array(cipher.ivLength),
): Uint8Array {
  return decipher(cipher, { key, iv, ciphertext }) ?? NO_BYTES
}

export function unsupportedPgp(what: string): EversealError {
  const message = `The input is an OpenPGP message with ${what}, which "pgcrypto-pgp" does not read.`
  return new EversealError('UNSUPPORTED', `${message} Use functionReader.`)
}

/** A wrong password mostly gives a wrong key, and sometimes undefined. */
export function* openSession(
  packet: Uint8Array,
  password: Uint8Array,
  deriver: Deriver,
): Task<Session | undefined> {
  if (!isSessionHeader(packet.length, packet.subarray(0, 4)))
    throw unsupportedPgp('a version, cipher or key derivation that pgcrypto does not write')
  const [, cipherId = 0, mode = 0, digestId = 0] = packet
  const cipher = pgcryptoCipher(CIPHERS[cipherId] as string, 'cfb')
  const salt = mode === 0 ? NO_BYTES : packet.subarray(4, 12)
  const input = { password, salt, length: cipher.keyLength }
  const kdf = s2k(DIGESTS[digestId] as Digest)
  const key = yield* deriver.derive(kdf, { count: countOf(packet) }, input, 'never')

  const wrapped = packet.subarray(HEADER_LENGTHS[mode])
  if (wrapped.length === 0) return { cipher, key }
  const unwrapped = decipherCfb({ cipher, key }, wrapped)
  // A wrong password can name Blowfish here by chance, so a missing cipher must not be reported.
  const inner = findCipher(`${CIPHERS[unwrapped[0] as number]}-cfb`)
  const isSound = inner?.keyLength === unwrapped.length - 1
  return isSound ? { cipher: inner, key: unwrapped.subarray(1) } : undefined
}
