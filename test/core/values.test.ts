import { runInNewContext } from 'node:vm'
import { describe, expect, it } from 'vitest'
import { clearCache, createKeyring, decrypt, envelopeSize, inspect } from '../../src/index.js'
import { forge, RAW_KEY } from '../support/forge.js'
import { bytesOf, fails, rejects } from '../support/helpers.js'

const keyring = createKeyring({ keys: [RAW_KEY] })
const roundTrip = (value) => keyring.decryptSync(keyring.encryptSync(value))
const nested = (depth) => (depth === 0 ? 1 : [nested(depth - 1)])
const fromCbor = (hex) => keyring.decryptSync(forge(0x02, bytesOf(hex, 'hex')))

describe('a typed value', () => {
  it.each([
    [null],
    [Number.NaN],
    [[2 ** 32 - 1, 2 ** 32, -(2 ** 32), -(2 ** 32) - 1]],
    [[0n, 2n ** 64n - 1n, 2n ** 64n, -(2n ** 64n), 2n ** 8192n - 1n, -(2n ** 8192n)]],
    [[new Date(0), new Date(-1), new Date(8.64e15)]],
    [
      new Map([
        [{ a: 1 }, new Map([['a', { b: new Map() }]])],
        [1n, 1],
        [1, 2],
      ]),
    ],
    [new Set([{}, {}])],
    [{ [`\ufeff${'k'.repeat(70)}`]: 1, ['k'.repeat(70)]: 2 }],
    [{ text: 'x'.repeat(2 ** 21) }],
    [nested(64)],
  ])('comes back equal (%#)', (value) => expect(roundTrip(value)).toStrictEqual(value))

  it('keeps keys that mean something to JavaScript as data', () => {
    const json = '{"__proto__":{"polluted":1},"constructor":{"name":"x"}}'
    const value = roundTrip(JSON.parse(json))
    expect(JSON.stringify(value)).toBe(json)
    expect(Object.getPrototypeOf(value)).toBe(Object.prototype)
  })

  it('may come from another realm', () => {
    const value = runInNewContext(
      '({ a: [new Date(1), new Map([[1, 2]]), new Set([3]), Uint8Array.of(4)] })',
    )
    expect(roundTrip(value)).toStrictEqual({
      a: [new Date(1), new Map([[1, 2]]), new Set([3]), Uint8Array.of(4)],
    })
  })

  it('gives a Buffer back as a Uint8Array', () => {
    expect(roundTrip(Buffer.of(1))).toStrictEqual(Uint8Array.of(1))
    expect(roundTrip([Buffer.of(1)])).toStrictEqual([Uint8Array.of(1)])
  })

  const cycle = { a: [] }
  cycle.a.push(cycle)
  const holeForProperty = Object.assign(new Array(1), { extra: 1 })

  it.each([
    [undefined, /^value is undefined/],
    ['\udc00', /^value has a lone surrogate/],
    [{ a: ['ok', '\ud800'] }, /^value\.a\[1\] has a lone surrogate/],
    [{ '\ud800': 1 }, /lone surrogate/],
    [{ user: new (class User {})() }, /^value\.user would not come back/],
    [{ 'ann@example.com': () => 1 }, /^value\[…\] is a function/],
    [[Symbol('s')], /^value\[0\] is a symbol/],
    [{ [Symbol('s')]: 1 }, /symbol as a key/],
    [cycle, /^value\.a\[0\] refers to itself/],
    [nested(65), /64 levels/],
    [new Array(2), /holes/],
    [holeForProperty, /hole/],
    [Object.assign(new Date(0), { zone: 'UTC' }), /extra properties/],
    [new (class extends Map {})(), /would not come back/],
    [Object.create(null), /would not come back/],
    [new Float32Array(1), /would not come back/],
    [new ArrayBuffer(1), /would not come back/],
    [/x/, /would not come back/],
    [new Date(Number.NaN), /invalid Date/],
    [2n ** 8192n, /bigint/],
    [
      new Map([
        [[1], 1],
        [[1], 2],
      ]),
      /two equal keys/,
    ],
    [
      {
        get a() {
          throw new Error('the plaintext')
        },
      },
      /^value\.a threw an error when it was read\.$/,
    ],
  ])('is refused, with its path (%#)', (value, message) => {
    fails(() => keyring.encryptSync(value), 'INVALID_ARGUMENT', message)
  })

  it('is limited in its number of items, on both sides', () => {
    const limits = { maxValueItems: 4 }
    expect(keyring.decryptSync(keyring.encryptSync([1, 2, 3], { limits }), { limits })).toEqual([
      1, 2, 3,
    ])
    fails(() => keyring.encryptSync([1, 2, 3, 4], { limits }), 'LIMIT_EXCEEDED', /maxValueItems/)
    fails(
      () => keyring.decryptSync(keyring.encryptSync([1, 2, 3, 4]), { limits }),
      'LIMIT_EXCEEDED',
    )
  })
})

