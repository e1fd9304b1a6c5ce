import { describe, expect, it } from 'vitest'
import {
  createKeyring,
  decrypt,
  decryptSync,
  defineSuite,
  encryptSync,
  inspect,
  suites,
} from '../../src/index.js'
import { bytesOf, fails, plaintextOf, readVectors, rejects } from '../support/helpers.js'

const independent = readVectors('envelopes.json')
const frozen = readVectors('frozen.json')

const TYPED = {
  date: new Date(1700000000123),
  big: [1n, -(2n ** 70n)],
  set: new Set([1, 'a']),
  map: new Map([[1, { a: undefined }]]),
  bytes: Uint8Array.of(1, 2),
  wide: 2 ** 40,
}

describe.each([
  ['independent', independent],
  ['frozen', frozen],
])('%s vectors', (_, { valid }) => {
  it.each(valid)('opens $name', async (vector) => {
    const { secret, envelope, context, definition } = vector
    const expected = vector.plaintext.typed ? TYPED : plaintextOf(vector.plaintext)
    const keyring = createKeyring({
      keys: [secret],
      suites: definition && [defineSuite(definition)],
    })
    const opened = await keyring.open(envelope, { context })
    expect(opened.value).toStrictEqual(expected)
    expect(opened).toMatchObject({ suite: vector.suite, metadata: vector.metadata })
    expect(keyring.decryptSync(bytesOf(envelope, 'base64url'), { context })).toStrictEqual(expected)
    expect(inspect(envelope)).toMatchObject({ suite: vector.suite, metadata: vector.metadata })
  })
})

it.each(independent.invalid)('refuses $name', async ({ secret, envelope, context, code }) => {
  fails(() => decryptSync(envelope, secret, { context }), code)
  await rejects(decrypt(bytesOf(envelope, 'base64url'), secret, { context }), code)
})

it('writes the deterministic vectors byte for byte', () => {
  const cases = independent.valid.filter(({ suite }) => suite === 6)
  expect(cases).toHaveLength(7)
  for (const { name, secret, plaintext, context, envelope } of cases) {
    const pad = name.includes('padded') ? 32 : undefined
    expect(encryptSync(plaintextOf(plaintext), secret, { suite: 6, context, pad })).toBe(envelope)
  }
})

it('has a frozen envelope for every suite', () => {
  const covered = frozen.valid.map(({ suite }) => suite)
  expect(covered).toEqual(expect.arrayContaining(suites.map(({ id }) => id)))
})
