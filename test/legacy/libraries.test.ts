import { hkdfSync } from 'node:crypto'
import { xchacha20poly1305 } from '@noble/ciphers/chacha.js'
import { describe, expect, it } from 'vitest'
import { legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails, pattern } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf, typical } from '../support/legacy.js'
import { join, sealGcm } from '../support/sdk-writers.js'

const secret = pattern(32)
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const named = (format, name) => LEGACY_VECTORS[format].find((one) => one.name.includes(name))
const reread = (vector, overrides, blob = vector.blob) =>
  ringOf(readerOf(vector, overrides)).decryptSync(blob)

describe.each([
  'jwe',
  'secretbox',
  'better-auth',
  'xchacha20-poly1305',
  'aws-encryption-sdk',
  'tink-aead',
  'lockbox',
  'ciphersweet',
])('%s', (format) => {
  const vector = typical(format)
  const short = LEGACY_VECTORS[format].filter(
    ({ name, blob }) => blob.length < 400 && !name.includes('p2c 20000'),
  )

  it.each(short)('notices any change to $name', (one) => {
    const keyring = ringOf(readerOf(one))
    const bytes = Buffer.from(one.blob)
    const version = /^\$ba\$\d+/.exec(one.blob)?.[0].length ?? 0
    for (let at = version; at < bytes.length; at++) {
      fails(() => keyring.decryptSync(bytes.with(at, bytes[at] ^ 1)))
      // Base64 means the same without its padding.
      if (!/^=+$/.test(bytes.subarray(at))) fails(() => keyring.decryptSync(bytes.subarray(0, at)))
    }
    fails(() => keyring.decryptSync(join(bytes, 'AAAA')))
  })

  it('takes a record of its cell, and of no part that it does not know', () => {
    expect(reread(vector, {}, { value: vector.blob })).toBe(vector.value)
    for (const extra of [{ salt: 'x' }, { salt: null }, { constructor: 'x' }])
      fails(() => reread(vector, {}, { value: vector.blob, ...extra }))
  })

  it('takes its secret from a function', () => {
    expect(reread(vector, { secret: () => vector.secret })).toBe(vector.value)
  })
})

describe('a marker', () => {
  it.each([
    ['better-auth', 'versioned'],
    ['ciphersweet', 'brng'],
    ['jwe', 'dir'],
    ['aws-encryption-sdk', 'base64'],
    ['tink-aead', 'base64'],
  ])('keeps a damaged %s blob from passing as plaintext', (format, name) => {
    const vector = named(format, name)
    const keyring = ringOf(readerOf(vector), plaintext)
    for (const damaged of [vector.blob.slice(0, 73), `${vector.blob.slice(0, 85)}?`])
      fails(() => keyring.decryptSync(damaged), 'AUTH_FAILED')
    expect(keyring.decryptSync('an ordinary value')).toBe('an ordinary value')
  })
})

describe.each([
  ['xchacha20-poly1305', 'aad'],
  ['lockbox', 'associated_data'],
  ['ciphersweet', 'aad'],
  ['tink-aead', 'associatedData'],
])('the associated data of %s', (format, name) => {
  const vector = typical(format, ({ options }) => name in options)
  const aad = vector.options[name]
  const fromRow = (part, value = vector.blob) =>
    reread(vector, { [name]: undefined }, { value, [name]: part })

  it('can come from the row', () => {
    for (const part of [aad, bytesOf(aad)]) expect(fromRow(part)).toBe(vector.value)
    fails(() => fromRow(`${aad}1`), 'AUTH_FAILED')
    fails(() => reread(vector, { [name]: undefined }), 'AUTH_FAILED')
  })

  it('is never passed over', () => {
    const bare = typical(format, ({ options }) => !(name in options))
    for (const part of [null, undefined, {}, 'x'])
      fails(() => reread(bare, {}, { value: bare.blob, [name]: part }))
    fails(() => reread(vector, { [name]: 'other' }, { value: vector.blob, [name]: aad }))
  })
})

describe('secretbox and xchacha20-poly1305', () => {
  it.each(['secretbox', 'xchacha20-poly1305'])('%s takes its nonce from the row', (format) => {
    const vector = typical(format, ({ options }) => !options.encoding && !options.layout)
    const bytes = Buffer.from(vector.blob, 'base64')
    const [nonce, value] = [bytes.subarray(0, 24), bytes.subarray(24).toString('base64')]
    for (const part of [nonce, nonce.toString('base64')])
      expect(reread(vector, {}, { value, nonce: part })).toBe(vector.value)
    fails(() => reread(vector, {}, { value: vector.blob, nonce: '' }), undefined, /not 24 bytes/)
    fails(() => reread(vector, {}, { value: vector.blob, nonce: null }), undefined, /is null/)
  })

  it('refuse what they cannot honour', () => {
    const vector = named('secretbox', 'nonce:ct')
    fails(() => readerOf(vector, { aad: 'x' }), 'INVALID_ARGUMENT')
    fails(() => readerOf(vector, { encoding: 'bytes' }), 'INVALID_ARGUMENT')
    fails(() => reread(vector, {}, { value: vector.blob, aad: '' }))
    fails(() => reread(vector, {}, { value: vector.blob, nonce: pattern(24) }))
  })
})

