import { subscribe, unsubscribe } from 'node:diagnostics_channel'
import { inspect as show } from 'node:util'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { sign } from '../../src/auth/index.js'
import { messageScratch } from '../../src/envelope/crypt.js'
import {
  createKeyring,
  decryptSync,
  EversealError,
  encrypt,
  encryptSync,
  generateKey,
} from '../../src/index.js'
import { doorOf } from '../../src/keyring/door.js'
import { COMBINE } from '../../src/keyring/legacy-hook.js'
import { platform } from '../../src/platform/index.js'
import { bytesOf, CHEAP, fails, keyringFor, PASSWORD, rejects } from '../support/helpers.js'
import { readerOf, typical } from '../support/legacy.js'

const SECRET_TEXT = 'a-very-private-value'
const everything = { depth: null, showHidden: true, getters: true }

it('shows nothing secret in a keyring', () => {
  const keyring = createKeyring({ keys: [generateKey(), PASSWORD] })
  keyring.decryptSync(keyring.encryptSync(SECRET_TEXT))
  expect(JSON.stringify(keyring)).toBe('{}')
  expect(show(keyring, everything)).not.toMatch(/evsk|invented|private|Uint8Array|Buffer/)
})

it('shows nothing secret in an error', () => {
  const key = generateKey()
  const stored = encryptSync(SECRET_TEXT, key, { context: SECRET_TEXT })
  for (const action of [
    () => decryptSync(SECRET_TEXT, key),
    () => decryptSync(key, stored),
    () => decryptSync(stored, key, { context: `${SECRET_TEXT}!` }),
    () => decryptSync(stored, key, { [SECRET_TEXT]: 1 }),
    () => decryptSync(stored, `${key}${SECRET_TEXT}`),
    () => encryptSync({ [SECRET_TEXT]: Symbol(SECRET_TEXT) }, key),
    () => encryptSync('x', `${SECRET_TEXT}\0`),
    () => encryptSync('x', key, { suite: SECRET_TEXT }),
    () => generateKey({ id: key }),
  ]) {
    const shown = show(fails(action), everything)
    expect(shown).not.toContain(SECRET_TEXT)
    expect(shown).not.toContain(key.slice(-48))
  }
})

it('has one error class, with a name and a code', () => {
  const error = fails(() => decryptSync('x', PASSWORD))
  expect([error.name, error.code, error instanceof Error]).toEqual([
    'EversealError',
    'NOT_AN_ENVELOPE',
    true,
  ])
  expect(error.stack).toMatch(/^EversealError: /)
  expect(new Error('other') instanceof EversealError).toBe(false)
})

it.each([4, 5, 6])('returns arrays with nothing else behind them, in suite %i', (suite) => {
  const keyring = keyringFor(suite)
  for (const length of [0, 10, 200_000]) {
    const stored = keyring.encryptSync(new Uint8Array(length), { output: 'bytes', pad: 16 })
    const inner = keyring.decryptSync(
      keyring.encryptSync([new Uint8Array(length), 'x'], { suite: 5 }),
    )[0]
    for (const array of [stored, keyring.decryptSync(stored), inner]) {
      expect(array.buffer.byteLength).toBe(array.length)
    }
  }
})

it("leaves no plaintext in its scratch space, nor in Buffer's pool", () => {
  const keyring = keyringFor(5)
  const secret = `${SECRET_TEXT}-${Math.random()}`
  const needle = new TextEncoder().encode(secret)
  keyring.decryptSync(keyring.encryptSync(secret))
  const space = messageScratch.take(0)
  messageScratch.release(space)
  expect([space.bytes.length > 0, Buffer.from(space.bytes).includes(needle)]).toEqual([true, false])
  expect(Buffer.from(Buffer.allocUnsafe(1).buffer).includes(needle)).toBe(false)
})

it("changes nothing of the caller's", () => {
  const [key, plain] = [new Uint8Array(32).fill(1), bytesOf('plain')]
  const keyring = createKeyring({ keys: [key] })
  const stored = keyring.encryptSync(plain, { output: 'bytes' })
  const before = stored.slice()
  keyring.decryptSync(stored)
  keyring.destroy()
  expect([key, plain, stored]).toEqual([new Uint8Array(32).fill(1), bytesOf('plain'), before])
})

describe('input is captured at the call', () => {
  it('when encrypting', async () => {
    const keyring = keyringFor(2)
    const [bytes, value, part] = [Buffer.from('before'), { a: [1] }, Buffer.from('id')]
    const options = { context: ['c', part], metadata: { v: 1 } }
    const secret = { password: PASSWORD }
    const pending = [
      keyring.encrypt(bytes, options),
      keyring.encrypt(value, options),
      encrypt(bytes, secret, { ...options, cost: CHEAP.scrypt }),
    ]
    for (const array of [bytes, value.a, part, options.context]) array.fill(0)
    options.metadata.v = 2
    secret.password = 'after'
    const opened = (await Promise.all(pending)).map((row) =>
      keyring.openSync(row, { context: ['c', 'id'] }),
    )
    expect(opened.map((row) => [row.value, row.metadata.v])).toEqual([
      [bytesOf('before'), 1],
      [{ a: [1] }, 1],
      [bytesOf('before'), 1],
    ])
  })

  it('when decrypting and upgrading', async () => {
    const stored = Buffer.from(keyringFor(2).encryptSync('x', { output: 'bytes', context: 'c' }))
    const keyring = keyringFor(1)
    const context = Buffer.from('c')
    const pending = [keyring.decrypt(stored, { context }), keyring.upgrade(stored, { context })]
    stored.fill(0)
    context.fill(0)
    keyringFor(5).encryptSync('other work in the meantime'.repeat(9))
    expect(await pending[0]).toBe('x')
    expect(keyring.decryptSync(await pending[1], { context: 'c' })).toBe('x')
  })

  it('for the legacy readers, which may get it after a wait', async () => {
    const stored = encryptSync('x', 'another password', { cost: CHEAP.scrypt, output: 'bytes' })
    const [before, claim] = [stored.slice(), vi.fn()]
    const pending = keyringFor(2, { legacy: [{ [COMBINE]: () => claim }] }).decrypt(stored)
    stored.fill(0)
    await rejects(pending, 'WRONG_KEY')
    expect(claim.mock.calls).toEqual([[before]])
  })
})

