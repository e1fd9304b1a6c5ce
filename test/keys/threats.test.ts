// What someone who can write to the store can and cannot do. docs/keysets.md makes these promises.
import { describe, expect, it, vi } from 'vitest'
import { createKeyring, generateKey, generateKeyPair } from '../../src/index.js'
import { formatDocument, parseDocument } from '../../src/keys/document.js'
import { keyWrapper } from '../../src/keys/index.js'
import {
  fingerprintOf,
  isKeyOf,
  newDocumentKey,
  openDocument,
  sealDocument,
} from '../../src/keys/sealing.js'
import { wrapForAll } from '../../src/keys/wrapping.js'
import { legacyReader } from '../../src/legacy/index.js'
import { fails, rejects } from '../support/helpers.js'
import { create, edited, memoryStore, newSource, open, service, statesOf } from './support.js'

const force = { force: true }
const DATE = '2020-01-01T00:00:00.000Z'

describe('editing', () => {
  const EDITS = {
    id: (d) => Object.assign(d, { id: 'A'.repeat(22) }),
    generation: (d) => d.generation++,
    revision: (d) => d.revision++,
    refreshMs: (d) => Object.assign(d, { refreshMs: null }),
    fingerprint: (d) => Object.assign(d, { fingerprint: `evfp.${'A'.repeat(43)}` }),
    wrapped: (d) => Object.assign(d, { wrapped: DATE }),
    'a key id': (d) => Object.assign(d.keys[1], { id: 'other' }),
    'a state': (d) => Object.assign(d.keys[1], { state: 'disabled' }),
    created: (d) => Object.assign(d.keys[1], { created: DATE }),
    changed: (d) => Object.assign(d.keys[1], { changed: DATE }),
    published: (d) => Object.assign(d.keys[1], { published: DATE }),
    'the order of the keys': (d) => d.keys.reverse(),
    'the number of keys': (d) => d.keys.pop(),
    'the number of wrappings': (d) => d.wrappings.pop(),
    "another wrapper's id": (d) => Object.assign(d.wrappings[1], { wrapper: 'other' }),
    "another wrapper's bytes": (d) => Object.assign(d.wrappings[1], { key: 'AAAA' }),
    sealed: (d) => Object.assign(d, { sealed: `${d.sealed.slice(0, -8)}AAAAAAAA` }),
  }

  it.each(Object.entries(EDITS))('notices a change of %s', async (_, edit) => {
    const source = newSource({ wrappers: [service(), service('recovery')] })
    const keyset = await create(source)
    await keyset.add()
    source.store.text = edited(source.store.text, edit)
    await rejects(open(source), 'AUTH_FAILED')
    await rejects(keyset.refresh(), 'AUTH_FAILED')
    await rejects(keyset.add(), 'AUTH_FAILED')
    expect(statesOf(keyset)).toEqual(['primary', 'staged'])
  })
})

it.each([
  ['a repeated field', (text) => text.replace('{', '{"revision":9,'), 'MALFORMED'],
  ['an unknown field', (text) => text.replace('{', '{"address":"x",'), 'MALFORMED'],
  ['two primary keys', (text) => text.replace('staged', 'primary'), 'MALFORMED'],
  ['a newer version', (text) => text.replace('keyset/1', 'keyset/3'), 'UNSUPPORTED'],
  ['too much text', (text) => text.padEnd(2 ** 22 + 1), 'LIMIT_EXCEEDED'],
])('refuses %s before it asks a service', async (_, edit, code) => {
  const source = newSource()
  await (await create(source)).add()
  source.store.text = edit(source.store.text)
  source.wrappers[0].unwrap.mockClear()
  await rejects(open(source), code)
  expect(source.wrappers[0].unwrap).not.toHaveBeenCalled()
})

