// textEncoding and parse, which every reader takes.
import { createCipheriv, randomBytes } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails } from '../support/helpers.js'
import { ringOf } from '../support/legacy.js'

const secret = randomBytes(32)
const allowUnauthenticated = true
const plain = (options) => legacyReader('plaintext', { allowUnauthenticated, ...options })

function write(data, mode = 'gcm') {
  const iv = randomBytes(16)
  const cipher = createCipheriv(`aes-256-${mode}`, secret, iv)
  const fields = [iv, Buffer.concat([cipher.update(data), cipher.final()])]
  if (mode === 'gcm') fields.push(cipher.getAuthTag())
  return fields.map((field) => field.toString('hex')).join(':')
}

const reader = (options, mode = 'gcm') =>
  legacyReader('node-cipheriv', {
    secret,
    algorithm: `aes-256-${mode}`,
    layout: mode === 'gcm' ? 'iv:ct:tag' : 'iv:ct',
    allowUnauthenticated,
    ...options,
  })
const read = (data, options, mode = 'gcm', ...others) =>
  ringOf(reader(options, mode), ...others).decryptSync(write(data, mode))

describe('textEncoding', () => {
  const NAMES = ['M', 'Rowan', 'Zoë Hale', 'Рябина', '\ufeffRowan']

  it.each(NAMES)('reads "%s" from UTF-16, and never returns it unasked', (name) => {
    const bytes = Buffer.from(name, 'utf16le')
    for (const mode of ['gcm', 'cbc']) {
      expect(read(bytes, { textEncoding: 'UTF-16LE' }, mode)).toBe(name.replace('\ufeff', ''))
      const error = fails(() => read(bytes, {}, mode, plain()), 'AUTH_FAILED', /'utf-16le'/)
      expect(error.message).not.toMatch(/secret/)
    }
  })

  it.each(NAMES)('never takes "%s" in UTF-16BE for other text', (name) => {
    const bytes = Buffer.from(name, 'utf16le').swap16()
    for (const textEncoding of [undefined, 'utf-16le', 'latin1'])
      for (const mode of ['gcm', 'cbc'])
        fails(() => read(bytes, { textEncoding }, mode, plain()), 'AUTH_FAILED', /UTF-16BE/)
    const parse = (given) => Buffer.from(given).swap16().toString('utf16le')
    expect(read(bytes, { plaintext: 'bytes', parse })).toBe(name)
  })

  it('never takes UTF-32 for other text', () => {
    for (const hex of ['0000004d0000006f', '4d0000006f000000'])
      for (const textEncoding of [undefined, 'utf-16le', 'latin1'])
        fails(() => read(bytesOf(hex, 'hex'), { textEncoding }), 'AUTH_FAILED', /UTF-32/)
  })

  it('takes UTF-8 for UTF-16LE only if validate accepts it', () => {
    const textEncoding = 'utf-16le'
    for (const text of ['900-11-00012', 'Zoë Hall\r\n!'])
      for (const mode of ['gcm', 'cbc'])
        fails(() => read(text, { textEncoding }, mode, plain()), 'AUTH_FAILED', /UTF-8.*validate/)
    const wide = (text) => Buffer.from(text, 'utf16le')
    for (const text of ['', '王小明']) expect(read(wide(text), { textEncoding })).toBe(text)
    const validate = (text) => /^\p{Script=Han}+$/u.test(text)
    for (const text of ['你好', '一'])
      expect(read(wide(text), { textEncoding, validate })).toBe(text)
  })

  it('takes NULs as they are when told to, or where they are not UTF-16', () => {
    expect(read('a\0b\0', { textEncoding: 'utf8' })).toBe('a\0b\0')
    for (const text of ['\0\0\0\0', 'a\0bc', 'abc\0', '\0']) expect(read(text, {})).toBe(text)
  })

  it('lets validate choose the key, where a wrong one gives what looks like UTF-16', () => {
    const iv = Buffer.alloc(16)
    const ctr = (key, data) => createCipheriv('aes-256-ctr', key, iv).update(data)
    const other = Buffer.alloc(32, 1)
    const ciphertext = ctr(other, 'a\0')
    const value = new Uint8Array(ctr(secret, ciphertext))
    const keyring = ringOf(
      reader({ secret: other, validate: () => false }, 'ctr'),
      reader({ plaintext: 'bytes', validate: () => true }, 'ctr'),
    )
    expect(keyring.decryptSync(`${iv.toString('hex')}:${ciphertext.toString('hex')}`)).toEqual(
      value,
    )
  })

  it.each(['latin1', 'windows-1252'])('makes no mojibake of Unicode in %s', (textEncoding) => {
    for (const mode of ['gcm', 'cbc']) {
      fails(() => read('café', { textEncoding }, mode, plain()), 'AUTH_FAILED', /is UTF-8/)
      const wide = Buffer.from('Zoë', 'utf16le')
      fails(() => read(wide, { textEncoding }, mode, plain()), 'AUTH_FAILED', /is UTF-16/)
    }
  })

  it('refuses half a unit, half a surrogate pair, and the other byte order', () => {
    for (const hex of ['610062', '00d86100', 'feff0061'])
      fails(() => read(bytesOf(hex, 'hex'), { textEncoding: 'utf16le' }), 'AUTH_FAILED', /UTF-16LE/)
  })

  it('reads latin1 and windows-1252, which differ only from 0x80 to 0x9f', () => {
    const bytes = Uint8Array.of(0xe9, 0x80, 0x9f, 0x93)
    expect(read(bytes, { textEncoding: 'latin1' })).toBe('é\x80\x9f\x93')
    expect(read(bytes, { textEncoding: 'windows-1252' })).toBe('é€Ÿ“')
    fails(() => read(bytes, {}), 'AUTH_FAILED', /not UTF-8.*textEncoding/)
    expect(ringOf(plain({ textEncoding: 'latin1' })).decryptSync(Uint8Array.of(0xe9))).toBe('é')
  })

  it('still notices a wrong key in latin1, where any bytes are text', () => {
    const keyring = ringOf(reader({ secret: randomBytes(32), textEncoding: 'latin1' }, 'ctr'))
    fails(() => keyring.decryptSync(write('a'.repeat(200), 'ctr')), 'AUTH_FAILED')
  })

  it('is refused for bytes, or if it is unknown', () => {
    fails(() => reader({ textEncoding: 'latin1', plaintext: 'bytes' }), 'INVALID_ARGUMENT')
    fails(() => reader({ textEncoding: 'ebcdic' }), 'INVALID_ARGUMENT', /utf-16le/)
  })
})

