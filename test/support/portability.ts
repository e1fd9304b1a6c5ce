import crypto from 'node:crypto'
import { expect } from 'vitest'
import { generateKey } from '../../src/index.js'
import { describe as describeValue, readAll, SAMPLE, writeAll } from '../runtimes/exercise.js'
import { CHEAP, PASSWORD, readVectors } from './helpers.js'

const { valid, invalid } = readVectors('envelopes.json')
const frozen = readVectors('frozen.json').valid

const writers = [
  ...Object.values(CHEAP).map((cost, i) => ({ suite: i + 1, secret: PASSWORD, cost })),
  ...[4, 5, 6].map((suite) => ({ suite, secret: generateKey() })),
  ...frozen
    .filter(({ publicKey }) => publicKey)
    .map(({ suite, secret, publicKey }) => ({ suite, secret, publicKey })),
]
const written = await writeAll(writers)
const cases = [...valid, ...invalid, ...frozen, ...written]
// The vector tests hold Node's own answers to the expected values.
const expected = await readAll(cases)

/** Every vector, and an envelope of each suite that Node has just written. */
export const INPUT = { cases, writers }

export const nodeBackEnds = (argon2id) => ({
  chacha20Poly1305: 'WebAssembly',
  aesGcm: 'node:crypto',
  aesSiv: 'node:crypto',
  argon2id,
})

/** Which of the two depends on the version of Node. */
export const NATIVE_ARGON2 = expect.stringMatching(/^(native|node:crypto)$/)
export const BUNDLED_ARGON2 = 'argon2' in crypto ? 'node:crypto' : 'WebAssembly'

export const WEB_BACK_ENDS = {
  chacha20Poly1305: 'JavaScript',
  aesGcm: 'WebCrypto',
  aesSiv: 'JavaScript',
  argon2id: 'JavaScript',
}

export const webLacks = ({ cipher, tagLength }) =>
  /ccm|ocb/.test(cipher) || (tagLength !== 16 && !cipher.includes('hmac'))

/** `lacks` picks the custom suites that the runtime is documented not to have. */
export async function expectSameAsNode(result, backEnds, lacks = () => false) {
  expect(result.backEnds).toEqual(backEnds)
  const named = (outcomes) => outcomes.map((outcome, i) => `${cases[i].name}: ${outcome}`)
  const wanted = expected.map((outcome, i) =>
    cases[i].definition && lacks(cases[i].definition) ? 'UNSUPPORTED' : outcome,
  )
  expect(named(result.read)).toEqual(named(wanted))
  if (backEnds.chacha20Poly1305 === 'WebAssembly')
    expect(named(result.readWithLibsodium)).toEqual(named(wanted))

  expect(await readAll(result.written)).toEqual(
    writers.map(({ suite }) => describeValue(suite === 6 ? SAMPLE.text : SAMPLE)),
  )
  expect(result.written[5].envelope).toBe(written[5].envelope)
  expect(result.streams).toBe(
    describeValue(Array(2).fill([SAMPLE.bytes, SAMPLE.bytes.subarray(0, 10)])),
  )
  expect(result.sync).toBe(describeValue(Array(7).fill('é')))
}
