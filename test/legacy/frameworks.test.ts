// The formats of Ruby, mongoose, Java and PHP frameworks beyond their vectors.
import { createHmac } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { createKeyring } from '../../src/index.js'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf, typical } from '../support/legacy.js'

const secret = 'an invented password'
const named = (format, part) => LEGACY_VECTORS[format].find(({ name }) => name.includes(part))
const read = (vector, blob = vector.blob, options = {}) =>
  ringOf(readerOf(vector, options)).decryptSync(blob)

describe('a change to any byte, and a cut anywhere, is refused', () => {
  it.each([
    ['attr-encrypted', 'auth_data', 'value', 'base64'],
    ['attr-encrypted', 'auth_data', 'iv', 'base64'],
    ['mongoose-encryption', 'additional', '_ct', 'hex'],
    ['mongoose-encryption', 'additional', '_ac', 'hex'],
    ['spring-security', 'stronger'],
    ['defuse-php', '16-byte'],
  ])('in %s: %s %s', (format, name, part, encoding) => {
    const vector = named(format, name)
    const keyring = ringOf(readerOf(vector, { allowUnauthenticated: false }))
    const open = (bytes) => keyring.decryptSync(part ? { ...vector.blob, [part]: bytes } : bytes)
    const bytes = part ? bytesOf(vector.blob[part], encoding) : vector.blob
    expect(open(bytes)).toBe(vector.value)
    for (const [at, byte] of bytes.entries()) {
      fails(() => open(bytes.with(at, byte ^ 1)))
      fails(() => open(bytes.subarray(0, at)))
    }
  })
})

describe('attr-encrypted', () => {
  const [usual, salted, bound] = ['1-byte', '16-byte', 'auth_data'].map((name) =>
    named('attr-encrypted', name),
  )

  it('ignores no part, and misses none', () => {
    const misfit = (vector, blob) => fails(() => read(vector, blob), 'NOT_AN_ENVELOPE', /shape of/)
    misfit(usual, usual.blob.value)
    misfit(usual, { ...usual.blob, iv: null })
    misfit(usual, { ...usual.blob, salt: 'x' })
    misfit(usual, { ...usual.blob, tag: 'x' })
    misfit(usual, { ...usual.blob, auth_data: null })
    misfit(salted, { ...salted.blob, salt: null })
    misfit(bound, { ...bound.blob, auth_data: 'twice' })
    expect(read(usual, { ...usual.blob, salt: null })).toBe(usual.value)
  })

  it('takes auth_data from the row', () => {
    const blob = { ...bound.blob, auth_data: bound.options.auth_data }
    expect(read(bound, blob, { auth_data: undefined })).toBe(bound.value)
  })

  it('uses a salt without an underscore as it is', () => {
    const { options, blob, ...constant } = named('attr-encrypted', 'constant IV')
    const row = { value: blob, iv: bytesOf(options.iv, 'hex'), salt: options.salt }
    const perRow = { mode: 'per_attribute_iv_and_salt', algorithm: options.algorithm }
    expect(read(constant, row, perRow)).toBe(constant.value)
  })

  it('cuts a long key and a long IV, as old Rubies did', () => {
    const iv = Buffer.concat([bytesOf(usual.blob.iv, 'base64')], 16).toString('base64')
    expect(read(usual, { ...usual.blob, iv }, { secret: `${usual.secret}more` })).toBe(usual.value)
  })

  it('gives an empty string back only with consent', () => {
    const row = { value: '', iv: null }
    expect(ringOf(readerOf(usual)).openSync(row)).toMatchObject({ value: '', authenticated: false })
    fails(() => read(usual, row, { allowUnauthenticated: false }), 'AUTH_FAILED', /allowUnauth/)
  })

  it('does not pass a Marshal dump off as text', () => {
    const dump = named('attr-encrypted', 'marshal')
    expect(read(dump, dump.blob, { plaintext: undefined })).toStrictEqual(dump.value)
  })
})

