import CryptoJS from 'crypto-js'
import Cryptr from 'cryptr'
import { expect, it, vi } from 'vitest'
import { functionReader, legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails, rejects } from '../support/helpers.js'
import { ringOf } from '../support/legacy.js'

const text = 'a value of the old application'
const old = new Cryptr('an old password', { pbkdf2Iterations: 1 })
const blob = old.encrypt(text)
const plain = legacyReader('plaintext', { allowUnauthenticated: true })

const tagged = (options) =>
  functionReader({ format: 'ours', authenticated: true, decrypt: old.decrypt, ...options })
const untagged = (decrypt, options) =>
  tagged({ authenticated: false, allowUnauthenticated: true, decrypt, ...options })

it('reads with a sync function, in both forms, and upgrades', async () => {
  const keyring = ringOf(tagged())
  const opened = { value: text, format: 'ours', authenticated: true, needsUpgrade: true }
  expect(keyring.openSync(blob)).toMatchObject(opened)
  expect(await keyring.open(blob)).toMatchObject(opened)
  expect(keyring.openSync(keyring.upgradeSync(blob))).toMatchObject({ value: text, suite: 5 })
})

it('waits for an async function, and tells a sync call so', async () => {
  const keyring = ringOf(tagged({ decrypt: async (stored) => old.decrypt(stored) }), plain)
  expect(await keyring.decrypt(blob)).toBe(text)
  for (const stored of [blob, 'one that it rejects'])
    fails(() => keyring.decryptSync(stored), 'INVALID_ARGUMENT', /async form/)
})

it('gives nothing once the keyring was destroyed meanwhile', async () => {
  const keyring = ringOf(tagged({ decrypt: async () => text }))
  const pending = keyring.decrypt(blob)
  keyring.destroy()
  await rejects(pending, 'INVALID_ARGUMENT', /destroyed/)
})

it('is not asked about a sound envelope', () => {
  const decrypt = vi.fn()
  const keyring = ringOf(tagged({ decrypt }))
  expect(keyring.decryptSync(keyring.encryptSync(text))).toBe(text)
  expect(decrypt).not.toHaveBeenCalled()
})

it('has one error for every failure, which shows nothing that was thrown', async () => {
  const throwing = () => {
    throw new Error('private')
  }
  const failures = [
    throwing,
    async () => throwing(),
    () => null,
    () => {},
    () => new Error('private'),
  ]
  const messages = new Set()
  for (const decrypt of [...failures, (stored) => stored]) {
    const error = await rejects(ringOf(tagged({ decrypt })).decrypt(blob), 'AUTH_FAILED')
    expect(error.cause).toBeUndefined()
    messages.add(error.message)
  }
  expect([...messages]).toEqual([expect.not.stringContaining('private')])
})

it('needs consent where there is no tag, and a plain answer on whether there is', () => {
  fails(() => tagged({ authenticated: false }), 'INVALID_ARGUMENT', /allowUnauthenticated/)
  fails(() => tagged({ authenticated: undefined }), 'INVALID_ARGUMENT', /authenticated must/)
  fails(() => tagged({ decrypt: undefined }), 'INVALID_ARGUMENT', /decrypt must/)
  fails(() => tagged({ format: 'plaintext' }), 'INVALID_ARGUMENT', /format must/)
  expect(ringOf(untagged(old.decrypt)).openSync(blob).authenticated).toBe(false)
})

it('refuses the empty string that crypto-js gives for a wrong key', () => {
  const decrypt = (stored) => CryptoJS.AES.decrypt(stored, 'wrong').toString(CryptoJS.enc.Utf8)
  const stored = 'U2FsdGVkX19zgsbVA5jQGi8kU5zbuFXmrTSis7lM/Ng='
  expect(decrypt(stored)).toBe('')
  fails(() => ringOf(untagged(decrypt)).decryptSync(stored), 'AUTH_FAILED')
})

it('takes U+FFFD only with a tag, or from validate', () => {
  const decrypt = () => 'garb\ufffdge'
  fails(() => ringOf(untagged(decrypt)).decryptSync(blob), 'AUTH_FAILED')
  for (const reader of [untagged(decrypt, { validate: () => true }), tagged({ decrypt })])
    expect(ringOf(reader).decryptSync(blob)).toBe(decrypt())
})

it.each(['', false, Number.NaN])('takes %o only from validate, even with a tag', (result) => {
  const decrypt = () => result
  const validate = () => true
  fails(() => ringOf(untagged(decrypt)).decryptSync(blob), 'AUTH_FAILED')
  fails(() => ringOf(tagged({ decrypt }), plain).upgradeSync(blob), 'AUTH_FAILED', /validate/)
  for (const reader of [untagged(decrypt, { validate }), tagged({ decrypt, validate })])
    expect(ringOf(reader).decryptSync(blob)).toBe(result)
})

