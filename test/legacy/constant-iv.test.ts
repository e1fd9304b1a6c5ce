// Writers that store no IV: the reader for them, and what identify makes of their rows.
import { createCipheriv, createHash, scryptSync } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { generateKey } from '../../src/index.js'
import { withWeakIv } from '../../src/legacy/identify/constant-iv.js'
import { areCiphertext } from '../../src/legacy/identify/first-block.js'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { sh } from '../support/command.js'
import { fails } from '../support/helpers.js'
import { ringOf } from '../support/legacy.js'

const KEY = 'an invented key of 32 characters'
const VALUES = [
  'Flat 12, 4 Quarry Lane, Northtown',
  'margaret.example@mail.example.org',
  'DE00 1234 5678 9012 3456 78',
]
const ZEROS = Buffer.alloc(16)
const hash = (text, digest = 'sha256') => createHash(digest).update(text).digest()
const noise = (seed) => hash(`${seed}`).subarray(0, 16)

function seal(value, iv, { key = KEY, algorithm = 'aes-256-cbc', before = '' } = {}) {
  const cipher = createCipheriv(algorithm, key, iv)
  const parts = [Buffer.from(before), cipher.update(value), cipher.final()]
  return Buffer.concat(parts).toString('base64')
}
const sealWithIv = (value, iv, options) => seal(value, iv, { ...options, before: iv })

const limits = { maxPbkdf2Iterations: 1, maxScryptWork: 1 }
const find = (rows, secrets = KEY) => identify(rows, secrets, { limits })
const read = (reader, rows) => rows.map((row) => ringOf(reader).decryptSync(row))
const codes = ({ warnings }) => warnings.map(({ code }) => code)

describe("node-cipheriv's layout ct", () => {
  const base = { secret: KEY, layout: 'ct', encoding: 'base64', allowUnauthenticated: true }

  it.each([
    [{ iv: 'one constant iv.' }, 'one constant iv.'],
    [{ iv: noise(1) }, noise(1)],
    [{ iv: noise(1).toString('hex'), ivEncoding: 'hex' }, noise(1)],
    [{ iv: noise(1).toString('base64'), ivEncoding: 'base64' }, noise(1)],
    [{ ivFrom: 'zeros', algorithm: 'aes-256-ctr' }, ZEROS],
    [{ ivFrom: 'key', algorithm: 'des-ede3-cbc', secret: KEY.slice(0, 24) }, KEY.slice(0, 8)],
    [{ algorithm: 'aes-256-ecb' }, null],
  ])('reads whole values (%#)', (options, iv) => {
    const rows = VALUES.map((value) => seal(value, iv, { key: options.secret, ...options }))
    expect(read(legacyReader('node-cipheriv', { ...base, ...options }), rows)).toEqual(VALUES)
  })

  it.each([
    [{}, /either iv or ivFrom/],
    [{ iv: ZEROS, ivFrom: 'zeros' }, /either iv or ivFrom/],
    [{ iv: ZEROS.toString('hex') }, /16 bytes.*ivEncoding/],
    [{ iv: 'one constant iv.', ivEncoding: 'hex' }, /16 bytes/],
    [{ ivFrom: 'zeros', ivEncoding: 'hex' }, /needs iv/],
    [{ ivFrom: 'zeros', ivLength: 16 }, /ivLength/],
    [{ ivFrom: 'zeros', layout: 'iv|ct' }, /layout 'ct'/],
    [{ ivFrom: 'zeros', algorithm: 'aes-256-ecb' }, /takes an IV/],
    [{ ivFrom: 'zeros', algorithm: 'aes-256-gcm' }, /layout must be/],
  ])('refuses a setting that it would ignore (%#)', (options, message) => {
    const make = () => legacyReader('node-cipheriv', { ...base, ...options })
    fails(make, 'INVALID_ARGUMENT', message)
  })
})