describe('mongoose-encryption', () => {
  const vector = named('mongoose-encryption', 'additional')
  const { _id, _ct, _ac } = vector.blob

  function signed(names, json) {
    const key = createHmac('sha512', vector.secret).update('sig').digest()
    const list = JSON.stringify(names)
    const mac = createHmac('sha512', key).update(`${vector.options.collectionId}a${json}${list}`)
    return Buffer.concat([bytesOf('a'), mac.digest().subarray(0, 32), bytesOf(list)])
  }
  const base64 = Buffer.from(_ct, 'hex').toString('base64')

  it("takes the driver's types, and fields that are not signed", () => {
    const document = { ...vector.blob, _id: { toJSON: () => _id }, _ct: { toJSON: () => base64 } }
    expect(read(vector, { ...document, __v: 0 })).toBe(vector.value)
  })

  it('notices a changed field, another document and another collection', () => {
    for (const change of [{ age: 5 }, { age: '4' }, { owner: undefined }, { _id: 'other' }])
      fails(() => read(vector, { ...vector.blob, ...change }), 'AUTH_FAILED')
    fails(() => read(vector, vector.blob, { collectionId: 'Other' }), 'AUTH_FAILED')
  })

  it('sorts keys at every level, and follows paths', () => {
    const fields = { a: { z: [new Date(0), Uint8Array.of(1)], 10: 1, 9: null }, b: { c: 1, d: 2 } }
    const json = `{"_ct":"${base64}","_id":"${_id}","a":{"10":1,"9":null,"z":["1970-01-01T00:00:00.000Z","AQ=="]},"b":{"c":1}}`
    const _ac = signed(['b.c', 'a', 'absent', '_id', '_ct'], json)
    expect(read(vector, { _id, _ct, _ac, ...fields })).toBe(vector.value)
  })

  it('demands a signature over _id and _ct, and the means to check it', () => {
    const loop = {}
    loop.loop = loop
    for (const change of [
      { _ac: signed(['_id'], `{"_id":"${_id}"}`) },
      { _ac: signed(['_ct'], `{"_ct":"${base64}"}`) },
      { _ac: null },
      { owner: loop },
    ])
      fails(() => read(vector, { ...vector.blob, ...change }), 'NOT_AN_ENVELOPE', /no _ac/)
    const unnamed = () => read(vector, { _id, _ct, _ac }, { collectionId: undefined })
    fails(unnamed, 'NOT_AN_ENVELOPE', /collectionId/)
  })

  it('needs consent once the signature is taken away', () => {
    for (const blob of [_ct, { _id, _ct }]) {
      fails(() => read(vector, blob, { allowUnauthenticated: false }), 'AUTH_FAILED', /allowUnauth/)
      expect(ringOf(readerOf(vector)).openSync(blob).authenticated).toBe(false)
    }
  })

  it('does not take a signature under a key of its own for proof of the secret', async () => {
    const { blob, secret, options } = typical(
      'mongoose-encryption',
      ({ options }) => options.signingKey && options.collectionId,
    )
    const names = { table: options.collectionId, column: '_ct' }
    const [best] = await identify([blob], [secret, options.signingKey], names)
    expect(best).toMatchObject({ confidence: 'plausible', warnings: [] })
  })

  it('demands a JSON object, even as bytes', () => {
    const bytes = bytesOf(_ct, 'hex')
    fails(() => read(vector, bytes.with(1, bytes[1] ^ 1), { plaintext: 'bytes' }), 'AUTH_FAILED')
  })
})

describe('jasypt', () => {
  const fixed = (salt) => ({ saltGenerator: 'StringFixedSaltGenerator', salt })
  const forAes = fixed('0123456789abcdef')

  it.each([
    ['PBEWithMD5AndDES', fixed('abcdabcd'), 'F7/YPwi22xFqdzcbBaJMqsyXTdR9gqYb'],
    ['PBEWithMD5AndTripleDES', fixed('abcdabcd'), 'KsEOFWUgnh69U9FdAxfeD18QIfaAI99G'],
    [
      'PBEWithMD5AndTripleDES',
      { saltGenerator: 'ZeroSaltGenerator' },
      'ZtBJnPcGFEAXV5aGZb90fUzplzAs2W8P',
    ],
    [
      'PBEWithHmacSHA1AndAES_128',
      forAes,
      'WYaUSfTcmI0iu0dOVABMnPCR2kQUBuonDhyzwKtLlIGim/Jce1vLammoZXgmaLIE',
    ],
    [
      'PBEWithHmacSHA224AndAES_256',
      forAes,
      'agSlW2tM4xOuIBemFGnOJLykoxLGqwe7ETGtgJCo+Bgmx3k8I34gK3cEaNBe+L43',
    ],
    [
      'PBEWithHmacSHA384AndAES_128',
      forAes,
      'Y5QQFXGhFZaDLLSTNlC6PtMpdrq/GDQcXoAe8Ru9w2DIZssi8ORPr7507OiHviTt',
    ],
  ])('opens what javax.crypto wrote with %s (%#)', (algorithm, options, blob) => {
    const vector = { format: 'jasypt', secret, options: { algorithm, ...options }, value: '' }
    expect(read(vector, blob)).toBe('written by Java 17')
  })

  it.each(['Basic', 'Strong', 'AES256'])('bounds the iterations of %sTextEncryptor', (name) => {
    const vector = named('jasypt', `${name}TextEncryptor`)
    const keyring = createKeyring({
      legacy: [readerOf(vector)],
      limits: { maxPbkdf2Iterations: 999 },
    })
    fails(() => keyring.decryptSync(vector.blob), 'LIMIT_EXCEEDED')
  })
})

