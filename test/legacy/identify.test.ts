import { createCipheriv, createHash } from 'node:crypto'
import { expect, it } from 'vitest'
import { encryptSync, generateKey } from '../../src/index.js'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { rejects } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf, typical } from '../support/legacy.js'
import { hintsOf, isGuessable } from './identify-support.js'

const asText = (value, { parse }) =>
  parse === 'json' ? JSON.stringify(value) : Buffer.from(value).toString()

it.each(Object.keys(LEGACY_VECTORS))(
  'finds a reader for %s, and its shape without a secret',
  async (format) => {
    const vector = typical(format, isGuessable)
    const { secrets, names } = hintsOf(vector)
    const [best] = await identify([vector.blob], secrets, names)

    const { authenticated } = ringOf(readerOf(vector)).openSync(vector.blob)
    const hasTag = authenticated || format === 'crypto-cipher-hybrid-v3'
    expect(best.confidence).toBe(hasTag && format !== 'basic-crypto' ? 'proven' : 'plausible')

    const extras = Object.entries(best.secretOptions).map(([name, index]) => [name, secrets[index]])
    const rebuilt = legacyReader(best.format, {
      secret: secrets[best.secretIndex],
      ...best.options,
      ...Object.fromEntries(extras),
    })
    for (const reader of [best.reader, rebuilt])
      expect(asText(ringOf(reader).decryptSync(vector.blob), best.options)).toBe(vector.value)

    // Only its keyset says what a blob of Tink looks like.
    if (format === 'tink-aead') return
    expect((await identify([vector.blob])).map((match) => match.format)).toContain(format)
  },
)

it('tells the writers of a mixed column apart, and reveals nothing', async () => {
  const vectors = [
    typical('cryptr', ({ options }) => options.saltLength === 10),
    typical('node-cipheriv', ({ options }) => options.keyFrom === 'sha256-base64-32'),
  ]
  const samples = [
    vectors[1].blob,
    'plain text',
    vectors[0].blob,
    encryptSync('x', generateKey()),
    vectors[1].blob,
  ]
  const matches = await identify(
    samples,
    vectors.map(({ secret }) => secret),
  )
  expect(matches).toMatchObject([
    {
      format: 'node-cipheriv',
      confidence: 'plausible',
      options: { keyFrom: 'sha256-base64-32', allowUnauthenticated: true },
      secretIndex: 1,
      samples: [0, 4],
    },
    {
      format: 'cryptr',
      confidence: 'proven',
      options: vectors[0].options,
      secretIndex: 0,
      samples: [2],
    },
  ])
  for (const { secret, value } of vectors)
    expect([secret, value].some((text) => JSON.stringify(matches).includes(text))).toBe(false)
})

it('finds nothing with a wrong secret, even in short stream-cipher blobs', async () => {
  const samples = [...LEGACY_VECTORS['cryptr-ctr'].slice(0, 4), typical('crypto-js')].map(
    ({ blob }) => blob,
  )
  expect(await identify(samples, 'a wrong password')).toEqual([])
})

it('adds up the evidence of short rows', async () => {
  const key = createHash('sha256').update('pw').digest()
  const samples = [1, 2, 3].map((row) => {
    const iv = Buffer.alloc(16, row)
    return (
      iv.toString('hex') +
      createCipheriv('aes-256-ctr', key, iv).update(`900-11-000${row}`, 'utf8', 'hex')
    )
  })
  expect(await identify(samples.slice(0, 1), 'pw')).toEqual([])
  expect((await identify(samples, 'pw'))[0]).toMatchObject({
    format: 'cryptr-ctr',
    samples: [0, 1, 2],
  })
})

it('lists only the marked formats for a marked blob', async () => {
  const matches = await identify([typical('crypto-js').blob])
  expect(matches.map(({ format, confidence, reader }) => [format, confidence, reader])).toEqual([
    ['crypto-js', 'shape', undefined],
    ['openssl-enc', 'shape', undefined],
  ])
})

it.each([
  [[], []],
  ['text', []],
  [[null], []],
  [['x'], [undefined]],
])('refuses bad arguments (%#)', async (samples, secrets) => {
  await rejects(identify(samples, secrets), 'INVALID_ARGUMENT')
})
