// Schemes that teams wrote themselves, through defineLegacyReader and the readers' newer options.
import { createCipheriv, createHash, hkdfSync, randomBytes } from 'node:crypto'
import { xchacha20poly1305 } from '@noble/ciphers/chacha.js'
import CryptoJS from 'crypto-js'
import { describe, expect, it } from 'vitest'
import { defineLegacyReader, legacyReader } from '../../src/legacy/index.js'
import { fails } from '../support/helpers.js'
import { ringOf } from '../support/legacy.js'

const text = 'Flat 3, Alder Row, Easton'
const key = randomBytes(32)
const allowUnauthenticated = true
const plain = legacyReader('plaintext', { allowUnauthenticated })
const base64 = (...parts) => Buffer.concat(parts.map((one) => Buffer.from(one))).toString('base64')

function encrypt(algorithm, cipherKey, iv, data = text, { padded = true, aad = undefined } = {}) {
  const cipher = createCipheriv(algorithm, cipherKey, iv).setAutoPadding(padded)
  if (aad) cipher.setAAD(Buffer.from(aad))
  const body = Buffer.concat([cipher.update(data), cipher.final()])
  return algorithm.endsWith('gcm') ? Buffer.concat([body, cipher.getAuthTag()]) : body
}

const define = (definition) =>
  defineLegacyReader({
    format: 'ours',
    secret: key,
    key: { from: 'secret' },
    layout: { ciphertext: 'any' },
    encoding: 'base64',
    allowUnauthenticated,
    ...definition,
  })
const read = (definition, blob, ...others) =>
  ringOf(define(definition), ...others).decryptSync(blob)

describe('padding', () => {
  const ECB = { cipher: 'aes-256-ecb' }
  const zeroPadded = (data) => {
    const bytes = Buffer.concat([data], Math.ceil(data.length / 16) * 16)
    return base64(encrypt('aes-256-ecb', key, null, bytes, { padded: false }))
  }

  it.each(['', 'Oak', 'sixteen letters!', text])('takes the zeros off "%s"', (value) => {
    const blob = zeroPadded(Buffer.from(value || '\0'))
    expect(read({ ...ECB, padding: 'zero' }, blob)).toBe(value)
  })

  it('keeps them with none, and fails by default', () => {
    const blob = zeroPadded(Buffer.from(text))
    expect(read({ ...ECB, padding: 'none' }, blob)).toBe(text.padEnd(32, '\0'))
    fails(() => read(ECB, blob), 'AUTH_FAILED')
  })

  it.each(['Oak', 'fifteen letters', 'sixteen letters!'])('leaves no PKCS#7 on "%s"', (value) => {
    const blob = base64(encrypt('aes-256-ecb', key, null, value))
    fails(() => read({ ...ECB, padding: 'zero' }, blob), 'AUTH_FAILED')
  })

  it.each(['Oak', 'Дуб', 'eight ch', 'Bogumił', 'Bogusł ł'])(
    'leaves the last unit of "%s" whole in UTF-16',
    (value) => {
      const blob = zeroPadded(Buffer.from(value, 'utf16le'))
      expect(read({ ...ECB, padding: 'zero', textEncoding: 'utf-16le' }, blob)).toBe(value)
      fails(() => read({ ...ECB, padding: 'zero' }, blob), 'AUTH_FAILED', /textEncoding/)
    },
  )

  it('is refused for a cipher that has none', () => {
    const layout = { iv: 12, ciphertext: 'any', tag: 16 }
    fails(() => define({ cipher: 'aes-256-gcm', layout, padding: 'zero' }), 'INVALID_ARGUMENT')
  })

  it.each(['CBC', 'ECB', 'CTR'])("reads crypto-js's ZeroPadding in %s", (mode) => {
    const settings = { mode: CryptoJS.mode[mode], padding: CryptoJS.pad.ZeroPadding }
    const blob = CryptoJS.AES.encrypt(text, 'old', settings).toString()
    const options = { secret: 'old', mode, padding: 'ZeroPadding', allowUnauthenticated }
    expect(ringOf(legacyReader('crypto-js', options)).decryptSync(blob)).toBe(text)
  })
})

