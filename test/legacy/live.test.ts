// Blobs written now, by the real tools.
import { execFileSync } from 'node:child_process'
import { encryptStringSync, generateKey as generateCloakKey } from '@47ng/cloak'
import CryptoJS from 'crypto-js'
import Cryptr from 'cryptr'
import { expect, it } from 'vitest'
import { wrappingCtr } from '../../src/legacy/formats/node/crypto-js.js'
import { legacyReader } from '../../src/legacy/index.js'
import { findCipher } from '../../src/platform/node/foreign.js'
import { bytesOf, expectBytes, pattern } from '../support/helpers.js'
import { ringOf } from '../support/legacy.js'

// Decomposed, so that any normalisation would show.
const secret = 'cre\u0300me 鍵'
const TEXTS = ['', 'a', 'sixteen bytes...', '\ufeffZoë 東京 🔐', 'long '.repeat(500)]
const read = (format, options, blob) =>
  ringOf(legacyReader(format, { secret, allowUnauthenticated: true, ...options })).decryptSync(blob)

it.each([
  {},
  { encoding: 'base64', saltLength: 10, pbkdf2Iterations: 50 },
  { encoding: 'latin1', pbkdf2Iterations: 50 },
])('reads cryptr with %j', (options) => {
  const cryptr = new Cryptr(secret, options)
  for (const text of TEXTS) expect(read('cryptr', options, cryptr.encrypt(text))).toBe(text)
})

it.each(['CBC', 'CTR', 'CFB', 'OFB', 'ECB'])('reads crypto-js in %s', (mode) => {
  for (const text of TEXTS) {
    const settings = { mode: CryptoJS.mode[mode], hasher: CryptoJS.algo.SHA512.create() }
    const blob = CryptoJS.AES.encrypt(text, secret, settings).toString()
    expect(read('crypto-js', { mode, hasher: 'SHA512' }, blob)).toBe(text)
  }
})

it("reads crypto-js's TripleDES, and its empty passphrase", () => {
  const blob = CryptoJS.TripleDES.encrypt('hello', '').toString()
  expect(read('crypto-js', { cipher: 'TripleDES', secret: '' }, blob)).toBe('hello')
})

it("follows crypto-js's counter when its low 32 bits wrap", () => {
  const [key, iv] = ['11'.repeat(32), `${'22'.repeat(12)}fffffffe`]
  const { Hex } = CryptoJS.enc
  const settings = { iv: Hex.parse(iv), mode: CryptoJS.mode.CTR, padding: CryptoJS.pad.NoPadding }
  const { ciphertext } = CryptoJS.AES.encrypt('x'.repeat(70), Hex.parse(key), settings)
  const input = {
    key: bytesOf(key, 'hex'),
    iv: bytesOf(iv, 'hex'),
    ciphertext: bytesOf(ciphertext.toString(), 'hex'),
  }
  expect(wrappingCtr(findCipher('aes-256-ctr'), input)).toEqual(bytesOf('x'.repeat(70)))
})

it('reads @47ng/cloak, with or without the padding of its key', () => {
  const key = generateCloakKey()
  for (const text of TEXTS) {
    for (const secret of [key, key.slice(0, -1)])
      expect(read('47ng-cloak', { secret }, encryptStringSync(text, key))).toBe(text)
  }
})

it.each([
  ['-aes-256-cbc', {}],
  ['-aes-256-cbc -a -md md5', { md: 'md5' }],
  ['-aes-192-cfb -a -A -pbkdf2', { cipher: 'aes-192-cfb', pbkdf2: true }],
  ['-aes-128-ecb -iter 7 -md sha1', { cipher: 'aes-128-ecb', iter: 7, md: 'sha1' }],
  ['-des3', { cipher: 'des3' }],
  ['-chacha20 -pbkdf2', { cipher: 'chacha20', pbkdf2: true }],
  ['-aes-256-cbc -nosalt -pbkdf2', { nosalt: true, pbkdf2: true }],
  ['-aes-256-cbc -S 0011223344556677', { salt: '0011223344556677' }],
])('reads openssl enc %s', (flags, options) => {
  for (const input of [pattern(0), pattern(16), pattern(5000)]) {
    const args = ['enc', ...flags.split(' '), '-pass', 'env:SECRET']
    const blob = execFileSync('openssl', args, {
      input,
      env: { ...process.env, SECRET: secret },
      stdio: 'pipe',
    })
    expectBytes(read('openssl-enc', options, blob), input)
  }
})