describe('a usual IV', () => {
  const hashed = { key: hash('walnut') }
  const guessed = ['iv guessed']

  it.each([
    ['zeros', ZEROS, KEY, {}, guessed],
    ['ASCII zeros', '0'.repeat(16), KEY, {}, guessed],
    ['the key', KEY.slice(0, 16), KEY, {}, guessed],
    ['a hashed key', hashed.key.subarray(0, 16), 'walnut', hashed, []],
    ['a short secret', 'walnut'.padEnd(16, '\0'), 'walnut', hashed, guessed],
    ["the secret's MD5", hash('walnut', 'md5'), 'walnut', hashed, []],
    ['a hex key', ZEROS, hashed.key.toString('hex'), hashed, guessed],
    ['AES-128', ZEROS, KEY.slice(16), { key: KEY.slice(16), algorithm: 'aes-128-cbc' }, guessed],
    ['CFB', ZEROS, KEY, { algorithm: 'aes-256-cfb' }, []],
  ])('is found, and nothing truncates: %s', async (_name, iv, secret, options, warnings) => {
    const values = [...VALUES, 'short', 'sixteen letters.']
    const rows = values.map((value) => seal(value, iv, options))
    const matches = await find(rows, secret)
    expect(matches.filter(({ format }) => format === 'node-cipheriv')).toHaveLength(1)
    for (const match of matches) {
      expect(codes(match)).toEqual(warnings)
      for (const reader of [match.reader, legacyReader(match.format, { secret, ...match.options })])
        expect(read(reader, rows)).toEqual(values)
    }
    expect(JSON.stringify(matches)).not.toContain(secret.slice(0, 16))
  })

  it("is found in one value of pgcrypto's encrypt()", async () => {
    const row = '\\x5f47e4af2b6e6b515046b66ae8583d999bc61ff396fc58205e8897e87132754a'
    const matches = await find([row], '0123456789abcdef0123456789abcdef')
    expect(matches.map(({ format, reader }) => [format, ...read(reader, [row])])).toEqual([
      ['pgcrypto-raw', 'ada.lovelace@example.com'],
      ['node-cipheriv', 'ada.lovelace@example.com'],
    ])
  })

  it.each(['1234567890123456', '1234567890123457'])(
    'from a tutorial gives a reader only with a known value, or once it is given: %s',
    async (iv) => {
      const rows = VALUES.map((value) => seal(value, iv))
      const matches = await find(rows)
      expect(matches).toMatchObject([{ reader: undefined, options: { iv: '1234567890123456' } }])
      const [{ format, options }] = matches
      fails(() => legacyReader(format, { secret: KEY, ...options }), 'INVALID_ARGUMENT')
      expect(read((await find(rows, [KEY, iv]))[0].reader, rows)).toEqual(VALUES)
      const [{ reader }] = await identify(rows, KEY, { limits, known: VALUES[0] })
      expect(reader && read(reader, rows)).toEqual(iv === options.iv ? VALUES : undefined)
    },
  )

  it("is not offered in place of a tutorial's IV that fits better", () => {
    const [better, tutorial, worse] = [{ ivFrom: 'key' }, { iv: '1234567890123456' }, {}].map(
      (options) => ({ candidate: { options }, findings: [], isIvGuessed: true }),
    )
    expect(withWeakIv([better, tutorial, worse])).toEqual([tutorial, worse])
  })

  it('is the only one offered, where a known value refutes a similar one', async () => {
    const [iv, known] = ['one constant iv.', '900-11-0001']
    const matches = await identify([seal(known, iv)], [KEY, 'nne constant iv.', iv], {
      limits,
      known,
    })
    expect(matches).toMatchObject([{ secretOptions: { iv: 2 }, givesKnown: true }])
  })

  it('is not printed where it spells the secret', async () => {
    const key = '1234567890123456'
    const rows = VALUES.map((value) => seal(value, key, { key, algorithm: 'aes-128-cbc' }))
    const matches = await find(rows, key)
    expect(matches).toMatchObject([{ options: { ivFrom: 'key' } }])
    expect(JSON.stringify(matches)).not.toContain(key)
  })

  it('is found where the first block ends inside a character', async () => {
    const values = ['ул. Ломоносова, дом 4', 'пр. Мира, дом 12, Тверь']
    const rows = values.map((value) => seal(` ${value}`, ZEROS))
    const [best] = await find(rows)
    expect(read(best.reader, rows)).toEqual(values.map((value) => ` ${value}`))
  })

  it('is found under JSON that begins with a number', async () => {
    const names = ['Ada Quist', 'Olga Okafor', 'Pedro Smith', 'Yuki Garcia']
    const values = Array.from({ length: 20 }, (_, i) =>
      JSON.stringify({ id: 100 + 43 * i, name: names[i % 4] }),
    )
    const rows = values.map((value) => seal(value, '0'.repeat(16)))
    const objects = read((await find(rows))[0].reader, rows)
    expect(objects.map((one) => JSON.stringify(one))).toEqual(values)
  })

  it('in only some rows leaves no reader that would cut them', async () => {
    const rows = [...VALUES.map((value, i) => sealWithIv(value, noise(i))), seal(VALUES[1], ZEROS)]
    expect(await find(rows)).toMatchObject([
      { options: { ivFrom: 'zeros' }, samples: [3] },
      { reader: undefined, samples: [0, 1, 2], warnings: [{ code: 'iv unknown' }] },
    ])
  })
})

