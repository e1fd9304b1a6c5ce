// Whatever the store holds, a keyset opens unchanged or gives an EversealError.
import { deepStrictEqual, match } from 'node:assert/strict'
import { readdirSync } from 'node:fs'
import { it } from 'vitest'
import { generateKey } from '../../src/index.js'
import { parseDocument } from '../../src/keys/document.js'
import {
  createTenants,
  fileStore,
  keyWrapper,
  openKeyset,
  textStore,
} from '../../src/keys/index.js'
import { folderWith } from '../support/folder.js'
import { readVectors } from '../support/helpers.js'
import { fuzz, mutateText, mutateTree } from './mutate.js'

const { cases, tombstone } = readVectors('keysets.json')
const withKeys = cases.filter(({ wrapper }) => wrapper === undefined)

async function check([index, text]) {
  const { secret, name, tenant, text: original } = withKeys[index]
  const source = { store: textStore(text), wrappers: [keyWrapper(secret)], name }
  const keyset = await (tenant ? createTenants(source).keyset(tenant) : openKeyset(source))
  keyset.close()
  deepStrictEqual(parseDocument(await source.store.read()), parseDocument(original))
}

const generator = (mutate) => (random) => {
  const index = random.below(withKeys.length)
  return [index, mutate(random, withKeys[index].text)]
}
const mutateJson = (random, text) => JSON.stringify(mutateTree(random, JSON.parse(text))) ?? ''

it('as text', () => fuzz('keyset text', 1000, generator(mutateText), check))

it('as JSON', () => fuzz('keyset tree', 1000, generator(mutateJson), check))

it('as a tombstone', () => {
  const mutate = (random) => random.pick([mutateText, mutateJson])(random, tombstone)
  return fuzz('tombstone', 500, mutate, parseDocument)
})

it("keeps a tenant's id exactly, in a file of its own, or refuses it", async () => {
  const folder = folderWith()
  const options = {
    store: fileStore(folder.path('tenants')),
    wrappers: [keyWrapper(generateKey())],
  }
  const ids = ['acme', 'Müller & Söhne', '../../x', 'a", "shredded": "', '42', '🔐'.repeat(254)]
  const values = new Map()
  await fuzz(
    'tenant',
    50,
    (random) => mutateText(random, random.pick(ids)),
    async (id) => {
      const { keyring } = await createTenants(options)
        .create(id)
        .catch((error) => {
          if (!values.has(id)) match(error.message, /1 to 255 characters/)
          throw error
        })
      values.set(id, keyring.encryptSync(id))
    },
  )
  for (const [id, stored] of values)
    deepStrictEqual((await createTenants(options).keyring(id)).decryptSync(stored), id)
  deepStrictEqual(
    [folder.list(), readdirSync(folder.path('tenants')).length],
    [['tenants'], values.size],
  )
})
