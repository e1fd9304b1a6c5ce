import { generateKeyPairSync, randomBytes } from 'node:crypto'
import { inspect as show } from 'node:util'
import { describe, expect, it, vi } from 'vitest'
import { sign, verifySignature } from '../../src/auth/index.js'
import { createKeyring, generateKey, generateKeyPair, inspect } from '../../src/index.js'
import { defineColumns } from '../../src/jobs/index.js'
import { createTenants, defineKeyset, keyWrapper, textStore } from '../../src/keys/index.js'
import { fails, rejects } from '../support/helpers.js'
import { closing, create, newSource, open, service, statesOf } from './support.js'

const MINUTE = 60_000
const force = { force: true }
const writerOf = ({ keyring }) => inspect(keyring.encryptSync('x')).keyId

describe('creating and opening', () => {
  it('refuses a wrapper that uses a key of the keyset itself', async () => {
    const keys = [generateKey(), generateKey()]
    const source = newSource()
    const wrappers = [...source.wrappers, keyWrapper(keys[1])]
    await rejects(create({ ...source, wrappers }, { keys }), 'INVALID_ARGUMENT', /keyset itself/)
    const keyset = await create(source, { keys })
    await rejects(keyset.rewrap([keyWrapper(keys[0])]), 'INVALID_ARGUMENT', /keyset itself/)
    expect((await open(source)).revision).toBe(1)
  })

  it('takes no keyring of a keyset for a master key, as a rotation would retire it', async () => {
    const { keyring } = await create(newSource())
    const tenant = await createTenants(newSource()).create('a')
    for (const given of [keyring, tenant.keyring, defineKeyset(newSource()).keyring]) {
      fails(() => keyWrapper(given), 'INVALID_ARGUMENT', /keyring of a keyset/)
      const source = newSource({ wrappers: [keyWrapper(() => given)] })
      await rejects(create(source), 'INVALID_ARGUMENT', /keyring of a keyset/)
    }
  })

  it.each(['undefined', 'null', ' \n', '$MASTER_KEY', `\${master_key}`])(
    'does not take the missing variable %j for a password',
    (text) => fails(() => keyWrapper(text), 'INVALID_ARGUMENT', /variable set/),
  )

  it('calls the service once to open, and never for a value or a refresh', async () => {
    const source = newSource()
    const made = await create(source)
    const stored = made.keyring.encryptSync('a value')
    const [{ wrap, unwrap }] = source.wrappers
    vi.clearAllMocks()

    const keyset = await open(source)
    expect(keyset.keyring.decryptSync(stored)).toBe('a value')
    await made.add()
    await keyset.refresh()
    expect(statesOf(keyset)).toEqual(['primary', 'staged'])
    expect([wrap.mock.calls.length, unwrap.mock.calls.length]).toEqual([0, 1])
  })

  it('never overwrites, even what is damaged or was made at the same moment', async () => {
    const source = newSource()
    const results = await Promise.allSettled([create(source), create(source), create(source)])
    const [winner, ...others] = results.filter(({ status }) => status === 'fulfilled')
    expect(others).toEqual([])
    expect((await open(source)).fingerprint).toBe(winner.value.fingerprint)
    for (const text of [source.store.text, '', '{"shredded']) {
      source.store.text = text
      await rejects(create(source))
      expect(source.store.text).toBe(text)
    }
  })

  it('makes no new keyset where a pin or a revision shows that there was one', async () => {
    const { fingerprint } = await create(newSource())
    for (const known of [{ fingerprint }, { minRevision: 2 }])
      await rejects(create(newSource(known)), 'INVALID_ARGUMENT', /existed already/)
  })

  it("does not take a store's silence, or a driver's result, for an answer", async () => {
    for (const answer of [undefined, { rowCount: 0 }]) {
      const source = newSource()
      source.store.swap.mockResolvedValue(answer)
      await rejects(create(source), 'INVALID_ARGUMENT', /swap must return/)
    }
  })

  it('stores nothing unless every wrapper gives back what it wrapped', async () => {
    const broken = [
      [{ ...service(), unwrap: () => randomBytes(64) }, 'KEY_SERVICE_ERROR'],
      [{ ...service(), wrap: () => Promise.reject(new Error('down')) }, 'KEY_SERVICE_ERROR'],
      [{ ...service(), wrap: () => 'text' }, 'INVALID_ARGUMENT'],
    ]
    for (const [wrapper, code] of broken) {
      const source = newSource({ wrappers: [service('good'), wrapper] })
      await rejects(create(source), code)
      expect(source.store.text).toBeUndefined()
    }
    await rejects(create(newSource({ keyring: { suite: 2 } })), 'INVALID_ARGUMENT')
  })

  it('opens with any one wrapper, and tells a wrong secret from a missing one', async () => {
    const wrappers = [service(), keyWrapper(generateKey()), keyWrapper('a recovery password')]
    const source = newSource({ wrappers })
    const { fingerprint } = await create(source)
    for (const wrapper of wrappers)
      expect((await open({ ...source, wrappers: [wrapper] })).fingerprint).toBe(fingerprint)
    expect(source.onError).not.toHaveBeenCalled()
    await rejects(open({ ...source, wrappers: [keyWrapper(generateKey())] }), 'WRONG_KEY')
    await rejects(open({ ...source, wrappers: [service('other')] }), 'UNKNOWN_KEY', /"service"/)
    await rejects(open(newSource()), 'UNKNOWN_KEY', /no keyset/)
  })

  it('is defined without a call, and works once it is ready', async () => {
    const source = newSource()
    const keyset = closing(defineKeyset(source))
    const { users } = defineColumns(keyset.keyring, { users: { a: { indexes: { b: {} } } } })
    expect(source.store.read).not.toHaveBeenCalled()
    fails(() => users.a.encryptSync('x'), 'INVALID_ARGUMENT', /ready/)
    await rejects(keyset.ready(), 'UNKNOWN_KEY')

    await create(source)
    vi.clearAllMocks()
    await Promise.all([keyset.ready(), keyset.ready()])
    await keyset.ready()
    expect(source.store.read).toHaveBeenCalledOnce()
    expect(users.a.decryptSync(users.a.encryptSync('x'))).toBe('x')
  })

  it('reads text as a variable or an editor leaves it, and refuses to change it', async () => {
    const source = newSource()
    const { fingerprint } = await create(source)
    const { text } = source.store
    const oneLine = JSON.stringify(JSON.parse(text))
    const forms = [`\ufeff${text.replaceAll('\n', '\r\n')}`, `'${oneLine}'`, btoa(text)]
    for (const form of forms) {
      const keyset = await open({ ...source, store: textStore(form) })
      expect(keyset.fingerprint).toBe(fingerprint)
      await rejects(keyset.add(), 'INVALID_ARGUMENT', /read-only/)
    }
    await rejects(open({ ...source, store: textStore(undefined) }), 'INVALID_ARGUMENT', /variable/)
  })

  it('shows no key in the document, or to a logger', async () => {
    const key = generateKey()
    const source = newSource()
    const keyset = await create(source, { keys: key })
    const shown = source.store.text + show(keyset, { depth: 9, showHidden: true, getters: true })
    expect(shown).not.toContain(key.split('.')[2].slice(0, 20))
    expect((await rejects(keyset.disable(key), 'UNKNOWN_KEY')).message).not.toContain(key)
  })

  it.each([
    { wrappers: [] },
    { wrappers: [{ id: 'a', wrap() {} }] },
    { store: 'keyset.json' },
    { fingerprint: 'abc' },
    { keyring: { resolveKey() {} } },
    { refresh: 5 },
  ])('refuses the options %o', (more) => {
    fails(() => defineKeyset(newSource(more)), 'INVALID_ARGUMENT')
  })
})