describe('substitution', () => {
  it('refuses a keyset of another name, even if the name is edited', async () => {
    const staging = newSource({ name: 'staging' })
    await create(staging)
    const production = { ...staging, name: 'production' }
    await rejects(open(production), 'AUTH_FAILED', /"staging"/)
    staging.store.text = staging.store.text.replace('staging', 'production')
    await rejects(open(production), 'AUTH_FAILED')
  })

  it('refuses another keyset under the same wrapper, once open or pinned', async () => {
    const source = newSource()
    const keyset = await create(source)
    const other = { ...source, store: memoryStore() }
    await (await create(other)).add()
    source.store.text = other.store.text
    await rejects(keyset.refresh(), 'AUTH_FAILED', /another keyset/)
    await rejects(open({ ...source, fingerprint: keyset.fingerprint }), 'AUTH_FAILED', /pinned/)
    source.store.text = edited(other.store.text, (d) => (d.fingerprint = keyset.fingerprint))
    await rejects(open({ ...source, fingerprint: keyset.fingerprint }), 'AUTH_FAILED')
    await rejects(open({ ...source, fingerprint: undefined }), 'INVALID_ARGUMENT', /variable/)
  })

  it('opens with a private key, or a forgeable wrapper, only against a pin', async () => {
    const { publicKey, privateKey } = generateKeyPair()
    const forgeable = { ...service('rsa'), forgeable: true }
    const source = newSource({ wrappers: [keyWrapper(publicKey), forgeable] })
    const { fingerprint } = await create(source)
    const mixed = createKeyring({ keys: [generateKey(), privateKey], accept: [5, 7] })
    for (const wrapper of [keyWrapper(privateKey), keyWrapper(mixed), forgeable]) {
      const given = { ...source, wrappers: [wrapper] }
      await rejects(open(given), 'INVALID_ARGUMENT', /forge/)
      expect((await open({ ...given, fingerprint })).fingerprint).toBe(fingerprint)
    }
    await rejects(create(newSource({ wrappers: [keyWrapper(publicKey)] })), 'INVALID_ARGUMENT')
  })

  /** The stored keyset, sealed afresh by someone who holds `documentKey`. */
  async function resealed(source, documentKey, change, contents) {
    const header = { ...parseDocument(source.store.text), ...change }
    header.fingerprint = fingerprintOf(documentKey)
    header.wrappings = await wrapForAll(source.wrappers, documentKey, header, { timeoutMs: 10_000 })
    return formatDocument(sealDocument(header, contents, documentKey))
  }

  async function withDocumentKey() {
    const source = newSource()
    const keyset = await create(source)
    const [documentKey] = source.wrappers[0].wrap.mock.lastCall
    const document = parseDocument(source.store.text)
    return { source, keyset, documentKey, document, contents: openDocument(document, documentKey) }
  }

  it('refuses another version of the same revision, or another document key of the same generation', async () => {
    const { source, keyset, documentKey, document, contents } = await withDocumentKey()
    for (const [key, change] of [
      [documentKey, { refreshMs: null }],
      [newDocumentKey(document), { revision: 2 }],
    ]) {
      source.store.text = await resealed(source, key, change, contents)
      await rejects(keyset.refresh(), 'AUTH_FAILED', /does not follow/)
    }
  })

  it('ties a document key to its identity and its fingerprint', async () => {
    const { documentKey, document, contents } = await withDocumentKey()
    expect(isKeyOf(document, documentKey)).toBe(true)
    for (const [header, key] of [
      [{ ...document, tenant: 'other' }, documentKey],
      [document, newDocumentKey(document)],
      [document, new Uint8Array(64)],
    ])
      fails(() => sealDocument(header, contents, key), 'AUTH_FAILED')
  })

  it('refuses a sealed part that lacks a secret', async () => {
    const { source, documentKey, contents } = await withDocumentKey()
    source.store.text = await resealed(source, documentKey, {}, { ...contents, secrets: new Map() })
    await rejects(open(source), 'MALFORMED', /sealed part/)
  })

  it('refuses a successor from someone who can wrap, and has not opened it', async () => {
    const source = newSource()
    const keyset = await create(source)
    const document = parseDocument(source.store.text)
    const [old] = document.keys
    const keys = [
      { ...old, state: 'destroyed', changed: '2999-01-01T00:00:00.000Z' },
      { ...old, id: 'theirs' },
    ]
    const header = { ...document, generation: 2, revision: 2, keys }
    const documentKey = newDocumentKey(header)
    header.fingerprint = fingerprintOf(documentKey)
    header.wrappings = await wrapForAll(source.wrappers, documentKey, header, { timeoutMs: 10_000 })
    const secrets = new Map([['theirs', generateKey({ id: 'theirs' })]])
    const ancestors = [document.fingerprint.slice(5)]
    source.store.text = formatDocument(sealDocument(header, { secrets, ancestors }, documentKey))
    await rejects(keyset.refresh(), 'AUTH_FAILED', /had not opened/)
  })

  it('lets no legacy reader or resolver vouch for a wrapping', async () => {
    const identity = { id: 'key', wrap: (key) => key, unwrap: (key) => key }
    const source = newSource({ wrappers: [identity] })
    await create(source)
    const legacy = [legacyReader('plaintext', { allowUnauthenticated: true })]
    const wrappers = [keyWrapper(createKeyring({ keys: [generateKey()], legacy }))]
    await rejects(open({ ...source, wrappers }), 'AUTH_FAILED')
    fails(() => keyWrapper(createKeyring({ resolveKey() {} })), 'INVALID_ARGUMENT', /resolveKey/)
  })
})

