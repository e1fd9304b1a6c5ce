import { describe, expect, it, vi } from 'vitest'
import { generateKey, generateKeyPair, inspect } from '../../src/index.js'
import { createField } from '../../src/jobs/index.js'
import { createTenants, keyWrapper } from '../../src/keys/index.js'
import { fails, rejects } from '../support/helpers.js'
import { closing, edited, newSource, open, service } from './support.js'

const TTL = 300_000

async function setUp(more, ids = ['a', 'b']) {
  const options = newSource(more)
  const tenants = createTenants(options)
  for (const id of ids) await tenants.create(id)
  vi.clearAllMocks()
  return { options, tenants, elsewhere: createTenants(options), store: options.store }
}

describe('separation', () => {
  it("never opens another tenant's values, even under the same key id", async () => {
    const { tenants } = await setUp({}, [])
    const [a, b] = await Promise.all(
      ['a', 'b'].map((id) => tenants.create(id, { keys: generateKey({ id: 'k' }) })),
    )
    fails(() => b.keyring.decryptSync(a.keyring.encryptSync('x')), 'WRONG_KEY')
  })

  it("refuses another tenant's keyset, relabelled or not, and shreds neither", async () => {
    const { options, elsewhere, store } = await setUp()
    const text = store.texts.get('a')
    store.texts.set('b', text)
    await rejects(elsewhere.keyring('b'), 'AUTH_FAILED', /another tenant/)
    await rejects(elsewhere.shred('b'), 'AUTH_FAILED')
    store.texts.set(
      'b',
      edited(text, (d) => (d.tenant = 'b')),
    )
    await rejects(elsewhere.keyring('b'), 'AUTH_FAILED')
    store.text = text
    await rejects(open(options), 'AUTH_FAILED', /a tenant/)
  })

  it('takes an integer for its text, and refuses what is no id', async () => {
    const { tenants } = await setUp({}, [42])
    expect(await tenants.keyring('42')).toBe(await tenants.keyring(42n))
    await rejects(tenants.create('42'), 'INVALID_ARGUMENT', /never overwritten/)
    for (const id of [undefined, '', 1.5, {}, 'a\n', '\ud800', 'x'.repeat(256)])
      await rejects(tenants.keyring(id), 'INVALID_ARGUMENT')
    await rejects(tenants.keyring('nobody'), 'UNKNOWN_KEY')
  })

  it('gives each tenant its own wrappers and pin', async () => {
    const pairs = { a: generateKeyPair(), b: generateKeyPair() }
    const pins = {}
    const { elsewhere, tenants } = await setUp(
      { wrappers: async (id) => [keyWrapper(pairs[id].privateKey)], fingerprint: (id) => pins[id] },
      ['b'],
    )
    pins.a = (await tenants.create('a')).fingerprint
    expect((await elsewhere.keyring('a')).encryptSync('x')).toMatch(/^EVSL/)
    await rejects(elsewhere.keyring('b'), 'INVALID_ARGUMENT', /fingerprint/)
  })
})

