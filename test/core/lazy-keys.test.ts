import { expect, it, vi } from 'vitest'
import { sign } from '../../src/auth/index.js'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { createBlindIndex, createField, defineColumns } from '../../src/jobs/index.js'
import { fails, rejects } from '../support/helpers.js'

const key = generateKey()
const DEFINITIONS = {
  t: { a: { deterministic: true }, b: { indexes: { i: {} } }, c: { paths: ['x'] } },
}

it('is not called by a keyring, a field, an index or a declaration until one is used', () => {
  const keys = vi.fn(() => key)
  const keyring = createKeyring({ keys, suite: 'aes-256-gcm' })
  const [field, index] = [createField(keyring, 'f'), createBlindIndex(keyring, 'i')]
  const { t } = defineColumns(keyring, DEFINITIONS)
  keyring.stats()
  expect(keys).not.toHaveBeenCalled()

  const eager = createKeyring({ keys: key })
  expect(index.token('a')).toBe(createBlindIndex(eager, 'i').token('a'))
  expect(t.a.encryptSync('a')).toBe(defineColumns(eager, DEFINITIONS).t.a.encryptSync('a'))
  expect(eager.decryptSync(field.encryptSync('a'), { context: 'f' })).toBe('a')
  expect(sign(keyring, 'a')).toEqual(sign(eager, 'a'))
  expect(keys.mock.calls).toEqual([[]])
})

it('fails each use while it gives nothing, and is asked again', async () => {
  let keys = [undefined]
  const keyring = createKeyring({ keys: () => keys[0] })
  const field = createField(keyring, 'f')
  const unset = ['INVALID_ARGUMENT', /environment variable/]
  fails(() => keyring.encryptSync('a'), ...unset)
  for (const method of ['encrypt', 'decrypt', 'open', 'upgrade', 'ready'])
    await rejects(keyring[method](), ...unset)
  await rejects(field.encrypt('a'), ...unset)
  keys = [key]
  expect(await keyring.decrypt(encryptSync('a', key))).toBe('a')
})

it('refuses a promise, and a list that cannot make tokens', () => {
  fails(
    () => createKeyring({ keys: async () => key }).encryptSync('a'),
    'INVALID_ARGUMENT',
    /keys must be/,
  )
  const index = createBlindIndex(createKeyring({ keys: () => ['a password'] }), 'i')
  fails(() => index.token('a'), 'INVALID_ARGUMENT', /writes with a key/)
})

it('is never called once the keyring is destroyed', async () => {
  const keys = vi.fn(() => key)
  const keyring = createKeyring({ keys })
  keyring.destroy()
  await rejects(keyring.encrypt('a'), 'INVALID_ARGUMENT', /destroyed/)
  expect(keys).not.toHaveBeenCalled()
})
