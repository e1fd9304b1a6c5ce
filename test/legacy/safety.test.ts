import { createCipheriv, createHash, pbkdf2Sync, randomBytes } from 'node:crypto'
import { inspect as show } from 'node:util'
import { deflateSync } from 'node:zlib'
import { afterEach, describe, expect, it, vi } from 'vitest'
import { createKeyring, encryptSync, generateKey } from '../../src/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { platform } from '../../src/platform/index.js'
import { bytesOf, fails, rejects } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf, typical } from '../support/legacy.js'

const secret = 'an old password'
const consent = { allowUnauthenticated: true }
const plaintext = legacyReader('plaintext', consent)
const cryptr = legacyReader('cryptr', { secret, pbkdf2Iterations: 1000 })

function gcm(key, iv, text) {
  const cipher = createCipheriv('aes-256-gcm', key, iv)
  return {
    ciphertext: Buffer.concat([cipher.update(text), cipher.final()]),
    tag: cipher.getAuthTag(),
  }
}

function writeCryptr(text, salt = randomBytes(64)) {
  const iv = randomBytes(16)
  const { ciphertext, tag } = gcm(pbkdf2Sync(secret, salt, 1000, 32, 'sha512'), iv, text)
  return Buffer.concat([salt, iv, tag, ciphertext]).toString('hex')
}

function writeCtr(text, password) {
  const iv = Buffer.alloc(16, 1)
  const key = createHash('sha256').update(password).digest()
  return Buffer.concat([iv, createCipheriv('aes-256-ctr', key, iv).update(text)]).toString('hex')
}

afterEach(() => vi.restoreAllMocks())

describe('consent', () => {
  const UNAUTHENTICATED = [
    'basic-crypto',
    'crypto-cipher-hybrid-stream-v2',
    'crypto-cipher-hybrid-stream-v3',
    'crypto-cipher-stream-v2',
    'crypto-cipher-stream-v3',
    'crypto-js',
    'cryptr-ctr',
    'jasypt',
    'mongoose-encryption',
    'mongoose-field-encryption',
    'mysql-aes',
    'node-cipheriv',
    'node-ciphers-aes',
    'node-ciphers-des',
    'node-create-cipher',
    'openssl-enc',
    'pgcrypto-raw',
    'spring-security',
    'sql-server-passphrase',
    'typeorm-encrypted',
  ]

  it.each(Object.keys(LEGACY_VECTORS))(
    'matches what %s can prove with its first settings',
    (format) => {
      const [vector] = LEGACY_VECTORS[format]
      const withoutConsent = () => readerOf(vector, { allowUnauthenticated: undefined })
      const isUnauthenticated = UNAUTHENTICATED.includes(format)
      if (isUnauthenticated) fails(withoutConsent, 'INVALID_ARGUMENT', /allowUnauthenticated/)
      const { authenticated } = ringOf(
        isUnauthenticated ? readerOf(vector) : withoutConsent(),
      ).openSync(vector.blob)
      // Anyone with the public key can write the hybrid form.
      expect(authenticated).toBe(!isUnauthenticated && format !== 'crypto-cipher-hybrid-v3')
    },
  )

  it('is needed for a downgrade inside a format', () => {
    const vector = typical('doctormckay-crypto')
    const downgraded = vector.blob.with(3, 1).subarray(0, -20)
    const strict = ringOf(readerOf(vector, { allowUnauthenticated: false }), plaintext)
    fails(() => strict.decryptSync(downgraded), 'AUTH_FAILED', /allowUnauthenticated/)
    expect(ringOf(readerOf(vector)).openSync(downgraded)).toMatchObject({
      value: vector.value,
      authenticated: false,
    })
  })

  it('is needed for an empty webcrypto-crypt stream, and for plaintext', () => {
    const read = (options) =>
      ringOf(legacyReader('webcrypto-crypt-stream', { secret, ...options })).openSync(bytesOf(''))
    fails(() => read({}), 'AUTH_FAILED')
    expect(read(consent)).toMatchObject({ value: bytesOf(''), authenticated: false })
    fails(() => legacyReader('plaintext', {}), 'INVALID_ARGUMENT', /allowUnauthenticated/)
  })
})

