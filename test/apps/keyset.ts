// A keyset that Node made, for fixtures/keyset.js to rotate.
import { expect } from 'vitest'
import { generateKey, inspect } from '../../src/index.js'
import { createKeyset, keyWrapper, openKeyset, textStore } from '../../src/keys/index.js'

const VALUE = 'Zoë 🔐'

export const KEYSET = { master: generateKey(), text: undefined, envelope: '' }

const wrappers = [keyWrapper(KEYSET.master)]
const store = {
  read: () => KEYSET.text,
  swap: (_, text) => Boolean(Object.assign(KEYSET, { text })),
}
KEYSET.envelope = (await createKeyset({ store, wrappers })).keyring.encryptSync(VALUE)

export async function expectRotated({ id, text, envelope }) {
  const { keyring } = await openKeyset({ store: textStore(text), wrappers })
  expect([KEYSET.envelope, envelope].map((one) => keyring.decryptSync(one))).toEqual([VALUE, VALUE])
  expect(inspect(envelope).keyId).toBe(id)
}