describe('the cache', () => {
  it('fetches once for concurrent misses, and does not remember a failure', async () => {
    const { options, elsewhere, store } = await setUp()
    const [{ unwrap }] = options.wrappers
    unwrap.mockRejectedValueOnce(new Error('down'))
    const ask = () => Array.from({ length: 50 }, () => elsewhere.keyring('a'))
    await Promise.all(ask().map((asked) => rejects(asked, 'KEY_SERVICE_ERROR')))
    expect(new Set(await Promise.all(ask())).size).toBe(1)
    await elsewhere.keyring('a')
    expect([store.read.mock.calls.length, unwrap.mock.calls.length]).toEqual([2, 2])
  })

  it('is bounded, and a keyring that it dropped works until its own expiry', async () => {
    vi.useFakeTimers()
    const { elsewhere, store } = await setUp({ cache: { max: 1 } })
    const keyring = await elsewhere.keyring('a')
    await elsewhere.keyring('b')
    expect(await elsewhere.keyring('a')).not.toBe(keyring)
    expect(store.read).toHaveBeenCalledTimes(3)
    vi.advanceTimersByTime(TTL - 1)
    const stored = keyring.encryptSync('x')
    vi.advanceTimersByTime(1)
    fails(() => keyring.decryptSync(stored), 'KEY_SERVICE_ERROR', /expired/)
  })

  it('renews the same keyring, and stops when the service withdraws its permission', async () => {
    vi.useFakeTimers()
    const { options, tenants } = await setUp()
    const [{ unwrap }] = options.wrappers
    const keyring = await tenants.keyring('a')
    const field = createField(keyring, 't.c')
    for (let i = 0; i < 10; i++) {
      vi.advanceTimersByTime(TTL / 5)
      expect(await tenants.keyring('a')).toBe(keyring)
      field.encryptSync('x')
    }
    expect(unwrap).toHaveBeenCalledTimes(2)

    unwrap.mockRejectedValue(Object.assign(new Error('denied'), { retryable: false }))
    vi.advanceTimersByTime(TTL)
    await rejects(tenants.keyring('a'), 'KEY_SERVICE_ERROR')
    fails(() => field.encryptSync('x'), 'KEY_SERVICE_ERROR')
  })

  it('closes an open keyset too, when the service withdraws its permission', async () => {
    vi.useFakeTimers()
    const { options, tenants } = await setUp()
    const { keyring } = closing(await tenants.keyset('a'))
    await vi.advanceTimersByTimeAsync(3 * TTL)
    const stored = keyring.encryptSync('x')
    options.wrappers[0].unwrap.mockRejectedValue(new Error('denied'))
    await vi.advanceTimersByTimeAsync(TTL + 1)
    fails(() => keyring.decryptSync(stored), 'KEY_SERVICE_ERROR')
    expect(options.onError).toHaveBeenCalled()
  })

  it('lets a keyring expire though the clock was set back', async () => {
    vi.useFakeTimers()
    const { tenants } = await setUp()
    const keyring = await tenants.keyring('a')
    vi.setSystemTime(Date.now() - 10 * TTL)
    vi.advanceTimersByTime(TTL)
    fails(() => keyring.encryptSync('x'), 'KEY_SERVICE_ERROR', /expired/)
  })

  it('finishes a renewal during which the keyring expires', async () => {
    vi.useFakeTimers()
    const { tenants, store } = await setUp()
    vi.advanceTimersByTime(TTL - 1)
    store.read.mockImplementationOnce(async () => {
      vi.advanceTimersByTime(1000)
      return store.texts.get('a')
    })
    const first = tenants.keyring('a')
    await vi.advanceTimersByTimeAsync(0)
    for (const keyring of [await tenants.keyring('a'), await first])
      expect(keyring.encryptSync('x')).toMatch(/^EVSL/)
  })

  it('refuses an older revision, or a shredded one, long after it left the cache', async () => {
    vi.useFakeTimers()
    const { tenants, elsewhere, store } = await setUp({ cache: { max: 1 } }, ['a', 'b', 'c'])
    const backup = new Map(store.texts)
    const keyset = await tenants.keyset('a')
    await keyset.add()
    keyset.close()
    await tenants.shred('b')
    await elsewhere.keyring('a')
    await rejects(elsewhere.keyring('b'), 'SHREDDED')
    await elsewhere.keyring('c')
    for (const [id, text] of backup) store.texts.set(id, text)
    await vi.advanceTimersByTimeAsync(10 * TTL)
    await rejects(elsewhere.keyring('a'), 'AUTH_FAILED', /revision 1/)
    await rejects(elsewhere.keyring('b'), 'SHREDDED')
  })

  it('does not create a tenant again when a restored store lacks it', async () => {
    const { tenants, elsewhere, store } = await setUp()
    await elsewhere.keyring('a')
    store.texts.delete('a')
    for (const one of [tenants, elsewhere])
      await rejects(one.create('a'), 'INVALID_ARGUMENT', /store has lost/)
    expect(store.texts.has('a')).toBe(false)
  })

  it('follows a rotation: here at once, and elsewhere before promote allows it', async () => {
    vi.useFakeTimers()
    const { options, tenants } = await setUp()
    const patient = createTenants({ ...options, cache: { ttlMs: 10 * TTL } })
    await patient.keyring('a')
    const keyset = closing(await tenants.keyset('a'))
    const id = await keyset.add()
    await vi.advanceTimersByTimeAsync(2 * TTL)
    await tenants.keyring('a')
    await keyset.promote(id)
    const stored = (await tenants.keyring('a')).encryptSync('x')
    expect(inspect(stored).keyId).toBe(id)
    expect((await patient.keyring('a')).decryptSync(stored)).toBe('x')
  })
})