describe('keys', () => {
  it.each(['acorn', 'a key that is longer than sixteen bytes'])('fits "%s"', (secret) => {
    const blob = base64(encrypt('aes-128-ecb', Buffer.concat([Buffer.from(secret)], 16), null))
    const definition = { secret, cipher: 'aes-128-ecb' }
    expect(read({ ...definition, key: { from: 'secret', fit: 'zeros' } }, blob)).toBe(text)
    fails(() => define(definition), 'INVALID_ARGUMENT', /fit to 'zeros'/)
  })

  it('derives with HKDF, from the salt of each blob or a constant one', () => {
    const [salt, iv] = [randomBytes(16), randomBytes(12)]
    const derived = Buffer.from(hkdfSync('sha384', key, salt, 'fields', 32))
    const sealed = encrypt('aes-256-gcm', derived, iv)
    const recipe = { from: 'hkdf', digest: 'sha384', info: 'fields', encoding: 'hex' }
    const layout = { iv: 12, ciphertext: 'any', tag: 16 }
    const common = { cipher: 'aes-256-gcm', secret: key.toString('hex') }
    const salted = { ...common, key: recipe, layout: { salt: 16, ...layout } }
    expect(read(salted, base64(salt, iv, sealed))).toBe(text)
    expect(read({ ...common, key: { ...recipe, salt }, layout }, base64(iv, sealed))).toBe(text)
    fails(() => define({ ...salted, secret: 'not hex' }), 'INVALID_ARGUMENT', /hex/)
  })

  it('iterates EVP, within the limit, and has single DES without a flag', () => {
    const salt = randomBytes(8)
    let hash = Buffer.concat([Buffer.from('old'), salt])
    for (let i = 0; i < 50; i++) hash = createHash('md5').update(hash).digest()
    const tripled = Buffer.alloc(24, hash.subarray(0, 8))
    const blob = base64(salt, encrypt('des-ede3-cbc', tripled, hash.subarray(8)))
    const keyring = ringOf(
      define({
        secret: 'old',
        cipher: 'des-cbc',
        key: { from: 'evp', digest: 'md5', iterations: 50 },
        layout: { salt: 8, ciphertext: 'any' },
      }),
    )
    expect(keyring.decryptSync(blob)).toBe(text)
    const limits = { maxPbkdf2Iterations: 49 }
    fails(() => keyring.decryptSync(blob, { limits }), 'LIMIT_EXCEEDED')
  })

  it('takes a raw key for Rails', () => {
    const iv = randomBytes(12)
    const sealed = encrypt('aes-256-gcm', key, iv)
    const h = { iv: base64(iv), at: base64(sealed.subarray(-16)) }
    const blob = JSON.stringify({ p: base64(sealed.subarray(0, -16)), h })
    const rails = (options) => legacyReader('rails-active-record', options)
    expect(ringOf(rails({ secret: key })).decryptSync(blob)).toBe(text)
    fails(() => rails({ secret: 'a password' }), 'INVALID_ARGUMENT', /key_derivation_salt/)
    fails(() => rails({ secret: key, hash_digest_class: 'SHA1' }), 'INVALID_ARGUMENT')
  })

  it('asks a function for the secret on first use, and again if it had none', () => {
    let secret: Buffer | undefined
    const blob = base64(encrypt('aes-256-ecb', key, null))
    const options = { secret: () => secret, algorithm: 'aes-256-ecb', layout: 'ct' }
    const keyrings = [
      ringOf(define({ cipher: 'aes-256-ecb', secret: options.secret })),
      ringOf(
        legacyReader('node-cipheriv', { ...options, encoding: 'base64', allowUnauthenticated }),
      ),
    ]
    fails(() => legacyReader('node-cipheriv', options), 'INVALID_ARGUMENT', /allowUnauth/)
    for (const keyring of keyrings) {
      expect(keyring.decryptSync(keyring.encryptSync(text))).toBe(text)
      fails(() => keyring.decryptSync(blob), 'INVALID_ARGUMENT', /secret is undefined/)
    }
    secret = key
    for (const keyring of keyrings) expect(keyring.decryptSync(blob)).toBe(text)
  })
})

