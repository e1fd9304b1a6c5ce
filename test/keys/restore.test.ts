// A store that has gone back or lost its keyset: what a process does meanwhile, and how its keys get back.
import fc from 'fast-check'
import { describe, expect, it, vi } from 'vitest'
import { sign } from '../../src/auth/index.js'
import { inspect } from '../../src/index.js'
import { createField } from '../../src/jobs/index.js'
import { createTenants, defineKeyset } from '../../src/keys/index.js'
import { encryptStream } from '../../src/stream/web.js'
import { closing, create, edited, freezeFor, newSource, open, service } from './support.js'

const statesOf = ({ keys }) => keys.map(({ id, state }) => `${id} ${state}`)
const refused = expect.objectContaining({ code: 'KEY_SERVICE_ERROR', retryable: true })
const rotate = async (keyset, id) => keyset.promote(await keyset.add({ id }), { force: true })

/** A process that has rotated from k1 to k2, and the keyset as it was before. */
async function rotated(more) {
  const source = newSource(more)
  const running = await create(source, { keys: [{ id: 'k1', key: new Uint8Array(32).fill(1) }] })
  const [backup, underK1] = [source.store.text, running.keyring.encryptSync('one')]
  await rotate(running, 'k2')
  return { source, running, backup, underK1, underK2: running.keyring.encryptSync('two') }
}

