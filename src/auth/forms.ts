// Tells from its start which form a password hash is in, and reads the forms that only others write:
// those of bcrypt, Django, passlib and crypto-shelf.
import { Buffer } from 'node:buffer'
import { EversealError } from '../errors.js'
import { NODE_SCRYPT, type PasswordKdf, pbkdf2, scrypt } from '../kdf/password-kdfs.js'
import { DEFAULT_LIMITS, limitExceeded } from '../limits.js'
import { equalBytes, NO_BYTES, utf8 } from '../platform/bytes.js'
import { fromBase64, fromHex } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import {
  BCRYPT_KEY_LENGTH,
  type BcryptCost,
  bcrypt,
  fromBcrypt64,
  toBcrypt64,
} from '../platform/node/bcrypt.js'
import { parsePhc } from './phc.js'
import { endsInNul, malformedHash, type StoredHash, unsupportedHash } from './stored-hash.js'

/** The first that matches is given the rest of the hash. */
const READERS: [start: RegExp, parse: (rest: string) => StoredHash][] = [
  [/^(?=\$(argon2(id|i|d)|scrypt)\$)/, parsePhc],
  [/^(?=\$2[abxy]?\$)/, parseBcrypt],

  [/^\$pbkdf2\$(?=\d)/, (rest) => parsePasslibPbkdf2(rest, 'sha1')],
  [/^\$pbkdf2-sha256\$(?=\d)/, (rest) => parsePasslibPbkdf2(rest, 'sha256')],
  [/^\$pbkdf2-sha512\$(?=\d)/, (rest) => parsePasslibPbkdf2(rest, 'sha512')],
  [/^\$bcrypt-sha256\$/, parsePasslibBcryptSha256],
  [/^(?=\$pbkdf2-sha256\$)/, parsePhc],

  [/^pbkdf2_sha1\$/, (rest) => parseDjangoPbkdf2(rest, 'sha1')],
  [/^pbkdf2_sha256\$/, (rest) => parseDjangoPbkdf2(rest, 'sha256')],
  [/^argon2(?=\$argon2)/, (rest) => ({ ...parsePhc(rest), isForeign: true, isVerbatim: true })],
  [/^bcrypt\$/, parseBcrypt],
  [/^bcrypt_sha256\$/, parseDjangoBcryptSha256],
  // Hand-written code often starts with the same word, and orders the fields otherwise.
  [/^scrypt\$(?=\d+\$[^$]*\$\d+\$\d+(\$|$))/, parseDjangoScrypt],
]

const UNREAD: [start: RegExp, name: string][] = [
  [/^\$(1|apr1)\$/, 'md5-crypt'],
  [/^\$[56]\$/, 'sha-crypt'],
  [/^\$g?y\$/, 'yescrypt'],
  [/^\$7\$/, 'scrypt-crypt'],
  [/^(\$[PH]|U?\$S)\$/, 'phpass'],
  [/^\$wp\$/, "WordPress's bcrypt"],
  [/^(md5|sha1|crypt)\$/, "Django's MD5, SHA-1 or crypt"],
  [/^(pbkdf2|scrypt):/, 'Werkzeug'],
  [/^\{[\w@.-]+\}/, 'an LDAP or Spring Security prefix'],
]

const MAX_LENGTH = 2048

/** Anything with a marker, or as long as DES crypt's 13 characters, may be somebody's hash. */
const PLAUSIBLE = /^(\$[!-~]*|[!-~]{13,})$/

export function parseHash(text: string): StoredHash {
  if (text.length > MAX_LENGTH) throw malformedHash('it is longer than any hash')
  for (const [start, parse] of READERS) {
    if (start.test(text)) return parse(text.replace(start, ''))
  }
  const stored = parseShelfHash(text)
  if (stored !== undefined) return stored

  // Django writes `!` and random letters, and Unix `!` or `*`.
  if (/^(!|\*$)/.test(text)) {
    throw new EversealError(
      'UNSUPPORTED',
      'The hash marks an unusable password, which nothing matches. Refuse the login, or set a password.',
    )
  }
  const [, name] = UNREAD.find(([start]) => start.test(text)) ?? []
  if (name !== undefined || (PLAUSIBLE.test(text) && !isCutShelfHash(text)))
    throw unsupportedHash(name)
  throw malformedHash('it is not a whole hash of any kind')
}

/** Makes the text that bcrypt is given in place of the password. */
type Prehash = (password: Uint8Array, salt: Uint8Array) => string

const encode = (bytes: Uint8Array, encoding: 'hex' | 'base64'): string =>
  Buffer.from(bytes).toString(encoding)

const DJANGO: Prehash = (password) => encode(platform.hash('sha256', password), 'hex')
const PASSLIB_1: Prehash = (password) => encode(platform.hash('sha256', password), 'base64')
const PASSLIB_2: Prehash = (password, salt) =>
  encode(platform.hmac('sha256', utf8(toBcrypt64(salt)), password), 'base64')

