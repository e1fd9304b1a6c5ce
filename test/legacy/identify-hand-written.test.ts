// What identify makes of hand-written schemes, and what a known value settles.
import { createCipheriv, createHash } from 'node:crypto'
import CryptoJS from 'crypto-js'
import { describe, expect, it } from 'vitest'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { fails, rejects } from '../support/helpers.js'
import { LEGACY_VECTORS, ringOf, typical } from '../support/legacy.js'

const KEY = 'an invented key of 32 characters'
const LONG = [
  'Flat 12, 4 Quarry Lane, Northtown',
  'margaret.example@mail.example.org',
  'DE00 1234 5678 9012 3456 78',
]
const SHORT = ['900-11-0001', '900-27-4410', '900-83-9256']
const MIXED = [...SHORT, ...LONG, 'sixteen letters.', 'Juniper']
const ZEROS = Buffer.alloc(16)

const hash = (data, digest = 'sha256') => createHash(digest).update(data).digest()
const filled = (text, length) => Buffer.concat([Buffer.from(text)], length)
const ivOf = (value) => hash(value, 'md5')

function seal(value, { algorithm = 'aes-256-cbc', key = KEY, iv = null, zeros = false }) {
  const cipher = createCipheriv(algorithm, key, iv).setAutoPadding(!zeros)
  const data = zeros ? filled(value, 16 * Math.ceil(Buffer.byteLength(value) / 16)) : value
  const body = Buffer.concat([cipher.update(data), cipher.final()])
  return algorithm.endsWith('gcm') ? Buffer.concat([body, cipher.getAuthTag()]) : body
}
const bare = (options) => (value) => seal(value, options).toString('base64')
const afterIv = (options) => (value) =>
  Buffer.concat([ivOf(value), seal(value, { ...options, iv: ivOf(value) })]).toString('base64')
const inCharset = (charset, write) => (value) => write(Buffer.from(value, charset))
const gcm = afterIv({ algorithm: 'aes-256-gcm' })

const limits = { maxPbkdf2Iterations: 1, maxScryptWork: 1 }
const find = (rows, secret = KEY, options = {}) => identify(rows, secret, { limits, ...options })
const codes = ({ warnings }) => warnings.map(({ code }) => code)

/** Through the options, as a user would build the reader. */
function read({ format, options }, rows, secret = KEY) {
  const keyring = ringOf(legacyReader(format, { secret, ...options }))
  return rows.map((row) => keyring.decryptSync(row))
}

describe('every match reads all of', () => {
  const phpKey = hash('walnut').toString('hex').slice(0, 32)
  const accented = ['Ærøskøbing, Søndergade 4', 'Zoë Müller-Lüdenscheid', ...SHORT]
  const spaced = (write) => (value) => write(value).replaceAll('+', ' ')
  const many = Array.from({ length: 70 }, (_, i) => `Customer number ${i} of Northtown`)
  const inParts = (algorithm) => (value) => ({
    value: seal(value, { algorithm, iv: ivOf(value) }).toString('base64'),
    iv: ivOf(value).toString('base64'),
  })

  it.each([
    ['ECB', bare({ algorithm: 'aes-256-ecb' })],
    ['a short key', bare({ algorithm: 'aes-256-ecb', key: filled('walnut', 32) }), 'walnut'],
    ['a short key and an IV', afterIv({ key: filled('walnut', 32) }), 'walnut'],
    ['a long key', afterIv({ algorithm: 'aes-128-cbc', key: KEY.slice(0, 16) })],
    ['zero padding', bare({ algorithm: 'aes-256-ecb', zeros: true })],
    ['zero padding after an IV', afterIv({ zeros: true })],
    ['zero padding, the key as IV', bare({ iv: KEY.slice(0, 16), zeros: true })],
    ['one block, the key as IV', bare({ iv: KEY.slice(0, 16) }), KEY, SHORT],
    ['CTR from zeros', bare({ algorithm: 'aes-256-ctr', iv: ZEROS })],
    ['a Latin-1 password', afterIv({ key: hash(Buffer.from('süß', 'latin1')) }), 'süß'],
    ['base64 twice', (v) => btoa(bare({ key: phpKey, iv: phpKey.slice(0, 16) })(v)), 'walnut'],
    ['spaces for pluses', spaced(afterIv({})), KEY, many],
    ['spaces for pluses, with a tag', spaced(gcm), KEY, many],
    ['UTF-16', inCharset('utf16le', afterIv({}))],
    ['UTF-16, an IV of zeros', inCharset('utf16le', bare({ iv: ZEROS }))],
    ['UTF-16, zero padding', inCharset('utf16le', afterIv({ zeros: true }))],
    ['UTF-16 with a tag', inCharset('utf16le', gcm)],
    ['Latin-1', inCharset('latin1', afterIv({})), KEY, accented],
    ['Latin-1 with a tag', inCharset('latin1', gcm), KEY, accented],
    ['an IV beside the value', inParts('aes-256-cbc')],
    ['an IV beside the value and its tag', inParts('aes-256-gcm')],
  ])('%s', async (_name, write, secret = KEY, values = MIXED) => {
    const rows = values.map(write)
    const matches = await find(rows, secret)
    expect(matches.length).toBeGreaterThan(0)
    for (const match of matches) {
      expect(read(match, rows, secret)).toEqual(values)
      expect(match.samples).toHaveLength(rows.length)
    }
  })

  it('crypto-js with spaces for pluses', async () => {
    const rows = many.map(spaced((value) => CryptoJS.AES.encrypt(value, KEY).toString()))
    expect(read((await find(rows))[0], rows)).toEqual(many)
  })
})