describe('destroy', () => {
  it('ends calls in flight, rather than let them use a wiped key', async () => {
    const keyring = keyringFor(2)
    const pending = [
      keyring.encrypt('x'),
      keyring.decrypt(keyringFor(2).encryptSync('x')),
      keyring.ready(),
    ]
    keyring.destroy()
    await Promise.all(pending.map((call) => rejects(call, 'INVALID_ARGUMENT', /destroyed/)))
    expect(keyring.stats()).toMatchObject({ roots: 0, epochs: 0 })
  })

  it('ends later calls, even one that is under way', () => {
    const keyring = keyringFor(5)
    const stored = keyring.encryptSync('x')
    fails(
      () =>
        keyring.encryptSync({
          get a() {
            return keyring.destroy()
          },
        }),
      'INVALID_ARGUMENT',
      /destroyed/,
    )
    for (const method of [
      'encryptSync',
      'decryptSync',
      'openSync',
      'upgradeSync',
      'needsUpgrade',
    ]) {
      fails(() => keyring[method](stored), 'INVALID_ARGUMENT', /destroyed/)
    }
  })
})

it('shows a monitor of lru-cache neither keys nor the names of its entries', async () => {
  const messages = []
  const listen = (message) => messages.push(message)
  subscribe('lru-cache:metrics', listen)
  onTestFinished(() => unsubscribe('lru-cache:metrics', listen))

  const secret = { id: 'tenant', password: PASSWORD }
  const stored = encryptSync('x', secret, { cost: CHEAP.scrypt })
  await createKeyring({ resolveKey: () => secret }).decrypt(stored)
  const keyring = createKeyring({ keys: [generateKey()] })
  keyring.decryptSync(keyring.encryptSync('x'))
  encryptSync('x', generateKey())
  sign(keyring, 'x')

  const shown = messages.flatMap(({ key, value, cache }) => [key, value, ...cache.dump().flat()])
  const holders = shown.map((one) => one?.value ?? one).filter((one) => one !== undefined)
  expect(messages.length).toBeGreaterThan(4)
  expect(new Set(holders.map((one) => show(one, { getters: true })))).toEqual(
    new Set(['[Function: holder]']),
  )
})

it.each([
  'encryptSync',
  'encrypt',
  'decryptSync',
  'decrypt',
  'a wrong password',
  'a legacy read',
  'destroy',
])('wipes what the KDF gave, after %s', async (step) => {
  const cryptoShelf = typical('crypto-shelf')
  const stored = keyringFor(2).encryptSync('x')
  const foreign = encryptSync('x', 'another password', { cost: CHEAP.scrypt })
  const outputs = []
  const noted = (output) => outputs[outputs.push(output) - 1]
  const { scrypt } = platform
  const spy = vi.spyOn(platform, 'scrypt').mockImplementation((...args) => ({
    sync: () => noted(scrypt(...args).sync()),
    async: () =>
      scrypt(...args)
        .async()
        .then(noted),
  }))
  onTestFinished(() => spy.mockRestore())

  const keyring = keyringFor(2, { legacy: [readerOf(cryptoShelf)] })
  const action =
    {
      'a wrong password': () => keyring.decrypt(foreign),
      'a legacy read': () => keyring.decrypt(cryptoShelf.blob),
      destroy: () => keyring.encrypt('x'),
    }[step] ?? (() => keyring[step](stored))
  const pending = [action(), action()]
  if (step === 'destroy') keyring.destroy()
  await Promise.allSettled(pending)
  expect(new Set(outputs.map((output) => output.some(Boolean)))).toEqual(new Set([false]))
})

it('lends its scratch space to one call at a time', () => {
  const other = keyringFor(5)
  const held = messageScratch.take(10)
  onTestFinished(() => messageScratch.release(held))
  held.bytes.fill(7)
  other.decryptSync(other.encryptSync('x', { metadata: { owner: 'bob' } }))
  expect(held.bytes.every((byte) => byte === 7)).toBe(true)
})

it('refuses bytes that a later getter resizes', () => {
  const bytes = new Uint8Array(new ArrayBuffer(8, { maxByteLength: 8 }))
  const value = {
    bytes,
    get later() {
      return bytes.buffer.resize(1)
    },
  }
  fails(() => keyringFor(5).encryptSync(value), 'INVALID_ARGUMENT', /resized/)
})

describe('wipes its copy of a password', () => {
  function watchPassword() {
    const spy = vi.spyOn(platform, 'scrypt')
    onTestFinished(() => spy.mockRestore())
    return () => spy.mock.calls[0][0].password.some(Boolean)
  }

  it('when a call without a keyring ends', () => {
    const isStillThere = watchPassword()
    encryptSync('x', PASSWORD, { cost: CHEAP.scrypt })
    expect(isStillThere()).toBe(false)
  })

  it('on destroy, even if it has been replaced', () => {
    const [isStillThere, keyring] = [watchPassword(), keyringFor(2)]
    keyring.encryptSync('x')
    doorOf(keyring).replaceKeys(['another password'])
    expect(isStillThere()).toBe(true)
    keyring.destroy()
    expect(isStillThere()).toBe(false)
  })
})
