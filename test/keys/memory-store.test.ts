import { afterEach, describe, expect, it, vi } from 'vitest'
import { generateKey } from '../../src/index.js'
import { createTenants, keyWrapper, memoryStore } from '../../src/keys/web.js'
import { applicationWith } from '../support/application.js'
import { sh } from '../support/command.js'
import { keepsTheContract, request } from './store-contract.js'
import { create, open } from './support.js'

const sourceOn = (store, more) => ({ store, wrappers: [keyWrapper(generateKey())], ...more })

afterEach(() => vi.unstubAllEnvs())

describe('as a store', () => keepsTheContract(memoryStore))

it('makes one keyset, with its index keys, for all who open it at once', async () => {
  const source = sourceOn(memoryStore({ indexKeyIds: ['lookup'] }))
  const [a, b] = await Promise.all([open(source), open(source)])
  expect(b.keyring.decryptSync(a.keyring.encryptSync('x'))).toBe('x')
  expect(a.keys).toMatchObject([{ state: 'primary' }, { id: 'lookup', use: 'index' }])
})

it('makes none in place of one that is known, created or restored', async () => {
  const known = sourceOn(memoryStore(), { minRevision: 2 })
  await expect(open(known)).rejects.toThrow('leave out fingerprint and minRevision')
  await expect(open(sourceOn({ ...memoryStore() }))).rejects.toThrow('holds no keyset')

  const source = sourceOn(memoryStore())
  const keyset = await create(source, { keys: generateKey({ id: 'fixed' }) })
  expect((await open(source)).keys).toMatchObject([{ id: 'fixed' }])
  vi.spyOn(source.store, 'read').mockResolvedValueOnce(undefined)
  await expect(keyset.refresh()).rejects.toMatchObject({ code: 'UNKNOWN_KEY' })
})

it('makes no tenant unasked, and lists those of a name, shredded or not', async () => {
  const source = sourceOn(memoryStore(), { name: 'shop' })
  const tenants = createTenants(source)
  await expect(tenants.keyring('a')).rejects.toMatchObject({ code: 'UNKNOWN_KEY' })
  await open(source)
  for (const id of ['a', 'b']) await tenants.create(id)
  await tenants.shred('a')
  expect(source.store.list(request({ name: 'shop' }))).toEqual(['a', 'b'])
  expect(source.store.list(request())).toEqual([])
})

it('is refused outside a test runner, whatever NODE_ENV says', () => {
  for (const name of ['VITEST', 'JEST_WORKER_ID', 'NODE_TEST_CONTEXT']) vi.stubEnv(name, undefined)
  vi.stubEnv('NODE_ENV', 'test')
  expect(() => memoryStore()).toThrow('does not look like a test')
  memoryStore({ throwaway: true })
  expect(() => memoryStore({ indexKeyIds: [generateKey()] })).toThrow('Never pass a key itself')
})

it('is refused by the command, even with throwaway', async () => {
  const { root: cwd } = applicationWith({
    'everseal.config.mjs': `
      import { generateKey } from 'everseal'
      import { defineKeyset, keyWrapper, memoryStore } from 'everseal/keys'
      const store = memoryStore({ throwaway: true })
      export const keyset = defineKeyset({ store, wrappers: [keyWrapper(generateKey())] })`,
  })
  const result = await sh('everseal keys init', { cwd })
  expect(result.stderr).toContain('the command refuses it')
  expect(result.code).not.toBe(0)
})