describe('spring-security', () => {
  it('does not drop the first block of queryableText', () => {
    const vector = named('spring-security', 'queryableText')
    fails(() => read(vector, vector.blob, { encryptor: undefined }), 'AUTH_FAILED', /queryableText/)
  })

  it("knows Spring Cloud Config's prefix", () => {
    const vector = named('spring-security', '15-byte')
    expect(read(vector, `{cipher}${vector.blob}`)).toBe(vector.value)
    const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
    fails(() => ringOf(readerOf(vector), plaintext).decryptSync('{cipher}ab'), 'AUTH_FAILED')
  })
})

describe('defuse-php', () => {
  const [saved, locked] = ['1-byte', 'KeyProtected'].map((name) => named('defuse-php', name))

  it('takes a saved key from a file, and checks its checksum', () => {
    expect(read(saved, saved.blob, { secret: bytesOf(`${saved.secret}\n`) })).toBe(saved.value)
    for (const vector of [saved, locked])
      fails(() => readerOf(vector, { secret: vector.secret.slice(0, -2) }), 'INVALID_ARGUMENT')
  })

  it('unlocks a protected key once, and only with its password', () => {
    const keyring = ringOf(readerOf(locked, { secret: () => locked.secret }))
    for (let i = 0; i < 3; i++) expect(keyring.decryptSync(locked.blob)).toBe(locked.value)
    expect(keyring.stats().derivations).toBe(1)
    fails(() => read(locked, locked.blob, { password: 'other' }), 'AUTH_FAILED')
    fails(() => readerOf(locked, { password: undefined }), 'INVALID_ARGUMENT', /password/)
  })
})

it.each([
  ['attr-encrypted', { secret }, 'INVALID_ARGUMENT', /32 bytes/],
  ['attr-encrypted', { salt: 'x' }, 'INVALID_ARGUMENT', /salt does not apply/],
  ['attr-encrypted', { mode: 'single_iv_and_salt', salt: 'x' }, 'INVALID_ARGUMENT', /without iv/],
  ['attr-encrypted', { mode: 'single_iv_and_salt', iv: '00' }, 'INVALID_ARGUMENT', /12 bytes/],
  ['attr-encrypted', { hmac_iterations: 5 }, 'INVALID_ARGUMENT', /without a salt/],
  ['attr-encrypted', { algorithm: 'aes-256-cbc', auth_data: 'x' }, 'INVALID_ARGUMENT', /CBC/],
  ['attr-encrypted', { v2_gcm_iv: true }, 'UNSUPPORTED', /2\.0\.0/],
  ['mongoose-encryption', { signingKey: 'c2hvcnQ=' }, 'INVALID_ARGUMENT', /64 bytes/],
  ['jasypt', { algorithm: 'PBEWITHSHA256AND256BITAES-CBC-BC' }, 'UNSUPPORTED', /Bouncy/],
  ['jasypt', { algorithm: 'aes-256-cbc' }, 'INVALID_ARGUMENT', /algorithm/],
  ['jasypt', { salt: 'abcdefgh' }, 'INVALID_ARGUMENT', /salt does not apply/],
  [
    'jasypt',
    { saltGenerator: 'StringFixedSaltGenerator', salt: 'a' },
    'INVALID_ARGUMENT',
    /8 bytes/,
  ],
  [
    'jasypt',
    { algorithm: 'PBEWithHMACSHA1AndAES_128', ivGenerator: 'NoIvGenerator' },
    'INVALID_ARGUMENT',
    /needs an IV/,
  ],
  ['spring-security', { salt: 'not hex' }, 'INVALID_ARGUMENT', /hex/],
  ['defuse-php', { password: 'x' }, 'INVALID_ARGUMENT', /password does not apply/],
])('refuses unusable settings for %s (%#)', (format, options, code, message) => {
  const all = { secret: 'k'.repeat(32), allowUnauthenticated: true, ...options }
  fails(() => legacyReader(format, all), code, message)
})
