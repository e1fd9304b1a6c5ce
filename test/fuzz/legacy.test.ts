// The legacy parsers behind their tags, and the secrets and definitions that are parsed too.
// parsers.test.ts mutates stored values, which seldom gets past a tag.
import { deepStrictEqual, fail, ok } from 'node:assert/strict'
import { createCipheriv, createHash, createHmac, pbkdf2Sync } from 'node:crypto'
import { deflateRawSync, deflateSync, inflateRawSync, inflateSync } from 'node:zlib'
import { describe, it } from 'vitest'
import { fromFile } from '../../src/cli/identify/samples.js'
import { createKeyring, EversealError } from '../../src/index.js'
import { defineLegacyReader, identify, legacyReader } from '../../src/legacy/index.js'
import { folderWith } from '../support/folder.js'
import { pattern } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf } from '../support/legacy.js'
import { join, sealGcm, tinkKeyset, writeAws, writeJwe } from '../support/sdk-writers.js'
import { fuzz, LOW_LIMITS, mutateBytes, mutateText, mutateTree } from './mutate.js'

const KEY = 'an invented key of 32 characters'
const TEXT = 'Quarry Lane, in the county of Shire'
const IV = Buffer.from(pattern(12))
const limits = { ...LOW_LIMITS, maxMessageBytes: 2 ** 16 }

const ringOf = (reader) => createKeyring({ legacy: [reader], limits })
const ring = (format, options) => ringOf(legacyReader(format, { secret: KEY, ...options }))
const same = (bytes, expected) => deepStrictEqual(Buffer.from(bytes), Buffer.from(expected))
const mostly = (random, mutate, original) => (random.below(8) ? mutate(random, original) : original)

/** As `fuzz`, but some inputs must pass, and no error may quote the secret or the plaintext. */
async function check(label, runs, generate, attempt) {
  let passed = 0
  await fuzz(label, runs, generate, async (input) => {
    try {
      await attempt(input)
      passed++
    } catch (error) {
      if (error instanceof EversealError && /invented|Quarry/.test(error.message)) fail(error.stack)
      throw error
    }
  })
  ok(passed > 0)
}

describe('OpenPGP', () => {
  const sha1 = (bytes) => createHash('sha1').update(bytes).digest()
  const keyring = ring('pgcrypto-pgp', { plaintext: 'bytes' })

  /** In pieces of 2 ** `power` bytes, as a writer that streams makes it. */
  function packet(tag, body, power = 30) {
    const pieces = [[0xc0 + tag]]
    let rest = body
    for (; rest.length > 2 ** power; rest = rest.subarray(2 ** power))
      pieces.push([224 + power], rest.subarray(0, 2 ** power))
    return join(...pieces, [255, 0, 0, rest.length >> 8, rest.length & 255], rest)
  }
  const literal = (data, power) => packet(11, join('b', [0, 0, 0, 0, 0], data), power)

  function message(content, power) {
    const hashed = join(pattern(16), [14, 15], content, [0xd3, 0x14])
    const cipher = createCipheriv('aes-128-cfb', sha1(KEY).subarray(0, 16), Buffer.alloc(16))
    const body = join([1], cipher.update(join(hashed, sha1(hashed))))
    return join([0xc3, 4, 4, 7, 0, 2], packet(18, body, power))
  }

  const WRAPPERS = [
    (content) => content,
    (content) => packet(8, join([1], deflateRawSync(content))),
    (content) => packet(8, join([2], deflateSync(content)), 4),
  ]

  it('in pieces of any size, and cut anywhere', () => {
    const generate = (random) => {
      const data = random.bytes(random.below(600))
      const content = random.pick(WRAPPERS)(literal(data, random.below(10)))
      const cut = random.below(2) * random.below(content.length)
      return [data, message(content.subarray(0, content.length - cut), random.below(10))]
    }
    return check('pgp pieces', 60, generate, ([data, blob]) =>
      same(keyring.decryptSync(blob), data),
    )
  })

  it('with any packets behind its hash', () => {
    const generate = (random) => {
      const content = mutateBytes(random, literal(TEXT))
      return [content, message(random.pick(WRAPPERS)(content))]
    }
    return check('pgp content', 300, generate, ([content, blob]) => {
      const value = Buffer.from(keyring.decryptSync(blob))
      // A changed length may make the body one of pieces, and then only its last byte is sure.
      same(value.subarray(-1), content.subarray(content.length - Math.min(1, value.length)))
      if (content[1] === 255) same(value, content.subarray(12 + content[7]))
    })
  })

  it('with damaged compression behind its hash', () => {
    const compressed = packet(8, join([2], deflateSync(literal(TEXT.repeat(9)))))
    const generate = (random) => message(mostly(random, mutateBytes, compressed))
    return check('pgp zlib', 300, generate, (blob) =>
      same(keyring.decryptSync(blob), TEXT.repeat(9)),
    )
  })

  it.each([
    [
      'armor',
      (blob) =>
        `-----BEGIN PGP MESSAGE-----\nComment: a\n\n${blob.toString('base64')}\n-----END PGP MESSAGE-----\n`,
    ],
    [
      'the escape format',
      (blob) => [...blob].map((byte) => `\\${byte.toString(8).padStart(3, '0')}`).join(''),
    ],
  ])('in %s', (name, spell) => {
    const text = spell(message(literal(TEXT)))
    const generate = (random) => mostly(random, random.pick([mutateText, mutateBytes]), text)
    return check(name, 400, generate, (blob) => same(keyring.decryptSync(blob), TEXT))
  })
})