it("offers no reader for single blocks under a tutorial's IV until a value confirms it", async () => {
  const rows = SHORT.map(bare({ iv: '1234567890123456' }))
  expect(await find(rows)).toMatchObject([
    { reader: undefined, warnings: [{ code: 'iv guessed' }] },
  ])
  expect(read((await find(rows, KEY, { known: SHORT[0] }))[0], rows)).toEqual(SHORT)
})

it('finds nothing in many short rows under a wrong secret', async () => {
  const rows = Array.from({ length: 60 }, (_, i) => hash(`${i}`).toString('hex', 0, 6 + (i % 27)))
  for (const secret of ['walnut', KEY]) expect(await find(rows, secret)).toEqual([])
})

it('says that one block cannot show ECB, and a longer value does', async () => {
  const write = bare({ iv: ZEROS })
  for (const match of await find(SHORT.map(write)))
    expect(codes(match)).toContain('mode unconfirmed')
  const rows = MIXED.map(write)
  for (const match of await find(rows)) expect(read(match, rows)).toEqual(MIXED)
})

it.each([
  [['s:5:"Maple";', 'i:42;', 'b:1;'], 'php', ['Maple', 42, true]],
  [['{"plan":"pro"}', '[1,2]'], 'json', [{ plan: 'pro' }, [1, 2]]],
  [['12345', '"quoted"', 'true'], undefined],
  [['{"plan":"pro"}', 'words'], undefined],
  [['{"id":12345678901234567890}'], undefined],
])('offers parse only where all of %j need it', async (texts, parse, values = texts) => {
  const rows = texts.map(gcm)
  const [best] = await find(rows)
  expect([best.options.parse, best.confidence]).toEqual([parse, 'proven'])
  expect(read(best, rows)).toEqual(values)
})

describe('a known value', () => {
  const ctr = afterIv({ algorithm: 'aes-256-ctr' })
  const polish = inCharset('latin1', afterIv({}))

  it.each([
    ['a stored IV', afterIv({}), LONG, LONG[1], []],
    ['a guessed IV', bare({ iv: '0'.repeat(16) }), MIXED, SHORT[0], []],
    ['the mode, if it is long', ctr, ['twenty-one characters'], 'twenty-one characters', []],
    ['no mode, if it is short', ctr, SHORT, SHORT[0], ['mode unconfirmed']],
    ['no ECB, if it is short', bare({ iv: ZEROS }), SHORT, SHORT[0], ['mode unconfirmed']],
    ['a code page', polish, ['Zoë Müller of Bonn', ...SHORT], 'Zoë Müller of Bonn', []],
    [
      'no code page, in ASCII',
      polish,
      ['Zoë Müller of Bonn', ...SHORT],
      SHORT[0],
      ['encoding guessed'],
    ],
    ['wrapping that is data', gcm, ['a:1:{i:0;i:7;}'], 'a:1:{i:0;i:7;}', []],
  ])('settles %s', async (_name, write, values, known, left) => {
    const rows = values.map(write)
    const matches = await find(rows, KEY, { known })
    expect(codes(matches[0])).toEqual(left)
    expect(matches[0].confidence === 'plausible').toBe(left.length > 0)
    for (const match of matches) expect(match.givesKnown).toBe(true)
    expect(read(matches[0], rows)).toEqual(values)
    expect(JSON.stringify(matches)).not.toContain(known)
  })

  it.each([
    ['short', ['4711', '0815', '7'], ctr],
    ['binary', [1, 2, 3].map((i) => new Uint8Array(hash(`${i}`))), afterIv({})],
    ['binary, with no IV', [1, 2].map((i) => new Uint8Array(hash(`${i}`))), bare({ iv: ZEROS })],
  ])('finds values that are too %s to judge', async (_name, values, write) => {
    const rows = values.map(write)
    expect((await find(rows)).filter(({ reader }) => reader)).toEqual([])
    const [best] = await find(rows, KEY, { known: values[0] })
    expect(best.samples).toHaveLength(rows.length)
    expect(read(best, rows)).toEqual(values)
  })

  it('leaves no reader that would cut it', async () => {
    const rows = LONG.map((value) => bare({ iv: ivOf(value) })(value))
    const matches = await find(rows, KEY, { known: LONG[0] })
    expect(matches.length).toBeGreaterThan(0)
    for (const match of matches) {
      expect(match).toMatchObject({ reader: undefined, givesKnown: false, confidence: 'shape' })
      expect(codes(match)).toContain('known value differs')
    }
  })

  it.each([
    [KEY, { known: '' }],
    [KEY, { known: 4711 }],
    [[], { known: 'Maple' }],
    [KEY, { table: 'users' }],
  ])('is checked like the other options (%#)', async (secret, options) => {
    await rejects(identify(['x'], secret, options), 'INVALID_ARGUMENT')
  })
})

