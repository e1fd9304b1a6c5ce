import { afterEach, expect, it, vi } from 'vitest'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { fails, PASSWORD, rejects } from '../support/helpers.js'

const key = generateKey({ id: 'main' })
const raw = Buffer.from(key.split('.')[2], 'base64url').subarray(0, 32)

afterEach(() => {
  vi.restoreAllMocks()
  vi.useRealTimers()
})

const stored = encryptSync('x', key)

it('is asked once for concurrent misses, and then not again', async () => {
  const resolveKey = vi.fn(async () => key)
  const keyring = createKeyring({ keys: [new Uint8Array(32)], resolveKey })
  expect(
    new Set(await Promise.all(Array.from({ length: 100 }, () => keyring.decrypt(stored)))),
  ).toEqual(new Set('x'))
  expect(keyring.decryptSync(stored)).toBe('x')
  expect(resolveKey.mock.calls).toEqual([['main']])
})

it('tells a sync call how to load the key', async () => {
  const keyring = createKeyring({ resolveKey: async () => raw })
  fails(
    () => keyring.decryptSync(stored),
    'UNKNOWN_KEY',
    /keyring\.ready\(\{ keyIds: \['main'\] \}\)/,
  )
  await keyring.ready({ keyIds: ['main'] })
  expect(keyring.decryptSync(stored)).toBe('x')
  fails(() => keyring.encryptSync('x'), 'INVALID_ARGUMENT', /no key to write/)
})

it('caches no failure', async () => {
  const outage = new Error('outage')
  const resolveKey = vi.fn().mockRejectedValueOnce(outage)
  for (const answer of [undefined, generateKey(), new Uint8Array(32), PASSWORD, key])
    resolveKey.mockResolvedValueOnce(answer)
  const keyring = createKeyring({ resolveKey })
  expect((await rejects(keyring.decrypt(stored), 'UNKNOWN_KEY')).cause).toBe(outage)
  for (const code of ['UNKNOWN_KEY', 'INVALID_ARGUMENT', 'WRONG_KEY', 'UNKNOWN_KEY'])
    await rejects(keyring.decrypt(stored), code)
  expect(await keyring.decrypt(stored)).toBe('x')
})

it('is asked once while a password that it gave is being derived', async () => {
  const row = encryptSync('x', { id: 'p', password: PASSWORD }, { cost: { logN: 14 } })
  const resolveKey = vi.fn(async () => PASSWORD)
  const keyring = createKeyring({ resolveKey })
  const first = keyring.decrypt(row)
  await new Promise(setImmediate)
  expect(await Promise.all([first, keyring.decrypt(row)])).toEqual(['x', 'x'])
  expect(resolveKey).toHaveBeenCalledTimes(1)
})

it('forgets a bad answer to ready, and keeps a good one through a damaged envelope', async () => {
  const resolveKey = vi.fn(async () => key).mockResolvedValueOnce(raw.toString('base64'))
  const keyring = createKeyring({ resolveKey, cache: { max: 1 } })
  await keyring.ready({ keyIds: ['main'] })
  await rejects(keyring.decrypt(stored), 'UNKNOWN_KEY', /gave a password/)
  expect(await keyring.decrypt(stored)).toBe('x')
  await rejects(keyring.decrypt(encryptSync('x', generateKey({ id: 'main' }))), 'WRONG_KEY')
  expect(keyring.decryptSync(stored)).toBe('x')
  await keyring.ready({ keyIds: ['main'] })
  expect(resolveKey).toHaveBeenCalledTimes(3)
  await rejects(keyring.ready({ keyIds: ['a', 'b'] }), 'LIMIT_EXCEEDED')
})

it('is asked anew when an earlier call hangs, and its timer is lost', async () => {
  vi.useFakeTimers()
  const resolveKey = vi.fn(async () => key).mockReturnValueOnce(new Promise(() => {}))
  const keyring = createKeyring({ resolveKey })
  keyring.decrypt(stored)
  vi.clearAllTimers()
  vi.spyOn(performance, 'now').mockReturnValue(performance.now() + 10_000)
  expect(await keyring.decrypt(stored)).toBe('x')
})

