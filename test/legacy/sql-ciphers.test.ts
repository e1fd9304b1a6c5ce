// pgcrypto's encrypt() and MySQL's AES_ENCRYPT beyond the vectors: modes, IVs and wrong settings.
import { createCipheriv } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { legacyReader } from '../../src/legacy/index.js'
import { fails, pattern } from '../support/helpers.js'
import { ringOf } from '../support/legacy.js'

const secret = 'walnut'
const value = 'a value longer than one block'
const iv = Buffer.from(pattern(16))
const ring = (format, options) =>
  ringOf(legacyReader(format, { secret, allowUnauthenticated: true, ...options }))

function seal(name, keyLength, iv, text = value) {
  const cipher = createCipheriv(name, Buffer.concat([Buffer.from(secret)], keyLength), iv)
  return Buffer.concat([cipher.update(text), cipher.final()])
}

describe('pgcrypto-raw', () => {
  const read = (blob, options) => ring('pgcrypto-raw', options).decryptSync(blob)
  const data = seal('aes-128-cbc', 16, iv)

  it('reads CFB, and a type in either case', () => {
    expect(read(seal('aes-128-cfb', 16, iv), { type: 'aes-cfb', iv })).toBe(value)
    expect(read(data, { type: 'Rijndael-CBC/PAD:PKCS', iv })).toBe(value)
  })

  it("reads PostgreSQL's escape format, as text or as bytes", () => {
    const escaped = (bytes, isSpelt) =>
      bytes
        .toString('latin1')
        .replaceAll('\\', '\\\\')
        .replace(isSpelt, (one) => `\\${one.charCodeAt(0).toString(8).padStart(3, '0')}`)
    const long = value.repeat(40)
    const data = seal('aes-128-cbc', 16, iv, long)
    // encode() leaves control characters as they are, and bytea_output does not.
    for (const isSpelt of [/[\0\x80-\xff]/g, /[^ -~]/g]) {
      const text = escaped(data, isSpelt)
      expect(text).toContain('\\\\')
      for (const blob of [text, Buffer.from(text)]) expect(read(blob, { iv })).toBe(long)
      fails(() => read(`${text}\\`, { iv }))
    }
  })

  it('reads one short block from text', () => {
    const block = seal('des-ede3-cbc', 24, Buffer.alloc(8), 'Ada')
    for (const encoding of ['hex', 'base64'])
      expect(read(block.toString(encoding), { type: '3des' })).toBe('Ada')
  })

  it('takes an IV in any spelling, as an option or a part, and cuts a long one', () => {
    for (const [given, ivEncoding] of [
      [Buffer.concat([iv, iv])],
      [`\\x${iv.toString('hex')}`],
      [iv.toString('base64'), 'base64'],
      [iv.toString(), 'utf8'],
    ]) {
      expect(read(data, { iv: given, ivEncoding })).toBe(value)
      expect(read({ value: data, iv: given }, { ivEncoding })).toBe(value)
    }
  })

  it.each(['0'.repeat(16), '12345678'])('does not guess whether %s is hex or the IV', (digits) => {
    const blob = seal('aes-128-cbc', 16, digits.padEnd(16, '\0'))
    fails(() => read(blob, { iv: digits }), 'INVALID_ARGUMENT', /ivEncoding/)
    fails(() => read({ data: blob, iv: digits }), 'NOT_AN_ENVELOPE', /ivEncoding/)
    expect(read(blob, { iv: digits, ivEncoding: 'utf8' })).toBe(value)
  })

  it('ignores no part', () => {
    const bare = seal('aes-128-cbc', 16, Buffer.alloc(16))
    expect(read({ value: bare })).toBe(value)
    fails(() => read({ value: bare, iv: null }), 'NOT_AN_ENVELOPE', /its iv is not/)
    fails(() => read({ value: bare, salt: 'x' }), 'NOT_AN_ENVELOPE', /other than data, iv/)
    fails(() => read({ data, iv }, { iv }), 'NOT_AN_ENVELOPE', /constant/)
    fails(() => read({ data, iv }, { type: 'aes-ecb' }), 'NOT_AN_ENVELOPE', /other than data/)
  })

  it.each([
    { type: 'aes256' },
    { type: 'aes-256-cbc' },
    { type: 'des-cfb' },
    { type: 'aes-ecb', iv },
  ])(
    'refuses the type $type',
    (options) => void fails(() => ring('pgcrypto-raw', options), 'INVALID_ARGUMENT'),
  )
})

describe('mysql-aes', () => {
  const read = (blob, options) => ring('mysql-aes', options).decryptSync(blob)

  it.each(['cbc', 'cfb1', 'cfb8', 'cfb128', 'ofb', 'ctr'])('reads %s, given its IV', (mode) => {
    const blob = seal(`aes-256-${mode.replace('128', '')}`, 32, iv)
    const options = { block_encryption_mode: `aes-256-${mode}` }
    expect(read(blob, { ...options, init_vector: Buffer.concat([iv, iv]) })).toBe(value)
    expect(read({ value: blob, init_vector: iv }, options)).toBe(value)
    fails(() => read(blob, options), 'NOT_AN_ENVELOPE', /needs init_vector/)
  })

  it("folds the secret to the mode's key length", () => {
    const options = {
      block_encryption_mode: 'AES-192-ECB',
      secret: `WALNUT${'\0'.repeat(18)}      `,
    }
    expect(read(seal('aes-192-ecb', 24, null), options)).toBe(value)
  })

  it.each([
    [{ block_encryption_mode: 'aes-256-gcm' }, 'INVALID_ARGUMENT'],
    [{ init_vector: iv }, 'INVALID_ARGUMENT'],
    [{ block_encryption_mode: 'aes-128-cbc', init_vector: iv.subarray(1) }, 'INVALID_ARGUMENT'],
    [{ kdf_name: 'hkdf' }, 'UNSUPPORTED'],
  ])('refuses unusable settings (%#)', (options, code) => {
    fails(() => ring('mysql-aes', options), code)
  })
})
