import { createHash, createHmac, hkdfSync } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { createKeyring, generateKey, inspect } from '../../src/index.js'
import { createBlindIndex, createField } from '../../src/jobs/index.js'
import { suspicionOf } from '../../src/jobs/shared/read.js'
import { RAW_KEY } from '../support/forge.js'
import { bytesOf, fails, keyringFor, PASSWORD, readVectors, rejects } from '../support/helpers.js'
import { LEGACY_VECTORS } from '../support/legacy.js'

const [current, old] = [generateKey(), generateKey()]
const before = createKeyring({ keys: [old] })
const during = createKeyring({ keys: [current, PASSWORD, old] })

describe('a field', () => {
  it('passes NULL through, and encrypts everything else', async () => {
    const field = createField(during, 'users.ssn')
    for (const nothing of [null, undefined]) {
      expect([
        field.encryptSync(nothing),
        field.decryptSync(nothing),
        await field.encrypt(nothing),
        await field.decrypt(nothing),
      ]).toEqual(Array(4).fill(nothing))
    }
    for (const value of ['', 0, false, { at: new Date(1) }]) {
      expect(during.decryptSync(field.encryptSync(value), { context: 'users.ssn' })).toEqual(value)
      expect(await field.decrypt(await field.encrypt(value))).toEqual(value)
    }
    expect(createField(during, 'a', { output: 'bytes', pad: 32 }).encryptSync('x')).toHaveLength(96)
  })

  it('fails in another column or row', async () => {
    const [ssn, other] = ['users.ssn', 'users.tax'].map((label) =>
      createField(during, label, { bindRow: true }),
    )
    const stored = ssn.encryptSync('x', 7)
    expect([
      ssn.decryptSync(stored, '7'),
      during.decryptSync(stored, { context: ['users.ssn', 7n] }),
    ]).toEqual(['x', 'x'])
    fails(() => ssn.decryptSync(stored, 8), 'AUTH_FAILED')
    fails(() => other.decryptSync(stored, 7), 'AUTH_FAILED')
    await rejects(ssn.encrypt('x'), 'INVALID_ARGUMENT', /row's key/)
    fails(() => ssn.encryptSync('x', [1, undefined]), 'INVALID_ARGUMENT', /rowKey\[1\]/)
    fails(() => createField(during, 'a').encryptSync('x', 7), 'INVALID_ARGUMENT', /no bindRow/)
  })

  it('gives a token for each key when it is deterministic, and only then', () => {
    const [was, is] = [before, during].map((keyring) =>
      createField(keyring, 'a', { deterministic: true }),
    )
    expect(is.tokens('x')).toEqual([is.encryptSync('x'), was.encryptSync('x')])
    fails(() => is.tokens(null), 'INVALID_ARGUMENT', /IS NULL/)
    fails(() => is.tokens(1), 'INVALID_ARGUMENT')

    const plain = createField(keyringFor(6), 'a')
    expect(inspect(plain.encryptSync('x')).suite).toBe(5)
    fails(() => plain.tokens('x'), 'INVALID_ARGUMENT', /cannot be searched/)
  })

  it('still finds what a raw key wrote before it was given an id', () => {
    const fieldOf = (...keys) => createField(createKeyring({ keys }), 'a', { deterministic: true })
    const named = { id: 'k1', key: RAW_KEY }
    const rows = [fieldOf(named), fieldOf(RAW_KEY)].map((field) => field.encryptSync('x'))
    expect(fieldOf(named).tokens('x')).toEqual(rows)
    expect(fieldOf(named, RAW_KEY).tokens('x')).toEqual(rows)
  })

  it.each([
    [{}, 'a'],
    [during, ''],
    [during, 'a', { deterministic: true, bindRow: true }],
    [during, 'a', { context: 'b' }],
  ])('refuses bad arguments (%#)', (...args) =>
    fails(() => createField(...args), 'INVALID_ARGUMENT'),
  )
})

describe('a blind index', () => {
  it.each(readVectors('blind-indexes.json').cases)(
    'gives the frozen token for $value',
    ({ key, label, options, value, token }) => {
      expect(createBlindIndex(createKeyring({ keys: [key] }), label, options).token(value)).toBe(
        token,
      )
    },
  )

  it('is what SUITES.md says', () => {
    const info = Buffer.concat([
      Buffer.from('everseal/1 index'),
      createHash('sha256').update('a.b').digest(),
    ])
    const expected = createHmac('sha256', Buffer.from(hkdfSync('sha256', RAW_KEY, '', info, 32)))
      .update('42')
      .digest()
    const index = createBlindIndex(createKeyring({ keys: [RAW_KEY] }), 'a.b', {
      output: 'bytes',
      bytes: 4,
    })
    for (const value of ['42', 42, 42n, bytesOf('42')])
      expect(index.token(value)).toEqual(new Uint8Array(expected.subarray(0, 4)))
  })

  it('gives a token for each key, and another for each label', () => {
    const [was, is, other] = [
      [before, 'a'],
      [during, 'a'],
      [during, 'b'],
    ].map((args) => createBlindIndex(...args))
    expect(is.tokens('x')).toEqual([is.token('x'), was.token('x')])
    expect(new Set([was, is, other].map((index) => index.token('x'))).size).toBe(3)
    expect(is.token(null)).toBeNull()
  })

  it('says that normalize threw, and not what it said', () => {
    const index = createBlindIndex(keyringFor(5), 'a', { normalize: JSON.parse })
    expect(() => index.token('private')).toThrow(/^normalize threw an error for a value\.$/)
  })

  it('refuses what has no stable token', () => {
    const keyring = keyringFor(5)
    const index = createBlindIndex(keyring, 'a')
    for (const value of [null, 1.5, {}, '\ud800'])
      fails(() => index.tokens(value), 'INVALID_ARGUMENT')
    expect(
      fails(() => createBlindIndex(keyring, 'a', { normalize: JSON.parse }).token('private'))
        .message,
    ).not.toContain('private')
    fails(() => createBlindIndex(keyringFor(2), 'a'), 'INVALID_ARGUMENT', /key/)
    keyring.destroy()
    fails(() => index.token('x'), 'INVALID_ARGUMENT', /destroyed/)
  })
})

describe('plaintext is held back', () => {
  const isHeld = (value) => suspicionOf('plaintext', value) !== undefined

  it('if it is the blob of any legacy vector that is not tiny', () => {
    const blobs = Object.values(LEGACY_VECTORS)
      .flat()
      .map(({ blob }) => (blob.length === undefined ? JSON.stringify(blob) : blob))
    expect(blobs.filter((blob) => blob.length >= 16 && !isHeld(blob))).toEqual([])
  })

  it.each([
    'q3k9x0vz1mab7c2d8efgHw==',
    '-----BEGIN PGP MESSAGE-----\n\nww0EBwMC\n-----END PGP MESSAGE-----',
    '\\303a \\251\\377k7\\210\\344Qx\\201z',
    'k§Ü7 ¾aÿ]x÷Q‰m2å',
  ])('if it is %j', (value) => expect(isHeld(value)).toBe(true))

  it.each([
    '',
    'Þórður Þórðarson',
    '«Déjà été» – 5 €',
    'C:\\2024\\201\\report.txt',
    '078-05-1120',
    '4111111111111111',
    'Evslin',
    'firstname.lastname+shop2026@example.com',
    '123e4567-e89b-12d3-a456-426614174000',
    'GB33BUKB20201555555555',
    '221B Baker Street',
    '{"plan":"pro","seats":12}',
    'https://example.com/a/long/path/to/some/page',
  ])('but not if it is %j', (value) =>
    expect([isHeld(value), isHeld(bytesOf(value))]).toEqual([false, false]),
  )
})

it('gives numerals of any script one token, and text without any its own', () => {
  const keyring = createKeyring({ keys: generateKey() })
  const [numerals, digits] = ['numerals', 'digits'].map((normalize) =>
    createBlindIndex(keyring, 'phone', { normalize }),
  )
  for (const spelling of ['555-0190', '٥٥٥ ٠١٩٠', '５５５０１９０', '𝟝𝟝𝟝𝟘𝟙𝟡𝟘', '५५५ 0190'])
    expect(numerals.token(spelling)).toBe(digits.token('5550190'))
  expect(new Set(['', 'n/a', 'unknown'].map(numerals.token)).size).toBe(3)
})