it.each([
  ['its record', { value: blob, iv: bytesOf('iv') }, (record) => record],
  ['its ciphertext', { content: blob, iv: 'iv' }, ({ content }) => content],
  ['its bytes as text', bytesOf(blob), String],
  ['its text as bytes', blob, (stored) => Buffer.from(stored)],
])('has failed if it gives back %s', (_, stored, decrypt) => {
  fails(() => ringOf(tagged({ decrypt })).decryptSync(stored), 'AUTH_FAILED')
})

it('may return a value that equals a short part, or an ArrayBuffer', () => {
  const giving = (result) => ringOf(tagged({ decrypt: () => result, plaintext: 'text' }))
  expect(giving('7').decryptSync({ value: blob, id: '7' })).toBe('7')
  expect(giving(Uint8Array.of(104, 105).buffer).decryptSync(blob)).toBe('hi')
})

it('takes its turn: a tag first, then agreement, then plaintext', () => {
  const guess = untagged(() => 'a guess', { format: 'guess' })
  expect(ringOf(guess, plain, tagged()).decryptSync(blob)).toBe(text)
  fails(() => ringOf(guess, untagged(old.decrypt)).decryptSync(blob), 'AUTH_FAILED', /both/)
  expect(ringOf(tagged(), plain).openSync(text).format).toBe('plaintext')
  fails(() => ringOf(guess, plain).decryptSync('cafe'), 'AUTH_FAILED', /both/)
})

it('treats matches as a marker', () => {
  const matches = (stored) => /^[0-9a-f]{192,}$/.test(stored)
  const keyring = ringOf(tagged({ matches }), plain)
  expect(keyring.decryptSync(blob)).toBe(text)
  expect(keyring.openSync(text).format).toBe('plaintext')
  fails(() => keyring.decryptSync(`${blob}00`), 'AUTH_FAILED', /"ours"/)
  fails(() => ringOf(tagged({ matches })).decryptSync(text), 'NOT_AN_ENVELOPE', /functionReader/)
  fails(() => ringOf(tagged({ matches: async () => false })).decryptSync(blob), 'INVALID_ARGUMENT')
})

it('hands over a Buffer of its own, in a record too', () => {
  const reversing = (bytes) => bytes.reverse().toString('hex')
  const stored = Uint8Array.of(1, 2)
  const twice = ringOf(untagged(reversing), untagged(reversing))
  expect(twice.decryptSync(stored)).toBe('0201')
  expect(ringOf(tagged({ decrypt: ({ iv }) => reversing(iv) })).decryptSync({ iv: stored })).toBe(
    '0201',
  )
  expect(stored).toEqual(Uint8Array.of(1, 2))
})

it('applies the common options to what the function returns, or refuses them', () => {
  const giving = (result, options) =>
    ringOf(tagged({ decrypt: () => result, ...options })).decryptSync(blob)
  const kept = Buffer.from('hi', 'utf16le')
  expect(giving(kept)).toStrictEqual(new Uint8Array(kept))
  expect(giving(kept, { textEncoding: 'utf-16le' })).toBe('hi')
  expect(giving('hi', { plaintext: 'bytes' })).toEqual(bytesOf('hi'))
  expect(giving('[1]', { parse: 'json' })).toEqual([1])
  expect(giving({ a: 1 }, { validate: ({ a }) => a === 1 })).toEqual({ a: 1 })
  fails(() => giving({ a: 2 }, { validate: ({ a }) => a === 1 }), 'AUTH_FAILED', /validate/)
  fails(() => giving({}, { parse: 'json' }), 'INVALID_ARGUMENT', /leave parse out/)
  fails(() => giving('hi', { textEncoding: 'latin1' }), 'INVALID_ARGUMENT', /textEncoding/)
})

it.each(['a'.repeat(300), Buffer.alloc(300)])('bounds what the function returns (%#)', (result) => {
  const keyring = ringOf(tagged({ decrypt: () => result }))
  fails(() => keyring.decryptSync(blob, { limits: { maxMessageBytes: 299 } }), 'LIMIT_EXCEEDED')
  expect(keyring.decryptSync(blob, { limits: { maxMessageBytes: 300 } })).toHaveLength(300)
})

it('takes over what a built-in reader finds unsupported', () => {
  const header = Buffer.from('{"alg":"RSA-OAEP","enc":"A256GCM"}').toString('base64url')
  const token = [header, 'AAAA', 'A'.repeat(16), 'AAAA', 'A'.repeat(22)].join('.')
  const jwe = legacyReader('jwe', { secret: new Uint8Array(32) })
  fails(() => ringOf(jwe, plain).decryptSync(token), 'UNSUPPORTED')
  expect(ringOf(jwe, tagged({ decrypt: () => text })).decryptSync(token)).toBe(text)
})
