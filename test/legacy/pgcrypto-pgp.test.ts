// OpenPGP messages beyond the vectors: damage, downgrades, bounds and other writers' variants.
import { spawnSync } from 'node:child_process'
import { createCipheriv, createHash } from 'node:crypto'
import { deflateRawSync } from 'node:zlib'
import { describe, expect, it } from 'vitest'
import { legacyReader } from '../../src/legacy/index.js'
import { ROOT } from '../support/application.js'
import { bytesOf, fails, pattern } from '../support/helpers.js'
import { LEGACY_VECTORS, OLD_CIPHER_VECTORS, readerOf, ringOf } from '../support/legacy.js'

const secret = 'an invented password'
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
const ring = (options) => ringOf(legacyReader('pgcrypto-pgp', { secret, ...options }), plaintext)
const named = (part) => LEGACY_VECTORS['pgcrypto-pgp'].find(({ name }) => name.includes(part))
const strict = (vector) => ringOf(readerOf(vector, { allowUnauthenticated: false }))

const join = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const sha1 = (bytes) => createHash('sha1').update(bytes).digest()
const cfb = (key, bytes) => createCipheriv('aes-128-cfb', key, Buffer.alloc(16)).update(bytes)
const KEY = sha1(secret).subarray(0, 16)

function packet(tag, ...parts) {
  const body = join(...parts)
  const head = Buffer.of(0xc0 + tag, 255, 0, 0, 0, 0)
  head.writeUInt32BE(body.length, 2)
  return join(head, body)
}

const literal = (data, type = 't') => packet(11, type, [0, 0, 0, 0, 0], data)
const SESSION = [0xc3, 4, 4, 7, 0, 2]

function data(content, encrypt = (bytes) => cfb(KEY, bytes)) {
  const hashed = join(pattern(16), [14, 15], content, [0xd3, 0x14])
  return packet(18, [1], encrypt(join(hashed, sha1(hashed))))
}

const message = (content) => join(SESSION, data(content))

describe('damage', () => {
  it.each(['15-byte', 'binary'])('to any byte of the vector "%s" is noticed', (name) => {
    const vector = named(name)
    const keyring = strict(vector)
    for (const [at, byte] of vector.blob.entries()) {
      fails(() => keyring.decryptSync(vector.blob.with(at, byte ^ 2)))
      fails(() => keyring.decryptSync(vector.blob.subarray(0, at)))
    }
  })

  it('does not make a message plaintext, in any spelling', () => {
    const blob = message(literal('x'))
    const spellings = [blob, `\\x${blob.toString('hex')}`, blob.toString('base64')]
    for (const whole of [...spellings, named('armor()').blob])
      for (let end = 16; end < whole.length - 2; end++)
        fails(() => ring().decryptSync(whole.slice(0, end)), 'AUTH_FAILED')
    fails(() => ring().decryptSync(join(blob, [0])), 'AUTH_FAILED')
  })

  it('gives one error for the repeated bytes, the hash and a wrong password', () => {
    const blob = message(literal('x'))
    const flipped = (at) => () => ring().decryptSync(blob.with(at, blob.at(at) ^ 1))
    const failures = [flipped(29), flipped(-1), () => ring({ secret: '' }).decryptSync(blob)]
    expect(new Set(failures.map((one) => fails(one, 'AUTH_FAILED').message)).size).toBe(1)
  })

  it('to the packets behind the hash is noticed', () => {
    const two = join(literal('a'), literal('b'))
    const compressed = packet(8, [1], deflateRawSync(literal('a')))
    const longName = packet(11, 't', [9, 0, 0, 0, 0], 'a')
    for (const content of [two, join(compressed, literal('b')), longName])
      fails(() => ring().decryptSync(message(content)), 'UNSUPPORTED')
    const hashed = join(pattern(16), [14, 15], literal('abc'), [0, 0])
    const unmarked = join(SESSION, packet(18, [1], cfb(KEY, join(hashed, sha1(hashed)))))
    fails(() => ring().decryptSync(unmarked), 'AUTH_FAILED')
  })

  it("is noticed by armor's checksum, which may be left out", () => {
    const vector = named('with a header')
    const read = (blob) => strict(vector).decryptSync(blob)
    fails(() => read(vector.blob.replace(/\n=..../, '\n=AAAA')), 'AUTH_FAILED')
    expect(read(vector.blob.replace(/\n=..../, ''))).toBe(vector.value)
    const twoHeaders = vector.blob
      .replace('Comment', 'Version: é\nComment')
      .replaceAll('\n', '\r\n')
    for (const form of [twoHeaders, bytesOf(twoHeaders)]) expect(read(form)).toBe(vector.value)
  })
})

