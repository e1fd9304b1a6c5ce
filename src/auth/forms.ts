// Tells from its start which form a password hash is in, and so who reads it, or what to call it.
import { EversealError } from '../errors.js'
import { parseBcrypt, parseDjangoBcryptSha256, parsePasslibBcryptSha256 } from './bcrypt.js'
import { isCutShelfHash, parseShelfHash } from './crypto-shelf.js'
import { parsePhc } from './phc.js'
import { parseDjangoPbkdf2, parseDjangoScrypt, parsePasslibPbkdf2 } from './python.js'
import { malformedHash, type StoredHash, unsupportedHash } from './stored-hash.js'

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
