import { createHash, createHmac, hkdfSync, pbkdf2Sync, scryptSync } from 'node:crypto'
import * as argon2 from '@node-rs/argon2'
import { describe, expect, it } from 'vitest'
import {
  hashPassword,
  hashPasswordSync,
  sign,
  verifyPassword,
  verifyPasswordSync,
  verifySignature,
} from '../../src/auth/index.js'
import { createKeyring, generateKey } from '../../src/index.js'
import { RAW_KEY } from '../support/forge.js'
import {
  bytesOf,
  CHEAP,
  fails,
  keyringFor,
  PASSWORD,
  readVectors,
  rejects,
} from '../support/helpers.js'

const frozen = readVectors('auth.json')
const [CURRENT, OUTDATED, WRONG] = [
  [true, false],
  [true, true],
  [false, false],
].map(([valid, needsRehash]) => ({ valid, needsRehash }))

describe('passwords', () => {
  const cheap = (algorithm, more) => ({ algorithm, cost: { ...CHEAP[algorithm], ...more } })

  it('are hashed with Argon2id by default, as another library agrees', async () => {
    const hash = await hashPassword(PASSWORD)
    expect(hash).toMatch(/^\$argon2id\$v=19\$m=65536,t=3,p=1\$[\w+/]{22}\$[\w+/]{43}$/)
    expect([await argon2.verify(hash, PASSWORD), await verifyPassword(PASSWORD, hash)]).toEqual([
      true,
      CURRENT,
    ])
  })

  it.each(frozen.hashes)(
    'verify against a frozen $options.algorithm hash',
    async ({ password, options, hash }) => {
      expect(await verifyPassword(password.normalize('NFD'), hash, options)).toEqual(CURRENT)
      expect(verifyPasswordSync(password, hash)).toEqual(OUTDATED)
      for (const wrong of ['', `${password} `, `${password}\0`])
        expect(verifyPasswordSync(wrong, hash, options)).toEqual(WRONG)
    },
  )

  it.each([
    ['scrypt', 'ln=4,r=8,p=1', (salt) => scryptSync(PASSWORD, salt, 32, { N: 16 })],
    ['pbkdf2', 'i=10', (salt) => pbkdf2Sync(PASSWORD, salt, 10, 32, 'sha256')],
  ])('are plain %s under a fresh salt', (algorithm, expected, derive) => {
    const hashes = [0, 1].map(() => hashPasswordSync(PASSWORD, cheap(algorithm)))
    const [, , parameters, salt, hash] = hashes[0].split('$')
    expect([parameters, Buffer.from(hash, 'base64')]).toEqual([
      expected,
      derive(Buffer.from(salt, 'base64')),
    ])
    expect(hashes[0]).not.toBe(hashes[1])
  })

  it('need a rehash for a lower cost, and not for a higher one', () => {
    const hash = hashPasswordSync(PASSWORD, cheap('argon2id', { passes: 2 }))
    expect(
      [1, 2, 3].map((passes) => verifyPasswordSync(PASSWORD, hash, cheap('argon2id', { passes }))),
    ).toEqual([CURRENT, CURRENT, OUTDATED])
  })

  it.each([
    {},
    { parallelism: 4 },
    { algorithm: 0 },
    { algorithm: 1 },
    { version: 0 },
    { outputLen: 16, salt: Buffer.alloc(8) },
  ])(
    "verify against another library's Argon2 with %j, which does not normalise",
    async (options) => {
      const typed = 'cre\u0300me'
      const hash = await argon2.hash(typed, { memoryCost: 64, timeCost: 2, ...options })
      expect(await verifyPassword(typed, hash)).toEqual(OUTDATED)
      expect(
        await verifyPassword(typed, hash.replace(/(t=\d+),(p=\d+)/, '$2,$1').replace('v=16$', '')),
      ).toEqual(OUTDATED)
      expect(await verifyPassword('other', hash)).toEqual(WRONG)
    },
  )

  it.each(readVectors('crypto-shelf-password.json').cases)(
    "verify against crypto-shelf's $name",
    async ({ secret, blob }) => {
      expect([
        await verifyPassword(secret.utf8, blob.utf8),
        await verifyPassword(`${secret.utf8}x`, blob.utf8),
      ]).toEqual([OUTDATED, WRONG])
    },
  )

  const tail = `$${'A'.repeat(22)}$${'A'.repeat(43)}`

  it.each([
    [`$argon2id$v=19$m=4194303,t=1,p=1${tail}`, 'LIMIT_EXCEEDED'],
    [`$scrypt$ln=9999999999,r=8,p=1${tail}`, 'LIMIT_EXCEEDED'],
    [`$pbkdf2-sha256$i=5000001${tail}`, 'LIMIT_EXCEEDED'],
    [`$pbkdf2-sha256$i=0${tail}`, 'MALFORMED'],
    [`$pbkdf2-sha256$i=1,i=2${tail}`, 'MALFORMED'],
    [`$pbkdf2-sha256$i=1e3${tail}`, 'MALFORMED'],
    [`$pbkdf2-sha256$i=1${tail.slice(0, -39)}`, 'MALFORMED'],
    [`$pbkdf2-sha256$i=1${tail}${'A'.repeat(400)}`, 'MALFORMED'],
    [`$scrypt$ln=4,r=8${tail}`, 'MALFORMED'],
    [`$argon2id$v=19$m=8,t=1,p=2${tail}`, 'MALFORMED'],
    ['', 'MALFORMED'],
    ['not a hash', 'MALFORMED'],
    ['0101aa96', 'MALFORMED'],
    [`$scrypt$ln=1,r=524288,p=1${tail}`, 'UNSUPPORTED'],
    [`$argon2id$v=20$m=8,t=1,p=1${tail}`, 'UNSUPPORTED'],
    [`$argon2id$v=19$m=8,t=1,p=1,keyid=AA${tail}`, 'UNSUPPORTED'],
    [`$2x$12$${'a'.repeat(53)}`, 'UNSUPPORTED'],
    [null, 'INVALID_ARGUMENT'],
  ])('are never valid against %s', (hash, code) => rejects(verifyPassword(PASSWORD, hash), code))

  it.each([[''], ['a\0'], [7], ['p', { algorithm: 'md5' }], ['p', { cost: { logN: 4 } }]])(
    'refuse bad arguments (%#)',
    (...args) => rejects(hashPassword(...args), 'INVALID_ARGUMENT'),
  )

  it('are not hashed at a cost that verifying would refuse', () =>
    rejects(hashPassword('p', cheap('pbkdf2', { iterations: 6e6 })), 'LIMIT_EXCEEDED'))
})

