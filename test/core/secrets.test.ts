import { generateKeyPairSync } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import {
  createKeyring,
  decryptSync,
  encryptSync,
  generateKey,
  generateSalt,
  inspect,
} from '../../src/index.js'
import { CHEAP, fails, PASSWORD } from '../support/helpers.js'

const cost = CHEAP.scrypt
const key = generateKey({ id: 'main' })
const raw = Buffer.from(key.split('.')[2], 'base64url').subarray(0, 32)

describe('key text', () => {
  it('has a random id of 4 characters, or the one asked for', () => {
    expect(generateKey()).toMatch(/^evsk\.[A-Za-z0-9]{4}\.[\w-]{48}$/)
    expect(inspect(encryptSync('x', generateKey({ id: 'a'.repeat(64) }))).keyId).toHaveLength(64)
    for (const id of ['', 'a'.repeat(65), 'a.b', 'é', '@', '[', 7])
      fails(() => generateKey({ id }), 'INVALID_ARGUMENT')
  })

  it.each([
    `${key}\r\n`,
    `\ufeff ${key}`,
    `"${key}"`,
    ` '${key}'\n`,
    { key },
    { id: 'main', key: raw },
    raw,
  ])('opens as %#', (secret) => expect(decryptSync(encryptSync('x', key), secret)).toBe('x'))

  it('is refused with any one character changed or lost, and never taken as a password', () => {
    for (let at = 0; at < key.length; at++) {
      for (const character of [key[at] === 'A' ? 'B' : 'A', '']) {
        const error = fails(
          () => encryptSync('x', key.slice(0, at) + character + key.slice(at + 1), { cost }),
          'INVALID_ARGUMENT',
          /damaged/,
        )
        expect(error.message).not.toContain(key.slice(-20, -10))
      }
    }
  })

  it('comes as a list in one string', () => {
    const other = generateKey()
    for (const keys of [`${other},${key}`, ` ${other}\r\n${key}\n`, `"${other}, ${key}"`]) {
      const keyring = createKeyring({ keys })
      expect(keyring.decryptSync(encryptSync('x', key))).toBe('x')
      expect(decryptSync(keyring.encryptSync('x'), other)).toBe('x')
    }
    fails(
      () => createKeyring({ keys: `${key},hunter2` }),
      'INVALID_ARGUMENT',
      /keys\[1\] is not key text/,
    )
    fails(() => encryptSync('x', `${key},${other}`), 'INVALID_ARGUMENT', /several keys/)
  })
})

describe('passwords', () => {
  const { publicKey } = generateKeyPairSync('ed25519')

  it.each([
    publicKey.export({ format: 'pem', type: 'spki' }),
    publicKey.export({ format: 'der', type: 'spki' }).toString('base64'),
    JSON.stringify(publicKey.export({ format: 'jwk' })),
    'ssh-ed25519 AAAAC3NzaC1lZDI1NTE5AAAAIinvented someone@example.com',
    `age1${'q'.repeat(58)}`,
    `AGE-SECRET-KEY-1${'Q'.repeat(58)}`,
    key.toUpperCase(),
    key.slice(5),
    `EVERSEAL_KEYS=${key}`,
  ])('are not mistaken keys (%#), unless forced', (text) => {
    fails(() => encryptSync('x', text, { cost }), 'INVALID_ARGUMENT')
    expect(decryptSync(encryptSync('x', { password: text }, { cost }), { password: text })).toBe(
      'x',
    )
  })

  it('are normalised, and otherwise taken exactly', () => {
    const stored = encryptSync('x', 'caf\u00e9', { cost })
    expect(decryptSync(stored, 'cafe\u0301')).toBe('x')
    fails(() => decryptSync(stored, 'caf\u00e9 '), 'WRONG_KEY')
  })

  it('may contain the letters of a key prefix', () => {
    const password = `devprod_${'0a'.repeat(20)}`
    expect(decryptSync(encryptSync('x', password, { cost }), password)).toBe('x')
  })

  it('write their pinned salt', () => {
    const salt = generateSalt()
    expect(inspect(encryptSync('x', { password: PASSWORD, salt }, { cost })).salt).toBe(salt)
  })
})

it.each([
  undefined,
  null,
  7,
  '',
  'a\0b',
  '\ud800',
  new Uint8Array(31),
  new Uint16Array(32),
  {},
  [key],
  { key: 'a password' },
  { key, password: 'p' },
  { key, id: 'other' },
  { key: raw, salt: generateSalt() },
  { password: 'p', salt: 'short' },
  { password: Buffer.from('p') },
])('refuses the secret %#', (secret) => {
  fails(() => encryptSync('x', secret), 'INVALID_ARGUMENT', /^secret/)
})

describe('finding the key', () => {
  it('refuses no keys, and two secrets with one id', () => {
    for (const keys of [undefined, '', []]) fails(() => createKeyring({ keys }), 'INVALID_ARGUMENT')
    fails(
      () => createKeyring({ keys: [key, generateKey({ id: 'main' })] }),
      'INVALID_ARGUMENT',
      /"main"/,
    )
    fails(() => createKeyring({ keys: [key, { id: 'main', password: 'p' }] }), 'INVALID_ARGUMENT')
    expect(createKeyring({ keys: [key, key] }).decryptSync(encryptSync('x', key))).toBe('x')
  })

  it('uses only the secret of the id, where there is one', () => {
    const keyring = createKeyring({ keys: [generateKey({ id: 'main' }), raw] })
    fails(() => keyring.decryptSync(encryptSync('x', key)), 'WRONG_KEY')
  })

  it('tries every secret on an envelope without an id', () => {
    const keyring = createKeyring({ keys: [PASSWORD, generateKey(), key] })
    for (const suite of [5, 6])
      expect(keyring.decryptSync(encryptSync('x', raw, { suite }))).toBe('x')
    expect(keyring.stats().derivations).toBe(0)
  })

  it('names the id that it lacks', () => {
    fails(() => decryptSync(encryptSync('x', key), generateKey()), 'UNKNOWN_KEY', /"main"/)
  })
})

describe('a key in hex or base64', () => {
  const stored = encryptSync('x', raw)

  it.each([
    ['hex', raw.toString('hex')],
    ['hex', `"${raw.toString('hex').toUpperCase()}"\n`],
    ['base64', raw.toString('base64')],
    ['base64', raw.toString('base64url')],
  ])('is the raw key that it spells (%#)', (encoding, text) => {
    expect(decryptSync(stored, { key: text, encoding })).toBe('x')
    const named = encryptSync('y', { id: 'a', key: text, encoding })
    expect([inspect(named).keyId, decryptSync(named, raw)]).toEqual(['a', 'y'])
  })

  it.each([
    ['hex', raw.toString('base64'), /32 bytes in hex/],
    ['base64', raw.toString('hex'), /32 bytes in base64/],
    ['hex', raw.toString('hex').slice(2), /32 bytes/],
    ['hex', raw, /32 bytes in hex/],
    ['hex', undefined, /environment variable/],
    ['utf8', 'a'.repeat(32), /encoding/],
    [undefined, raw.toString('hex'), /add encoding/],
  ])('is refused unless it is exactly that (%#)', (encoding, text, message) => {
    fails(() => encryptSync('x', { key: text, encoding }), 'INVALID_ARGUMENT', message)
  })

  it('is not advised to pass as a password', () => {
    fails(
      () => createKeyring({ keys: raw.toString('hex') }),
      'INVALID_ARGUMENT',
      /^(?!.*password).*encoding/,
    )
  })
})
