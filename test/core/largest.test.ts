import { expect, it } from 'vitest'
import { decrypt, encrypt, generateKey } from '../../src/index.js'
import { rejects } from '../support/helpers.js'

it('allows a message of 256 MiB by default, and no more', async () => {
  const key = generateKey()
  const stored = await encrypt(new Uint8Array(2 ** 28).fill(1), key, { suite: 4 })
  const opened = await decrypt(stored, key)
  expect([opened.length, opened[0], opened.at(-1)]).toEqual([2 ** 28, 1, 1])
  await rejects(encrypt(new Uint8Array(2 ** 28 + 1), key), 'LIMIT_EXCEEDED')
  await rejects(decrypt(`${stored.slice(0, -3)}AAAA`, key), 'LIMIT_EXCEEDED')
})
