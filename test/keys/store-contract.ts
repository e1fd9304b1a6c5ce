// What every store that can write must do.
import { expect, it } from 'vitest'
import { generateKey } from '../../src/index.js'
import { createTenants, keyWrapper } from '../../src/keys/index.js'
import { create, open } from './support.js'

export const request = (scope = {}) => ({ signal: new AbortController().signal, ...scope })

const AWKWARD_IDS = [
  ...['acme', 'ACME', 'acme ', 'acme.', 'ácme', 'a\u0301cme', '1', '01', '😀', '😁', "'; --", '%'],
  ...['.', '..', '../up', '/etc/x', 'a\\b', 'CON', 'nul.txt', 'a:b'],
  ...['😀'.repeat(255), `${'😀'.repeat(254)}😁`],
]

/** `newStore` gives an empty store. */
export function keepsTheContract(newStore) {
  it('swaps only what was expected', async () => {
    const store = await newStore()
    expect(await store.read(request())).toBeUndefined()
    expect(await store.swap('none', 'one', request())).toBe(false)
    expect(await store.swap(undefined, 'one é😀\n', request())).toBe(true)
    for (const wrong of [undefined, '', 'ONE é😀\n', 'one e😀\n', 'one é😀\n '])
      expect(await store.swap(wrong, 'two', request())).toBe(false)
    const long = 'x'.repeat(100_000)
    expect(await store.swap('one é😀\n', long, request())).toBe(true)
    expect(await store.swap(long, long, request())).toBe(true)
    expect(await store.read(request())).toBe(long)
  })

  it('lets exactly one of several writers win', async () => {
    const store = await newStore()
    let text: string | undefined
    for (let round = 0; round < 4; round++) {
      const texts = [...'abcdef'].map((writer) => writer + round)
      const won = await Promise.all(texts.map((next) => store.swap(text, next, request())))
      text = await store.read(request())
      expect(texts.filter((_, i) => won[i])).toEqual([text])
    }
  })

  it('tells every name and tenant apart', async () => {
    const store = await newStore()
    const scopes = AWKWARD_IDS.flatMap((id) => [{ tenant: id }, { name: id, tenant: id }])
    for (const [i, scope] of scopes.entries())
      expect(await store.swap(undefined, `text ${i}`, request(scope))).toBe(true)
    for (const [i, scope] of scopes.entries())
      expect(await store.read(request(scope))).toBe(`text ${i}`)
  })

  it('writes nothing once the call has run out of time', async () => {
    const store = await newStore()
    await expect(store.swap(undefined, 'late', { signal: AbortSignal.abort() })).rejects.toThrow()
    expect(await store.read(request())).toBeUndefined()
  })

  it('keeps a keyset through concurrent changes', async () => {
    const source = { store: await newStore(), wrappers: [keyWrapper(generateKey())] }
    const keyset = await create(source)
    const ids = await Promise.all([1, 2, 3, 4].map(() => keyset.add()))
    expect((await open(source)).keys.map(({ id }) => id)).toEqual(expect.arrayContaining(ids))
  })

  it('keeps tenants, and shreds one', async () => {
    const options = { store: await newStore(), wrappers: [keyWrapper(generateKey())] }
    const tenants = createTenants(options)
    const [{ keyring }] = await Promise.all(['a', 'b'].map((id) => tenants.create(id)))
    await tenants.shred('b')
    const later = createTenants(options)
    expect((await later.keyring('a')).decryptSync(keyring.encryptSync('x'))).toBe('x')
    await expect(later.keyring('b')).rejects.toMatchObject({ code: 'SHREDDED' })
    await expect(later.keyring('c')).rejects.toMatchObject({ code: 'UNKNOWN_KEY' })
  })
}