it('takes no missing variable for a master key', () => {
  for (const secret of [undefined, 'undefined'])
    fails(() => keyWrapper(secret), 'INVALID_ARGUMENT', /variable/)
})

describe('importing', () => {
  it('keeps ids, the writer, tokens and signatures', async () => {
    const raw = randomBytes(32)
    const earlier = createKeyring({ keys: [raw] }).encryptSync('before it had an id')
    const keys = [
      generateKey({ id: 'new' }),
      generateKey({ id: '__proto__' }),
      { id: 'raw', key: raw.toString('base64'), encoding: 'base64' },
    ]
    const source = newSource()
    await create(source, { keys })
    const keyset = await open(source)
    expect(keyset.keys.map(({ id }) => id)).toEqual(['raw', '__proto__', 'new'])
    expect(keyset.keyring.decryptSync(earlier)).toBe('before it had an id')

    const [before, after] = [createKeyring({ keys }), keyset.keyring].map((keyring) => {
      const { t } = defineColumns(keyring, {
        t: { a: { deterministic: true, indexes: { b: {} } } },
      })
      return [t.a.tokens('x'), t.a.indexes.b.tokens('x'), sign(keyring, 'x')]
    })
    expect(after).toEqual(before)
    expect(verifySignature(keyset.keyring, 'x', before[2]).valid).toBe(true)
  })

  it('takes key pairs, and will not add a key that would stop them reading', async () => {
    const { publicKey, privateKey } = generateKeyPair()
    const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey
    const pem = rsa.export({ format: 'pem', type: 'pkcs8' })
    const stored = [publicKey, pem].map((key) => createKeyring({ keys: [key] }).encryptSync('x'))
    const source = newSource()
    const keyset = await create(source, {
      keys: [publicKey, privateKey, { id: 'rsa', key: `${pem.replaceAll('\n', '\\n')}` }],
    })
    await rejects(keyset.add(), 'INVALID_ARGUMENT', /accept/)

    const accepting = await open({ ...source, keyring: { accept: [5, 7, 8] } })
    await accepting.add()
    expect(stored.map((one) => accepting.keyring.decryptSync(one))).toEqual(['x', 'x'])
  })

  it.each([
    [undefined, /environment variable/],
    [[randomBytes(32)], /no id/],
    [[{ id: 'a', password: 'a password' }], /cannot go into/],
    [[], /empty/],
  ])('refuses %o', async (keys, message) => {
    await rejects(create(newSource(), { keys }), 'INVALID_ARGUMENT', message)
  })
})

