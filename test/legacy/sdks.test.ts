import { createCipheriv, createHmac } from 'node:crypto'
import { deflateRawSync } from 'node:zlib'
import { describe, expect, it } from 'vitest'
import { readMessage } from '../../src/legacy/formats/sdks/aws-message.js'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails, pattern } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf } from '../support/legacy.js'
import {
  join,
  jweKeyLength,
  proto,
  sealGcm,
  tinkKeyset,
  writeAws,
  writeJwe,
} from '../support/sdk-writers.js'

const secret = pattern(32)
const text = 'twenty-four bytes of it.'
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })

const reading =
  (format) =>
  (blob, { limits, ...options } = {}) =>
    ringOf(legacyReader(format, { secret, plaintext: 'text', ...options })).decryptSync(blob, {
      limits,
    })

describe('jwe', () => {
  const read = reading('jwe')
  const direct = (extras, data = text) => writeJwe(secret, data, 'dir', 'A256GCM', extras)
  const SIZES = [128, 192, 256]
  const ENCS = SIZES.flatMap((n) => [`A${n}GCM`, `A${n}CBC-HS${2 * n}`])
  const ALGS = SIZES.flatMap((n) => [`A${n}KW`, `A${n}GCMKW`, `PBES2-HS${2 * n}+A${n}KW`])

  it.each(['dir', ...ALGS])('reads %s with every enc, under the right key alone', (alg) => {
    for (const enc of ENCS) {
      const key = pattern(jweKeyLength(alg === 'dir' ? enc : alg))
      const blob = writeJwe(key, text, alg, enc)
      expect(read(blob, { secret: key })).toBe(text)
      for (const wrong of [key.with(0, 9), join(key, 'too long'), key.subarray(8)])
        fails(() => read(blob, { secret: wrong }), 'AUTH_FAILED', /does not open/)
    }
  })

  it.each(ENCS)('demands the whole tag of %s, and a wrapped key only where one belongs', (enc) => {
    const key = pattern(jweKeyLength(enc))
    const fields = writeJwe(key, text, 'dir', enc).split('.')
    for (const changed of [fields.with(4, fields[4].slice(0, 16)), fields.with(1, 'AAAA')])
      fails(() => read(changed.join('.'), { secret: key }), 'AUTH_FAILED')
    const unwrapped = writeJwe(secret, text, 'A256KW', enc).split('.').with(1, '')
    fails(() => read(unwrapped.join('.')), 'AUTH_FAILED')
  })

  it('demands the whole tag of a key that GCM wrapped', () => {
    const [key, iv] = [pattern(32), pattern(12)]
    const sealed = sealGcm(secret, iv, key)
    const url = (bytes) => Buffer.from(bytes).toString('base64url')
    const write = (end) =>
      direct({ alg: 'A256GCMKW', iv: url(iv), tag: url(sealed.subarray(32, end)) })
        .split('.')
        .with(1, url(sealed.subarray(0, 32)))
        .join('.')
    expect(read(write(48))).toBe(text)
    fails(() => read(write(36)), 'AUTH_FAILED')
  })

  it.each([
    { alg: 'RSA-OAEP' },
    { alg: 'ECDH-ES' },
    { alg: 'constructor' },
    { enc: 'XC20P' },
    { crit: [] },
    { zip: 'GZIP' },
  ])('refuses %o as unsupported', (extras) => {
    fails(() => read(direct(extras)), 'UNSUPPORTED', new RegExp(Object.keys(extras)[0]))
  })

  it('refuses the JSON serialisation, and leaves a signed token to other readers', () => {
    const [header, , iv, ciphertext, tag] = direct().split('.')
    const keyring = ringOf(legacyReader('jwe', { secret }), plaintext)
    const json = JSON.stringify({ protected: header, iv, ciphertext, tag })
    fails(() => keyring.decryptSync(json), 'UNSUPPORTED', /JSON/)
    const signed = `${Buffer.from('{"alg":"HS256"}').toString('base64url')}.e30.AAAA`
    expect(keyring.decryptSync(signed)).toBe(signed)
  })

  it('bounds the count of PBES2, and the inflated size', () => {
    const counted = (p2c) => writeJwe(secret, text, 'PBES2-HS256+A128KW', 'A128GCM', { p2c })
    for (const p2c of [5_000_001, 1e300]) fails(() => read(counted(p2c)), 'LIMIT_EXCEEDED')
    for (const p2c of [0, -1, 1.5, '10', null]) fails(() => read(counted(p2c)), 'AUTH_FAILED')

    const zipped = direct({ zip: 'DEF' }, deflateRawSync('a'.repeat(5000)))
    expect(read(zipped, { limits: { maxMessageBytes: 5000 } })).toHaveLength(5000)
    fails(
      () => read(zipped, { limits: { maxMessageBytes: 4999 } }),
      'LIMIT_EXCEEDED',
      /decompressed/,
    )
    fails(() => read(direct({ zip: 'DEF' })), 'AUTH_FAILED')
  })

  it.each([
    ['{"kty":"RSA","n":"AQAB"}', 'UNSUPPORTED'],
    ['-----BEGIN PRIVATE KEY-----', 'UNSUPPORTED'],
    ['{"kty":"oct"}', 'INVALID_ARGUMENT'],
    ['{"keys":[]}', 'INVALID_ARGUMENT'],
  ])('does not take %s for a password', (secret, code) => {
    fails(() => legacyReader('jwe', { secret }), code)
  })
})

