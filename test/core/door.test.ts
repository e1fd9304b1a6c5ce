// What the other entry points rely on: they follow a keyring whose secrets are replaced.
import { expect, it } from 'vitest'
import { sign, verifySignature } from '../../src/auth/index.js'
import { createBlindIndex } from '../../src/columns/blind-index.js'
import { createField } from '../../src/columns/field.js'
import {
  createKeyring,
  encryptSync,
  generateKey,
  generateKeyPair,
  inspect,
} from '../../src/index.js'
import { doorOf } from '../../src/keyring/door.js'
import { DEFAULT_LIMITS } from '../../src/limits.js'
import { runSync } from '../../src/task.js'
import { CHEAP, fails, PASSWORD, rejects } from '../support/helpers.js'

const [first, second] = [generateKey({ id: 'first' }), generateKey({ id: 'second' })]

it('has fields, indexes and signatures follow the secrets', () => {
  const keyring = createKeyring({ keys: [first] })
  const field = createField(keyring, 'a', { deterministic: true })
  const index = createBlindIndex(keyring, 'a')
  const [stored, token, signature] = [field.encryptSync('x'), index.token('x'), sign(keyring, 'x')]
  field.decryptSync(stored)

  doorOf(keyring).replaceKeys([second, first])
  expect(inspect(field.encryptSync('x')).keyId).toBe('second')
  expect(field.tokens('x')).toEqual([field.encryptSync('x'), stored])
  expect(index.tokens('x')).toEqual([
    createBlindIndex(createKeyring({ keys: [second] }), 'a').token('x'),
    token,
  ])
  expect(verifySignature(keyring, 'x', signature)).toMatchObject({ valid: true, needsResign: true })

  doorOf(keyring).replaceKeys([second])
  fails(() => field.decryptSync(stored), 'UNKNOWN_KEY')
  expect([index.tokens('x').length, verifySignature(keyring, 'x', signature).valid]).toEqual([
    1,
    false,
  ])
})

it('keeps its secrets if the new ones are refused', () => {
  const keyring = createKeyring({ keys: [first], suite: 4 })
  for (const keys of [[], [PASSWORD], 'damaged'])
    fails(() => doorOf(keyring).replaceKeys(keys), 'INVALID_ARGUMENT')
  expect(inspect(keyring.encryptSync('x'))).toMatchObject({ keyId: 'first', suite: 4 })
})

it('finishes a call under the secrets that it began with, unless it is destroyed', async () => {
  const keyring = createKeyring({ keys: [{ id: 'a', password: PASSWORD }], cost: CHEAP.scrypt })
  const pending = keyring.encrypt('x')
  doorOf(keyring).replaceKeys([{ id: 'b', password: 'another password' }])
  expect(createKeyring({ keys: [PASSWORD] }).decryptSync(await pending)).toBe('x')

  const doomed = keyring.encrypt('x')
  doorOf(keyring).replaceKeys([PASSWORD])
  keyring.destroy()
  await rejects(doomed, 'INVALID_ARGUMENT', /destroyed/)
})

it('gives contents that later calls leave alone', () => {
  const keyring = createKeyring({ keys: [second, first] })
  const door = doorOf(keyring)
  const stored = encryptSync('hello', first, { metadata: { owner: 'ann' }, pad: 32 })
  const { contents, key } = runSync(door.open(stored, { context: [], limits: DEFAULT_LIMITS }))
  keyring.decryptSync(keyring.encryptSync('audit', { metadata: { owner: 'bob' } }))
  const resealed = runSync(door.reseal(contents, { context: [], output: 'text' }))
  expect(key).toBe(door.keys()[1])
  expect(keyring.openSync(resealed)).toMatchObject({
    value: 'hello',
    metadata: { owner: 'ann' },
    keyId: 'second',
  })
  expect(inspect(resealed).size).toBe(inspect(stored).size + 1)
})

it('keeps no data key of the secrets that it replaces', () => {
  const keyring = createKeyring({ keys: [first] })
  keyring.decryptSync(keyring.encryptSync('x'))
  doorOf(keyring).replaceKeys([second])
  expect(keyring.stats().epochs).toBe(0)
})

it('takes no new secrets once it is destroyed, and makes no MAC with a wiped one', () => {
  const keyring = createKeyring({ keys: [first] })
  const door = doorOf(keyring)
  const [key] = door.macKeys('sign', '')
  keyring.destroy()
  fails(() => door.replaceKeys([second]), 'INVALID_ARGUMENT', /destroyed/)
  fails(() => key.mac(Uint8Array.of(1)), 'INVALID_ARGUMENT', /destroyed/)
})

it('has a MAC key for each purpose and scope', () => {
  const door = doorOf(createKeyring({ keys: [first] }))
  const macs = ['sign', 'index'].flatMap((purpose) =>
    ['', 'a'].map((scope) => door.macKeys(purpose, scope)[0].mac(Uint8Array.of(1)).join()),
  )
  expect(new Set(macs).size).toBe(4)
})

it('vouches for the writer of an envelope, unless a public key was enough', () => {
  const keys = [first, generateKeyPair().privateKey]
  const door = doorOf(createKeyring({ keys, accept: [5, 7] }))
  const checked = keys.map((key) => runSync(door.checkKey(encryptSync('x', key))))
  expect(checked.map(({ isAuthenticated }) => isAuthenticated)).toEqual([true, false])
})

it('opens no stream whose metadata is malformed', () => {
  const door = doorOf(createKeyring({ keys: [first] }))
  const head = Buffer.alloc(200)
  head.set(runSync(door.beginStream({ metadata: { owner: 'ann' } })).preamble)
  head[head.indexOf('ann')] = 0xff
  const call = { context: [], limits: DEFAULT_LIMITS }
  fails(() => runSync(door.openStream(head, call)), 'MALFORMED', /UTF-8/)
})