describe('an unknown IV', () => {
  const hexKey = hash('walnut').toString('hex').slice(0, 32)
  const russian = ['Мария Петрова, Тверь', 'Ян Иванов, Самара', 'Ольга Ли, Владимир']

  it.each([
    ['words', 'one constant iv.', VALUES, {}],
    ['words, in one row', 'one constant iv.', VALUES.slice(1, 2), {}],
    ['hex, like the key', noise(1).toString('hex').slice(0, 16), VALUES, { key: hexKey }],
    ['bytes', noise(1), VALUES, {}],
    ['bytes, under Cyrillic', noise(1), russian, {}],
    ['CFB', noise(1), VALUES.map((value) => value.slice(0, 30)), { algorithm: 'aes-256-cfb' }],
  ])('gives no reader until it is given: %s', async (_name, iv, values, options) => {
    const secret = options.key ?? KEY
    const rows = values.map((value) => seal(value, iv, options))
    const matches = await find(rows, secret)
    expect(matches).toMatchObject([
      { confidence: 'shape', reader: undefined, warnings: [{ code: 'iv unknown' }] },
    ])
    const [{ format, options: found }] = matches
    const consenting = { secret, ...found, allowUnauthenticated: true }
    fails(() => legacyReader(format, consenting), 'INVALID_ARGUMENT', /iv or ivFrom/)
    expect(read(legacyReader(format, { ...consenting, iv }), rows)).toEqual(values)

    const [best] = await find(rows, [secret, Buffer.from(iv).toString('hex')])
    expect(best.secretOptions).toEqual({ iv: 1 })
    expect(read(best.reader, rows)).toEqual(values)
  })

  it.each([128, 256])(
    'after a salt gives no reader, nor options for one (AES-%i)',
    async (bits) => {
      const rows = VALUES.map((value, i) => {
        const salt = hash(`salt ${i}`)
        const key = scryptSync('walnut', salt, bits / 8)
        return seal(value, ZEROS, { key, algorithm: `aes-${bits}-cbc`, before: salt })
      })
      const matches = await identify(rows, 'walnut')
      expect(matches).toMatchObject([{ reader: undefined, warnings: [{ code: 'iv unknown' }] }])
      const [{ format, options }] = matches
      fails(() => legacyReader(format, { secret: 'walnut', ...options }), 'INVALID_ARGUMENT')
    },
  )

  it.each([
    ['constant', () => noise(1), 'base64'],
    ['kept in another column', noise, 'hex'],
  ])('is shown by a value of one block: %s', async (_name, ivOf, encoding) => {
    const rows = [VALUES[0], 'short'].map((value, i) =>
      Buffer.from(seal(value, ivOf(i)), 'base64').toString(encoding),
    )
    expect(await find(rows)).toMatchObject([
      { reader: undefined, warnings: [{ code: 'iv unknown' }] },
    ])
  })

  it('is not taken for zeros where that gives printable nonsense', async () => {
    const rows = [seal('margaretexamples@mail.example.org', '5183666072119904')]
    expect((await find(rows)).filter(({ reader }) => reader)).toEqual([])
  })

  it('under DES gives no reader', async () => {
    const key = KEY.slice(0, 24)
    const rows = VALUES.map((value) => seal(value, 'constant', { key, algorithm: 'des-ede3-cbc' }))
    expect(await find(rows, key)).toMatchObject([
      { reader: undefined, warnings: [{ code: 'iv unknown' }] },
    ])
  })
})

