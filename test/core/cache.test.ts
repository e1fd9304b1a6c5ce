import { buffer } from 'node:stream/consumers'
import { afterEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import {
  clearCache,
  createKeyring,
  decrypt,
  decryptSync,
  encrypt,
  encryptSync,
  generateKey,
  generateSalt,
  inspect,
} from '../../src/index.js'
import { ExpiringLru } from '../../src/kdf/cache.js'
import { KeyFinder } from '../../src/keyring/data-keys.js'
import { platform } from '../../src/platform/index.js'
import { createEncryptStream } from '../../src/stream/node.js'
import { CHEAP, fails, keyringFor, PASSWORD, rejects } from '../support/helpers.js'

const cost = CHEAP.scrypt
const times = (count, make) => Array.from({ length: count }, (_, i) => make(i))
const withFreshSalt = (text, password = PASSWORD) => encryptSync(text, password, { cost })

afterEach(() => vi.restoreAllMocks())

describe('a keyring', () => {
  it('derives once for 1,000 concurrent cold calls, writing or reading', async () => {
    const writer = keyringFor(2)
    const rows = await Promise.all(times(1000, (i) => writer.encrypt(`row ${i}`)))
    const reader = keyringFor(2)
    expect(await Promise.all(rows.map((row) => reader.decrypt(row)))).toEqual(
      times(1000, (i) => `row ${i}`),
    )
    expect([writer.stats().derivations, reader.stats().derivations]).toEqual([1, 1])
    expect(new Set(rows.map((row) => inspect(row).epoch)).size).toBe(1)
  })

  it('counts hits and misses', () => {
    const keyring = keyringFor(2)
    const stored = keyring.encryptSync('x')
    for (let i = 0; i < 5; i++) keyring.decryptSync(stored)
    expect(keyring.stats()).toMatchObject({
      derivations: 1,
      hits: 4,
      misses: 1,
      roots: 1,
      epochs: 1,
      legacyKeys: 0,
    })
  })

  it('keeps a root through more epochs than the cache holds', () => {
    const keys = [{ password: PASSWORD, salt: generateSalt() }]
    const reader = createKeyring({ keys, cache: { max: 4 } })
    for (let i = 0; i < 50; i++) {
      expect(reader.decryptSync(createKeyring({ keys, cost }).encryptSync(`${i}`))).toBe(`${i}`)
    }
    expect(reader.stats()).toMatchObject({ derivations: 1, roots: 1, epochs: 4 })
  })

  it('tries the roots it has before it derives for another password', () => {
    const old = { password: 'the old password', salt: generateSalt() }
    const reader = createKeyring({ keys: [PASSWORD, old] })
    for (let i = 0; i < 5; i++)
      reader.decryptSync(createKeyring({ keys: [old], cost }).encryptSync('x'))
    expect(reader.stats().derivations).toBe(2)
  })

  it('neither caches a failure nor lets it evict anything', async () => {
    const reader = keyringFor(2, { cache: { max: 1 } })
    const good = withFreshSalt('good')
    const foreign = withFreshSalt('x', 'another password')
    reader.decryptSync(good)
    for (let i = 0; i < 3; i++) await rejects(reader.decrypt(foreign), 'WRONG_KEY')
    expect(reader.decryptSync(good)).toBe('good')
    expect(reader.stats()).toMatchObject({ derivations: 4, hits: 1, roots: 1, epochs: 1 })
  })

  it('tries again after a derivation that could not run', async () => {
    const keyring = keyringFor(2)
    vi.spyOn(platform, 'scrypt').mockReturnValueOnce({
      async: () => Promise.reject(new Error('no memory')),
    })
    await rejects(keyring.encrypt('x'), 'LIMIT_EXCEEDED', /could not run/)
    expect(await keyring.decrypt(await keyring.encrypt('x'))).toBe('x')
  })

  it('survives eviction while calls are in flight', async () => {
    const reader = keyringFor(2, { cache: { max: 1 } })
    const rows = times(20, (i) => withFreshSalt(`${i}`))
    const opened = await Promise.all(times(200, (i) => reader.decrypt(rows[i % 20])))
    expect(opened).toEqual(times(200, (i) => `${i % 20}`))
  })

  it('forgets what has not been used, except the root that it writes with', () => {
    const now = vi.spyOn(performance, 'now').mockReturnValue(1000)
    const keyring = keyringFor(2, { cache: { ttlMs: 100 } })
    const [own, foreign] = [keyring.encryptSync('own'), withFreshSalt('foreign')]
    for (const time of [1000, 1090, 1180, 1270]) {
      now.mockReturnValue(time)
      keyring.decryptSync(foreign)
    }
    expect(keyring.stats().derivations).toBe(2)
    now.mockReturnValue(1400)
    expect(keyring.stats()).toMatchObject({ roots: 1, epochs: 0 })
    expect([keyring.decryptSync(foreign), keyring.decryptSync(own)]).toEqual(['foreign', 'own'])
    expect(keyring.stats().derivations).toBe(3)
  })

  it('derives ahead in ready()', async () => {
    const old = { id: 'old', password: 'the old password', salt: generateSalt() }
    const keyring = createKeyring({ keys: [PASSWORD, old], cost })
    const rows = [withFreshSalt('a'), encryptSync('b', old, { cost })]
    await keyring.ready({ envelopes: [rows[0]] })
    const before = keyring.stats().derivations
    expect([...rows, keyring.encryptSync('c')].map((row) => keyring.decryptSync(row))).toEqual([
      'a',
      'b',
      'c',
    ])
    expect(keyring.stats().derivations).toBe(before)
  })

  it.each([1, 3])('still makes the key check after %i reads of an epoch', (reads) => {
    const keyring = keyringFor(5)
    const stored = keyring.encryptSync('x', { output: 'bytes' })
    for (let i = 0; i < reads; i++) keyring.decryptSync(stored)
    for (let at = 20; at < 36; at++)
      fails(() => keyring.decryptSync(stored.with(at, stored[at] ^ 1)), 'WRONG_KEY')
  })

  it('serves cached keys through a flood of distinct salts, and stays within its bounds', async () => {
    const keyring = keyringFor(2, { cache: { max: 8 } })
    const good = withFreshSalt('good')
    await keyring.decrypt(good)
    const forged = times(500, (i) =>
      Buffer.from(good, 'base64url').fill(`${i}`.padStart(4), 11, 27),
    )
    let refused = 0
    const flood = forged.map((row) =>
      rejects(keyring.decrypt(row), 'WRONG_KEY').then(() => refused++),
    )
    expect([await keyring.decrypt(good), refused]).toEqual(['good', 0])
    await Promise.all(flood)
    expect(keyring.stats()).toMatchObject({ roots: 1, epochs: 1, derivations: 501 })
  })

  it('opens a short stream of an epoch that it knows', async () => {
    const keyring = keyringFor(5)
    for (let i = 0; i < 3; i++) keyring.decryptSync(keyring.encryptSync(Uint8Array.of(1)))
    const stored = await buffer(createEncryptStream(keyring).end('abc'))
    expect(keyring.decryptSync(stored)).toEqual(Uint8Array.of(97, 98, 99))
  })

  it('holds a known epoch to the size limit of the keyring', () => {
    const keys = generateKey()
    const writer = createKeyring({ keys })
    const reader = createKeyring({ keys, limits: { maxMessageBytes: 4 } })
    for (let i = 0; i < 3; i++) reader.decryptSync(writer.encryptSync('four'))
    fails(() => reader.decryptSync(writer.encryptSync('longer')), 'LIMIT_EXCEEDED')
  })

  it('holds a cached key to the ceilings of each call', () => {
    const keyring = keyringFor(2)
    const stored = keyring.encryptSync('x')
    for (let i = 0; i < 3; i++) keyring.decryptSync(stored)
    const limits = { maxScryptWork: 127 }
    fails(() => keyring.decryptSync(stored, { limits }), 'LIMIT_EXCEEDED')
    fails(() => keyring.encryptSync('x', { limits }), 'LIMIT_EXCEEDED')
  })
})

it.each([
  ['only timers', ['setTimeout', 'clearTimeout', 'Date']],
  ['everything', undefined],
])('lets fake timers run out, where they fake %s', (_, toFake) => {
  vi.useFakeTimers({ ...(toFake && { toFake }), loopLimit: 100 })
  onTestFinished(() => vi.useRealTimers())
  const keyring = keyringFor(5)
  keyring.decryptSync(keyring.encryptSync('x'))
  vi.runAllTimers()
  expect(vi.getTimerCount()).toBe(0)
})

it('drops an expired entry that nobody asks for', () => {
  const now = vi.spyOn(performance, 'now').mockReturnValue(1000)
  vi.useFakeTimers({ toFake: ['setTimeout'] })
  onTestFinished(() => vi.useRealTimers())
  const onDrop = vi.fn()
  const cache = new ExpiringLru({ max: 2, ttlMs: 90_000 }, { renewOnUse: true, onDrop })
  cache.set('name', 'value')
  for (const [time, dropped] of [
    [61_000, []],
    [121_000, [['value']]],
  ]) {
    now.mockReturnValue(time)
    vi.advanceTimersByTime(60_000)
    expect(onDrop.mock.calls).toEqual(dropped)
  }
  expect([cache.size, vi.getTimerCount()]).toEqual([0, 0])
})

describe('async derivation', () => {
  it.each([
    [1, { iterations: 600_000 }],
    [2, { logN: 16 }],
    [3, { memoryKiB: 32_768, passes: 2 }],
    [3, { memoryKiB: 32_768, passes: 2, lanes: 2 }],
  ])('leaves the event loop running in suite %i', async (suite, cost) => {
    let turns = 0
    const timer = setInterval(() => turns++, 0)
    await keyringFor(suite, { cost }).ready()
    clearInterval(timer)
    expect(turns).toBeGreaterThan(0)
  })

  it.each([
    [{ logN: 17 }, 4],
    [{ logN: 19 }, 1],
    [{ logN: 4 }, 8],
  ])('runs few enough of %j at once', async (cost, most) => {
    let running = 0
    let peak = 0
    vi.spyOn(platform, 'parallelism').mockReturnValue(8)
    vi.spyOn(platform, 'scrypt').mockReturnValue({
      async async() {
        peak = Math.max(peak, ++running)
        await new Promise(setImmediate)
        running--
        return new Uint8Array(32)
      },
    })
    await Promise.all(times(30, () => keyringFor(2, { cost }).ready()))
    expect(peak).toBe(most)
  })
})

describe('the one-call functions', () => {
  it('draw a fresh salt at every encrypt', () => {
    expect(new Set(times(5, () => inspect(withFreshSalt('x')).salt)).size).toBe(5)
  })

  it('cache for decrypt and for a pinned salt, until clearCache', async () => {
    const secret = { password: PASSWORD, salt: generateSalt() }
    const scrypt = vi.spyOn(platform, 'scrypt')
    const rows = await Promise.all(times(10, () => encrypt('x', secret, { cost })))
    encryptSync('x', secret, { cost })
    expect(scrypt).toHaveBeenCalledTimes(1)
    clearCache()
    expect(await Promise.all(rows.map((row) => decrypt(row, PASSWORD)))).toEqual(
      times(10, () => 'x'),
    )
    decryptSync(rows[0], PASSWORD)
    expect(scrypt).toHaveBeenCalledTimes(2)
  })

  it("never open for a wrong secret with the right one's entry", () => {
    const key = generateKey({ id: 'same' })
    for (const [stored, right, wrong] of [
      [withFreshSalt('x'), PASSWORD, 'a wrong password'],
      [encryptSync('x', key), key, generateKey({ id: 'same' })],
    ]) {
      for (let i = 0; i < 3; i++) expect(decryptSync(stored, right)).toBe('x')
      fails(() => decryptSync(stored, wrong), 'WRONG_KEY')
    }
  })

  it.each([
    ['a hidden key', (key) => Object.defineProperty({}, 'key', { value: key })],
    ['a toJSON', (key) => Object.defineProperty({ key }, 'toJSON', { value: () => 'redacted' })],
  ])('tell apart two objects with %s', (_, wrap) => {
    for (const key of times(2, () => generateKey()))
      expect(decryptSync(encryptSync('x', wrap(key)), key)).toBe('x')
  })

  it('never keep one key under the name of another that the same getter gave', () => {
    const keys = times(8, () => generateKey())
    let reads = 0
    encryptSync('x', {
      get key() {
        return keys[reads++]
      },
    })
    for (const key of keys) expect(decryptSync(encryptSync('x', { key }), key)).toBe('x')
  })

  it('notice another key in the same array', () => {
    const key = new Uint8Array(32)
    for (const byte of [1, 2])
      expect(decryptSync(encryptSync('x', key.fill(byte)), key.slice())).toBe('x')
  })

  it('still refuse a bad spelling of a key that they have kept', () => {
    const good = { key: '07'.repeat(32), encoding: 'hex' }
    expect(inspect(encryptSync('x', good)).keyId).toBeUndefined()
    expect(inspect(encryptSync('x', { ...good, id: 'a' })).keyId).toBe('a')
    for (const bad of [{ id: null }, { encoding: 'base64' }, { passphrase: 'p' }, { salt: 's' }])
      fails(() => encryptSync('x', { ...good, ...bad }), 'INVALID_ARGUMENT')
  })

  it('reject, rather than throw, for a key that they have kept', async () => {
    const key = generateKey()
    encryptSync('x', key)
    await rejects(encrypt(undefined, key), 'INVALID_ARGUMENT')
    await rejects(decrypt('x', key), 'NOT_AN_ENVELOPE')
  })

  it('finish when the cache is cleared under them', async () => {
    const pending = encrypt('x', PASSWORD, { cost })
    clearCache()
    expect(decryptSync(await pending, PASSWORD)).toBe('x')
  })
})

describe('a header that has been seen before', () => {
  const keys = [generateKey()]
  function warmedBy(stored, options = {}) {
    const keyring = createKeyring({ keys, ...options })
    for (let i = 0; i < 3; i++) keyring.decryptSync(stored)
    return keyring
  }

  it('still comes with its metadata', () => {
    const stored = createKeyring({ keys }).encryptSync('x', { metadata: { owner: 'ann' } })
    expect(warmedBy(stored).openSync(stored).metadata).toEqual({ owner: 'ann' })
  })

  it('is refused in the same words, wherever its envelope is cut', () => {
    const stored = createKeyring({ keys }).encryptSync('x', { output: 'bytes' })
    for (let length = 0; length < stored.length; length++) {
      const [warm, cold] = [warmedBy(stored), createKeyring({ keys })].map(
        (keyring) => fails(() => keyring.decryptSync(stored.subarray(0, length))).message,
      )
      expect(warm).toBe(cold)
    }
  })

  it('is forgotten after 4,096 others', () => {
    const [first, ...others] = times(4200, () => createKeyring({ keys }).encryptSync('x'))
    const keyring = warmedBy(first, { cache: { max: 5000 } })
    for (const stored of [...others, ...others]) keyring.decryptSync(stored)
    const find = vi.spyOn(KeyFinder.prototype, 'find')
    for (const stored of [others.at(-1), first]) keyring.decryptSync(stored)
    expect(find).toHaveBeenCalledOnce()
  })
})

it('drops an entry when it is replaced, and not its replacement later', () => {
  const onDrop = vi.fn()
  const cache = new ExpiringLru({ max: 2, ttlMs: 60_000 }, { renewOnUse: true, onDrop })
  for (const [name, value] of ['a1', 'a2', 'b3']) cache.set(name, value)
  expect([cache.get('a'), onDrop.mock.calls]).toEqual(['2', [['1']]])
})