it('AWS messages with any header behind their tag', () => {
  const keyring = ring('aws-encryption-sdk', { encryptionContext: { tenant: '7' } })
  const generate = (random) => {
    const noise = () => random.bytes(random.below(40))
    const tenant = mostly(random, mutateBytes, Buffer.from('7'))
    const pairs = [
      [noise(), noise()],
      ['tenant', tenant].map((one) => (random.below(9) ? one : '')),
    ]
    const pieces = writeAws(Buffer.from(KEY), TEXT, {
      suite: random.pick([0x0014, 0x0146, 0x0178, 0x0478]),
      frameLength: random.below(40),
      pairs: random.below(2) ? pairs.with(1, ['tenant', '7']) : pairs,
      entries: (own) => [own.map((field) => mostly(random, mutateBytes, field)), own],
    })
    const at = random.below(2 * pieces.length)
    const others = random.pick([[], [pieces[at], pieces[at]], [random.pick(pieces)]])
    return join(...(at < pieces.length ? pieces.toSpliced(at, 1, ...others) : pieces))
  }
  return check('aws', 300, generate, (blob) => {
    same(keyring.decryptSync(blob), TEXT)
    ok(blob.includes('\0\x06tenant\0\x017'))
  })
})

describe('JWE', () => {
  const keyring = ring('jwe', { plaintext: 'bytes' })
  const write = (...rest) => writeJwe(Buffer.from(KEY), ...rest)

  it('with any header behind its tag', () => {
    const FIELDS = { alg: 'dir', enc: 'A256GCM', p2c: 10, p2s: 'AA', iv: '', tag: '', zip: 'DEF' }
    const generate = (random) => {
      const name = random.pick(Object.keys(FIELDS))
      const alg = random.pick(['dir', 'A256KW', 'A256GCMKW', 'PBES2-HS256+A128KW'])
      const extras = { [name]: mutateTree(random, FIELDS[name]) }
      return write(TEXT, alg, random.pick(['A256GCM', 'A128CBC-HS256']), extras)
    }
    return check('jwe header', 400, generate, (blob) => same(keyring.decryptSync(blob), TEXT))
  })

  it('with damaged compression behind its tag', () => {
    const generate = (random) => mutateBytes(random, deflateRawSync(TEXT.repeat(9)))
    return check('jwe zip', 300, generate, (data) =>
      same(
        keyring.decryptSync(write(data, 'dir', 'A256GCM', { zip: 'DEF' })),
        inflateRawSync(data),
      ),
    )
  })
})

it('Rails messages with damaged compression, or any key, behind their tag', () => {
  const keyring = ring('rails-active-record', { plaintext: 'bytes' })
  function write(key, data, headers) {
    const sealed = sealGcm(Buffer.from(key), IV, data)
    const [p, iv, at] = [sealed.subarray(0, -16), IV, sealed.subarray(-16)].map((bytes) =>
      bytes.toString('base64'),
    )
    return { p, h: { iv, at, ...headers } }
  }
  const generate = (random) =>
    [deflateSync(TEXT), pattern(32)].map((one) =>
      random.below(2) ? mutateBytes(random, one) : one,
    )
  return check('rails', 400, generate, ([data, key]) => {
    const blob = JSON.stringify(write(pattern(32), data, { c: true, k: write(KEY, key) }))
    same(keyring.decryptSync(blob), inflateSync(data))
  })
})