describe('lockbox', () => {
  const read = (content, options) =>
    ringOf(legacyReader('lockbox', { secret, ...options })).decryptSync(
      join(pattern(12), sealGcm(secret, pattern(12), content)),
    )

  it('never leaves padding in the result unasked', () => {
    const vector = named('lockbox', '15-byte')
    for (const plaintext of ['text', 'bytes'])
      fails(() => reread(vector, { padding: undefined, plaintext }), 'AUTH_FAILED', /Set padding/)
    fails(() => read(join('abc', [0x80, 0]), { plaintext: 'bytes' }), 'AUTH_FAILED', /Set padding/)
    expect(reread(vector, { padding: false, plaintext: 'bytes' })).toHaveLength(16)
  })

  it('does not take the end of a character for padding', () => {
    expect(read('fourteen bytesÀ')).toBe('fourteen bytesÀ')
  })

  it('demands the padding that it was told of', () => {
    for (const content of ['sixteen bytes...', 'À', ''])
      fails(() => read(content, { padding: true }), 'AUTH_FAILED', /not padded/)
    expect(read(join([0x80], Buffer.alloc(15)), { padding: true })).toBe('')
  })

  it('gives numbers as bytes, and booleans as text', () => {
    const integer = Uint8Array.of(0, 0, 0, 0, 0, 0, 0, 65)
    expect(read(integer)).toStrictEqual(integer)
    expect(read(integer.with(7, 128))).toStrictEqual(integer.with(7, 128))
    expect([read('t'), read('8 bytes.')]).toEqual(['t', '8 bytes.'])
    const parse = (bytes) => Buffer.from(bytes).readDoubleBE()
    expect(
      read(bytesOf('4080000000000000', 'hex'), { plaintext: 'bytes', padding: false, parse }),
    ).toBe(512)
  })

  it("takes a row's id as associated data", () => {
    const vector = named('lockbox', 'binary column')
    for (const associated_data of [4208, 4208n]) {
      const row = { value: vector.blob, associated_data }
      expect(reread(vector, { associated_data: undefined }, row)).toBe(vector.value)
    }
  })

  it.each([
    [{ table: 'users' }, 'INVALID_ARGUMENT'],
    [{ attribute: 'email_ciphertext' }, 'INVALID_ARGUMENT'],
    [{ algorithm: 'xsalsa20', associated_data: 'x' }, 'INVALID_ARGUMENT'],
    [{ padding: 0 }, 'INVALID_ARGUMENT'],
    [{ algorithm: 'hybrid' }, 'UNSUPPORTED'],
  ])('refuses %o', (options, code) => {
    fails(() => legacyReader('lockbox', { secret, ...options }), code)
  })
})

describe('ciphersweet', () => {
  const options = { secret, tableName: 'cafés', fieldName: 'année', aad: 'é' }
  const keyring = ringOf(legacyReader('ciphersweet', options))

  function write(content, spelling = 'utf8') {
    const spell = (text) => Buffer.from(text, spelling)
    const info = join(Buffer.alloc(32, 0xb4), spell(options.fieldName))
    const key = new Uint8Array(hkdfSync('sha384', secret, spell(options.tableName), info, 32))
    const nonce = pattern(24)
    const box = xchacha20poly1305(key, nonce, join(nonce, spell(options.aad))).encrypt(content)
    return `nacl:${join(nonce, box).toString('base64url')}`
  }

  it.each(['utf8', 'latin1'])('reads names and associated data written as %s', (spelling) => {
    expect(keyring.decryptSync(write(bytesOf('value'), spelling))).toBe('value')
  })

  it('gives the booleans and numbers of a row as bytes', () => {
    for (const bytes of [Uint8Array.of(2), Uint8Array.of(65, 0, 0, 0, 0, 0, 0, 0)])
      expect(keyring.decryptSync(write(bytes))).toStrictEqual(bytes)
  })

  it('reads Latin-1 text only when told to', () => {
    const vector = named('ciphersweet', 'Latin-1')
    fails(() => reread(vector, { plaintext: undefined }), 'AUTH_FAILED', /textEncoding/)
    expect(reread(vector, { plaintext: undefined, textEncoding: 'latin1' })).toMatch(/^Zoë/)
  })
})