function bcryptKdf(prehash?: Prehash): PasswordKdf<BcryptCost> {
  return {
    name: 'bcrypt',
    fieldSizes: { logRounds: 1 },
    defaultCost: { logRounds: 12 },
    memoryBytes: () => 0,
    work: ({ logRounds }) => 2 ** logRounds,
    checkCeiling({ logRounds }, limits) {
      if (logRounds <= (limits.maxBcryptCost ?? DEFAULT_LIMITS.maxBcryptCost)) return
      throw limitExceeded(limits, 'maxBcryptCost', `bcrypt with a cost of ${logRounds}`)
    },
    derive(input, cost) {
      const password = prehash ? utf8(prehash(input.password, input.salt)) : input.password
      return bcrypt({ ...input, password }, cost)
    },
  }
}

/** bcrypt repeats the password and a NUL to fill its key, so `a␀a` has the key of `a`. */
function repeatsAfterNul(password: string): boolean {
  const end = password.indexOf('\0')
  if (end < 0) return false
  const [whole, start] = [password, password.slice(0, end)].map((text) =>
    Buffer.alloc(BCRYPT_KEY_LENGTH, `${text}\0`),
  ) as [Buffer, Buffer]
  return start.includes(0) && equalBytes(whole, start)
}

/** The checksum's last digit has two unused bits, which every writer leaves clear. */
const BCRYPT = /^\$2[aby]\$(\d\d)\$([./A-Za-z0-9]{22})([./A-Za-z0-9]{30}[.CGKOSWaeimquy26])$/

function parseBcrypt(text: string, prehash?: Prehash): StoredHash {
  // $2x$ marks the hashes of a bug that dropped parts of a password, and $2$ can't tell ab from abab.
  if (text.startsWith('$2x$')) throw unsupportedHash('bcrypt $2x$')
  if (text.startsWith('$2$')) throw unsupportedHash('bcrypt $2$')
  const [, cost, salt = '', checksum = ''] = BCRYPT.exec(text) ?? []
  if (cost === undefined) throw malformedHash('it is not the cost, salt and checksum of bcrypt')
  const logRounds = Number(cost)
  if (logRounds < 4 || logRounds > 31) throw malformedHash('its cost is not from 4 to 31')
  return {
    kdf: bcryptKdf(prehash),
    cost: { logRounds },
    salt: fromBcrypt64(salt),
    hash: fromBcrypt64(checksum),
    isForeign: true,
    isVerbatim: true,
    ...(prehash === undefined && { mayCollide: repeatsAfterNul }),
  }
}

/** What follows `bcrypt_sha256$`. */
function parseDjangoBcryptSha256(text: string): StoredHash {
  return parseBcrypt(text, DJANGO)
}

/** What follows `$bcrypt-sha256$`: `2b,12$salt$checksum`, or `v=2,t=2b,r=12$salt$checksum`. */
function parsePasslibBcryptSha256(text: string): StoredHash {
  if (/^v=(?!2,)\d+,/.test(text)) throw unsupportedHash('a later bcrypt-sha256')
  const [, cost = '', salt = '', checksum = ''] =
    /^(?:2[ab],|v=2,t=2b,r=)(\d\d?)\$(.{22})\$(.{31})$/.exec(text) ?? []
  const plain = `$2b$${cost.padStart(2, '0')}$${salt}${checksum}`
  return parseBcrypt(plain, text.startsWith('v=2') ? PASSLIB_2 : PASSLIB_1)
}

const DIGEST_LENGTHS = { sha1: 20, sha256: 32, sha512: 64 }
const SCRYPT_LENGTH = 64

type Pbkdf2Digest = keyof typeof DIGEST_LENGTHS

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
  digest: Pbkdf2Digest,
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
function parseDjangoPbkdf2(text: string, digest: Pbkdf2Digest): StoredHash {
  return parsePbkdf2(text, digest, utf8, fromBase64)
}

function parsePasslibPbkdf2(text: string, digest: Pbkdf2Digest): StoredHash {
  const decode = (part: string) => fromBase64(part.replaceAll('.', '+'))
  return parsePbkdf2(text, digest, decode, decode)
}

function parseDjangoScrypt(text: string): StoredHash {
  const [, N, salt = '', r, p, hash = ''] =
    /^(\d{1,10})\$([^$]*)\$(\d{1,10})\$(\d{1,10})\$([^$]*)$/.exec(text) ?? []
  if (N === undefined) throw malformedHash('it is not scrypt$N$salt$r$p$hash')
  const cost = { logN: Math.log2(Number(N)), r: Number(r), p: Number(p) }
  if (!Number.isInteger(cost.logN)) throw malformedHash('its N is not a power of two')
  // Past a byte each, r and p take memory that the ceiling does not count.
  if (Math.max(cost.r, cost.p) > 255) throw unsupportedHash('scrypt with r or p over 255')
  return { kdf: scrypt, cost, ...saltAndHash(utf8(salt), fromBase64(hash), SCRYPT_LENGTH) }
}

/** crypto-shelf allowed even one byte, which one password in 256 would match. */
const SHORTEST_HASH = 8
const LONGEST_HASH = 2 * (2 + 255 + 255)

/** crypto-shelf's `salt length ‖ hash length ‖ salt ‖ hash`. The lengths show which encoding it is in. */
function parseShelfHash(text: string): StoredHash | undefined {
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
function isCutShelfHash(text: string): boolean {
  return /^(1030[0-9a-f]{0,127}|ED[A-D][\w+/-]{0,84})$/.test(text)
}