describe('rollback', () => {
  it('is refused by an open keyset, which goes on reading with its keys', async () => {
    const source = newSource()
    const keyset = await create(source)
    const { text } = source.store
    const id = await keyset.add()
    await keyset.promote(id, force)
    const stored = keyset.keyring.encryptSync('x')
    source.store.text = text
    await rejects(keyset.refresh(), 'AUTH_FAILED', /gone back from revision 3 to 1/)
    await rejects(keyset.add(), 'AUTH_FAILED')
    expect(keyset.keyring.decryptSync(stored)).toBe('x')
    await rejects(open({ ...source, minRevision: 3 }), 'AUTH_FAILED', /at least 3/)
  })

  it('is refused after the restored copy has caught up, as it lacks a key', async () => {
    const source = newSource()
    const keyset = await create(source)
    const { text } = source.store
    await keyset.add({ id: 'b' })
    source.store.text = text
    const restored = await open(source)
    for (const id of ['c', 'd', 'b']) {
      await restored.add({ id })
      await rejects(keyset.refresh(), 'AUTH_FAILED', /does not follow/)
    }
  })

  it('is refused where the restored copy has the keys, and not their states', async () => {
    const source = newSource()
    const keyset = await create(source)
    const id = await keyset.add()
    const { text } = source.store
    await keyset.promote(id, force)
    source.store.text = text
    const restored = await open(source)
    await Promise.all([restored.add(), restored.add()])
    await rejects(keyset.refresh(), 'AUTH_FAILED', /does not follow/)
  })

  it('is refused where the restored copy was changed at the same instant', async () => {
    vi.useFakeTimers()
    const source = newSource()
    const keyset = await create(source)
    const id = await keyset.add()
    const { text } = source.store
    const other = await open(source)
    await keyset.disable(id)
    source.store.text = text
    await other.promote(id, force)
    await other.add()
    await rejects(keyset.refresh(), 'AUTH_FAILED', /does not follow/)
  })

  it('is refused where two reads that overlap find different histories', async () => {
    const source = newSource()
    const keyset = await create(source)
    const { text } = source.store
    const other = await open(source)
    await other.add()
    await other.add()
    const fork = source.store.text
    source.store.text = text
    let answer: (text: string) => void
    source.store.read.mockReturnValueOnce(new Promise((resolve) => (answer = resolve)))
    const slow = keyset.refresh()
    const id = await keyset.add()
    answer(fork)
    await rejects(slow, 'AUTH_FAILED', /does not follow/)
    expect(keyset.keys.at(-1).id).toBe(id)
  })

  it('is not seen where a slow read was merely overtaken', async () => {
    const source = newSource()
    const keyset = await create(source)
    const { text } = source.store
    let answer: (text: string) => void
    source.store.read.mockReturnValueOnce(new Promise((resolve) => (answer = resolve)))
    const slow = keyset.refresh()
    await keyset.add()
    answer(text)
    await slow
    expect(keyset.revision).toBe(2)
  })
})

describe('someone who knew an earlier document key', () => {
  async function forgery() {
    const source = newSource()
    const keyset = await create(source)
    const [documentKey] = source.wrappers[0].wrap.mock.lastCall
    const document = parseDocument(source.store.text)
    const secrets = openDocument(document, documentKey)
    await keyset.rewrap(source.wrappers)
    const forge = () =>
      formatDocument(sealDocument({ ...document, revision: 9 }, secrets, documentKey))
    return { source, keyset, forge, documentKey, document }
  }

  it('cannot take an open or pinned keyset back to it', async () => {
    const { source, keyset, forge } = await forgery()
    source.store.text = forge()
    await rejects(keyset.refresh(), 'AUTH_FAILED', /does not follow/)
    await rejects(open({ ...source, fingerprint: keyset.fingerprint }), 'AUTH_FAILED')
  })

  it.each([{ generation: 3 }, { name: 'other' }])(
    'cannot reuse its wrapping with %o',
    async (change) => {
      const { source, documentKey, document } = await forgery()
      // With the binding that the changed keyset needs, the forger's own key seals it well.
      const header = { ...document, revision: 9, ...change }
      const rebound = newDocumentKey(header)
      rebound.set(documentKey.subarray(0, 32))
      const secrets = openDocument(document, documentKey)
      const sealed = sealDocument(
        { ...header, fingerprint: fingerprintOf(rebound) },
        secrets,
        rebound,
      )
      source.store.text = formatDocument(sealed)
      await rejects(open({ ...source, name: change.name }), 'AUTH_FAILED')
    },
  )
})
