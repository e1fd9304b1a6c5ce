import {
  createCipheriv,
  createHash,
  createHmac,
  pbkdf2Sync,
  randomBytes,
  scryptSync,
} from 'node:crypto'
import { beforeEach, describe, expect, it, type MockInstance, vi } from 'vitest'
import { defineLegacyReader, legacyReader } from '../../src/legacy/index.js'
import { fails } from '../support/helpers.js'
import { ringOf, typical } from '../support/legacy.js'

const secret = 'an old password'
const text = 'an in-house value'
const encryptWith = (cipher) => Buffer.concat([cipher.update(text), cipher.final()])
const open = (definition, blob, ...others) =>
  ringOf(defineLegacyReader({ format: 'ours', secret, ...definition }), ...others).openSync(blob)

const SALTED = {
  cipher: 'aes-256-gcm',
  key: { from: 'pbkdf2', digest: 'sha512', iterations: 2145 },
  layout: { salt: 64, iv: 16, tag: 16, ciphertext: 'any' },
  encoding: 'base64',
}

it('reads a salted AEAD layout', () => {
  const [salt, iv] = [randomBytes(64), randomBytes(16)]
  const cipher = createCipheriv(
    'aes-256-gcm',
    pbkdf2Sync(secret, salt, 2145, 32, 'sha512'),
    iv,
  ).setAAD(Buffer.from('app'))
  const ciphertext = encryptWith(cipher)
  const blob = Buffer.concat([salt, iv, cipher.getAuthTag(), ciphertext]).toString('base64')
  expect(open({ ...SALTED, aad: 'app' }, blob)).toMatchObject({
    value: text,
    format: 'ours',
    authenticated: true,
  })
  fails(() => open(SALTED, blob), 'AUTH_FAILED')
})

describe('a constant beside what the value holds', () => {
  const [own, iv] = [Buffer.from('tenant 1'), randomBytes(16)]
  const key = pbkdf2Sync(secret, own, 2145, 32, 'sha512')
  const cipher = createCipheriv('aes-256-gcm', key, iv).setAAD(own)
  const blob = Buffer.concat([own, own, iv, encryptWith(cipher), cipher.getAuthTag()])
  const layout = { salt: 8, aad: 8, iv: 16, ciphertext: 'any', tag: 16 }
  const read = (more, bytes = blob) =>
    open({ ...SALTED, layout, ...more }, bytes.toString('base64')).value

  let warnings: MockInstance
  beforeEach(() => {
    warnings = vi.spyOn(process, 'emitWarning').mockImplementation(() => {})
    return () => warnings.mockRestore()
  })
  const expectWarning = (message) =>
    expect(warnings.mock.calls).toEqual([
      [message, { type: 'EversealWarning', code: 'EVERSEAL_UNUSED_SETTING' }],
    ])

  it('must agree with its aad', () => {
    expect([read({}), read({ aad: 'tenant 1' })]).toEqual([text, text])
    fails(() => read({ aad: 'tenant 2' }), 'NOT_AN_ENVELOPE', /its aad differs/)
    expect(warnings).not.toHaveBeenCalled()
  })

  it('gives way to its salt, with a warning', () => {
    expect(read({ key: { ...SALTED.key, salt: 'stray' } })).toBe(text)
    expectWarning(
      'The reader "ours" ignores key.salt, as each value has its own salt. Leave it out.',
    )
  })

  it.each(['aes-256-cbc', 'aes-256-ctr'])('is ignored as the aad of %s, with a warning', (name) => {
    const rest = [iv, encryptWith(createCipheriv(name, key, iv))]
    const definition = { cipher: name, aad: 'stray', allowUnauthenticated: true }
    const plain = { ...definition, layout: { salt: 8, iv: 16, ciphertext: 'any' } }
    expect(read(plain, Buffer.concat([own, ...rest]))).toBe(text)
    const withOwn = { ...definition, layout: { aad: 8, ...plain.layout } }
    fails(
      () => read(withOwn, Buffer.concat([own, own, ...rest])),
      'NOT_AN_ENVELOPE',
      /its aad differs/,
    )
    expectWarning(
      `The reader "ours" ignores aad, as ${name} takes no associated data. Leave it out.`,
    )
  })
})