it('reads XChaCha20-Poly1305', () => {
  const nonce = randomBytes(24)
  const sealed = xchacha20poly1305(key, nonce, Buffer.from('app')).encrypt(Buffer.from(text))
  const layout = { iv: 24, ciphertext: 'any', tag: 16 }
  const definition = { cipher: 'xchacha20-poly1305', layout, allowUnauthenticated: false }
  expect(read({ ...definition, aad: 'app' }, base64(nonce, sealed))).toBe(text)
  fails(() => read(definition, base64(nonce, sealed)), 'AUTH_FAILED')
  fails(() => define({ ...definition, layout: { ...layout, iv: 12 } }), 'INVALID_ARGUMENT', /IV/)
  fails(() => define({ cipher: 'xsalsa20-poly1305', layout, aad: 'a' }), 'INVALID_ARGUMENT', /aad/)
})

describe('a second layer of encoding', () => {
  const iv = randomBytes(16)
  const ciphertext = encrypt('aes-256-cbc', key, iv)
  const CBC = { cipher: 'aes-256-cbc', layout: { iv: 16, ciphertext: 'any' } }

  it('around the whole blob', () => {
    const definition = { ...CBC, separator: '::', prefix: 'v1$', outerEncoding: 'base64' }
    const blob = base64(`v1$${base64(iv)}::${base64(ciphertext)}`)
    expect(read(definition, blob)).toBe(text)
    fails(() => read(definition, base64('v1$damaged'), plain), 'AUTH_FAILED')
  })

  it('around the ciphertext alone', () => {
    expect(read({ ...CBC, ciphertextEncoding: 'base64' }, base64(iv, base64(ciphertext)))).toBe(
      text,
    )
  })

  it('around JSON, or around the ciphertext of a record', () => {
    const definition = { ...CBC, parts: { iv: 'iv' }, outerEncoding: 'base64' }
    const record = { iv: base64(iv), value: base64(ciphertext) }
    expect(read(definition, base64(JSON.stringify(record)))).toBe(text)
    expect(read(definition, { ...record, value: base64(record.value) })).toBe(text)
  })
})