it.each([
  [undefined, 10_000],
  [50, 50],
])('fails its callers when it does not answer within %s', async (resolveTimeoutMs, wait) => {
  vi.useFakeTimers()
  const resolveKey = vi.fn(async () => key).mockReturnValueOnce(new Promise(() => {}))
  const keyring = createKeyring({ resolveKey, resolveTimeoutMs })
  const causes = []
  for (const call of [keyring.decrypt(stored), keyring.ready({ keyIds: ['main'] })])
    rejects(call, 'UNKNOWN_KEY').then(({ cause }) => causes.push(cause.name))
  await vi.advanceTimersByTimeAsync(wait - 1)
  expect(causes).toEqual([])
  await vi.advanceTimersByTimeAsync(1)
  expect(causes).toEqual(['TimeoutError', 'TimeoutError'])
  expect(await keyring.decrypt(stored)).toBe('x')
})

it('holds up neither its callers nor the process once the keyring is destroyed', async () => {
  vi.useFakeTimers()
  const keyring = createKeyring({ resolveKey: () => new Promise(() => {}) })
  const pending = [keyring.decrypt(stored), keyring.ready({ keyIds: ['other'] })]
  keyring.destroy()
  await Promise.all(pending.map((call) => rejects(call, 'INVALID_ARGUMENT', /destroyed/)))
  expect(vi.getTimerCount()).toBe(0)
})

it('is asked twice for 100 reads of an unknown id, and again after five seconds or by ready', async () => {
  const now = vi.spyOn(performance, 'now').mockReturnValue(1000)
  const resolveKey = vi.fn()
  const keyring = createKeyring({ resolveKey })
  for (let i = 0; i < 100; i++) await rejects(keyring.decrypt(stored), 'UNKNOWN_KEY')
  expect(resolveKey).toHaveBeenCalledTimes(2)
  await rejects(keyring.ready({ keyIds: ['main'] }), 'UNKNOWN_KEY')
  expect(resolveKey).toHaveBeenCalledTimes(3)
  resolveKey.mockResolvedValue(key)
  now.mockReturnValue(6001)
  expect(await keyring.decrypt(stored)).toBe('x')
})

it.each([0, 1, 2])(
  'keeps what ready loaded through damaged envelopes, after %i good reads',
  async (reads) => {
    const damaged = Buffer.from(stored, 'base64url')
    damaged[25] ^= 1
    const keyring = createKeyring({ resolveKey: async () => key })
    for (let i = 0; i <= reads; i++) {
      if (i > 0) keyring.decryptSync(stored)
      await keyring.ready({ keyIds: ['main'] })
    }
    for (let i = 0; i < 3; i++) {
      fails(() => keyring.decryptSync(damaged), 'WRONG_KEY')
      await rejects(keyring.decrypt(damaged), 'WRONG_KEY')
    }
    expect(keyring.decryptSync(stored)).toBe('x')
  },
)

it('refuses a time-out that has nothing to apply to', () => {
  fails(() => createKeyring({ keys: [key], resolveTimeoutMs: 5 }), 'INVALID_ARGUMENT', /resolveKey/)
})

it('lets a withdrawn key expire, however much it is used', async () => {
  const now = vi.spyOn(performance, 'now').mockReturnValue(1000)
  const resolveKey = vi.fn().mockResolvedValueOnce(key)
  const keyring = createKeyring({ resolveKey, cache: { ttlMs: 100 } })
  for (const time of [1000, 1040, 1080]) {
    now.mockReturnValue(time)
    expect(await keyring.decrypt(stored)).toBe('x')
  }
  now.mockReturnValue(1120)
  await rejects(keyring.decrypt(stored), 'UNKNOWN_KEY')
  now.mockRestore()
})

it('never tries a password as a key, even one with the same bytes', async () => {
  const password = 'thirty-two characters, precisely'
  const underItsBytes = encryptSync('x', { id: 'main', key: Buffer.from(password) })
  const keyring = createKeyring({ resolveKey: () => password })
  await rejects(keyring.decrypt(underItsBytes), 'UNKNOWN_KEY', /gave a password/)
})