it("Lockbox's padding behind its tag", () => {
  const keyring = ring('lockbox', { secret: pattern(32), padding: true, plaintext: 'bytes' })
  const generate = (random) =>
    Buffer.from(Array.from({ length: 8 * random.below(5) }, () => random.pick([0, 0, 0x80, 65])))
  return check('lockbox', 300, generate, (data) => {
    const value = keyring.decryptSync(join(IV, sealGcm(pattern(32), IV, data)).toString('base64'))
    same(Buffer.concat([value, Buffer.of(0x80)], data.length), data)
  })
})

function sealCbc(key, data) {
  const cipher = createCipheriv('aes-256-cbc', key, pattern(16))
  return join(pattern(16), cipher.update(data), cipher.final())
}

it("django-cryptography's pickle behind its MAC", () => {
  const legacy = [legacyReader('django-cryptography', { secret: KEY, plaintext: 'bytes' })]
  const keyring = createKeyring({ legacy })
  const key = pbkdf2Sync(KEY, 'django-cryptography', 30_000, 32, 'sha256')
  const pickles = [
    join([0x80, 4, 0x95, TEXT.length + 4], Buffer.alloc(7), [0x8c, TEXT.length], TEXT, [0x94], '.'),
    join([0x80, 3], 'X', [TEXT.length, 0, 0, 0], TEXT, 'q\0.'),
  ]
  const generate = (random) => mostly(random, mutateBytes, random.pick(pickles))
  return check('pickle', 500, generate, (pickle) => {
    const signed = join([0x80], Buffer.alloc(8), sealCbc(key, pickle))
    const value = keyring.decryptSync(
      join(signed, createHmac('sha256', KEY).update(signed).digest()),
    )
    const forms = [
      [0x8c, value.length],
      [0x58, value.length, 0, 0, 0],
    ]
    ok(forms.some((start) => pickle.includes(join(start, value))))
  })
})

it("SQL Server's frame behind its padding", () => {
  const keyring = ring('sql-server-passphrase', { plaintext: 'bytes', allowUnauthenticated: true })
  const key = createHash('sha256').update(KEY, 'utf16le').digest()
  const frame = (value) => join([0x0d, 0xf0, 0xad, 0xba, 0, 0, value.length, 0], value)
  const generate = (random) => mostly(random, mutateBytes, frame(TEXT))
  return check('sql server', 500, generate, (data) =>
    same(frame(keyring.decryptSync(join([2, 0, 0, 0], sealCbc(key, data)))), data),
  )
})

describe('decrypted content', () => {
  const plain = (options) =>
    ringOf(legacyReader('plaintext', { allowUnauthenticated: true, ...options }))

  it('as PHP serialises it', () => {
    const keyring = plain({ parse: 'php', plaintext: 'bytes' })
    const SCALARS = [`s:${TEXT.length}:"${TEXT}";`, 'i:-9007199254740993;', 'd:1.5E+25;', 'b:1;']
    const generate = (random) => mostly(random, mutateBytes, Buffer.from(random.pick(SCALARS)))
    return check('php', 1000, generate, (bytes) => {
      const value = keyring.decryptSync(bytes)
      const [, type, body] = /^(.):?(.*);$/s.exec(bytes.toString('latin1'))
      if (type === 's') same(bytes.subarray(-value.length - 4), join(':"', value, '";'))
      if (type === 's') deepStrictEqual(Number.parseInt(body, 10), value.length)
      if (type === 'i') deepStrictEqual(BigInt(value), BigInt(body))
      if (type === 'd') deepStrictEqual(value, Number(body))
      if (type === 'b') deepStrictEqual(value, body === '1')
    })
  })

  it('as text in one encoding that is asked for in another', () => {
    const CHARSETS = {
      'utf-8': (text) => Buffer.from(text),
      'utf-16le': (text) => Buffer.from(text, 'utf16le'),
      'utf-16be': (text) => Buffer.from(text, 'utf16le').swap16(),
    }
    const keyrings = [undefined, 'utf-16le', 'latin1'].map((textEncoding) =>
      plain({ plaintext: 'text', textEncoding }),
    )
    const generate = (random) => [
      Array.from({ length: 3 + random.below(20) }, () => random.pick('ab Z09-\néłЖ')).join(''),
      random.pick(Object.keys(CHARSETS)),
      random.below(keyrings.length),
    ]
    return check('charsets', 1000, generate, ([text, charset, index]) =>
      deepStrictEqual(keyrings[index].decryptSync(CHARSETS[charset](text)), text),
    )
  })
})