it('reads separated fields with a prefix and a MAC', () => {
  const iv = randomBytes(16)
  const ciphertext = encryptWith(
    createCipheriv('aes-256-cbc', createHash('sha256').update(secret).digest(), iv),
  )
  const mac = createHmac('sha256', 'mac key').update(iv).update(ciphertext).digest().subarray(0, 16)
  const write = (...fields) => `enc:v1:${fields.map((field) => field.toString('hex')).join('|')}`
  const definition = {
    cipher: 'aes-256-cbc',
    key: { from: 'hash', digest: 'sha256' },
    layout: { iv: 16, ciphertext: 'any', mac: 16 },
    mac: { digest: 'sha256', key: 'mac key' },
    encoding: 'hex',
    separator: '|',
    prefix: 'enc:v1:',
  }
  expect(open(definition, write(iv, ciphertext, mac))).toMatchObject({
    value: text,
    authenticated: true,
  })
  const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
  for (const blob of [
    write(Buffer.alloc(16), ciphertext, mac),
    write(iv, ciphertext, mac.subarray(0, 8)),
    'enc:v1:',
  ]) {
    fails(() => open(definition, blob, plaintext), 'AUTH_FAILED')
  }
})

it('reads a constant salt and IV, with consent', () => {
  const iv = Buffer.alloc(16)
  const blob = encryptWith(
    createCipheriv('aes-192-cbc', scryptSync(secret, 'salt', 24, { N: 1024 }), iv),
  )
  const definition = {
    cipher: 'aes-192-cbc',
    key: { from: 'scrypt', logN: 10, salt: 'salt' },
    layout: { ciphertext: 'any' },
    iv,
  }
  fails(() => open(definition, blob), 'INVALID_ARGUMENT', /allowUnauthenticated/)
  expect(open({ ...definition, allowUnauthenticated: true }, blob)).toMatchObject({
    value: text,
    authenticated: false,
  })
})

it.each([
  [
    'crypto-js',
    {
      cipher: 'aes-256-cbc',
      key: { from: 'evp', digest: 'md5' },
      layout: { header: 8, salt: 8, ciphertext: 'any' },
      encoding: 'base64',
    },
  ],
  [
    'typeorm-encrypted',
    {
      cipher: 'aes-256-cbc',
      key: { from: 'secret', encoding: 'hex' },
      layout: { iv: 16, ciphertext: 'any' },
      encoding: 'base64',
    },
  ],
  [
    'mongoose-field-encryption',
    {
      cipher: 'aes-256-cbc',
      key: { from: 'hash', digest: 'sha256', spelling: 'hex' },
      layout: { iv: 16, ciphertext: 'any' },
      encoding: 'hex',
      separator: ':',
    },
  ],
])('can express %s', (format, definition) => {
  const { secret, blob, value } = typical(format)
  expect(open({ ...definition, secret, allowUnauthenticated: true }, blob).value).toBe(value)
})

it.each([
  { format: 'everseal' },
  { layout: { iv: 16, ciphertext: 'any' } },
  { layout: { iv: 16, tag: 'any', ciphertext: 'any' } },
  { layout: { iv: 16, tag: 16 } },
  { layout: { iv: 16, tag: 2, ciphertext: 'any' } },
  { layout: { nonce: 16, tag: 16, ciphertext: 'any' } },
  { layout: { iv: 16, tag: 16, ciphertext: 'any', mac: 32 } },
  { key: { from: 'pbkdf2', digest: 'sha512' } },
  { key: { from: 'hash', digest: 'md5' } },
  { key: { from: 'hash', digest: 'sha256' }, layout: { tag: 16, ciphertext: 'any' } },
  { key: 'sha256' },
  { key: { from: 'scrypt', logN: 17, r: 1 } },
  { cipher: 'aes-256-cbc', layout: { iv: 12, ciphertext: 'any' }, allowUnauthenticated: true },
  {
    cipher: 'xchacha20',
    layout: { iv: 24, ciphertext: 'any' },
    aad: 'x',
    allowUnauthenticated: true,
  },
  { encoding: 'bytes', separator: ':' },
  { iv: new Uint8Array(16) },
])('refuses %j', (change) => fails(() => open({ ...SALTED, ...change }, ''), 'INVALID_ARGUMENT'))
