import { hashSync } from 'bcryptjs'
import { afterAll, beforeAll, describe, expect, it, vi } from 'vitest'
import { hashPassword, verifyPassword, verifyPasswordSync } from '../../src/auth/index.js'
import { fails, readVectors, rejects } from '../support/helpers.js'

const { passwords, cases, unsupported } = readVectors('password-hashes.json')
const OUTDATED = { valid: true, needsRehash: true }
const WRONG = { valid: false, needsRehash: false }

const hashOf = (scheme, password = 'decomposed') =>
  cases.find((one) => one.scheme === scheme && one.password === password).hash
const isValid = (password, hash) => verifyPasswordSync(password, hash).valid

describe.each([
  ['native code', ''],
  ['JavaScript', '1'],
])('in %s', (_, switchedOff) => {
  let auth = { verifyPassword, verifyPasswordSync }
  beforeAll(async () => {
    vi.resetModules()
    vi.stubEnv('EVERSEAL_NO_SODIUM', switchedOff)
    const { loadAddon } = await import('../../src/platform/node/optional.js')
    for (const name of ['@node-rs/argon2', '@node-rs/bcrypt'])
      expect(loadAddon(name) === null).toBe(switchedOff !== '')
    auth = await import('../../src/auth/index.js')
  })
  afterAll(() => vi.unstubAllEnvs())

  it.each(cases)('$writer, $scheme: the $password password verifies', async (one) => {
    const password = passwords[one.password]
    expect(await auth.verifyPassword(password, one.hash)).toEqual(OUTDATED)
    expect(auth.verifyPasswordSync(password, one.hash)).toEqual(OUTDATED)
    expect(await auth.verifyPassword(`x${password}`, one.hash)).toEqual(WRONG)
    if (one.password !== 'long')
      expect(auth.verifyPasswordSync(`${password}\0`, one.hash)).toEqual(WRONG)
  })

  it('concurrent logins each get their own answer', async () => {
    const logins = cases.map(({ password, hash }, i) =>
      auth.verifyPassword(i % 2 ? passwords[password] : 'wrong', hash),
    )
    expect((await Promise.all(logins)).map(({ valid }) => valid)).toEqual(
      cases.map((_, i) => i % 2 === 1),
    )
  })

  it('bcrypt reads 72 bytes, even where they end inside a character', async () => {
    const [start, hash] = [passwords.long.slice(0, 71), hashOf('bcrypt', 'long')]
    for (const end of ['🍯', '🍮\0'])
      expect((await auth.verifyPassword(start + end, hash)).valid).toBe(true)
    for (const end of ['', 'é']) expect(await auth.verifyPassword(start + end, hash)).toEqual(WRONG)
  })
})

it('reads all of a password that is digested before bcrypt', () => {
  for (const scheme of ['bcrypt_sha256', 'bcrypt_sha256 version 1', 'bcrypt_sha256 version 2'])
    expect(isValid(`${passwords.long}x`, hashOf(scheme, 'long'))).toBe(false)
})

it('does not let bcrypt take a password that repeats after a NUL for its start', () => {
  const { decomposed } = passwords
  expect(isValid(`${decomposed}\0${decomposed}`, hashOf('bcrypt'))).toBe(false)
  expect(isValid('plum', hashOf('bcrypt', 'nul'))).toBe(false)
})

it('ignores the unused bits of a bcrypt salt', () => {
  const hash = hashOf('bcrypt')
  const at = hash.length - 32
  const stray =
    hash.slice(0, at) + String.fromCharCode(hash.charCodeAt(at) + 1) + hash.slice(at + 1)
  expect(isValid(passwords.decomposed, stray)).toBe(true)
})

it("needs a rehash for Django's form of the very hash that is wanted", async () => {
  const options = { cost: { memoryKiB: 64 } }
  const hash = await hashPassword('plum', options)
  expect(await verifyPassword('plum', `argon2${hash}`, options)).toEqual(OUTDATED)
})

it('never takes a hash that was cut short for a valid one, or for a wrong password', () => {
  // An Argon2 or scrypt hash in the PHC format may have any length.
  for (const { password, hash } of cases.filter(({ hash }) => !/\$(argon2|scrypt)/.test(hash))) {
    const whole = hash.replace(/=+$/, '')
    for (let length = 0; length < whole.length; length++) {
      const code = length > 40 ? 'MALFORMED' : undefined
      fails(() => isValid(passwords[password], whole.slice(0, length)), code)
    }
  }
})

