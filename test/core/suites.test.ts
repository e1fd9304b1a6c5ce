import { createDecipheriv, createHmac } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import {
  createKeyring,
  decryptSync,
  defineSuite,
  encryptSync,
  envelopeSize,
  generateKey,
  inspect,
  suites,
} from '../../src/index.js'
import { CUSTOM_CIPHERS } from '../../src/suites/custom.js'
import { RAW_KEY, schedule } from '../support/forge.js'
import { CHEAP, expectBytes, fails, keyringFor, PASSWORD, pattern } from '../support/helpers.js'

it('lists the registry, read-only', () => {
  expect(
    suites.map(({ id, secret, kdf, cipher, tagLength }) =>
      [id, secret, kdf, cipher, tagLength].join(),
    ),
  ).toEqual([
    '1,password,pbkdf2,aes-256-gcm,16',
    '2,password,scrypt,chacha20-poly1305,16',
    '3,password,argon2id,chacha20-poly1305,16',
    '4,key,none,aes-256-gcm,16',
    '5,key,none,chacha20-poly1305,16',
    '6,key,none,aes-256-siv,16',
    '7,key pair,x-wing,chacha20-poly1305,16',
    '8,RSA key,rsa-oaep,aes-256-gcm,16',
  ])
  expect([suites, ...suites].every(Object.isFrozen)).toBe(true)
})

it('writes suite 2 for a password and 5 for a key, at the default costs', () => {
  expect(inspect(encryptSync('x', generateKey())).suite).toBe(5)
  expect(inspect(encryptSync('x', PASSWORD))).toMatchObject({
    suite: 2,
    cost: { logN: 17, r: 8, p: 1 },
  })
  expect(inspect(encryptSync('x', PASSWORD, { suite: 1 })).cost).toEqual({ iterations: 600_000 })
  const argon2 = encryptSync('x', PASSWORD, { suite: 'argon2id-chacha20-poly1305' })
  expect(inspect(argon2).cost).toEqual({ memoryKiB: 65_536, passes: 3, lanes: 1 })
})

it('never uses a key as a password, nor a password as a key', () => {
  fails(() => encryptSync('x', generateKey(), { suite: 2 }), 'INVALID_ARGUMENT', /takes a password/)
  fails(() => encryptSync('x', PASSWORD, { suite: 5 }), 'INVALID_ARGUMENT', /takes a key/)
  const letters = 'k'.repeat(32)
  fails(() => decryptSync(encryptSync('x', Buffer.from(letters)), letters), 'UNKNOWN_KEY')
})

describe('suite 6', () => {
  const key = generateKey()
  const write = (value, options) => encryptSync(value, key, { suite: 6, ...options })

  it('is equal only for an equal value and context', () => {
    expect(write('a', { context: 'c' })).toBe(
      createKeyring({ keys: [key], suite: 6 }).encryptSync('a', { context: 'c' }),
    )
    expect(new Set([write('a'), write('b'), write('a', { context: 'c' })]).size).toBe(3)
  })

  it('takes no typed value and no metadata', () => {
    fails(() => write(1), 'INVALID_ARGUMENT', /deterministic/)
    fails(() => write('a', { metadata: {} }), 'INVALID_ARGUMENT', /deterministic/)
  })

  it('refuses an epoch, a typed value or a stream on reading', () => {
    const stored = write('a', { output: 'bytes' })
    for (const damaged of [stored.with(12, 1), stored.with(3, 0x02), stored.with(3, 0x08)]) {
      fails(() => decryptSync(damaged, key), 'MALFORMED', /deterministic/)
    }
  })
})

