// A process that wakes after a rotation, before its timer has run.
import { expect, it, vi } from 'vitest'
import { inspect } from '../../src/index.js'
import { createField, defineColumns } from '../../src/jobs/index.js'
import { decryptStream, encryptStream } from '../../src/stream/web.js'
import { create, freezeFor, frozenAcrossRotation, newSource } from './support.js'

const through = (stream, bytes) => new Response(new Blob([bytes]).stream().pipeThrough(stream))
const documentOf = (keyring) => defineColumns(keyring, { t: { doc: { paths: ['a'] } } }).t.doc

/** Each goes from the woken process to one that is up to date, or back, and should give "x". */
const CALLS = {
  encrypt: async (woken, other) => other.decryptSync(await woken.encrypt('x')),
  decrypt: (woken, other) => woken.decrypt(other.encryptSync('x')),
  open: async (woken, other) => (await woken.open(other.encryptSync('x'))).value,
  'field.encrypt': async (woken, other) =>
    createField(other, 'a').decryptSync(await createField(woken, 'a').encrypt('x')),
  'field.decrypt': (woken, other) =>
    createField(woken, 'a').decrypt(createField(other, 'a').encryptSync('x')),
  'a document': async (woken, other) =>
    documentOf(other).decryptSync(await documentOf(woken).encrypt({ a: 'x' })).a,
  encryptStream: async (woken, other) =>
    through(decryptStream(other), await through(encryptStream(woken), 'x').blob()).text(),
  decryptStream: async (woken, other) =>
    through(decryptStream(woken), await through(encryptStream(other), 'x').blob()).text(),
}

it.each(Object.entries(CALLS))('%s waits for one refresh', async (_, call) => {
  const { frozen, other, store, onError } = await frozenAcrossRotation({ maxStaleMs: 120_000 })
  const calls = [1, 2, 3].map(() => call(frozen.keyring, other.keyring))
  expect(await Promise.all(calls)).toEqual(['x', 'x', 'x'])
  expect(store.read).toHaveBeenCalledTimes(1)
  expect(onError).not.toHaveBeenCalled()
})

it('encrypts what it was given, whatever the caller does to that during the wait', async () => {
  const { frozen, other } = await frozenAcrossRotation()
  const [bytes, value, options] = [
    Uint8Array.of(1),
    { list: [1] },
    { context: ['a'], pad: undefined },
  ]
  const sealing = [bytes, value].map((one) => frozen.keyring.encrypt(one, options))
  const refusal = frozen.keyring.encrypt(new (class Secret {})()).catch(({ code }) => code)
  bytes.fill(0)
  value.list.pop()
  options.context[0] = 'b'
  const sealed = await Promise.all(sealing)
  expect(sealed.map((one) => other.keyring.decryptSync(one, { context: 'a' }))).toEqual([
    Uint8Array.of(1),
    { list: [1] },
  ])
  expect(await refusal).toBe('INVALID_ARGUMENT')
})

it('does not rely on a refresh that read the store before the freeze', async () => {
  let answer = () => {}
  const { frozen } = await frozenAcrossRotation({ timeoutMs: 400_000 }, (keyset, store) => {
    const { text } = store
    store.read.mockImplementationOnce(
      () => new Promise((resolve) => (answer = () => resolve(text))),
    )
    freezeFor(61_000)
    keyset.ready()
  })
  const sealing = frozen.keyring.encrypt('x')
  answer()
  expect(inspect(await sealing).keyId).toBe('new')
})

it('a sync call starts a refresh, and tells onError once', async () => {
  const { frozen, onError } = await frozenAcrossRotation()
  for (const _ of [1, 2]) expect(inspect(frozen.keyring.encryptSync('x')).keyId).toBe('old')
  expect(onError.mock.calls).toEqual([
    [
      expect.objectContaining({
        code: 'KEY_SERVICE_ERROR',
        message: expect.stringMatching(/cannot wait/),
      }),
    ],
  ])
  await vi.waitUntil(() => frozen.revision === 4)
  expect(inspect(frozen.keyring.encryptSync('x')).keyId).toBe('new')
})

it('says nothing of a refresh that is less than a second late', async () => {
  const source = newSource({ refreshMs: 100 })
  const { keyring } = await create(source)
  freezeFor(200)
  keyring.encryptSync('x')
  expect(source.onError).not.toHaveBeenCalled()
  freezeFor(1000)
  keyring.encryptSync('x')
  expect(source.onError).toHaveBeenCalledTimes(1)
})

it('with maxStaleMs, a sync call is refused until that refresh is done', async () => {
  const { frozen } = await frozenAcrossRotation({ maxStaleMs: 120_000 })
  const email = createField(frozen.keyring, 'email', { deterministic: true })
  expect(() => email.tokens('x')).toThrow(/has not been refreshed/)
  await vi.waitUntil(() => frozen.revision === 4)
  expect(email.tokens('x').map((token) => inspect(token).keyId)).toEqual(['new'])
})

it('an outage costs one wait, and stops only a process with maxStaleMs', async () => {
  for (const maxStaleMs of [undefined, 120_000]) {
    const { frozen, store, onError } = await frozenAcrossRotation({ maxStaleMs })
    store.read.mockRejectedValue(new Error('down'))
    for (const _ of [1, 2, 3]) {
      const outcome = await frozen.keyring.encrypt('x').then(inspect, (error) => error)
      expect(outcome).toMatchObject(maxStaleMs ? { code: 'KEY_SERVICE_ERROR' } : { keyId: 'old' })
    }
    expect([store.read.mock.calls.length, onError.mock.calls.length]).toEqual([1, 1])
  }
})
