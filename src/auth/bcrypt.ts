// bcrypt hashes: the plain form, and those of Django and passlib that digest the password first.
import { Buffer } from 'node:buffer'
import type { PasswordKdf } from '../kdf/password-kdfs.js'
import { DEFAULT_LIMITS, limitExceeded } from '../limits.js'
import { equalBytes, utf8 } from '../platform/bytes.js'
import { platform } from '../platform/index.js'
import {
  BCRYPT_KEY_LENGTH,
  type BcryptCost,
  bcrypt,
  fromBcrypt64,
  toBcrypt64,
} from '../platform/node/bcrypt.js'
import { malformedHash, type StoredHash, unsupportedHash } from './stored-hash.js'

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
const PLAIN = /^\$2[aby]\$(\d\d)\$([./A-Za-z0-9]{22})([./A-Za-z0-9]{30}[.CGKOSWaeimquy26])$/

export function parseBcrypt(text: string, prehash?: Prehash): StoredHash {
  // $2x$ marks the hashes of a bug that dropped parts of a password, and $2$ can't tell ab from abab.
  if (text.startsWith('$2x$')) throw unsupportedHash('bcrypt $2x$')
  if (text.startsWith('$2$')) throw unsupportedHash('bcrypt $2$')
  const [, cost, salt = '', checksum = ''] = PLAIN.exec(text) ?? []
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
export function parseDjangoBcryptSha256(text: string): StoredHash {
  return parseBcrypt(text, DJANGO)
}

/** What follows `$bcrypt-sha256$`: `2b,12$salt$checksum`, or `v=2,t=2b,r=12$salt$checksum`. */
export function parsePasslibBcryptSha256(text: string): StoredHash {
  if (/^v=(?!2,)\d+,/.test(text)) throw unsupportedHash('a later bcrypt-sha256')
  const [, cost = '', salt = '', checksum = ''] =
    /^(?:2[ab],|v=2,t=2b,r=)(\d\d?)\$(.{22})\$(.{31})$/.exec(text) ?? []
  const plain = `$2b$${cost.padStart(2, '0')}$${salt}${checksum}`
  return parseBcrypt(plain, text.startsWith('v=2') ? PASSLIB_2 : PASSLIB_1)
}
