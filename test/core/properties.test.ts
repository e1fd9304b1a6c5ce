import fc from 'fast-check'
import { describe, expect, it } from 'vitest'
import { envelopeSize, inspect } from '../../src/index.js'
import { fromBase64, fromHex } from '../../src/platform/encoding.js'
import { fails, keyringFor, SEED } from '../support/helpers.js'

fc.configureGlobal({ seed: SEED, numRuns: 100 })

const text = fc.string({ unit: 'binary', maxLength: 120 })
const bytes = fc.uint8Array({ maxLength: 300 })
const part = fc.oneof(text, bytes, fc.maxSafeInteger(), fc.bigInt())
const context = fc.option(fc.array(part, { minLength: 1, maxLength: 3 }), { nil: undefined })
const pad = fc.option(fc.integer({ min: 1, max: 70 }), { nil: undefined })

const { value } = fc.letrec((tie) => ({
  value: fc.oneof(
    { depthSize: 'small' },
    fc.oneof(
      text,
      text.map((rest) => `\ufeff${rest}${'x'.repeat(70)}`),
      bytes,
      fc.double().filter((number) => !Object.is(number, -0)),
      fc.maxSafeInteger(),
      fc.integer({ min: -(2 ** 32) - 2, max: 2 ** 32 + 2 }),
      fc.bigInt(),
      fc.boolean(),
      fc.constant(null),
      fc.date({ min: new Date(-1e15), max: new Date(1e15), noInvalidDate: true }),
    ),
    fc.array(fc.option(tie('value'), { nil: undefined })),
    fc.array(tie('value')).map((items) => new Set(items)),
    fc.array(fc.tuple(fc.oneof(text, fc.integer()), tie('value'))).map((pairs) => new Map(pairs)),
    fc
      .array(fc.tuple(fc.oneof(text, fc.constantFrom('__proto__', 'toJSON')), tie('value')))
      .map(Object.fromEntries),
  ),
}))

it('gives back any value as it was', () => {
  const keyring = keyringFor(5)
  const holds = fc.property(value, (given) => {
    expect(keyring.decryptSync(keyring.encryptSync(given))).toStrictEqual(given)
  })
  fc.assert(holds, { numRuns: 1000 })
})

describe.each([1, 2, 3, 4, 5, 6])('suite %i', (suite) => {
  const keyring = keyringFor(suite)
  const plain = fc.oneof(text, bytes)
  const output = fc.constantFrom('text', 'bytes')

  it('round-trips between sync and async, at the size that envelopeSize gives', async () => {
    await fc.assert(
      fc.asyncProperty(plain, context, pad, output, async (given, context, pad, output) => {
        const fromSync = keyring.encryptSync(given, { context, pad, output })
        const fromAsync = await keyring.encrypt(given, { context, pad, output })
        expect(await keyring.decrypt(fromSync, { context })).toStrictEqual(given)
        expect(keyring.decryptSync(fromAsync, { context })).toStrictEqual(given)
        expect(fromSync.length).toBe(envelopeSize(Buffer.byteLength(given), { suite, pad, output }))
      }),
    )
  })

  it('refuses every flipped bit, every cut and a longer input', () => {
    const metadata = suite === 6 ? undefined : { a: 1 }
    const stored = keyring.encryptSync('hello', { context: 'c', output: 'bytes', metadata })
    // Low ceilings keep a flipped cost from taking seconds.
    const limits = { maxPbkdf2Iterations: 2000, maxScryptWork: 4096, maxArgon2WorkKiB: 256 }
    const open = (input) => () => keyring.decryptSync(input, { context: 'c', limits })
    expect(open(stored)()).toBe('hello')
    for (let bit = 0; bit < stored.length * 8; bit++) {
      fails(open(stored.with(bit >> 3, stored[bit >> 3] ^ (1 << (bit & 7)))))
    }
    for (let length = 0; length < stored.length; length++) fails(open(stored.subarray(0, length)))
    fails(open(Uint8Array.of(...stored, 0)), 'AUTH_FAILED')

    const asText = Buffer.from(stored).toString('base64url')
    for (let length = 0; length < asText.length; length++) fails(open(asText.slice(0, length)))
  })

  it.each([16_383, 16_384, 16_385, 98_304 - 64, 98_304, 300_000])('holds %i bytes', (length) => {
    const given = 'é'.repeat(length >> 1) + 'x'.repeat(length & 1)
    const stored = keyring.encryptSync(given, { output: 'bytes' })
    keyring.encryptSync('another call')
    expect(keyring.decryptSync(stored) === given).toBe(true)
    expect(inspect(stored).size).toBe(stored.buffer.byteLength)
  })
})

it('decodes base64 and hex only where they are exact', () => {
  const junk = fc.constantFrom(' ', '\n', '=', '.', '\0', 'Ł', 'Á', 'š', '🔐', '%')
  fc.assert(
    fc.property(bytes, fc.nat(), junk, fc.boolean(), (given, position, character, replace) => {
      for (const [encoding, decode] of [
        ['base64url', fromBase64],
        ['hex', fromHex],
      ]) {
        const clean = Buffer.from(given).toString(encoding)
        expect(decode(clean)).toStrictEqual(given)
        const at = position % Math.max(1, clean.length - 2)
        expect(decode(clean.slice(0, at) + character + clean.slice(at + replace))).toBeUndefined()
      }
    }),
    { numRuns: 3000 },
  )
})
