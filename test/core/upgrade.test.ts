import { describe, expect, it } from 'vitest'
import {
  createKeyring,
  decryptSync,
  encryptSync,
  generateKey,
  generateSalt,
  inspect,
} from '../../src/index.js'
import {
  bytesOf,
  CHEAP,
  expectBytes,
  fails,
  keyringFor,
  PASSWORD,
  pattern,
  readVectors,
} from '../support/helpers.js'

const [current, old] = [generateKey({ id: 'new' }), generateKey({ id: 'old' })]
const keyring = createKeyring({ keys: [current, old] })
const cost = CHEAP.scrypt

function expectStale(ring, stored, isStale) {
  expect(ring.needsUpgrade(stored)).toBe(isStale)
  expect(ring.openSync(stored).needsUpgrade).toBe(isStale)
  const upgraded = ring.upgradeSync(stored)
  expect(upgraded !== stored).toBe(isStale)
  expect(ring.needsUpgrade(upgraded)).toBe(false)
  return inspect(upgraded)
}

it('reports provenance in open', async () => {
  expect(await keyring.open(encryptSync('x', old, { suite: 4, metadata: { a: 1 } }))).toEqual({
    value: 'x',
    format: 'everseal',
    suite: 4,
    keyId: 'old',
    metadata: { a: 1 },
    authenticated: true,
    needsUpgrade: true,
  })
})

describe('what is stale', () => {
  it('is another key or suite', () => {
    expectStale(keyring, encryptSync('x', current), false)
    expect(expectStale(keyring, encryptSync('x', old), true).keyId).toBe('new')
    expect(expectStale(keyring, encryptSync('x', current, { suite: 4 }), true).suite).toBe(5)
  })

  it('is another secret, where there are no ids to tell by', () => {
    const ring = createKeyring({ keys: [PASSWORD, 'the old password'], cost })
    expectStale(ring, encryptSync('x', PASSWORD, { cost }), false)
    expectStale(ring, encryptSync('x', 'the old password', { cost }), true)
  })

  it('is another salt only when one is pinned', () => {
    const salt = generateSalt()
    const ring = createKeyring({ keys: [{ password: PASSWORD, salt }], cost })
    expect(expectStale(ring, encryptSync('x', PASSWORD, { cost }), true).salt).toBe(salt)
  })

  it('is a lower cost, and never a higher one', () => {
    const ring = keyringFor(2, { cost: { logN: 6 } })
    const written = (cost) => encryptSync('x', PASSWORD, { cost })
    expect(expectStale(ring, written({ logN: 5 }), true).cost.logN).toBe(6)
    expectStale(ring, written({ logN: 7 }), false)
    expectStale(ring, written({ logN: 5, p: 8 }), false)
  })

  it('needs no derivation to tell from the header', () => {
    const ring = keyringFor(2)
    expect([1, 2].map((suite) => ring.needsUpgrade(keyringFor(suite).encryptSync('x')))).toEqual([
      true,
      false,
    ])
    expect(ring.stats().derivations).toBe(0)
    fails(() => ring.needsUpgrade('plain text'), 'NOT_AN_ENVELOPE')
  })
})