describe('aws-encryption-sdk', () => {
  const read = reading('aws-encryption-sdk')
  const write = (options) => join(...writeAws(secret, text, options))
  const pairs = [['tenant', 'é']]

  it.each([0x0014, 0x0046, 0x0078, 0x0114, 0x0146, 0x0178, 0x0478])(
    'reads suite %i as one block, and with a last frame that is full or short',
    (suite) => {
      for (const frameLength of [0, 8, 10]) expect(read(write({ suite, frameLength }))).toBe(text)
    },
  )

  it('demands every frame, in order', () => {
    const [header, first, second, last] = writeAws(secret, text, { frameLength: 8 })
    const renumbered = (frame, n) => frame.with(3, n)
    for (const frames of [
      [],
      [first, second],
      [first, second, [0, 0, 0, 9]],
      [first, last],
      [second, first, last],
      [renumbered(second, 1), renumbered(first, 2), last],
      [first, second, last, last],
    ])
      fails(() => read(join(header, ...frames)), 'AUTH_FAILED')
  })

  it("demands the header's tag, and no last frame that is longer than the others", () => {
    const [header, frame] = writeAws(secret, text, { frameLength: 30 })
    fails(() => read(join(header.with(-1, header.at(-1) ^ 1), frame)), 'AUTH_FAILED')
    expect(readMessage(join(header, frame))).toBeDefined()
    expect(readMessage(join(header.with(-29, 23), frame))).toBeUndefined()
  })

  it('demands the commitment, and the signature of this very message', () => {
    fails(() => read(write({ suite: 0x0478, commitment: pattern(32) })), 'AUTH_FAILED')
    const signed = LEGACY_VECTORS['aws-encryption-sdk'].filter(({ name }) =>
      /0578|0[23]/.test(name),
    )
    expect(signed.length).toBeGreaterThan(4)
    for (const vector of signed) {
      const bytes = Buffer.from(vector.blob, 'base64')
      const changed = bytes.with(-1, bytes.at(-1) ^ 1)
      fails(() => ringOf(readerOf(vector)).decryptSync(changed), 'AUTH_FAILED')
    }
  })

  it('keeps to the key that is named', () => {
    expect(read(write(), { keyNamespace: 'space', keyName: 'name' })).toBe(text)
    for (const names of [{ keyNamespace: 'other' }, { keyName: 'nam' }, { keyName: '' }])
      fails(() => read(write(), names), 'AUTH_FAILED')
  })

  it('demands the context of the option, or of the row', () => {
    const value = write({ pairs })
    expect(read(value, { encryptionContext: { tenant: 'é' } })).toBe(text)
    expect(read({ value, encryptionContext: '{"tenant":"é"}' })).toBe(text)
    for (const encryptionContext of [{ tenant: 'e' }, { tenant: 'é', other: '' }]) {
      fails(() => read(value, { encryptionContext }), 'AUTH_FAILED')
      fails(() => read({ value, encryptionContext }), 'AUTH_FAILED')
    }
    for (const encryptionContext of [null, 'tenant', { tenant: 1 }]) {
      fails(() => read(value, { encryptionContext }), 'INVALID_ARGUMENT')
      fails(() => read({ value, encryptionContext }), 'AUTH_FAILED')
    }
  })

  it('says when only KMS could open a message', () => {
    const kms = ['aws-kms', 'arn:aws:kms:eu-west-1:111122223333:key/example', pattern(184)]
    fails(() => read(write({ entries: () => [kms] })), 'UNSUPPORTED', /KMS/)
    expect(read(write({ entries: (own) => [kms, own] }))).toBe(text)
  })

  it('bounds the size, the frames and the tries before it uses the key', () => {
    const wrong = pattern(16)
    const over = (blob, limits) =>
      fails(() => read(blob, { secret: wrong, limits }), 'LIMIT_EXCEEDED')
    over(write(), { maxMessageBytes: 23 })
    over(write({ frameLength: 1 }), { maxValueItems: 23 })
    over(write({ pairs, entries: (own) => Array(50).fill(own) }), { maxMessageBytes: 500 })
  })
})