describe('the life of a key', () => {
  it('goes from staged to destroyed, and earlier fields follow', async () => {
    vi.useFakeTimers()
    const source = newSource()
    const admin = await create(source)
    const app = await open(source)
    const { t } = defineColumns(app.keyring, { t: { a: { indexes: { b: {} } } } })
    const [{ id: old }] = admin.keys
    const stored = t.a.encryptSync('x')

    const id = await admin.add()
    await vi.advanceTimersByTimeAsync(2 * MINUTE - 1)
    expect([writerOf(app), t.a.indexes.b.tokens('x').length]).toEqual([old, 2])
    await rejects(admin.promote(id), 'INVALID_ARGUMENT', /force: true/)
    await vi.advanceTimersByTimeAsync(1)
    await admin.promote(id)
    await vi.advanceTimersByTimeAsync(MINUTE)
    expect(inspect(t.a.encryptSync('x')).keyId).toBe(id)

    await rejects(admin.destroy(old), 'INVALID_ARGUMENT', /disabled/)
    await rejects(admin.disable(id), 'INVALID_ARGUMENT', /primary/)
    await app.disable(old)
    fails(() => t.a.decryptSync(stored), 'UNKNOWN_KEY', /disabled/)
    await rejects(admin.promote(old, force), 'INVALID_ARGUMENT', /Enable/)
    await app.enable(old)
    expect(t.a.decryptSync(stored)).toBe('x')
    await rejects(admin.promote(old), 'INVALID_ARGUMENT', /may not have/)

    await app.disable(old)
    const { length } = source.store.text
    await rejects(app.destroy(old), 'INVALID_ARGUMENT', /may write with an earlier key/)
    await vi.advanceTimersByTimeAsync(MINUTE)
    await app.destroy(old)
    expect(source.store.text.length).toBeLessThan(length - 60)
    fails(() => t.a.decryptSync(stored), 'UNKNOWN_KEY', /destroyed/)
    for (const change of [app.enable(old), app.promote(old, force), app.add({ id: old })])
      await rejects(change, 'INVALID_ARGUMENT')
    expect(statesOf(await open(source))).toEqual(['destroyed', 'primary'])
  })

  it('lets each step be repeated, and a rotation be rolled back at once', async () => {
    vi.useFakeTimers()
    const keyset = await create(newSource())
    const [{ id: old }] = keyset.keys
    const id = await keyset.add({ id: '2027' })
    await vi.advanceTimersByTimeAsync(2 * MINUTE)
    const steps = [
      ['promote', id],
      ['promote', old],
      ['disable', id],
      ['enable', id],
    ]
    for (const [step, key] of [...steps, ['disable', id], ['destroy', id]]) {
      const { revision } = keyset
      const options = step === 'destroy' ? force : undefined
      await keyset[step](key, options)
      await keyset[step](key, options)
      expect(keyset.revision).toBe(revision + 1)
    }
  })

  it("waits by the keyset's interval, which a process cannot lengthen", async () => {
    vi.useFakeTimers()
    const source = newSource({ refreshMs: 1000 })
    const admin = await create(source)
    const app = await open({ ...source, refreshMs: MINUTE })
    const id = await admin.add()
    expect(admin.keys[1].settled).toEqual(new Date(Date.now() + 2000))
    await vi.advanceTimersByTimeAsync(1000)
    expect(app.keys[1].id).toBe(id)
  })

  it.each(['created', 'opened'])('needs force where it was %s as deployed', async (when) => {
    vi.useFakeTimers()
    const source = newSource()
    await create(when === 'created' ? { ...source, refreshMs: false } : source)
    const keyset = await open(when === 'opened' ? { ...source, refreshMs: false } : source)
    const id = await keyset.add()
    await vi.advanceTimersByTimeAsync(60 * MINUTE)
    expect(keyset.keys[1].settled).toBeUndefined()
    await rejects(keyset.promote(id), 'INVALID_ARGUMENT', /deployment/)
    await keyset.promote(id, force)
    expect(writerOf(keyset)).toBe(id)
  })

  it('loses no key to concurrent changes and rewraps', async () => {
    const source = newSource()
    await create(source)
    const keysets = await Promise.all([1, 2, 3, 4].map(() => open(source)))
    const adds = keysets.flatMap((keyset) => [keyset.add(), keyset.add(), keyset.add()])
    const [ids] = await Promise.all([Promise.all(adds), keysets[0].rewrap(source.wrappers)])
    const { keys, revision } = await open(source)
    expect(
      keys
        .slice(1)
        .map(({ id }) => id)
        .sort(),
    ).toEqual(ids.sort())
    expect(revision).toBe(14)
  })

  it('uses no key that was not stored', async () => {
    const source = newSource()
    const keyset = await create(source)
    const id = await keyset.add()
    source.store.swap.mockRejectedValueOnce(new Error('disk full'))
    await rejects(keyset.promote(id, force), 'KEY_SERVICE_ERROR')
    expect(writerOf(keyset)).not.toBe(id)
  })

  it('knows that a change was stored, though the answer was lost', async () => {
    const source = newSource()
    const keyset = await create(source)
    source.store.swap.mockImplementationOnce(async (_, next) => {
      source.store.text = next
      throw new Error('connection reset')
    })
    const id = await keyset.add()
    await keyset.promote(id, force)
    await keyset.disable(keyset.keys[0].id)
    await keyset.destroy(keyset.keys[0].id)
    expect(statesOf(keyset)).toEqual(['destroyed', 'primary'])
  })

  it('brings no destroyed key back', async () => {
    const keyset = await create(newSource())
    const id = await keyset.add()
    await keyset.disable(id)
    await keyset.destroy(id)
    for (const change of ['disable', 'enable', 'promote'])
      await rejects(keyset[change](id), 'INVALID_ARGUMENT', /cannot be undone/)
  })

  it('stores nothing under a document key that was wiped meanwhile', async () => {
    const source = newSource()
    const keyset = await create(source)
    const { text } = source.store
    for (let turns = 0; turns < 12; turns++) {
      source.store.text = text
      const other = await open(source)
      const adding = other.add().catch(() => {})
      for (let i = 0; i < turns; i++) await null
      other.close()
      await adding
      expect((await open(source)).fingerprint).toBe(keyset.fingerprint)
    }
  })
})