describe('upgrade', () => {
  it('keeps a higher cost when the password changes', () => {
    const ring = createKeyring({ keys: [PASSWORD, 'the old password'], cost })
    const stored = encryptSync('x', 'the old password', { cost: { logN: 7 } })
    expect(expectStale(ring, stored, true).cost.logN).toBe(7)
  })

  it.each(['text', Uint8Array.of(1, 0x80, 0), new Map([[1n, new Date(5)]])])(
    'keeps the type, metadata and padded length (%#)',
    async (value) => {
      const stored = encryptSync(value, old, { context: 'c', pad: 50, metadata: { a: 1 } })
      const upgraded = await keyring.upgrade(stored, { context: 'c' })
      expect(decryptSync(upgraded, current, { context: 'c' })).toStrictEqual(value)
      expect(inspect(upgraded)).toEqual({
        ...inspect(stored),
        keyId: 'new',
        epoch: expect.any(String),
      })
    },
  )

  it('keeps determinism either way, unless it is told a suite', () => {
    const searchable = (key) => encryptSync('x', key, { suite: 6, pad: 8 })
    expect(keyring.upgradeSync(searchable(old))).toBe(searchable(current))
    expectStale(keyring, searchable(current), false)
    expect(inspect(keyring.upgradeSync(searchable(current), { suite: 5 })).suite).toBe(5)

    const deterministic = createKeyring({ keys: [current, old], suite: 6 })
    expect(expectStale(deterministic, encryptSync('x', old), true).suite).toBe(5)
    expect(deterministic.upgradeSync(encryptSync('x', old, { pad: 8 }), { suite: 6 })).toBe(
      searchable(current),
    )
  })

  it('finds a randomised suite that the keyring accepts', () => {
    const ring = createKeyring({ keys: [current, PASSWORD], suite: 6, accept: [2, 4, 6] })
    expect(expectStale(ring, encryptSync('x', PASSWORD, { cost }), true).suite).toBe(4)
  })

  it('cannot keep determinism with a password, and says so', () => {
    const ring = createKeyring({ keys: [PASSWORD, old], cost })
    const stored = encryptSync('x', old, { suite: 6 })
    expect(ring.openSync(stored).needsUpgrade).toBe(true)
    fails(() => ring.upgradeSync(stored), 'INVALID_ARGUMENT', /Suite 6 takes a key/)
  })

  it('keeps the form, unless it is told one', () => {
    const [text, bytes] = [encryptSync('x', old), encryptSync('x', old, { output: 'bytes' })]
    expect(keyring.upgradeSync(text)).toMatch(/^EVSL/)
    expect(keyring.upgradeSync(bytes)[0]).toBe(0x11)
    expect(keyring.upgradeSync(bytesOf(text)).subarray(0, 4)).toEqual(bytesOf('EVSL'))
    expect(keyring.upgradeSync(encryptSync('x', current), { output: 'bytes' })[0]).toBe(0x11)
    expectStale(keyring, Buffer.from(encryptSync('x', current, { output: 'bytes' })), false)
  })

  it('keeps a stream a stream', () => {
    const { secret, envelope } = readVectors('envelopes.json').valid.at(-1)
    const upgraded = createKeyring({ keys: [current, secret] }).upgradeSync(envelope)
    expect(inspect(upgraded)).toMatchObject({ stream: true, keyId: 'new' })
    expectBytes(decryptSync(upgraded, current), pattern(65_537))
  })

  it('can bind another context, or none', () => {
    const stored = keyring.encryptSync('x', { context: 'a' })
    expect(
      keyring.decryptSync(keyring.upgradeSync(stored, { context: 'a', newContext: 'b' }), {
        context: 'b',
      }),
    ).toBe('x')
    expect(
      keyring.decryptSync(keyring.upgradeSync(stored, { context: 'a', newContext: null })),
    ).toBe('x')
  })

  it('verifies even a current envelope', () => {
    fails(() => keyring.upgradeSync(keyring.encryptSync('x', { context: 'a' })), 'AUTH_FAILED')
  })
})

describe('a call that reads only the header', () => {
  const keys = [pattern(32), new Uint8Array(32).fill(1)]
  const rows = keys.map((key) => encryptSync('x'.repeat(100), key))
  const limits = { maxMessageBytes: 99 }

  it.each([{ limits }, { accept: [4] }])(
    'tells who wrote what it would not open (%o)',
    (options) => {
      const ring = createKeyring({ keys, ...options })
      expect(rows.map((row) => ring.needsUpgrade(row))).toEqual([false, true])
    },
  )

  it('derives ahead for a message that needs a higher limit', async () => {
    const ring = createKeyring({ keys, limits })
    await ring.ready({ envelopes: rows })
    fails(() => ring.decryptSync(rows[1]), 'LIMIT_EXCEEDED')
    expect(ring.decryptSync(rows[1], { limits: { maxMessageBytes: 100 } })).toHaveLength(100)
  })
})