describe('tink-aead', () => {
  const read = reading('tink-aead')
  const gcm = { value: { 3: secret } }
  const body = join(pattern(12), sealGcm(secret, pattern(12), text))
  const blob = join([1, 0, 0, 0, 7], body)
  const ctrHmac = (hash, tagSize, ivSize = 12, macKey = pattern(20)) => ({
    type: 'AesCtrHmacAeadKey',
    value: {
      2: { 2: { 1: ivSize }, 3: secret },
      3: { 2: { 1: hash, 2: tagSize }, 3: macKey },
    },
  })

  it('reads a LEGACY prefix, and an id with its top bit set', () => {
    const keyset = tinkKeyset({ ...gcm, id: 0xfffffffe, prefix: 2 })
    const value = join([0, 255, 255, 255, 254], body)
    const keyData = {
      typeUrl: 'type.googleapis.com/google.crypto.tink.AesGcmKey',
      value: proto(gcm.value).toString('base64'),
    }
    const json = (keyId) =>
      JSON.stringify({ key: [{ keyData, status: 'ENABLED', keyId, outputPrefixType: 'LEGACY' }] })
    for (const form of [keyset, keyset.toString('base64'), json(0xfffffffe), bytesOf(json(-2))])
      expect(read(value, { secret: form })).toBe(text)
  })

  it("tries a RAW key on a blob that begins like another key's", () => {
    const iv = blob.subarray(0, 12)
    const keyset = tinkKeyset({ value: { 3: pattern(16) } }, { ...gcm, id: 8, prefix: 3 })
    expect(read(join(iv, sealGcm(secret, iv, text)), { secret: keyset })).toBe(text)
  })

  it.each([
    [1, 'sha1', 10],
    [2, 'sha384', 48],
    [4, 'sha512', 64],
    [5, 'sha224', 16],
  ])('reads AES-CTR with a short IV and hash %i', async (hash, digest, tagSize) => {
    const iv = pattern(12)
    const ciphertext = createCipheriv('aes-256-ctr', secret, join(iv, [0, 0, 0, 0])).update(text)
    const mac = createHmac(digest, pattern(20)).update(join(iv, ciphertext, Buffer.alloc(8)))
    const value = join(blob.subarray(0, 5), iv, ciphertext, mac.digest().subarray(0, tagSize))
    const keyset = tinkKeyset(ctrHmac(hash, tagSize))
    expect(read(value, { secret: keyset })).toBe(text)
    // The MAC has a key of its own, and so is no proof of the AES key.
    expect(await identify([value], keyset)).toMatchObject([
      { confidence: 'plausible', warnings: [] },
    ])
  })

  it('uses no key that is disabled, and says when the keyset lacks one', () => {
    const other = { ...gcm, id: 8 }
    const disabled = tinkKeyset({ ...gcm, status: 2 }, other)
    fails(() => read(blob, { secret: disabled }), 'AUTH_FAILED', /no enabled key/)
    fails(() => read(blob, { secret: tinkKeyset(other) }), 'NOT_AN_ENVELOPE', /no enabled key/)
  })

  it('refuses other types of key, and still reads the rest of the keyset', () => {
    const siv = { ...gcm, type: 'AesGcmSivKey', id: 8 }
    const keyset = tinkKeyset(siv, gcm)
    expect(read(blob, { secret: keyset })).toBe(text)
    fails(() => read(blob.with(4, 8), { secret: keyset }), 'UNSUPPORTED', /AesGcmKey/)
    for (const secret of [
      tinkKeyset(siv),
      tinkKeyset({ ...siv, prefix: 3 }, gcm),
      tinkKeyset({ value: { 1: 1, ...gcm.value } }),
      '{"encryptedKeyset":"AAAA"}',
      proto({ 2: pattern(40), 3: { 1: 7 } }),
    ])
      fails(() => legacyReader('tink-aead', { secret }), 'UNSUPPORTED')
  })

  it('refuses a keyset that is unsound or cut short', () => {
    const whole = tinkKeyset(gcm)
    const unsound = [
      ctrHmac(3, 0),
      ctrHmac(3, 33),
      ctrHmac(0, 16),
      ctrHmac(3, 16, 4),
      ctrHmac(3, 16, 12, pattern(15)),
      { value: {} },
    ]
    for (const secret of [
      ...unsound.map((key) => tinkKeyset(key)),
      ...Array.from(whole, (_, length) => whole.subarray(0, length)),
      join(whole, [0x2a, 9, 0]),
      'a password',
      '{"key":[null]}',
    ])
      fails(() => legacyReader('tink-aead', { secret }), 'INVALID_ARGUMENT')
  })
})