describe('a process whose store has lost the key that it writes with', () => {
  const LOSSES = {
    'an older version': ({ source, backup }) => (source.store.text = backup),
    nothing: ({ source }) => (source.store.text = undefined),
    'half of the text': ({ source }) => (source.store.text = source.store.text.slice(0, 200)),
    'an edited version': ({ source }) =>
      (source.store.text = edited(source.store.text, (document) => document.revision++)),
    async 'a new keyset'({ source }) {
      source.store.text = undefined
      await create(source)
    },
    async 'another key with that id'({ source, backup }) {
      source.store.text = backup
      await vi.waitUntil(() => Date.now() > Date.parse(JSON.parse(backup).wrapped) + 50)
      await rotate(await open(source), 'k2')
    },
  }

  it.each(Object.entries(LOSSES))('only reads while the store holds %s', async (_, lose) => {
    const state = await rotated()
    const { source, running, underK1, underK2 } = state
    const [{ keyring }, latest] = [running, source.store.text]
    await lose(state)
    await expect(running.refresh()).rejects.toMatchObject({ keyset: latest })
    expect(running.export()).toBe(latest)

    const email = createField(keyring, 'email', { deterministic: true })
    for (const write of [
      () => keyring.encryptSync('x'),
      () => keyring.upgradeSync(underK1),
      () => email.encryptSync('x'),
      () => sign(keyring, 'x'),
    ])
      await expect(async () => write()).rejects.toEqual(refused)
    const stream = new Blob(['x']).stream().pipeThrough(encryptStream(keyring))
    await expect(new Response(stream).text()).rejects.toEqual(refused)
    expect([underK1, underK2].map((stored) => keyring.decryptSync(stored))).toEqual(['one', 'two'])
    expect(email.tokens('x').map((token) => inspect(token).keyId)).toContain('k2')

    source.store.text = latest
    await running.refresh()
    expect(inspect(keyring.encryptSync('x')).keyId).toBe('k2')
  })

  it('reads on past maxStaleMs, for as long as the store answers', async () => {
    const { source, running, backup, underK2 } = await rotated({ maxStaleMs: 120_000 })
    source.store.text = backup
    freezeFor(600_000)
    expect(await running.keyring.decrypt(underK2)).toBe('two')
    await running.ready()
    await expect(running.keyring.encrypt('x')).rejects.toThrow(/has lost the key/)

    source.store.read.mockRejectedValue(new Error('down'))
    freezeFor(600_000)
    await expect(running.keyring.decrypt(underK2)).rejects.toThrow(/has not been refreshed/)
  })

  it('goes on writing through an outage, and where only a later key was lost', async () => {
    const { source, running } = await rotated()
    const withK2 = source.store.text
    await running.add()
    source.store.read.mockRejectedValueOnce(new Error('down'))
    await expect(running.refresh()).rejects.toEqual(refused)
    source.store.text = withK2
    await expect(running.refresh()).rejects.toMatchObject({ code: 'AUTH_FAILED' })
    const stored = running.keyring.encryptSync('x')
    expect((await open(source)).keyring.decryptSync(stored)).toBe('x')
  })

  it('hands its keyset to onError, and without one prints it once', async () => {
    const warn = vi.spyOn(console, 'warn').mockImplementation(() => {})
    const { source, running, backup, underK2 } = await rotated({ refreshMs: 20 })
    await open({ ...source, onError: undefined })
    source.store.text = backup
    await vi.waitUntil(() => warn.mock.calls.filter(([line]) => /gone back/.test(line)).length > 2)
    expect(source.onError).toHaveBeenCalledWith(
      expect.objectContaining({ code: 'AUTH_FAILED', keyset: running.export() }),
    )
    const printed = warn.mock.calls.flatMap(([line]) => /\{.*/.exec(line) ?? [])
    warn.mockRestore()
    expect(printed).toHaveLength(1)
    const fresh = closing(defineKeyset(source))
    await fresh.restore(printed[0])
    expect(fresh.keyring.decryptSync(underK2)).toBe('two')
  })
})

describe('restore', () => {
  it('fills an empty store, and changes nothing a second time', async () => {
    const { source, running } = await rotated()
    source.store.text = undefined
    for (const _ of [1, 2]) await running.restore(running.export())
    expect([source.store.text, running.revision]).toEqual([running.export(), 3])
  })

  it('keeps a key that was destroyed since the backup, whose rows may be back with it', async () => {
    const { source, running, backup, underK1, underK2 } = await rotated()
    await running.disable('k1')
    await running.destroy('k1')
    source.store.text = backup
    const restarted = await open(source)
    await restarted.restore(running.export())
    await running.refresh()
    for (const keyset of [running, restarted]) {
      expect(statesOf(keyset)).toEqual(['k1 primary', 'k2 staged'])
      expect([underK1, underK2].map((one) => keyset.keyring.decryptSync(one))).toEqual([
        'one',
        'two',
      ])
    }
  })

  it('takes from an older file only the destroyed keys, and leaves them disabled', async () => {
    const { source, running, backup, underK1 } = await rotated()
    await running.disable('k1')
    const latest = source.store.text
    await running.restore(backup)
    expect(source.store.text).toBe(latest)

    await running.destroy('k1')
    await running.restore(backup)
    expect(statesOf(running)).toEqual(['k1 disabled', 'k2 primary'])
    await running.enable('k1')
    expect(running.keyring.decryptSync(underK1)).toBe('one')
  })

  it('keeps both keys where two histories used one id', async () => {
    const { source, running, backup, underK2 } = await rotated()
    const search = ({ keyring }) => createField(keyring, 'email', { deterministic: true })
    const lostToken = search(running).encryptSync('ada')
    source.store.text = backup
    const other = await open(source)
    await rotate(other, 'k2')
    const underOtherK2 = other.keyring.encryptSync('three')
    await other.restore(running.export())
    await running.refresh()
    for (const keyset of [running, other, await open(source)]) {
      const { decryptSync, needsUpgrade } = keyset.keyring
      expect([underK2, underOtherK2].map((one) => decryptSync(one))).toEqual(['two', 'three'])
      expect([underK2, underOtherK2].map((one) => needsUpgrade(one))).toEqual([true, false])
      expect(search(keyset).tokens('ada')).toContain(lostToken)
    }
  })

  it('brings back a rewrap, though only its fingerprint is pinned', async () => {
    const { source, running, backup } = await rotated()
    const wrappers = [service('next'), ...source.wrappers]
    const fingerprint = await running.rewrap(wrappers.slice(0, 1))
    source.store.text = backup
    const pinned = closing(defineKeyset({ ...source, wrappers, fingerprint, minRevision: 4 }))
    await pinned.restore(running.export())
    expect(pinned).toMatchObject({ fingerprint, wrappers: ['next'], revision: 5 })
  })

  it('adds the keys to a keyset that was made afresh only if it is forced', async () => {
    const { source, running, underK2 } = await rotated()
    source.store.text = undefined
    const fresh = await create(source)
    const [own, before] = [fresh.keys[0].id, source.store.text]
    await expect(fresh.restore(running.export())).rejects.toThrow(/another keyset.*force/)
    expect(source.store.text).toBe(before)
    await fresh.restore(running.export(), { force: true })
    expect(statesOf(fresh)).toEqual(['k1 enabled', 'k2 enabled', `${own} primary`])
    expect(fresh.keyring.decryptSync(underK2)).toBe('two')
  })

  it('writes nothing unless both documents open, and are trusted', async () => {
    const { source, running, backup } = await rotated()
    const saved = running.export()
    const stranger = (await create(newSource({ wrappers: source.wrappers }))).export()
    const named = (await create(newSource({ wrappers: source.wrappers, name: 'staging' }))).export()
    const pinned = closing(defineKeyset({ ...source, fingerprint: running.fingerprint }))
    for (const [stored, text, code] of [
      [backup, edited(saved, (document) => document.revision++), 'AUTH_FAILED'],
      [backup, saved.slice(1), 'MALFORMED'],
      [backup, undefined, 'INVALID_ARGUMENT'],
      [backup, named, 'AUTH_FAILED'],
      [backup, stranger, 'AUTH_FAILED'],
      [undefined, stranger, 'AUTH_FAILED'],
      [backup.slice(1), saved, 'MALFORMED'],
    ]) {
      source.store.text = stored
      await expect(pinned.restore(text, { force: true })).rejects.toMatchObject({ code })
      expect(source.store.text).toBe(stored)
    }
  })

  it('restores a tenant, keeps its keyset out of logs, and never undoes a shredding', async () => {
    const { store, wrappers } = newSource()
    const tenants = createTenants({ store, wrappers })
    const stored = (await tenants.create('acme')).keyring.encryptSync('x')
    const keyset = closing(await tenants.keyset('acme'))
    store.texts.clear()
    const error = await keyset.refresh().catch((error) => error)
    expect(Object.keys(error)).not.toContain('keyset')
    const others = createTenants({ store, wrappers })
    await others.restore('acme', error.keyset)
    expect((await others.keyring('acme')).decryptSync(stored)).toBe('x')
    await others.shred('acme')
    await expect(tenants.restore('acme', error.keyset)).rejects.toMatchObject({ code: 'SHREDDED' })
  })

  it('loses no key of any two histories, and is accepted by the processes of both', async () => {
    const change = fc.tuple(
      fc.constantFrom('add', 'add', 'promote', 'promote', 'disable', 'enable', 'destroy'),
      fc.constantFrom('a', 'b', 'c'),
    )
    const history = fc.array(change, { maxLength: 10 })
    const property = fc.asyncProperty(history, history, history, async (shared, lost, later) => {
      const source = newSource()
      const written = []
      async function live(keyset, changes) {
        for (const [verb, id] of changes) {
          await (verb === 'add' ? keyset.add({ id }) : keyset[verb](id, { force: true })).catch(
            (error) => expect(['INVALID_ARGUMENT', 'UNKNOWN_KEY']).toContain(error.code),
          )
          written.push(keyset.keyring.encryptSync('x'))
        }
        return keyset
      }
      const first = await live(await create(source), shared)
      const backup = source.store.text
      await live(first, lost)
      source.store.text = backup
      const second = await live(await open(source), later)
      async function readable(keyset) {
        const copy = await open({ ...source, store: storeOf(keyset) })
        for (const { id, state } of copy.keys) if (state === 'disabled') await copy.enable(id)
        return written.filter((stored) => opens(copy, stored))
      }
      const wanted = [...(await readable(first)), ...(await readable(second))]
      const read = written.filter((stored) => opens(second, stored))
      const primary = inspect(second.keyring.encryptSync('')).keyId

      await closing(defineKeyset(source)).restore(first.export())
      for (const keyset of [first, second]) {
        await keyset.refresh()
        expect(await readable(keyset)).toEqual(expect.arrayContaining(wanted))
        expect(read.filter((stored) => !opens(keyset, stored))).toEqual([])
        expect(inspect(keyset.keyring.encryptSync('')).keyId).toBe(primary)
      }
    })
    await fc.assert(property, { seed: 20, numRuns: 60 })
  })
})

function storeOf(keyset) {
  const { store } = newSource()
  store.text = keyset.export()
  return store
}

function opens({ keyring }, stored) {
  try {
    return keyring.decryptSync(stored) === 'x'
  } catch {
    return false
  }
}
