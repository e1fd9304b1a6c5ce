// What keyring.stats() counts: each value once, on every path, under names that no input chooses.
import { expect, it } from 'vitest'
import { createBlindIndex, createField, defineColumns } from '../../src/columns/index.js'
import { createKeyring, encryptSync, generateKey, generateKeyPair } from '../../src/index.js'
import { createTenants, keyWrapper, memoryStore, openKeyset } from '../../src/keys/index.js'
import { functionReader, legacyReader } from '../../src/legacy/index.js'
import { decryptRange, decryptStream, encryptStream } from '../../src/stream/web.js'

const [current, old] = ['new', 'old'].map((id) => generateKey({ id }))
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const raw = (fill) => new Uint8Array(32).fill(fill)
const source = () => ({ store: memoryStore(), wrappers: [keyWrapper(generateKey())] })

function countsOf(keyring) {
  const { reads, writes, legacyReads, failures } = keyring.stats()
  return { reads, writes, legacyReads, failures }
}

async function through(stream, bytes) {
  const output = new Response(new Blob([bytes]).stream().pipeThrough(stream))
  return new Uint8Array(await output.arrayBuffer())
}

it('counts each call once, on the general path and the fast one', async () => {
  const keyring = createKeyring({ keys: [current, old], legacy: [plaintext] })
  const none = { new: 0, old: 0 }
  expect(countsOf(keyring)).toEqual({
    reads: none,
    writes: none,
    legacyReads: { plaintext: 0 },
    failures: {},
  })
  const stored = encryptSync('x', old)
  for (const input of [stored, stored, 'plain']) {
    for (const method of ['decrypt', 'open', 'upgrade']) {
      await keyring[method](input)
      keyring[`${method}Sync`](input)
    }
    keyring.needsUpgrade(input)
  }
  await keyring.ready({ envelopes: [stored] })
  keyring.upgradeSync(await keyring.encrypt({ typed: true }))
  keyring.decryptSync(keyring.encryptSync('x'.repeat(10_000)))
  expect(countsOf(keyring)).toEqual({
    reads: { new: 2, old: 12 },
    writes: { new: 8, old: 0 },
    legacyReads: { plaintext: 6 },
    failures: {},
  })
})

it('counts a failed call once, and keeps nothing of its input', async () => {
  const keyring = createKeyring({ keys: [current] })
  const field = createField(keyring, 'users.ssn')
  const bound = encryptSync('x', current, { context: 'elsewhere' })
  for (const input of [bound, bound, encryptSync('x', generateKey({ id: 'foreign' })), 'text'])
    for (const target of [keyring, field]) {
      expect(() => target.decryptSync(input)).toThrow()
      await expect(target.decrypt(input)).rejects.toThrow()
    }
  expect(() => keyring.upgradeSync(bound)).toThrow()
  keyring.destroy()
  await expect(keyring.encrypt('x')).rejects.toThrow()
  expect(() => field.encryptSync('x')).toThrow()
  expect(countsOf(keyring)).toEqual({
    reads: { new: 0 },
    writes: { new: 0 },
    legacyReads: {},
    failures: { AUTH_FAILED: 9, UNKNOWN_KEY: 4, NOT_AN_ENVELOPE: 4, INVALID_ARGUMENT: 2 },
  })
})

it('names a key by its own id or its place, whatever the envelope says', () => {
  const keys = [{ id: '__proto__', key: raw(1) }, raw(2)]
  const keyring = createKeyring({ keys })
  keyring.decryptSync(encryptSync('x', raw(1)))
  keyring.decryptSync(encryptSync('x', { id: 'chosen', key: raw(2) }))
  expect(JSON.stringify(keyring.stats().reads)).toBe('{"__proto__":1,"keys[1]":1}')
})

it('names a bounded number of keys from resolveKey, and none that anyone can write to', async () => {
  const { publicKey, privateKey } = await generateKeyPair({ id: 'pair' })
  const keyring = createKeyring({
    accept: [5, 7],
    resolveKey: (id) => (id === 'pair' ? privateKey : raw(1)),
  })
  await keyring.decrypt(await createKeyring({ keys: publicKey }).encrypt('x'))
  for (const i of [...Array(105).keys(), 0])
    await keyring.decrypt(encryptSync('x', { id: `k${i}`, key: raw(1) }))
  const { reads } = keyring.stats()
  expect(Object.keys(reads)).toHaveLength(101)
  expect(reads).toMatchObject({ k0: 2, k99: 1, '(other)': 6 })
})