describe('shredding', () => {
  it('stops this process at once, and every other within the time to live', async () => {
    vi.useFakeTimers()
    const { options, tenants, elsewhere, store } = await setUp({ cache: { max: 1 } })
    const here = [await tenants.keyring('a'), closing(await tenants.keyset('a')).keyring]
    await tenants.keyring('b')
    const there = [await elsewhere.keyring('a'), closing(await elsewhere.keyset('a')).keyring]
    const stored = here[0].encryptSync('x')
    options.wrappers[0].unwrap.mockRejectedValue(new Error('withdrawn'))

    await tenants.shred('a')
    expect(Object.keys(JSON.parse(store.texts.get('a')))).toEqual([
      'everseal',
      'id',
      'tenant',
      'shredded',
    ])
    for (const keyring of here) fails(() => keyring.decryptSync(stored), 'SHREDDED')
    expect(there[0].decryptSync(stored)).toBe('x')
    await vi.advanceTimersByTimeAsync(TTL)
    for (const keyring of there) fails(() => keyring.decryptSync(stored))
    for (const call of ['keyring', 'keyset', 'create'])
      await rejects(elsewhere[call]('a'), 'SHREDDED')
  })

  it('wipes the keys of a process as soon as it reads the tombstone', async () => {
    const { tenants, elsewhere } = await setUp()
    const keyset = closing(await elsewhere.keyset('a'))
    await tenants.shred('a')
    await rejects(keyset.refresh(), 'SHREDDED')
    fails(() => keyset.keys, 'SHREDDED')
  })

  it('wipes its own cached keyring without waiting for its next use', async () => {
    const { tenants } = await setUp()
    const destroy = vi.spyOn(await tenants.keyring('a'), 'destroy')
    await tenants.shred('a')
    expect(destroy).toHaveBeenCalled()
  })

  it('tries again when a change gets to the store first', async () => {
    const { tenants, elsewhere, store } = await setUp()
    const keyset = closing(await elsewhere.keyset('a'))
    store.read.mockImplementationOnce(async () => {
      const text = store.texts.get('a')
      await keyset.add()
      return text
    })
    await tenants.shred('a')
    expect(JSON.parse(store.texts.get('a'))).toHaveProperty('shredded')
  })

  it('can be repeated, and refuses a tenant that never was', async () => {
    const { tenants, elsewhere, store } = await setUp()
    await Promise.all([tenants.shred('a'), elsewhere.shred('a')])
    const text = store.texts.get('a')
    await tenants.shred('a')
    expect(store.texts.get('a')).toBe(text)
    await rejects(tenants.shred('A'), 'UNKNOWN_KEY')
    expect(await tenants.keyring('b')).toBeDefined()
  })

  it('wins over a fetch and a change that were under way', async () => {
    const slow = service()
    const { tenants, elsewhere, store } = await setUp({ wrappers: [slow] })
    const keyset = closing(await tenants.keyset('a'))
    const unwrap = slow.unwrap.getMockImplementation()
    slow.unwrap.mockImplementationOnce(async (...args) => {
      await elsewhere.shred('a')
      return unwrap(...args)
    })
    await rejects(elsewhere.keyring('a'), 'SHREDDED')
    await rejects(keyset.add(), 'SHREDDED')
    expect(store.texts.get('a')).toContain('shredded')
  })
})
