import { describe, expect, it } from 'vitest'
import { hashPassword, sign, verifyPassword } from '../../src/auth/index.js'
import { createBlindIndex } from '../../src/columns/blind-index.js'
import { createKeyring, decryptSync, encryptSync, generateKey } from '../../src/index.js'
import { forge, RAW_KEY } from '../support/forge.js'
import { CHEAP, fails, keyringFor, rejects } from '../support/helpers.js'

describe('a run of combining marks', () => {
  const marks = (count) => `a${'\u0301\u{1d165}'.repeat(count / 2)}${'\u0316'.repeat(count % 2)}`
  const [longest, tooLong] = [marks(256), marks(257)]
  const over = ['LIMIT_EXCEEDED', /maxCombiningMarks/]
  const limits = { maxCombiningMarks: 257 }
  const cost = CHEAP.argon2id

  it('is bounded in a password, which may be of any length', async () => {
    const hash = await hashPassword(longest.repeat(100), { cost })
    expect((await verifyPassword(longest.repeat(100), hash)).valid).toBe(true)
    await rejects(verifyPassword(tooLong, hash), ...over)
    await rejects(hashPassword(tooLong), ...over)
    fails(() => encryptSync('x', tooLong), ...over)
    fails(() => createKeyring({ keys: [{ password: tooLong }] }), ...over)
  })

  it.each(['trim', 'lowercase'])('is bounded in an index with %s', (normalize) => {
    const index = createBlindIndex(keyringFor(5), 'a', { normalize })
    expect(index.token(longest)).toBe(index.token(longest.normalize('NFD')))
    fails(() => index.tokens(tooLong), ...over)
    expect(
      createBlindIndex(keyringFor(5, { limits }), 'a', { normalize }).token(tooLong),
    ).toHaveLength(64)
  })

  it('still opens what it protects, with the limit raised', async () => {
    const stored = createKeyring({ keys: [tooLong], suite: 3, cost, limits }).encryptSync('x')
    expect(decryptSync(stored, tooLong, { limits })).toBe('x')
    const hash = await hashPassword(tooLong, { cost, limits })
    expect((await verifyPassword(tooLong, hash, { limits })).valid).toBe(true)
  })

  it('is the only thing that normalising sorts', () => {
    // U+0345 sorts after every other mark.
    const sorted = []
    for (let code = 0x80; code <= 0x1ffff; code++) {
      const character = String.fromCodePoint(code)
      const parts = character.normalize('NFD')
      const moves = `\u0345${parts}`.normalize('NFD') !== `\u0345${parts}`
      if (moves) sorted.push(character)
    }
    expect(sorted.length).toBeGreaterThan(800)
    expect(sorted.filter((character) => !/\p{M}/u.test(character))).toEqual([])
  })
})

describe('a context', () => {
  const keyring = createKeyring({ keys: [generateKey()] })
  const fits = '€'.repeat((2 ** 20 - 4) / 3)
  const context = `${fits}a`

  it('is measured in bytes when writing', () => {
    const stored = keyring.encryptSync('x', { context: fits })
    expect(keyring.decryptSync(stored, { context: Buffer.from(fits) })).toBe('x')
    for (const action of [
      () => keyring.encryptSync('x', { context }),
      () => keyring.upgradeSync(stored, { context: fits, newContext: context }),
      () => sign(keyring, 'x', { context }),
    ])
      fails(action, 'INVALID_ARGUMENT', /over 1 MiB/)
  })

  it('that was written longer still opens, and can be rotated', () => {
    const rotated = createKeyring({ keys: [generateKey(), RAW_KEY] })
    const upgraded = rotated.upgradeSync(forge(1, 'x', undefined, context), { context })
    expect(rotated.decryptSync(upgraded, { context })).toBe('x')
  })
})