describe('parts in a record', () => {
  const iv = randomBytes(16)
  const value = base64(encrypt('aes-256-cbc', key, iv))
  const CBC = { cipher: 'aes-256-cbc', layout: { iv: 16, ciphertext: 'any' } }
  const NAMED = { ...CBC, parts: { ciphertext: 'data', iv: { name: 'n', encoding: 'hex' } } }

  it("are found by the layout's names, where a tag shows that the IV was the right one", () => {
    const GCM = { cipher: 'aes-256-gcm', layout: { ...CBC.layout, tag: 16 } }
    const sealed = base64(encrypt('aes-256-gcm', key, iv))
    expect(read(GCM, { iv: base64(iv), ciphertext: sealed })).toBe(text)
    expect(read(GCM, { iv, value: sealed })).toBe(text)
    fails(() => read(CBC, { iv, value }), 'NOT_AN_ENVELOPE', /Set parts/)
  })

  it('may be spelt in a binary column', () => {
    for (const n of [iv, Buffer.from(iv.toString('hex'))])
      expect(read(NAMED, { data: Buffer.from(value), n })).toBe(text)
  })

  it('are not taken for plaintext when the ciphertext is damaged', () => {
    const damaged = JSON.stringify({ data: `${value}!`, n: iv.toString('hex') })
    fails(() => read(NAMED, damaged, plain), 'AUTH_FAILED', /"data" does not fit/)
  })

  it('are found by the names given, in JSON too', () => {
    const record = { data: value, n: iv.toString('hex'), version: 2 }
    expect(read(NAMED, record)).toBe(text)
    expect(read(NAMED, JSON.stringify(record))).toBe(text)
  })

  it('never lose the first block for want of an IV', () => {
    for (const record of [{ value }, { value, iv: null }, { value, nonce: base64(iv) }])
      fails(() => read(CBC, record), 'NOT_AN_ENVELOPE', /shape of "ours", but/)
    fails(() => read(NAMED, value), 'NOT_AN_ENVELOPE')
    fails(() => read(NAMED, { data: value, n: 'abcd' }), 'AUTH_FAILED', /"n" has 2 bytes/)
    fails(
      () => read(NAMED, JSON.stringify({ data: value }), plain),
      'AUTH_FAILED',
      /"n" is missing/,
    )
  })

  it('may hold associated data of any length', () => {
    const sealed = base64(iv, encrypt('aes-256-gcm', key, iv, text, { aad: 'row 7' }))
    const layout = { aad: 'any', iv: 16, ciphertext: 'any', tag: 16 }
    const parts = { aad: { name: 'owner', encoding: 'utf8' } }
    const definition = { cipher: 'aes-256-gcm', layout, parts }
    expect(read(definition, { value: sealed, owner: 'row 7' })).toBe(text)
    fails(() => read(definition, { value: sealed, owner: 'row 8' }), 'AUTH_FAILED')
    fails(() => define({ ...definition, parts: undefined }), 'INVALID_ARGUMENT', /layout.aad/)
    fails(() => define({ ...CBC, parts: { salt: 's' } }), 'INVALID_ARGUMENT', /salt/)
  })

  it("are not taken for PostgreSQL's escape format where their JSON has a backslash", () => {
    const owner = 'domain\\200'
    const sealed = base64(iv, encrypt('aes-256-gcm', key, iv, text, { aad: owner }))
    const layout = { aad: 'any', iv: 16, ciphertext: 'any', tag: 16 }
    const parts = { aad: { name: 'owner', encoding: 'utf8' } }
    const json = JSON.stringify({ value: sealed, owner })
    expect(read({ cipher: 'aes-256-gcm', layout, parts }, json)).toBe(text)
  })

  it("are read from crypto-js's JSON formatter", () => {
    const made = CryptoJS.AES.encrypt(text, 'old')
    const ct = made.ciphertext.toString(CryptoJS.enc.Base64)
    const blob = JSON.stringify({ ct, iv: `${made.iv}`, s: `${made.salt}` })
    const reader = (secret) => legacyReader('crypto-js', { secret, allowUnauthenticated })
    expect(ringOf(reader('old')).decryptSync(blob)).toBe(text)
    fails(() => ringOf(reader('other'), plain).decryptSync(blob), 'AUTH_FAILED')
  })

  it('name authTagLength when the tag is shorter than the reader takes', () => {
    const nonce = randomBytes(12)
    const cipher = createCipheriv('aes-256-ccm', key, nonce, { authTagLength: 8 })
    const data = Buffer.concat([cipher.update(text), cipher.final()]).toString('hex')
    const [ivHex, authTag] = [nonce, cipher.getAuthTag()].map((bytes) => bytes.toString('hex'))
    const record = { data, iv: ivHex, authTag, authTagLength: 8 }
    const reader = (more) =>
      legacyReader('node-ciphers-aes', { secret: key, algorithm: 'aes-256-ccm', ...more })
    fails(() => ringOf(reader()).decryptSync(record), 'NOT_AN_ENVELOPE', /8 bytes.*authTagLength/)
    expect(ringOf(reader({ authTagLength: 8 })).decryptSync(record)).toBe(text)
  })
})