it('counts a stream once, however many chunks it has', async () => {
  const keyring = createKeyring({ keys: [current], legacy: [plaintext] })
  const sealed = await through(encryptStream(keyring), new Uint8Array(200_000))
  await through(decryptStream(keyring), sealed)
  await through(decryptStream(keyring), encryptSync('x', current))
  await decryptRange(keyring, new Blob([sealed]), { start: 5, end: 6 })
  expect(countsOf(keyring)).toMatchObject({ reads: { new: 3 }, writes: { new: 1 } })

  const cut = sealed.subarray(0, -1)
  await expect(through(decryptStream(keyring), cut)).rejects.toThrow()
  await expect(decryptRange(keyring, new Blob([cut]))).rejects.toThrow()
  // With a legacy reader, this one is tried as a stream and then whole.
  const foreign = await through(encryptStream(old), new Uint8Array(10))
  await expect(through(decryptStream(keyring), foreign)).rejects.toThrow()
  expect(() => encryptStream(keyring, { suite: 6 })).toThrow()
  const { AUTH_FAILED, UNKNOWN_KEY, ...rest } = keyring.stats().failures
  expect([AUTH_FAILED, UNKNOWN_KEY, Object.values(rest)]).toEqual([2, 1, [1]])
})

it('counts fields and their own readers, but no search and no check of a legacy write', async () => {
  const keyring = createKeyring({ keys: [current, old] })
  const ours = functionReader({
    format: 'ours',
    authenticated: true,
    matches: (stored) => String(stored).startsWith('ours:'),
    decrypt: async (stored) => stored.slice(5),
  })
  const legacy = [plaintext]
  const { users } = defineColumns(keyring, {
    users: {
      email: { deterministic: true },
      name: { deterministic: true, legacy, write: 'legacy' },
      note: { legacy: [ours] },
    },
  })
  users.email.tokens('x')
  users.name.tokens('x')
  createBlindIndex(keyring, 'users.email').tokens('x')
  const plain = users.name.encryptSync('x')
  const none = { new: 0, old: 0 }
  expect(countsOf(keyring)).toEqual({
    reads: none,
    writes: none,
    legacyReads: { plaintext: 0, ours: 0 },
    failures: {},
  })
  users.name.decryptSync(plain)
  await users.note.decrypt('ours:x')
  users.email.decryptSync(await users.email.encrypt('x'))
  expect(countsOf(keyring)).toMatchObject({
    reads: { new: 1, old: 0 },
    writes: { new: 1, old: 0 },
    legacyReads: { plaintext: 1, ours: 1 },
  })
})

it('keeps its counts while a keyset changes', async () => {
  const keyset = await openKeyset(source())
  const [{ keyring }, first] = [keyset, keyset.keys[0].id]
  const stored = keyring.encryptSync('x')
  keyring.decryptSync(stored)
  await keyset.promote(await keyset.add({ id: 'second' }), { force: true })
  keyring.upgradeSync(stored)
  await keyset.disable(first)
  expect(() => keyring.decryptSync(stored)).toThrow()
  keyset.close()
  expect(countsOf(keyring)).toMatchObject({
    reads: { [first]: 2, second: 0 },
    writes: { [first]: 1, second: 1 },
    failures: { UNKNOWN_KEY: 1 },
  })
})

it("counts a tenant column's readers and failures on the declaration's keyring", async () => {
  const [shared, tenants] = [createKeyring({ keys: [current] }), createTenants(source())]
  const { keyring } = await tenants.create('acme', { keys: generateKey({ id: 'own' }) })
  const body = { tenant: 'org_id', legacy: [plaintext] }
  const { notes } = defineColumns(shared, { notes: { body } }, { tenants })
  const field = await notes.body.forTenant('acme')
  field.decryptSync(field.encryptSync('x'))
  field.decryptSync('plain')
  expect(() => field.decryptSync(encryptSync('x', old))).toThrow()
  expect(countsOf(shared)).toEqual({
    reads: { new: 0 },
    writes: { new: 0 },
    legacyReads: { plaintext: 1 },
    failures: { UNKNOWN_KEY: 1 },
  })
  expect(countsOf(keyring)).toMatchObject({ reads: { own: 1 }, writes: { own: 1 } })
})