describe('with no secret', () => {
  const first = async (rows) => (await identify(rows))[0]

  it('a marker comes first, though more rows have a mere length', async () => {
    const rows = [
      ...LONG.map((value) => hash(value, 'sha512').toString('hex').repeat(2)),
      typical('fernet').blob,
    ]
    expect(await first(rows)).toMatchObject({ format: 'fernet', hasMarker: true })
  })

  it('whole blocks come before a format that takes any length', async () => {
    expect((await first(LONG.map(afterIv({})))).format).not.toMatch(/cryptr/)
    expect((await first([typical('cryptr').blob])).format).toBe('cryptr')
  })
})

describe('node-cipheriv', () => {
  const make = (options) =>
    legacyReader('node-cipheriv', { secret: KEY, allowUnauthenticated: true, ...options })

  it.each([
    [{ ivLength: 12 }, /no IV of 12 bytes/],
    [{ fitKey: true, keyFrom: 'sha256' }, /fitKey is for/],
    [{ fitKey: true, secret: '' }, /empty/],
    [{ padding: 'zero', algorithm: 'aes-256-ctr' }, /CBC and ECB/],
    [{ passwordEncoding: 'latin1', keyFrom: 'hex' }, /does not apply/],
    [{ encoding: 'base64-twice' }, /colons/],
  ])('refuses %j', (options, message) => {
    fails(() => make(options), 'INVALID_ARGUMENT', message)
  })

  it('holds a layout with colons to its ivLength', () => {
    const body = seal('Maple', { algorithm: 'aes-256-gcm', iv: ZEROS })
    const row = [ZEROS, body.subarray(0, -16), body.subarray(-16)]
      .map((one) => one.toString('hex'))
      .join(':')
    const open = (ivLength) =>
      ringOf(make({ algorithm: 'aes-256-gcm', layout: 'iv:ct:tag', ivLength })).decryptSync(row)
    expect(open(16)).toBe('Maple')
    expect(() => open(12)).toThrow()
  })

  it('takes a record only if it knows every part', () => {
    const iv = ivOf('Maple').toString('hex')
    const content = seal('Maple', { iv: ivOf('Maple') }).toString('hex')
    const keyring = ringOf(make({ layout: 'parts' }))
    expect(keyring.decryptSync(JSON.stringify({ iv, content }))).toBe('Maple')
    for (const row of [
      { content, iv: null },
      { content, iv, mac: iv },
      { content, iv, tag: iv },
    ])
      expect(() => keyring.decryptSync(row)).toThrow()
  })
})

