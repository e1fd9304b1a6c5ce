// AES-SIV as it is composed here, and HKDF as libsodium is called, against their RFCs and other libraries.
import { createHash, hkdfSync } from 'node:crypto'
import { aessiv } from '@noble/ciphers/aes.js'
import { xsalsa20poly1305 } from '@noble/ciphers/salsa.js'
import fc from 'fast-check'
import { describe, expect, it, vi } from 'vitest'
import { decipherNacl } from '../../src/platform/node/foreign.js'
import { shortHkdf, shortSha256 } from '../../src/platform/node/libsodium.js'
import { opensslSiv } from '../../src/platform/node/siv.js'
import { bytesOf, expectBytes, fails, pattern, SEED } from '../support/helpers.js'

const hex = (text) => bytesOf(text, 'hex')
const run = (from, to) => Uint8Array.from({ length: to - from + 1 }, (_, i) => from + i)
const upTo = (maxLength) => fc.uint8Array({ maxLength, size: 'max' })
const NONE = new Uint8Array(0)

describe('HKDF-SHA256', () => {
  const elevens = new Uint8Array(22).fill(0x0b)

  it.each([
    [
      elevens,
      run(0, 0x0c),
      run(0xf0, 0xf9),
      '3cb25f25faacd57a90434f64d0362f2a2d2d0a90cf1a5a4c5db02d56ecc4c5bf34007208d5b887185865',
    ],
    [
      run(0, 0x4f),
      run(0x60, 0xaf),
      run(0xb0, 0xff),
      'b11e398dc80327a1c8e7f78c596a49344f012eda2d4efad8a050cc4c19afa97c59045a99cac7827271cb41c65e590e09da3275600c2f09b8367793a9aca3db71cc30c58179ec3e87c14c01d5c1f3434f1d87',
    ],
    [
      elevens,
      NONE,
      NONE,
      '8da4e775a563c18f715f802a063c5a31b8a11f5c5ee1879ec3454e5f3c738d2d9d201395faa4b61a96c8',
    ],
  ])('gives the result of RFC 5869, case %#', (secret, salt, info, expected) => {
    expectBytes(shortHkdf(secret, salt, info, expected.length / 2), hex(expected))
  })

  it("agrees with Node's own", () => {
    const secrets = fc.uint8Array({ minLength: 1, maxLength: 96 })
    const property = fc.property(
      secrets,
      upTo(96),
      upTo(96),
      fc.integer({ min: 1, max: 96 }),
      (...args) => expectBytes(shortHkdf(...args), new Uint8Array(hkdfSync('sha256', ...args))),
    )
    fc.assert(property, { seed: SEED, numRuns: 300 })
  })
})

it("gets Node's SHA-256 from libsodium", () => {
  for (let length = 0; length <= 96; length++)
    expectBytes(shortSha256(pattern(length)), createHash('sha256').update(pattern(length)).digest())
})

it('leaves to Node whatever is too long for a slot', () => {
  const [short, long] = [32, 97].map(pattern)
  expect(shortSha256(long)).toBeUndefined()
  for (const [i, tooLong] of [long, long, long, 97].entries())
    expect(shortHkdf(...[short, short, short, 32].with(i, tooLong))).toBeUndefined()
})

describe('AES-SIV', () => {
  /** In place, as envelopes use it. */
  function seal(key, aad, plain) {
    const sealed = new Uint8Array(plain.length + 16)
    sealed.set(plain)
    opensslSiv.seal(key, NONE, aad, sealed.subarray(0, plain.length), sealed)
    return sealed
  }

  function open(key, aad, sealed) {
    const copy = sealed.slice()
    const plain = copy.subarray(0, -16)
    return [opensslSiv.open(key, NONE, aad, copy, plain), plain]
  }

  it('gives the result of RFC 5297, A.1', () => {
    const key = Uint8Array.of(...run(0xf0, 0xff).reverse(), ...run(0xf0, 0xff))
    const sealed = seal(key, run(0x10, 0x27), hex('112233445566778899aabbccddee'))
    expectBytes(sealed, hex('85632d07c6e8f37f950acd320a2ecc9340c02b9690c4dc04daef7f6afe5c'))
  })

  it('agrees with @noble at every length, with one key in use throughout', () => {
    const key = pattern(64)
    for (const length of [...Array(300).keys(), 4096, 70_001]) {
      const [aad, plain] = [pattern((length * 7) % 290), pattern(length)]
      const sealed = seal(key, aad, plain)
      expectBytes(sealed, aessiv(key, aad).encrypt(plain))
      expect(open(key, aad, sealed)[0]).toBe(true)
    }
  })

  it('agrees with @noble on any input, and releases nothing after any change', () => {
    const keys = fc.uint8Array({ minLength: 64, maxLength: 64 })
    const property = fc.property(keys, upTo(80), upTo(400), fc.nat(), (key, aad, plain, bit) => {
      const sealed = seal(key, aad, plain)
      expectBytes(sealed, aessiv(key, aad).encrypt(plain))
      expect(open(key, aad, sealed)).toEqual([true, plain])
      sealed[(bit >> 3) % sealed.length] ^= 1 << (bit & 7)
      expect(open(key, aad, sealed)).toEqual([false, new Uint8Array(plain.length)])
    })
    fc.assert(property, { seed: SEED, numRuns: 500 })
  })

  it.each([5, 40, 300])(
    'wipes the blocks that it made of %i bytes of plaintext',
    async (length) => {
      const { Cipheriv } = await import('node:crypto')
      const key = pattern(64)
      seal(key, NONE, NONE)
      const spy = vi.spyOn(Cipheriv.prototype, 'update')
      const sealed = seal(key, pattern(20), pattern(length))
      const inputs = spy.mock.calls
        .map(([data]) => data)
        .filter((data) => data.buffer !== sealed.buffer)
      spy.mockRestore()
      expect(new Set(inputs.map((data) => data.some(Boolean)))).toEqual(new Set([false]))
    },
  )

  it.each([5, 300])('does not use what it set up from a key since wiped, on %i bytes', (length) => {
    const key = pattern(64)
    const sealed = seal(key, NONE, pattern(length))
    key.fill(0)
    fails(() => seal(key, NONE, pattern(length)), 'INVALID_ARGUMENT', /wiped/)
    fails(() => open(key, NONE, sealed), 'INVALID_ARGUMENT', /wiped/)
  })

  it('is still right after a call that failed halfway', async () => {
    const { Cipheriv } = await import('node:crypto')
    const [key, aad, plain] = [64, 20, 40].map(pattern)
    const expected = seal(key, aad, plain)
    const { update } = Cipheriv.prototype
    const spy = vi.spyOn(Cipheriv.prototype, 'update').mockImplementationOnce(function (data) {
      update.call(this, data)
      throw new RangeError('Maximum call stack size exceeded')
    })
    expect(() => seal(key, aad, plain)).toThrow(RangeError)
    spy.mockRestore()
    expectBytes(seal(key, aad, plain), expected)
  })
})

it('opens nothing with XSalsa20-Poly1305 if there is associated data, which it cannot check', () => {
  const [key, iv, plain] = [32, 24, 5].map(pattern)
  const sealed = xsalsa20poly1305(key, iv).encrypt(plain)
  const input = { key, iv, tag: sealed.subarray(0, 16), ciphertext: sealed.subarray(16) }
  const opened = [NONE, pattern(1)].map((aad) =>
    decipherNacl('xsalsa20-poly1305', { ...input, aad }),
  )
  expect(opened).toEqual([plain, undefined])
})