describe('defineSuite', () => {
  const combinations = Object.entries(CUSTOM_CIPHERS).flatMap(([cipher, { tagLengths }]) =>
    tagLengths.map((tagLength) => ({ cipher, tagLength })),
  )

  it.each(combinations)('authenticates $cipher with a tag of $tagLength', (parts) => {
    const suite = defineSuite({ id: 200, kdf: 'none', ...parts })
    const keyring = createKeyring({ keys: [generateKey()], suite })
    for (const given of ['', 'x', 'y'.repeat(16), 'z'.repeat(100)]) {
      const stored = keyring.encryptSync(given, { output: 'bytes', context: 'c' })
      expect(stored.length).toBe(envelopeSize(given.length, { suite, output: 'bytes' }))
      expect(keyring.decryptSync(stored, { context: 'c' })).toBe(given)
      fails(() => keyring.decryptSync(stored), 'AUTH_FAILED')
      for (let at = 36; at < stored.length; at++) {
        fails(
          () => keyring.decryptSync(stored.with(at, stored[at] ^ 1), { context: 'c' }),
          'AUTH_FAILED',
        )
      }
    }
  })

  it.each(['aes-256-gcm', 'aes-256-ocb', 'chacha20-poly1305'])(
    'carries megabytes in %s',
    (cipher) => {
      const keyring = createKeyring({
        keys: [RAW_KEY],
        suite: defineSuite({ id: 200, kdf: 'none', cipher }),
      })
      const given = pattern(2 * 2 ** 20 + 7)
      const stored = keyring.encryptSync(given, { output: 'bytes' })
      expectBytes(keyring.decryptSync(stored), given)
      fails(() => keyring.decryptSync(stored.with(99, stored[99] ^ 1)), 'AUTH_FAILED')
    },
  )

  it('lays CTR with HMAC out as SUITES.md says', () => {
    const suite = defineSuite({ id: 129, kdf: 'none', cipher: 'aes-256-ctr-hmac-sha256' })
    const stored = createKeyring({ keys: [RAW_KEY], suite }).encryptSync('hello', {
      output: 'bytes',
    })
    const { dataKey } = schedule(129, 64, stored.subarray(8, 16))
    const mac = createHmac('sha256', dataKey.subarray(32)).update(stored.subarray(0, -16))
    expect(
      mac
        .update(Buffer.of(0, 0, 0, 0, 0, 0, 0, 32))
        .digest()
        .subarray(0, 16),
    ).toEqual(Buffer.from(stored.subarray(-16)))
    const counter = Buffer.concat([stored.subarray(32, 44), Buffer.alloc(4)])
    const decipher = createDecipheriv('aes-256-ctr', dataKey.subarray(0, 32), counter)
    expect(decipher.update(stored.subarray(44, -16)).toString()).toBe('hello')
  })

  it('is known only to the keyrings that are given it', () => {
    const suite = defineSuite({ id: 255, name: 'ours', kdf: 'scrypt', cipher: 'aes-128-ocb' })
    const options = { keys: [PASSWORD], suites: [suite] }
    const stored = createKeyring({ ...options, suite: 'ours', cost: CHEAP.scrypt }).encryptSync('x')
    expect(createKeyring(options).decryptSync(stored)).toBe('x')
    fails(() => decryptSync(stored, PASSWORD), 'UNSUPPORTED', /"suites"/)
    fails(() => encryptSync('x', PASSWORD, { suite }), 'INVALID_ARGUMENT', /"suites"/)
    expect(inspect(stored)).toMatchObject({ suite: 255, suiteName: undefined })
    expect(inspect(stored, { suites: [suite] })).toMatchObject({
      suiteName: 'ours',
      cost: { logN: 4 },
    })
  })

  it.each([
    { id: 127 },
    { id: 256 },
    { cipher: 'aes-256-cbc' },
    { cipher: 'aes-256-ctr' },
    { cipher: 'aes-256-siv' },
    { cipher: 'constructor' },
    { kdf: 'md5' },
    { tagLength: 11 },
    { tagLength: 17 },
    { cipher: 'aes-256-ccm', tagLength: 13 },
    { name: 'aes-256-gcm' },
    { nonce: 'mine' },
    { deterministic: true },
  ])('refuses %j', (change) => {
    const definition = { id: 128, kdf: 'none', cipher: 'aes-256-gcm', ...change }
    fails(() => defineSuite(definition), 'INVALID_ARGUMENT')
    fails(() => keyringFor(5, { suites: [definition] }), 'INVALID_ARGUMENT')
  })

  it('refuses two meanings for one byte', () => {
    const rows = ['aes-128-gcm', 'aes-256-gcm'].map((cipher) =>
      defineSuite({ id: 128, kdf: 'none', cipher }),
    )
    fails(() => keyringFor(5, { suites: rows }), 'INVALID_ARGUMENT', /share/)
  })

  it("stops at CCM's own length limit, on both sides", () => {
    const keyring = createKeyring({
      keys: [RAW_KEY],
      suite: defineSuite({ id: 128, kdf: 'none', cipher: 'aes-128-ccm' }),
    })
    const stored = keyring.encryptSync(new Uint8Array(2 ** 24 - 1), { output: 'bytes' })
    expect(keyring.decryptSync(stored).length).toBe(2 ** 24 - 1)
    fails(() => keyring.encryptSync(new Uint8Array(2 ** 24)), 'LIMIT_EXCEEDED')
    fails(() => keyring.decryptSync(Buffer.concat([stored, Buffer.of(0)])), 'MALFORMED')
  })
})

describe('accept', () => {
  const key = generateKey()

  it('limits reading and writing', () => {
    const keyring = createKeyring({ keys: [key], suite: 4, accept: ['aes-256-gcm'] })
    expect(keyring.decryptSync(keyring.encryptSync('x'))).toBe('x')
    fails(() => keyring.decryptSync(encryptSync('x', key)), 'UNSUPPORTED', /"accept"/)
    fails(() => keyring.encryptSync('x', { suite: 5 }), 'UNSUPPORTED')
    fails(() => createKeyring({ keys: [key], suite: 5, accept: [4] }), 'UNSUPPORTED')
  })

  it('lets a keyring read without being able to write', () => {
    const keyring = createKeyring({ keys: [key], accept: [4] })
    expect(keyring.openSync(encryptSync('x', key, { suite: 4 }))).toMatchObject({
      value: 'x',
      needsUpgrade: false,
    })
    fails(() => keyring.encryptSync('x'), 'UNSUPPORTED', /set "suite"/)
  })
})