describe('Triple DES', () => {
  const md5 = hash('walnut', 'md5')
  const cbc = (iv) => bare({ algorithm: 'des-ede-cbc', key: md5, iv })
  const vectors = LEGACY_VECTORS['node-cipheriv'].filter(({ name }) => name.startsWith('Triple'))

  it.each(vectors)('is confirmed for $name', async ({ blob, secret, options, value }) => {
    const [best] = await find([blob], [secret, options.iv ?? []].flat(), { known: value })
    expect(best.confidence).toBe('confirmed')
    expect(ringOf(best.reader).decryptSync(blob)).toBe(value)
  })

  const stored = (value) => {
    const iv = ivOf(value).subarray(8)
    return Buffer.concat([iv, Buffer.from(cbc(iv)(value), 'base64')]).toString('base64')
  }
  describe.each([[SHORT], [LONG], [MIXED]])('in column %#', (values) => {
    it.each([
      ['ECB', bare({ algorithm: 'des-ede-ecb', key: md5 })],
      ['an IV of zeros', cbc(Buffer.alloc(8))],
      ['a stored IV', stored],
    ])('is read whole with %s', async (_, write) => {
      const rows = values.map(write)
      const matches = await find(rows, 'walnut')
      expect(matches).not.toEqual([])
      for (const match of matches) expect(read(match, rows, 'walnut')).toEqual(values)
    })

    it.each(['pebble#7', '12345679', '\xf0\x03\x2d\x1d\0\x4c\xad\x3b'])(
      'gets no reader under an IV that is unknown (%#)',
      async (iv) => {
        const matches = await find(values.map(cbc(Buffer.from(iv, 'latin1'))), 'walnut')
        expect(matches.filter(({ reader }) => reader)).toEqual([])
        expect(matches.flatMap(codes).join()).toMatch(/iv (unknown|guessed)/)
      },
    )
  })

  it('gets a reader with an IV from the key only once a known value confirms it', async () => {
    const rows = LONG.map(cbc(md5.subarray(0, 8)))
    expect(await find(rows, 'walnut')).toMatchObject([
      { reader: undefined, options: { ivFrom: 'key' }, warnings: [{ code: 'iv guessed' }] },
    ])
    const [best] = await find(rows, 'walnut', { known: LONG[0] })
    expect(read(best, rows, 'walnut')).toEqual(LONG)
  })

  it('takes no block for an IV because it happens to be ASCII', async () => {
    const row = Array.from({ length: 2000 }, (_, i) => `${i} ${LONG[0]}`)
      .map(cbc(hash('iv').subarray(24)))
      .find((one) =>
        Buffer.from(one, 'base64')
          .subarray(0, 8)
          .every((byte) => byte < 0x80),
      )
    expect((await find([row], 'walnut')).map(codes)).toEqual([['iv unconfirmed']])
  })
})

describe('values that were JSON before they were encrypted', () => {
  const encoded = (value) => gcm(JSON.stringify(value))
  const awkward = 'a "quoted" word,\nand a \\'

  it.each([
    ['strings', [...LONG, awkward, ''], [undefined, awkward]],
    ['several types', [awkward, 42, true, null, { a: 1 }], [awkward]],
  ])('come back as %s', async (_, values, knowns) => {
    const rows = values.map(encoded)
    for (const known of knowns) {
      const [best] = await find(rows, KEY, { known })
      expect(best).toMatchObject({ confidence: 'proven', givesKnown: known !== undefined })
      expect(read(best, rows)).toEqual(values)
    }
  })

  it.each([
    ['numbers alone', ['4111111111111111', '42', 'true']],
    ['one quotation among other text', ['"To be, or not to be"', ...LONG]],
    ['quotes that the known value has', ['"To be"', '"or not"'], '"To be"'],
  ])('are not seen in %s', async (_, values, known) => {
    const rows = values.map(gcm)
    expect(read((await find(rows, KEY, { known }))[0], rows)).toEqual(values)
  })

  it.each([JSON.stringify(LONG[0]), `s:${LONG[0].length}:"${LONG[0]}";`])(
    'give the known value though other rows are not like %s',
    async (serialised) => {
      const rows = [serialised, LONG[1]].map(gcm)
      const [best] = await find(rows, KEY, { known: LONG[0] })
      expect(best).toMatchObject({ givesKnown: true, samples: [0] })
      expect(read(best, rows.slice(0, 1))).toEqual([LONG[0]])
    },
  )
})

it.each([
  ['rijndael-256-cbc', 'UNSUPPORTED', /not AES.*functionReader/],
  ['MCRYPT_RIJNDAEL_192', 'UNSUPPORTED', /not AES.*functionReader/],
  ['rijndael-128', 'INVALID_ARGUMENT', /is AES/],
])('says what %s is', (algorithm, code, message) => {
  const error = fails(
    () => legacyReader('node-cipheriv', { secret: KEY, algorithm }),
    code,
    message,
  )
  expect(error.message).not.toContain('legacy-provider')
})