describe('rewrapping', () => {
  it('changes the wrappers and the document key, and keeps the keys', async () => {
    const [old, both, fresh] = ['old', 'both', 'fresh'].map(service)
    const source = newSource({ wrappers: [old, both] })
    const admin = await create(source)
    const app = await open(source)
    const stored = app.keyring.encryptSync('x')
    const before = admin.fingerprint

    expect(await admin.rewrap([both, fresh])).not.toBe(before)
    expect(admin.wrappers).toEqual(['both', 'fresh'])
    await rejects(open({ ...source, wrappers: [old] }), 'UNKNOWN_KEY')
    expect((await open({ ...source, wrappers: [fresh] })).keyring.decryptSync(stored)).toBe('x')
    await app.refresh()
    expect(app.fingerprint).toBe(admin.fingerprint)
  })

  it('does not undo a rewrap that overtook it', async () => {
    const source = newSource()
    const [slow, fast] = [await create(source), await open(source)]
    const beforeSave = () => fast.rewrap([...source.wrappers, service('recovery')])
    await rejects(slow.rewrap(source.wrappers, { beforeSave }), 'KEY_SERVICE_ERROR', /meanwhile/)
    expect((await open(source)).wrappers).toEqual(['service', 'recovery'])
  })

  it('lets the new fingerprint be pinned first, while other changes go on', async () => {
    const source = newSource()
    const pinned = { ...source, fingerprint: (await create(source)).fingerprint }
    const admin = await open(pinned)
    const stop = () => Promise.reject(new Error('not now'))
    await expect(admin.rewrap(source.wrappers, { beforeSave: stop })).rejects.toThrow('not now')

    let app: object
    await admin.rewrap(source.wrappers, {
      async beforeSave(next) {
        app = await open({ ...source, fingerprint: `${pinned.fingerprint},${next}` })
        await app.add()
      },
    })
    await admin.add()
    await app.refresh()
    expect(statesOf(app)).toEqual(['primary', 'staged', 'staged'])
    await rejects(open(pinned), 'AUTH_FAILED', /pinned/)
  })
})