it('reads armor with a header beyond Latin-1 from bytes, and says so', () => {
  const vector = named('with a header')
  const armor = vector.blob.replace('Comment:', 'Comment: 鍵')
  fails(() => strict(vector).decryptSync(armor), 'UNSUPPORTED', /as bytes/)
  expect(strict(vector).decryptSync(bytesOf(armor))).toBe(vector.value)
})

it('needs consent for a message without its hash', () => {
  const vector = named('disable-mdc')
  fails(() => strict(vector).decryptSync(vector.blob), 'AUTH_FAILED', /allowUnauthenticated/)
  expect(ringOf(readerOf(vector)).openSync(vector.blob).authenticated).toBe(false)
  fails(() => ringOf(readerOf(vector, { secret })).decryptSync(vector.blob), 'AUTH_FAILED')
})

it('demands the repeated bytes of a message without its hash', () => {
  function read(repeated) {
    const prefix = cfb(KEY, join(pattern(16), repeated))
    const content = createCipheriv('aes-128-cfb', KEY, prefix.subarray(2)).update(literal('x'))
    return ring({ allowUnauthenticated: true }).decryptSync(
      join(SESSION, packet(9, prefix, content)),
    )
  }
  expect(read(pattern(16).subarray(14))).toBe('x')
  fails(() => read([0, 0]), 'AUTH_FAILED')
})

it('does not open a row that the server left unencrypted', () => {
  const blob = join(SESSION, data(literal('in the clear'), Buffer.from))
  fails(() => ring().decryptSync(blob), 'AUTH_FAILED', /does not open/)
})

it('lets the right reader follow a wrong one, whatever cipher the wrong password names', () => {
  const sessionKey = pattern(16)
  const session = join([0xc3, 21, 4, 7, 0, 2], cfb(KEY, join([7], sessionKey)))
  const blob = join(
    session,
    data(literal('x'), (bytes) => cfb(sessionKey, bytes)),
  )
  const wrong = Array.from({ length: 1000 }, (_, i) => `wrong ${i}`).find(
    (one) => cfb(sha1(one).subarray(0, 16), session.subarray(6))[0] === 4,
  )
  const readers = [wrong, secret].map((one) => legacyReader('pgcrypto-pgp', { secret: one }))
  expect(ringOf(...readers).decryptSync(blob)).toBe('x')
})

describe('bounds', () => {
  it('hold for inflation', () => {
    const blob = message(packet(8, [1], deflateRawSync(literal('a'.repeat(100_000)))))
    const within = (maxMessageBytes) => () =>
      ring().decryptSync(blob, { limits: { maxMessageBytes } })
    expect(within(100_000)()).toHaveLength(100_000)
    fails(within(99_999), 'LIMIT_EXCEEDED')
    fails(within(50_000), 'LIMIT_EXCEEDED', /decompressed/)
  })

  it('hold for the number of packets', () => {
    const blob = join(...Array(32).fill(SESSION), data(literal('x')))
    fails(() => ring().decryptSync(blob), 'AUTH_FAILED')
  })

  it('hold for the S2K count', () => {
    const blob = join([0xc3, 13, 4, 7, 3, 2], pattern(8), [255], data(literal('x')))
    const limits = { maxPbkdf2Iterations: 1_000_000 }
    fails(() => ring().decryptSync(blob, { limits }), 'LIMIT_EXCEEDED', /65011712/)
  })
})