describe('an authenticated format', () => {
  const cases = Object.keys(LEGACY_VECTORS)
    .map((format) => typical(format))
    .filter((vector) => !/hybrid|crypto-cipher|evilcrypt/.test(vector.format))
    .filter((vector) => typeof vector.blob === 'string' || vector.blob instanceof Uint8Array)
    .filter((vector) => ringOf(readerOf(vector)).openSync(vector.blob).authenticated)

  it.each(cases)('gives no other value from a changed $format blob', (vector) => {
    const keyring = ringOf(readerOf(vector, { allowUnauthenticated: false }))
    const bytes = Buffer.from(vector.blob)
    const step = Math.ceil(bytes.length / 12)
    let failures = 0
    for (let at = bytes.length - 3; at >= 0; at -= step) {
      const open = () => keyring.decryptSync(bytes.with(at, bytes[at] ^ 1))
      try {
        // Some formats have fields that nothing depends on.
        expect(open()).toBe(vector.value)
      } catch {
        fails(open)
        failures++
      }
    }
    expect(failures).toBeGreaterThan(8)
  })

  it('checks the tag of an empty CCM message', () => {
    const keyring = ringOf(
      legacyReader('node-ciphers-aes', { secret: 'k'.repeat(16), algorithm: 'aes-128-ccm' }),
    )
    fails(
      () => keyring.decryptSync({ data: '', iv: '00'.repeat(12), authTag: '00'.repeat(16) }),
      'AUTH_FAILED',
    )
  })

  it('says when its content is not text, rather than pass it on', () => {
    const blob = writeCryptr(Buffer.of(0xff))
    fails(() => ringOf(cryptr, plaintext).decryptSync(blob), 'AUTH_FAILED', /plaintext: 'bytes'/)
  })
})