describe('outages', () => {
  const hanging = () => new Promise(() => {})

  it('passes over a service that hangs or fails, aborts it, and reports it', async () => {
    const wrappers = ['slow', 'dead', 'good'].map(service)
    const source = newSource({ wrappers })
    await create(source)
    wrappers[0].unwrap.mockImplementation(hanging)
    wrappers[1].unwrap.mockRejectedValue(new Error('refused'))
    vi.useFakeTimers()
    const opening = open(source)
    await vi.advanceTimersByTimeAsync(10_000)
    expect(statesOf(await opening)).toEqual(['primary'])
    expect(wrappers[0].unwrap.mock.lastCall[1].signal.aborted).toBe(true)
    expect(source.onError.mock.calls.map(([{ message }]) => message)).toEqual([
      expect.stringMatching(/"slow" did not answer/),
      expect.stringMatching(/"dead" failed/),
    ])
  })

  it.each([true, false])(
    'gives the cause and retryable: %s, never a missing key',
    async (retryable) => {
      const source = newSource({ wrappers: [keyWrapper(generateKey()), service()] })
      await create(source)
      const cause = Object.assign(new Error('private detail'), { retryable })
      source.wrappers[1].unwrap.mockRejectedValue(cause)
      const wrappers = [keyWrapper(generateKey()), source.wrappers[1]]
      const error = await rejects(open({ ...source, wrappers }), 'KEY_SERVICE_ERROR')
      expect(error).toMatchObject({ retryable, cause })
      expect(error.message).not.toContain('private')
    },
  )

  it('passes over a wrapper that gives the wrong bytes', async () => {
    const source = newSource({ wrappers: ['wrong', 'good'].map(service) })
    await create(source)
    source.wrappers[0].unwrap.mockResolvedValue(randomBytes(64))
    expect(statesOf(await open(source))).toEqual(['primary'])
  })

  it('is worth retrying while any one service is only down', async () => {
    const source = newSource({ wrappers: ['denied', 'down'].map(service) })
    await create(source)
    for (const [i, { unwrap }] of source.wrappers.entries())
      unwrap.mockRejectedValue(Object.assign(new Error(), { retryable: i === 1 }))
    expect((await rejects(open(source), 'KEY_SERVICE_ERROR')).retryable).toBe(true)
  })

  it('keeps its keys through a failed refresh, reports it, and recovers', async () => {
    vi.useFakeTimers()
    const source = newSource()
    source.onError.mockImplementation(() => {
      throw new Error('a faulty logger')
    })
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {})
    const keyset = await create(source)
    const [stored, { refreshedAt }] = [keyset.keyring.encryptSync('x'), keyset]
    source.store.read.mockRejectedValue(new Error('down'))
    await vi.advanceTimersByTimeAsync(1.5 * MINUTE)
    await keyset.ready()
    expect(source.onError).toHaveBeenCalledTimes(3)
    expect(warn).toHaveBeenCalledTimes(3)
    expect(source.onError.mock.lastCall[0]).toMatchObject({
      code: 'KEY_SERVICE_ERROR',
      retryable: true,
    })
    await rejects(keyset.refresh(), 'KEY_SERVICE_ERROR')
    expect([keyset.keyring.decryptSync(stored), keyset.refreshedAt]).toEqual(['x', refreshedAt])

    source.store.read.mockReset()
    await vi.advanceTimersByTimeAsync(MINUTE / 4)
    expect(keyset.refreshedAt).toEqual(new Date())
    warn.mockRestore()
  })

  it('catches up in ready() after its timers were frozen, and with maxStaleMs refuses until then', async () => {
    vi.useFakeTimers()
    const source = newSource()
    const admin = await create(source)
    const [lax, strict] = [await open(source), await open({ ...source, maxStaleMs: 5 * MINUTE })]
    const id = await admin.add()
    await admin.promote(id, force)
    vi.setSystemTime(Date.now() + 10 * MINUTE)
    expect(writerOf(lax)).not.toBe(id)
    fails(() => writerOf(strict), 'KEY_SERVICE_ERROR', /ready/)
    await Promise.all([lax.ready(), strict.ready()])
    expect([lax, strict].map(writerOf)).toEqual([id, id])
  })

  it.each(['close', 'destroy'])('stops refreshing after %s', async (how) => {
    vi.useFakeTimers()
    const source = newSource()
    const keyset = await create(source)
    if (how === 'close') keyset.close()
    else keyset.keyring.destroy()
    vi.clearAllMocks()
    await vi.advanceTimersByTimeAsync(5 * MINUTE)
    expect(source.store.read).not.toHaveBeenCalled()
    fails(() => writerOf(keyset), 'INVALID_ARGUMENT', /closed/)
    await rejects(keyset.ready(), 'INVALID_ARGUMENT', /closed/)
  })
})