it('calls a crypto-shelf hash that was cut short malformed', () => {
  const [{ blob }] = readVectors('crypto-shelf-password.json').cases
  fails(() => isValid('plum', blob.utf8.slice(0, 60)), 'MALFORMED')
})

it.each([
  ['bcrypt', '$04$', '$17$', 'LIMIT_EXCEEDED'],
  ['bcrypt', '$04$', '$03$', 'MALFORMED'],
  ['bcrypt', '$04$', '$32$', 'MALFORMED'],
  ['bcrypt_sha256', '$04$', '$31$', 'LIMIT_EXCEEDED'],
  ['bcrypt_sha256 version 1', ',4$', ',31$', 'LIMIT_EXCEEDED'],
  ['bcrypt_sha256 version 2', 'r=4$', 'r=31$', 'LIMIT_EXCEEDED'],
  ['bcrypt_sha256 version 2', 'v=2', 'v=3', 'UNSUPPORTED'],
  ['pbkdf2_sha256', '$10$', '$5000001$', 'LIMIT_EXCEEDED'],
  ['pbkdf2_sha512', '$10$', '$5000001$', 'LIMIT_EXCEEDED'],
  ['pbkdf2_sha512', '$10$', '$0$', 'MALFORMED'],
  ['argon2', 'm=64', 'm=4000000', 'LIMIT_EXCEEDED'],
  ['scrypt', 'r=8', 'r=256', 'UNSUPPORTED'],
])('refuses %s with %s changed to %s', (scheme, from, to, code) =>
  rejects(verifyPassword('plum', hashOf(scheme).split(from).join(to)), code),
)

it.each([
  [2 ** 30, 8, 'LIMIT_EXCEEDED'],
  [17, 8, 'MALFORMED'],
  [1, 8, 'MALFORMED'],
  [0, 8, 'MALFORMED'],
  [2, 256, 'UNSUPPORTED'],
])("refuses Django's scrypt with N = %i and r = %i", (N, r, code) =>
  rejects(verifyPassword('plum', `scrypt$${N}$salt$${r}$1$${'A'.repeat(86)}==`), code),
)

it('holds bcrypt to limits.maxBcryptCost', async () => {
  const verify = (maxBcryptCost) =>
    verifyPassword(passwords.decomposed, hashOf('bcrypt'), { limits: { maxBcryptCost } })
  expect(await verify(4)).toEqual(OUTDATED)
  await rejects(verify(3), 'LIMIT_EXCEEDED', /maxBcryptCost/)
})

it.each([
  ...unsupported,
  { scheme: "Spring Security's prefix", hash: `{bcrypt}${hashOf('bcrypt').slice(7)}` },
  {
    scheme: 'a hand-written scrypt',
    hash: `scrypt$16384$8$1$${'ab'.repeat(16)}$${'cd'.repeat(32)}`,
  },
  { scheme: 'a password that looks like a marker', hash: '$hunter22$' },
  { scheme: 'a password that looks like a prefix', hash: '{hunter22}' },
])('calls $scheme unsupported, and shows none of it', async ({ hash }) => {
  const { message } = await rejects(verifyPassword(passwords.decomposed, hash), 'UNSUPPORTED')
  const pieces = hash.match(/[A-Za-z0-9]{7,}/g) ?? []
  expect(pieces.filter((piece) => message.includes(piece.slice(0, 7)))).toEqual([])
})

it.each([
  ['sha512_crypt', /sha-crypt/],
  ['yescrypt', /yescrypt/],
  ['phpass', /phpass/],
  ['unusable password', /unusable password/],
])('names %s', (scheme, name) =>
  fails(
    () => isValid('plum', unsupported.find((one) => one.scheme === scheme).hash),
    'UNSUPPORTED',
    name,
  ),
)

it('does not normalise a password for a writer that never did', () => {
  const hash = hashSync('caf\u00e9', 4)
  expect([isValid('caf\u00e9', hash), isValid('cafe\u0301', hash)]).toEqual([true, false])
})

it('refuses text that is longer than any hash, before it is parsed', () => {
  const hash = hashOf('pbkdf2_sha256').replace(/\$\d+\$/, `$&${'s'.repeat(2048)}`)
  fails(() => isValid('x', hash), 'MALFORMED', /longer than any hash/)
})