describe('CBOR from another writer', () => {
  it.each([
    ['f93e00', 1.5],
    ['fa3fc00000', 1.5],
    ['1801', 1],
    ['1b0000000000000001', 1n],
    ['c11b0000000100000001', new Date(4_294_967_297_000)],
    ['82c13b000000010000000001', [new Date(-4_294_967_297_000), 1]],
    [
      'd90103a201f51b0000000000000001f4',
      new Map([
        [1, true],
        [1n, false],
      ]),
    ],
    ['d90102820101', new Set([1])],
    ['c11a6553f100', new Date(1700000000000)],
    ['c240', 0n],
    ['da00000103a10102', new Map([[1, 2]])],
    ['81f7', [undefined]],
  ])('reads %s', (hex, value) => expect(fromCbor(hex)).toStrictEqual(value))

  it.each([
    ['nothing', ''],
    ['an indefinite array', '9f01ff'],
    ['a reserved length', '1c'],
    ['an unknown simple value', 'e0'],
    ['a two-byte simple value', 'f820'],
    ['a typed-array tag', 'd8404101'],
    ['a record tag', 'd9dfff80'],
    ['a tag on a tag', 'c1c101'],
    ['a date of text', 'c16130'],
    ['1 and 1.0 as keys', 'd90103a201f5f93c00f4'],
    ['0 and -0 as keys', 'd90103a200f5f98000f4'],
    ['two NaNs as keys', 'd90103a2f97e00f5fa7fc00000f4'],
    ['a date of too many seconds', 'c11b0020000000000001'],
    ['a date of NaN', 'c1f97e00'],
    ['a set of a map', 'd90102a0'],
    ['a Map of an array', 'd9010380'],
    ['a bigint over 1,024 bytes', `c2590401${'01'.repeat(1025)}`],
    ['a number as an object key', 'a10101'],
    ['a key repeated in another spelling', 'a261610178016102'],
    ['a Map key repeated as a float', 'd90103a20101f93c0002'],
    ['a repeated byte key', 'd90103a2410101410102'],
    ['an encoded surrogate', '63eda080'],
    ['text longer than the input', '7bffffffffffffffff'],
    ['65 levels', `${'81'.repeat(65)}01`],
    ['100,000 levels', '81'.repeat(100_000)],
  ])('refuses %s', (_, hex) => fails(() => fromCbor(hex), 'MALFORMED', /CBOR/))
})

describe('metadata', () => {
  it('is public, and authenticated', () => {
    const metadata = { tenant: 'acme', version: 2.5, test: true }
    const stored = keyring.encryptSync('x', { metadata, output: 'bytes' })
    expect(inspect(stored).metadata).toEqual(metadata)
    expect(keyring.openSync(stored).metadata).toEqual(metadata)
    expect(stored.length).toBe(envelopeSize(1, { keyId: '', metadata, output: 'bytes' }))
    const changed = stored.with(Buffer.from(stored).indexOf('acme'), 0x62)
    expect(inspect(changed).metadata.tenant).toBe('bcme')
    fails(() => keyring.decryptSync(changed), 'AUTH_FAILED')
  })

  it('takes up to 4,096 bytes', () => {
    const write = (length) => keyring.encryptSync('x', { metadata: { a: 'm'.repeat(length) } })
    expect(keyring.decryptSync(write(4090))).toBe('x')
    fails(() => write(4091), 'INVALID_ARGUMENT', /4096/)
  })

  it.each([null, 'text', [], { a: null }, { a: {} }, { a: 1n }, new Map()])(
    'refuses %# when writing',
    (metadata) => {
      fails(() => keyring.encryptSync('x', { metadata }), 'INVALID_ARGUMENT', /^metadata/)
    },
  )

  it.each(['', '01', 'a1616180', `a16161790ffb${'6d'.repeat(4091)}`])(
    'refuses %# when reading',
    (hex) => {
      const stored = forge(0x05, bytesOf('x'), bytesOf(hex, 'hex'))
      fails(() => keyring.decryptSync(stored), 'MALFORMED')
      fails(() => inspect(stored), 'MALFORMED')
    },
  )
})

describe('padding', () => {
  it('makes lengths within one block equal', () => {
    const lengths = [0, 1, 31, 32].map(
      (n) => keyring.encryptSync('x'.repeat(n), { pad: 32, output: 'bytes' }).length,
    )
    expect(lengths).toEqual([92, 92, 92, 124])
  })

  it.each(['', '0000', '8001'])('is malformed as "%s"', (hex) => {
    fails(() => keyring.decryptSync(forge(0x10, bytesOf(hex, 'hex'))), 'MALFORMED', /padding/)
  })
})

// On the web platform, the cipher of suite 4 is a wait.
it('fails by its tag when the cache is cleared during the call', async () => {
  const pending = decrypt(keyring.encryptSync('x', { suite: 4, context: 'a' }), RAW_KEY)
  clearCache()
  await rejects(pending, 'AUTH_FAILED')
})

it("reads another writer's 8-byte integer in metadata, where it is exact", () => {
  const keyring = createKeyring({ keys: [RAW_KEY] })
  const withInteger = (hex) =>
    keyring.openSync(forge(0x05, Buffer.from('x'), Buffer.from(`a16161${hex}`, 'hex')))
  expect(withInteger('1b001fffffffffffff').metadata).toEqual({ a: 2 ** 53 - 1 })
  expect(withInteger('3b0000000100000000').metadata).toEqual({ a: -(2 ** 32) - 1 })
  fails(() => withInteger('1b0020000000000001'), 'MALFORMED')
})