describe('secrets', () => {
  const mutateSecret = (random, secret) =>
    secret[0] === '{' && random.below(2)
      ? (JSON.stringify(mutateTree(random, JSON.parse(secret))) ?? '')
      : mostly(random, typeof secret === 'string' ? mutateText : mutateBytes, secret)
  const jwk = JSON.stringify({ kty: 'oct', k: Buffer.from(KEY).toString('base64url') })
  const keyset = tinkKeyset({ value: { 3: KEY } }, { value: { 3: pattern(16) }, id: 8, prefix: 3 })

  it.each([
    ['tink-aead', keyset, join([1, 0, 0, 0, 7], IV, sealGcm(Buffer.from(KEY), IV, TEXT))],
    ['jwe', jwk, writeJwe(Buffer.from(KEY), TEXT, 'dir', 'A256GCM')],
    ['ciphersweet', pattern(32)],
    ['defuse-php', KEY],
  ])('of %s', (format, secret, blob) => {
    const own = blob ? [{ format, secret, blob, value: TEXT, options: {} }] : []
    const vectors = [...own, ...LEGACY_VECTORS[format]].filter(
      (one) => format !== 'defuse-php' || /^def0/.test(one.secret),
    )
    const generate = (random) => {
      const index = random.below(2) * random.below(vectors.length)
      return [index, mutateSecret(random, vectors[index].secret)]
    }
    return check(`${format} secret`, 300, generate, ([index, secret]) => {
      const vector = vectors[index]
      const { value } = ringOf(readerOf(vector, { secret })).openSync(vector.blob)
      // Here a MAC has a key of its own, which says nothing of the cipher's.
      if (!/CTR_HMAC|dir, A\d+CBC/.test(vector.name)) deepStrictEqual(value, vector.value)
    })
  })
})

it.each([
  'jasypt',
  'spring-security',
  'attr-encrypted',
  'lockbox',
  'pgcrypto-raw',
  'django-fernet-fields',
  'sql-server-passphrase',
])('options of %s', (format) => {
  const vectors = LEGACY_VECTORS[format].filter(({ options }) => Object.keys(options).length > 0)
  const generate = (random) => {
    const index = random.below(vectors.length)
    return [index, mostly(random, mutateTree, vectors[index].options)]
  }
  return check(`${format} options`, 100, generate, ([index, options]) => {
    const vector = vectors[index]
    const opened = ringOf(readerOf({ ...vector, options })).openSync(vector.blob)
    if (opened.authenticated) deepStrictEqual(opened.value, vector.value)
  })
})

it('definitions, and the records that they describe', () => {
  const key = createHash('sha256').update(KEY).digest()
  const definition = {
    format: 'ours',
    cipher: 'aes-256-gcm',
    key: { from: 'evp', digest: 'sha256', iterations: 1 },
    layout: { header: 1, iv: 12, aad: 'any', ciphertext: 'any', tag: 16 },
    encoding: 'base64',
    prefix: 'v1:',
    aad: '42',
    parts: {
      ciphertext: 'data',
      iv: { name: 'n', encoding: 'hex' },
      aad: { name: 'id', encoding: 'utf8' },
    },
    ...{ separator: undefined, outerEncoding: undefined, ciphertextEncoding: undefined },
    ...{ padding: undefined, iv: undefined, mac: undefined },
  }
  const data = `v1:${join([1], sealGcm(key, IV, TEXT, '42')).toString('base64')}`
  const record = { data, n: IV.toString('hex'), id: '42' }
  const generate = (random) =>
    random.below(2)
      ? [mutateTree(random, definition), record]
      : [definition, mostly(random, mutateTree, record)]
  return check('definitions', 600, generate, ([given, blob]) => {
    const reader = defineLegacyReader({ ...given, secret: KEY })
    deepStrictEqual(ringOf(reader).decryptSync(blob), TEXT)
  })
})

it("identify's samples, in a file and then with a secret", async () => {
  const { path, write } = folderWith()
  const blob = writeJwe(Buffer.from(KEY), TEXT, 'dir', 'A256GCM')
  const lines = `${blob}\r\n\r\n"${blob}"\n ${blob} `
  const generate = (random) =>
    random.below(9) ? mutateBytes(random, Buffer.from(lines, random.pick(['utf8', 'utf16le']))) : ''
  await check('samples', 12, generate, async (content) => {
    write('samples', content)
    const { values } = await fromFile(path('samples'), {})
    for (const { reader, samples, confidence } of await identify(values, KEY, { limits })) {
      if (confidence !== 'proven') continue
      for (const sample of samples)
        deepStrictEqual(ringOf(reader).decryptSync(values[sample]), TEXT)
    }
  })
})