describe('tag and MAC lengths', () => {
  const refuses = (vector, blob, options) =>
    fails(() => ringOf(readerOf(vector, options)).decryptSync(blob))

  it('do not come from a record', () => {
    const vector = typical('node-ciphers-aes', ({ options }) => options.algorithm === 'aes-256-gcm')
    const cut = (length) => ({
      ...vector.blob,
      authTag: vector.blob.authTag.slice(0, 2 * length),
      authTagLength: length,
    })
    refuses(vector, cut(4))
    refuses(vector, { ...cut(12), authTagLength: undefined })
    refuses(vector, cut(12), { authTagLength: 16 })
    expect(ringOf(readerOf(vector, { authTagLength: 4 })).decryptSync(cut(4))).toBe(vector.value)

    const detached = typical('node-aes-gcm')
    refuses(detached, { ...detached.blob, auth_tag: detached.blob.auth_tag.slice(0, 24) })
  })

  it('do not come from a field', () => {
    const colons = LEGACY_VECTORS['node-cipheriv'][6]
    expect(ringOf(readerOf(colons)).decryptSync(colons.blob)).toBe(colons.value)
    refuses(colons, colons.blob.replace(/:(\w{8})\w+:/, ':$1:'))

    const basic = typical('basic-crypto', ({ options }) => options.integrity && !options.hmacSize)
    for (const length of [2, 64, 65]) refuses(basic, basic.blob.slice(0, -length))

    const rails = typical('rails-active-record')
    refuses(rails, rails.blob.replace(/"at":"(.{16})[^"]+"/, '"at":"$1"'))
  })

  it('do not come from a header, below the floor', () => {
    const vector = typical('webcrypto-crypt')
    const short = Buffer.from(
      Buffer.from(vector.blob).toString('latin1').replace('2000128', '200032').slice(0, -12),
      'latin1',
    )
    refuses(vector, short)
    expect(ringOf(readerOf(vector, { minTagBits: 32 })).decryptSync(short)).toBe(vector.value)
  })
})

describe('unauthenticated readers', () => {
  const ctr = (password, options) =>
    legacyReader('cryptr-ctr', { secret: password, ...consent, ...options })

  it('come after those that authenticate, whatever the order given', () => {
    const keyring = ringOf(plaintext, ctr(secret, { plaintext: 'bytes' }), cryptr)
    expect(keyring.openSync(writeCryptr('x'))).toMatchObject({
      value: 'x',
      format: 'cryptr',
      authenticated: true,
    })
  })

  it('must agree, or are both named', () => {
    const blob = writeCtr('a readable value', secret)
    const greedy = legacyReader('mongoose-field-encryption', {
      secret,
      useAes256Ctr: true,
      plaintext: 'bytes',
      ...consent,
    })
    fails(
      () => ringOf(ctr(secret), greedy).decryptSync(blob),
      'AUTH_FAILED',
      /"cryptr-ctr" and "mongoose-field-encryption"/,
    )
    expect(
      ringOf(ctr('wrong'), ctr(secret), ctr(secret, { plaintext: 'bytes' })).decryptSync(blob),
    ).toBe('a readable value')
  })

  it('do not guess where they decrypt too little to tell', () => {
    const digest = 'd41d8cd98f00b204e9800998ecf8427e'
    const bare = legacyReader('mongoose-field-encryption', {
      secret,
      useAes256Ctr: true,
      ...consent,
    })
    fails(() => ringOf(ctr(secret), plaintext).decryptSync(digest), 'AUTH_FAILED', /"plaintext"/)
    expect(ringOf(ctr(secret, { validate: Boolean }), plaintext).decryptSync(digest)).toBe(digest)
    expect(ringOf(ctr(secret), plaintext).decryptSync(writeCtr('ann', secret))).toBe('ann')
    for (let number = 10; number < 100; number++) {
      const open = () => ringOf(bare, plaintext).decryptSync(`${number}`)
      try {
        expect(open()).toBe(`${number}`)
      } catch {
        fails(open, 'AUTH_FAILED', /both accept/)
      }
    }

    const oneBlock = LEGACY_VECTORS['node-create-cipher'].find(
      ({ blob, value }) => blob.length === 32 && value !== '',
    )
    expect(ringOf(ctr(secret), readerOf(oneBlock)).decryptSync(oneBlock.blob)).toBe(oneBlock.value)
  })

  it('can be held to more by validate', () => {
    const blob = writeCtr('not json', secret)
    const read = (validate) => () => ringOf(ctr(secret, { validate })).decryptSync(blob)
    expect(read((value) => value === 'not json')()).toBe('not json')
    fails(
      read(() => false),
      'AUTH_FAILED',
    )
    fails(
      read(async () => false),
      'AUTH_FAILED',
    )
    expect(show(fails(read(JSON.parse), 'AUTH_FAILED'))).not.toContain('not json')
  })
})

it('fails alike for bad padding and a bad check', () => {
  const vector = typical('evilcrypt', ({ blob }) => blob[0] === 2 && blob.length > 60)
  const keyring = ringOf(readerOf(vector))
  const outcomes = [vector.blob.length - 1, 13].map((at) => {
    const before = keyring.stats().derivations
    const spy = vi.spyOn(platform, 'pbkdf2')
    const { code, message } = fails(() =>
      keyring.decryptSync(vector.blob.with(at, vector.blob[at] ^ 1)),
    )
    const runs = spy.mock.calls.length
    spy.mockRestore()
    return { code, message, runs, counted: keyring.stats().derivations - before }
  })
  expect(outcomes[0]).toEqual(outcomes[1])
  expect(outcomes[0]).toMatchObject({ code: 'AUTH_FAILED', runs: 2 })
})

describe('the plaintext reader', () => {
  it('gives a value back exactly', () => {
    const keyring = ringOf(plaintext, cryptr)
    for (const value of ['', ' 078-05-1120\n', '\\x00', 'Evslin', Uint8Array.of(0, 255)]) {
      expect(keyring.openSync(value)).toMatchObject({
        value,
        format: 'plaintext',
        authenticated: false,
      })
      expect(keyring.decryptSync(keyring.upgradeSync(value))).toStrictEqual(value)
    }
    expect(
      ringOf(legacyReader('plaintext', { ...consent, plaintext: 'text' })).decryptSync(
        bytesOf('é'),
      ),
    ).toBe('é')
  })

  it('never takes what begins like an envelope', () => {
    const keyring = ringOf(
      plaintext,
      legacyReader('cryptr-ctr', { secret, plaintext: 'bytes', ...consent }),
    )
    const own = keyring.encryptSync('x', { context: 'c', output: 'bytes' })
    fails(() => keyring.decryptSync(own), 'AUTH_FAILED')
    fails(() => keyring.decryptSync(Buffer.from(own).toString('hex').slice(0, 80)), 'MALFORMED')
    fails(() => keyring.decryptSync(encryptSync('x', generateKey())), 'UNKNOWN_KEY')
    fails(() => keyring.decryptSync(' EVSL and so on'), 'MALFORMED')
  })

  it.each([
    '47ng-cloak',
    'fernet',
    'django-fernet-fields',
    'django-fernet-encrypted-fields',
    'django-cryptography',
    'sql-server-passphrase',
    'iron',
    'laravel',
    'rails-active-record',
    'crypto-js',
    'openssl-enc',
    'webcrypto-crypt',
    'doctormckay-crypto',
    'kruptein-v2',
    'kruptein-v3',
    'kruptein-v3-4',
    'pgcrypto-pgp',
    'jasypt',
    'defuse-php',
  ])('never takes a cut blob with the marker of %s', (format) => {
    const vector = typical(format)
    const cut = vector.blob.slice(0, 23)
    fails(
      () => ringOf(readerOf(vector), plaintext).decryptSync(cut),
      'AUTH_FAILED',
      new RegExp(format),
    )
  })
})

it('opens a legacy blob that begins with our magic, through an authenticated reader', async () => {
  const keyring = ringOf(cryptr)
  const foreignHeader = encryptSync('', generateKey(), { output: 'bytes' })
  for (const salt of [Buffer.from('11548b'.padEnd(128, 'f'), 'hex'), foreignHeader]) {
    const blob = writeCryptr('lucky', salt)
    expect(keyring.needsUpgrade(blob)).toBe(true)
    for (const form of [blob, bytesOf(blob), bytesOf(blob, 'hex')]) {
      expect(await keyring.open(form)).toMatchObject({ value: 'lucky', format: 'cryptr' })
    }
  }
})

it('applies a context only to envelopes', () => {
  expect(ringOf(cryptr).decryptSync(writeCryptr('x'), { context: 'anything' })).toBe('x')
})

it('says that nothing claims a blob', () => {
  for (const blob of ['not hex', { some: 'object' }])
    fails(() => ringOf(cryptr).decryptSync(blob), 'NOT_AN_ENVELOPE')
})

it('shows no secret in a reader', () => {
  expect(show(cryptr, { depth: null, showHidden: true })).not.toMatch(/password|Uint8Array/)
})

describe('derivations', () => {
  it('are cached when they open something, and shared', async () => {
    const keyring = ringOf(cryptr)
    const blob = writeCryptr('x')
    await Promise.all(Array.from({ length: 50 }, () => keyring.decrypt(blob)))
    keyring.decryptSync(blob)
    for (let i = 0; i < 2; i++) await rejects(keyring.decrypt('ab'.repeat(100)), 'AUTH_FAILED')
    expect(keyring.stats()).toMatchObject({ derivations: 3, legacyKeys: 1, roots: 0 })
  })

  it('run once for a constant salt, even while nothing opens', () => {
    const keyring = ringOf(legacyReader('crypto-shelf', { secret }))
    for (let i = 0; i < 3; i++)
      fails(() => keyring.decryptSync(randomBytes(60).toString('base64url')), 'AUTH_FAILED')
    expect(keyring.stats().derivations).toBe(1)
  })

  it('run side by side in async calls', async () => {
    const real = platform.pbkdf2
    let [running, peak] = [0, 0]
    vi.spyOn(platform, 'parallelism').mockReturnValue(4)
    vi.spyOn(platform, 'pbkdf2').mockImplementation((...args) => ({
      async() {
        peak = Math.max(peak, ++running)
        return real(...args)
          .async()
          .finally(() => running--)
      },
    }))
    const keyring = ringOf(cryptr)
    const values = Array.from({ length: 100 }, (_, i) => `row ${i}`)
    expect(await Promise.all(values.map((value) => keyring.decrypt(writeCryptr(value))))).toEqual(
      values,
    )
    expect(peak).toBe(4)
  })

  it('wait behind cheap readers, and are not tried on envelopes', () => {
    const vector = LEGACY_VECTORS['node-cipheriv'][10]
    const keyring = ringOf(legacyReader('easy-crypto', { secret }), cryptr, readerOf(vector))
    expect(keyring.decryptSync(vector.blob)).toEqual(vector.value)
    const hex = Buffer.from(keyring.encryptSync('x'.repeat(100), { output: 'bytes' })).toString(
      'hex',
    )
    expect(keyring.decryptSync(hex)).toHaveLength(100)
    fails(() => keyring.decryptSync(hex, { context: 'wrong' }), 'AUTH_FAILED')
    expect(keyring.stats().derivations).toBe(0)
  })

  it('keep to the ceilings', () => {
    const vector = typical('webcrypto-crypt')
    const greedy = Buffer.from(
      Buffer.from(vector.blob).toString('latin1').replace('2000', '999999999'),
      'latin1',
    )
    fails(
      () => ringOf(readerOf(vector), plaintext).decryptSync(greedy),
      'LIMIT_EXCEEDED',
      /maxPbkdf2Iterations/,
    )
    const strict = createKeyring({
      legacy: [cryptr, plaintext],
      limits: { maxPbkdf2Iterations: 999 },
    })
    fails(() => strict.decryptSync(writeCryptr('x')), 'LIMIT_EXCEEDED')
  })

  it('see the blob as it was at the call', async () => {
    const blob = bytesOf(writeCryptr('x'), 'hex')
    const pending = ringOf(cryptr).decrypt(blob)
    blob.fill(0)
    expect(await pending).toBe('x')
  })
})

describe('details of single formats', () => {
  it("bounds Rails' decompression", () => {
    const iv = randomBytes(12)
    const { ciphertext, tag } = gcm(
      pbkdf2Sync(secret, 'salt', 65_536, 32, 'sha1'),
      iv,
      deflateSync(Buffer.alloc(100_000, 'a')),
    )
    const record = {
      p: ciphertext.toString('base64'),
      h: { iv: iv.toString('base64'), at: tag.toString('base64'), c: true },
    }
    const keyring = ringOf(
      legacyReader('rails-active-record', { secret, key_derivation_salt: 'salt' }),
    )
    expect(keyring.decryptSync(record, { limits: { maxMessageBytes: 100_000 } })).toHaveLength(
      100_000,
    )
    fails(
      () => keyring.decryptSync(record, { limits: { maxMessageBytes: 99_999 } }),
      'LIMIT_EXCEEDED',
      /decompressed/,
    )
  })

  it.each([
    ['fernet', { ttl: 3600 }, () => true],
    ['iron', { enforceExpiry: true }, ({ blob }) => blob.split('*')[5] !== ''],
  ])("ignores %s's expiry unless asked", (format, options, test) => {
    const vector = typical(format, test)
    vi.spyOn(Date, 'now').mockReturnValue(Date.UTC(9000, 0))
    expect(ringOf(readerOf(vector)).decryptSync(vector.blob)).toBe(vector.value)
    fails(
      () => ringOf(readerOf(vector, options)).decryptSync(vector.blob),
      'AUTH_FAILED',
      /time limit/,
    )
    vi.spyOn(Date, 'now').mockReturnValue(
      format === 'iron' ? 0 : 1000 * Number(Buffer.from(vector.blob, 'base64').readBigUInt64BE(1)),
    )
    expect(ringOf(readerOf(vector, options)).decryptSync(vector.blob)).toBe(vector.value)
  })

  it("does not vouch for kruptein's older CBC, whose IV can be changed", () => {
    const isAuthenticated = ['kruptein-v2', 'kruptein-v3', 'kruptein-v3-4'].map((format) => {
      const vector = LEGACY_VECTORS[format].find(
        ({ options }) => options.algorithm === 'aes-256-cbc',
      )
      return ringOf(readerOf(vector)).openSync(vector.blob).authenticated
    })
    expect(isAuthenticated).toEqual([false, false, true])
  })

  it("decodes kruptein's AAD as loosely as its writer did", () => {
    const vector = LEGACY_VECTORS['kruptein-v3'].find(({ options }) => options.use_asn1 === false)
    const record = JSON.parse(vector.blob)
    expect(ringOf(readerOf(vector)).decryptSync({ ...record, aad: ` !${record.aad}` })).toBe(
      vector.value,
    )
  })

  it("takes Node 5's passwords as Latin-1", () => {
    const vector = LEGACY_VECTORS['node-create-cipher'].at(-1)
    const reader = readerOf(vector, {
      secret: 'Juniper-Pebble-9379-kelp-ä鍵',
      passwordEncoding: 'latin1',
    })
    expect(ringOf(reader).decryptSync(vector.blob)).toBe(vector.value)
  })

  it("unwraps typeorm-encrypted's JSON form", () => {
    const vector = typical('typeorm-encrypted')
    const wrapped = { encrypted: vector.blob }
    for (const form of [wrapped, JSON.stringify(wrapped)])
      expect(ringOf(readerOf(vector)).decryptSync(form)).toBe(vector.value)
  })

  it('reads a webcrypto-crypt chunk that holds the delimiter', () => {
    const [iv, salt, delimiter] = [randomBytes(12), randomBytes(16), Buffer.from('<WcRyP+>')]
    const key = pbkdf2Sync(secret, salt, 10, 32, 'sha256')
    // Under one key and IV, encrypting the ciphertext gives the plaintext.
    const first = gcm(key, iv, delimiter).ciphertext
    const chunks = [first, Buffer.from('second')].flatMap((chunk) => [
      ...Object.values(gcm(key, iv, chunk)),
      delimiter,
    ])
    const blob = Buffer.concat([
      Buffer.from('WCRYPT00.01.1910128256SHA-256'),
      iv,
      salt,
      delimiter,
      ...chunks,
    ])
    const opened = ringOf(legacyReader('webcrypto-crypt-stream', { secret })).decryptSync(blob)
    expect(Buffer.from(opened)).toEqual(Buffer.concat([first, Buffer.from('second')]))
  })

  it.each([
    ['doctormckay-crypto', 0, 'string'],
    ['doctormckay-crypto', 8, 'object'],
    ['rails-active-record', 7, 'object'],
    ['kruptein-v3-4', 3, 'object'],
    ['fernet', 1, 'object'],
    ['cryptr', 1, 'string'],
  ])('%s case %i comes back as a(n) %s by default', (format, index, type) => {
    const vector = LEGACY_VECTORS[format][index]
    expect(ringOf(readerOf(vector, { plaintext: undefined })).decryptSync(vector.blob)).toBeTypeOf(
      type,
    )
  })

  it.each([
    ['nonesuch', { secret }],
    ['fernet', { secret }],
    ['node-create-cipher', { secret, ...consent }],
    ['node-create-cipher', { secret, algorithm: 'rot13', ...consent }],
    ['node-cipheriv', { secret: 'k'.repeat(32), algorithm: 'aes-256-gcm' }],
    ['node-cipheriv', { secret, keyFrom: 'scrypt', ...consent }],
    ['string-cipher', { secret, authTagLength: 5 }],
    ['openssl-enc', { secret, cipher: 'aes-256-gcm' }],
    ['basic-crypto', { secret, integrity: true }],
    ['crypto-cipher-hybrid-v3', { secret }],
  ])('refuses unusable settings for %s (%#)', (format, options) => {
    expect(fails(() => legacyReader(format, options), 'INVALID_ARGUMENT').message).not.toContain(
      secret,
    )
  })
})
