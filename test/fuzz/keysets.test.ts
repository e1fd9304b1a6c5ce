// Whatever the store holds, a keyset opens unchanged or gives an EversealError.
import { deepStrictEqual } from 'node:assert/strict'
import { it } from 'vitest'
import { parseDocument } from '../../src/keys/document.js'
import { createTenants, keyWrapper, openKeyset, textStore } from '../../src/keys/index.js'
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