describe('signatures', () => {
  const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
  const keyring = createKeyring({ keys: [current, old] })
  const INVALID = { valid: false, keyId: undefined, needsResign: false }

  it.each(frozen.signatures)('are frozen for "$data"', ({ key, data, context, signature }) => {
    expect(sign(createKeyring({ keys: [key] }), data, { context })).toBe(signature)
  })

  it('are what SUITES.md says', () => {
    const info = Buffer.concat([Buffer.from('everseal/1 sign'), createHash('sha256').digest()])
    const mac = createHmac('sha256', Buffer.from(hkdfSync('sha256', RAW_KEY, '', info, 32))).update(
      '\0\0\0\x0devsg1.k.\0\0\0\x01cdata',
    )
    expect(
      sign(createKeyring({ keys: [{ id: 'k', key: RAW_KEY }] }), 'data', { context: 'c' }),
    ).toBe(`evsg1.k.${mac.digest('base64url')}`)
  })

  it('name their key, and so rotate', () => {
    const earlier = sign(createKeyring({ keys: [old] }), 'data')
    expect(verifySignature(keyring, bytesOf('data'), earlier)).toEqual({
      valid: true,
      keyId: 'old',
      needsResign: true,
    })
    expect(verifySignature(keyring, 'data', sign(keyring, 'data'))).toEqual({
      valid: true,
      keyId: 'new',
      needsResign: false,
    })
    expect(verifySignature(createKeyring({ keys: [current] }), 'data', earlier)).toEqual(INVALID)
    const unnamed = sign(createKeyring({ keys: [RAW_KEY] }), 'data')
    expect(
      verifySignature(
        createKeyring({ keys: [current, { id: 'a', key: RAW_KEY }] }),
        'data',
        unnamed,
      ).valid,
    ).toBe(true)
  })

  it('fail for any change', () => {
    const signature = sign(keyring, 'data', { context: 'c' })
    const check = (data, text, context) =>
      expect(verifySignature(keyring, data, text, { context })).toEqual(INVALID)
    check('date', signature, 'c')
    check('data', signature, 'd')
    check('\0\0\0\x01cdata', signature, undefined)
    check('data', signature.replace('new', 'old'), 'c')
    check('data', `${signature}=`, 'c')
    for (let at = 0; at < signature.length; at++) {
      check('data', signature.slice(0, at), 'c')
      check(
        'data',
        signature.slice(0, at) + (signature[at] === 'A' ? 'B' : 'A') + signature.slice(at + 1),
        'c',
      )
    }
  })

  it.each(readVectors('crypto-shelf-signature.json').cases)(
    'that are bare verify only by opt-in: $name',
    ({ secret, options, blob, plaintext }) => {
      const data = plaintext.utf8 ?? bytesOf(plaintext.hex, 'hex')
      const legacy = [
        {
          format: 'crypto-shelf-signature',
          secret: secret.utf8 ?? bytesOf(secret.hex, 'hex'),
          ...options,
        },
      ]
      expect(verifySignature(keyring, data, blob.utf8, { legacy })).toEqual({
        valid: true,
        keyId: undefined,
        needsResign: true,
      })
      expect(verifySignature(keyring, data, blob.utf8)).toEqual(INVALID)
      expect(verifySignature(keyring, 'other', blob.utf8, { legacy })).toEqual(INVALID)
      expect(verifySignature(keyring, data, blob.utf8.slice(0, 16), { legacy })).toEqual(INVALID)
    },
  )

  it('refuse a password, an empty legacy key and other data', () => {
    fails(() => sign(keyringFor(2), 'data'), 'INVALID_ARGUMENT')
    fails(() => sign(keyring, { a: 1 }), 'INVALID_ARGUMENT')
    fails(
      () =>
        verifySignature(keyring, 'data', 'x', {
          legacy: [{ format: 'crypto-shelf-signature', secret: 'words', encoding: 'hex' }],
        }),
      'INVALID_ARGUMENT',
      /anyone could sign/,
    )
  })
})