describe('the content', () => {
  it('is text or bytes, as it was written', () => {
    expect(ring().decryptSync(message(literal('é', 'u')))).toBe('é')
    expect(ring().decryptSync(message(literal('é', 'b')))).toStrictEqual(bytesOf('é'))
  })

  it("is in the database's encoding, unless it says that it is UTF-8", () => {
    const latin1 = message(literal([0xe9]))
    fails(() => ring().decryptSync(latin1), 'AUTH_FAILED', /textEncoding/)
    const keyring = ring({ textEncoding: 'latin1' })
    expect(keyring.decryptSync(latin1)).toBe('é')
    fails(() => keyring.decryptSync(message(literal('é', 'u'))), 'AUTH_FAILED', /unicode-mode/)
  })

  it('loses only the CRs that convert-crlf added', () => {
    const read = (text, type) =>
      ring({ 'convert-crlf': 1, plaintext: 'text' }).decryptSync(message(literal(text, type)))
    expect(read('a\r\nb\r\r\nc\r')).toBe('a\nb\r\nc\r')
    expect(read('a\r\nb\n')).toBe('a\r\nb\n')
    expect(read('a\r\n', 'b')).toBe('a\r\n')
  })
})

describe('other messages', () => {
  it.each([
    'jA0ECQMCpxqZk432yElg0kUB3HD70yfWxQWfPB/9IVo/LCigbwjEbjSRTV6Ur3S6DjRodNzkgOjfcxoAE5LUG+zCFCDrvAtltnOsehgMAU2aASfjqs8=',
    'jA0ECQMCn2cO9rlWZmFg0kEB+N25AvD4PQfwBjy8jPLJcqSKNTOtvgvKC3LhrKwIBhl4Y0h+KyuRb3DK9sce56u+w0OfGBVMgzZRlBJ49y5aeQ==',
  ])('open if GnuPG 2.2 wrote them, with or without compression (%#)', (blob) => {
    expect(ring().decryptSync(blob)).toStrictEqual(bytesOf('written by GnuPG'))
  })

  it.each([
    ['pgp_pub_encrypt', join(packet(1, [3], pattern(60)), data(literal('x')))],
    ['several recipients', join(SESSION, message(literal('x')))],
    ['AEAD', join(SESSION, packet(20, pattern(60)))],
    ['cipher', join(SESSION.with(3, 10), data(literal('x')))],
    ['BZip2', message(packet(8, [3], pattern(9)))],
    ['signature', message(join(packet(4, pattern(13)), literal('x')))],
  ])('are refused by name: %s', (name, blob) => {
    fails(() => ring().decryptSync(blob), 'UNSUPPORTED', new RegExp(name))
  })
})

describe('Blowfish and CAST5', () => {
  it.each(OLD_CIPHER_VECTORS)('name the flag that $format needs for $name', (vector) => {
    const read = () => ringOf(readerOf(vector), plaintext).decryptSync(vector.blob)
    fails(read, 'UNSUPPORTED', /(Blowfish|CAST5).*--openssl-legacy-provider/)
  })

  it('open with that flag', () => {
    const script = `
      const { createKeyring } = require('everseal'), { legacyReader } = require('everseal/legacy')
      for (const { format, secret, options, blob } of JSON.parse(process.argv[1])) {
        const legacy = [legacyReader(format, { secret, ...options, allowUnauthenticated: true })]
        console.log(createKeyring({ legacy }).decryptSync(Uint8Array.from(blob)))
      }`
    const cases = JSON.stringify(OLD_CIPHER_VECTORS.map((one) => ({ ...one, blob: [...one.blob] })))
    const flags = ['--openssl-legacy-provider', '-e', script, cases]
    const { stdout, stderr } = spawnSync(process.execPath, flags, { cwd: ROOT, encoding: 'utf8' })
    expect(OLD_CIPHER_VECTORS).toHaveLength(3)
    expect(stdout, stderr).toBe(OLD_CIPHER_VECTORS.map(({ value }) => `${value}\n`).join(''))
  })
})