describe('a stored IV', () => {
  const counter = (i) => Buffer.concat([noise(0).subarray(1), Buffer.of(i)])
  const ctr = { algorithm: 'aes-256-ctr' }
  const short = ['900-11-0001', '900-11-0002', '900-11-0003']

  it.each([
    ['random', noise, VALUES, {}, ['iv unconfirmed']],
    ['a counter', counter, VALUES, {}, ['iv unconfirmed']],
    ['always the same', () => noise(0), VALUES, {}, ['iv repeated']],
    ['hex digits', (i) => noise(i).toString('hex').slice(0, 16), VALUES, {}, []],
    ['zeros', () => ZEROS, VALUES, {}, []],
    ['in CTR', noise, VALUES, ctr, []],
    ['a counter in short CTR', counter, short, ctr, ['iv unconfirmed', 'mode unconfirmed']],
  ])('is still read, with what is in doubt: %s', async (_name, ivOf, values, options, warnings) => {
    const rows = values.map((value, i) => sealWithIv(value, ivOf(i), options))
    const [best] = await find(rows)
    expect(best).toMatchObject({ confidence: 'plausible', options: { layout: 'iv|ct' } })
    expect(codes(best)).toEqual(warnings)
    expect(read(best.reader, rows)).toEqual(values)
  })

  it('is still read beside plaintext, or with a known value, whatever looks like one block', async () => {
    const rows = VALUES.map((value, i) => sealWithIv(value, noise(i)))
    const plain = ['sixteen letters.', btoa('sixteen letters.'), noise(9).toString('hex')]
    const [best] = await find([...rows, ...plain, noise(9).toString('base64url')])
    expect(read(best.reader, rows)).toEqual(VALUES)
    const lone = noise(9).toString('base64')
    const [confirmed] = await identify([...rows, lone], KEY, { limits, known: VALUES[0] })
    expect(read(confirmed.reader, rows)).toEqual(VALUES)
  })

  it('is still read beside one block that another writer explains', async () => {
    const rows = VALUES.map((value, i) => sealWithIv(value, noise(i)))
    const [best] = await find([...rows, seal('Margaret Hale', null, { algorithm: 'aes-256-ecb' })])
    expect(read(best.reader, rows)).toEqual(VALUES)
  })

  it.each(['cfb', 'ofb'])('in %s is not read as CTR, once a long value shows it', async (mode) => {
    const algorithm = `aes-256-${mode}`
    const rows = [...short, VALUES[0]].map((value, i) => sealWithIv(value, noise(i), { algorithm }))
    expect(await find(rows)).toEqual([])
  })

  it('cannot be told from an IV kept in another column', async () => {
    const [best] = await find(VALUES.map((value, i) => seal(value, noise(i))))
    expect(codes(best)).toEqual(['iv unconfirmed'])
  })

  it.each([2, 3, 20])('is not called ciphertext in 1,000 sets of %i', (size) => {
    const block = (seed) => ({ stored: noise(seed), decrypted: noise(`${seed}'`) })
    const sets = Array.from({ length: 1000 }, (_, set) =>
      Array.from({ length: size }, (_, i) => block(`${size} ${set} ${i}`)),
    )
    expect(sets.filter(areCiphertext)).toEqual([])
  })
})

describe('the command', () => {
  const env = { OLD: KEY, EVERSEAL_KEYS: generateKey() }
  const run = (rows, flags = '') =>
    sh(`everseal identify --legacy-secret-env OLD ${flags}`, { env, input: rows.join('\n') })
  const decrypt = ({ stdout }, input, more) =>
    sh(`everseal decrypt ${stdout.match(/--legacy .*/)[0]}`, { env: { ...env, ...more }, input })

  it.each(['0'.repeat(16), KEY.slice(0, 16)])('prints flags that read it all (%#)', async (iv) => {
    const rows = VALUES.map((value) => seal(value, iv))
    const report = await run(rows)
    expect(report).toMatchObject({ code: 0, stdout: expect.stringMatching(/Warning: .* guess/) })
    expect(report.stdout).not.toContain(KEY.slice(0, 16))
    expect((await decrypt(report, rows[1])).stdout).toBe(VALUES[1])
  })

  it('prints flags that work only once they have the IV', async () => {
    const rows = VALUES.map((value) => seal(value, 'one constant iv.'))
    const report = await run(rows)
    expect(report).toMatchObject({ code: 1, stdout: expect.stringMatching(/would drop 16 bytes/) })
    expect(await decrypt(report, rows[1])).toMatchObject({ code: 2, stdout: '' })
    expect((await decrypt(report, rows[1], { OLD_IV: 'one constant iv.' })).stdout).toBe(VALUES[1])
  })

  it('says what is in doubt, in JSON too', async () => {
    const rows = VALUES.map((value, i) => sealWithIv(value, noise(i)))
    expect((await run(rows)).stdout).toMatch(/Warning: .*cannot show.*A known value settles/)
    expect(codes(JSON.parse((await run(rows, '--json')).stdout).matches[0])).toEqual([
      'iv unconfirmed',
    ])
  })
})