describe('parse', () => {
  it.each([{ plan: 'pro', seats: [1, 2.5] }, 'text', '5', 5, false, null])(
    'gives %j back from JSON, and upgrade seals it so',
    (value) => {
      const keyring = ringOf(reader({ parse: 'json' }))
      const blob = write(JSON.stringify(value))
      expect(keyring.decryptSync(blob)).toStrictEqual(value)
      expect(keyring.decryptSync(keyring.upgradeSync(blob))).toStrictEqual(value)
    },
  )

  it('refuses JSON that would lose digits, whatever other readers there are', () => {
    for (const mode of ['gcm', 'cbc'])
      fails(
        () => read('{"id":9007199254740993}', { parse: 'json' }, mode, plain()),
        'AUTH_FAILED',
        /more digits/,
      )
  })

  it.each([
    ['s:9:"Zoë";"a;";', 'Zoë";"a;'],
    ['s:0:"";', ''],
    ['i:-42;', -42],
    ['i:9223372036854775807;', 9223372036854775807n],
    ['d:0.1;', 0.1],
    ['d:1.0E+25;', 1e25],
    ['d:-INF;', -Infinity],
    ['b:1;', true],
    ['b:0;', false],
    ['N;', null],
  ])("reads PHP's %s", (serialised, value) => {
    expect(read(serialised, { parse: 'php' })).toBe(value)
    expect(ringOf(plain({ parse: 'php' })).decryptSync(serialised)).toBe(value)
  })

  it("reads PHP's strings as bytes, or in another encoding", () => {
    const serialised = bytesOf('s:1:"\xe9";', 'latin1')
    expect(read(serialised, { parse: 'php', plaintext: 'bytes' })).toEqual(Uint8Array.of(0xe9))
    expect(read(serialised, { parse: 'php', textEncoding: 'latin1' })).toBe('é')
  })

  it.each(['s:2:"abc";', 's:3:"abc";x', 'i:1.5;', 'b:2;', 'd:;', 'bare'])(
    'refuses %s as PHP',
    (text) => void fails(() => read(text, { parse: 'php' }), 'AUTH_FAILED', /not serialised/),
  )

  it('says that a PHP array needs a function', () => {
    fails(() => read('a:0:{}', { parse: 'php' }, 'cbc', plain()), 'AUTH_FAILED', /function/)
  })

  it('runs a function before validate, and shows nothing of what it throws', () => {
    const parse = (text) => new Date(text)
    const validate = (date) => date.getUTCFullYear() === 2020
    expect(read('2020-01-02', { parse, validate })).toEqual(new Date('2020-01-02'))
    fails(() => read('2021-01-02', { parse, validate }), 'AUTH_FAILED', /"validate"/)
    fails(() => read('2020-01-02', { validate: () => 'yes' }), 'AUTH_FAILED', /"validate"/)
    const error = fails(() => read('private', { parse: JSON.parse }), 'AUTH_FAILED', /"parse"/)
    expect(`${error.message}${error.cause}`).not.toContain('private')
    fails(() => read('{', { parse: async (text) => JSON.parse(text) }), 'AUTH_FAILED', /async/)
  })

  it('fails where two readers without a tag disagree on the type', () => {
    const blob = write('{"a":1}', 'cbc')
    const parsing = () => reader({ parse: 'json' }, 'cbc')
    expect(ringOf(parsing(), parsing()).decryptSync(blob)).toEqual({ a: 1 })
    fails(() => ringOf(parsing(), reader({}, 'cbc')).decryptSync(blob), 'AUTH_FAILED', /both/)
  })

  it('is refused if it is unknown, or is JSON of bytes', () => {
    fails(() => reader({ parse: 'yaml' }), 'INVALID_ARGUMENT', /parse/)
    fails(() => reader({ parse: 'json', plaintext: 'bytes' }), 'INVALID_ARGUMENT')
  })
})
