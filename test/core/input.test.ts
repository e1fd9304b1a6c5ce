import { describe, expect, it } from 'vitest'
import {
  createKeyring,
  encrypt,
  envelopeSize,
  generateKey,
  inspect,
  isEnvelope,
} from '../../src/index.js'
import { bytesOf, fails, keyringFor, PASSWORD, rejects } from '../support/helpers.js'

const keyring = createKeyring({ keys: [generateKey({ id: 'k1' })] })
const binary = Buffer.from(keyring.encryptSync('hello!!!', { output: 'bytes' }))
const text = binary.toString('base64url')
const hex = binary.toString('hex')
const wrap = (line, ending) => line.match(/.{1,20}/g).join(ending)

describe('the text form', () => {
  it.each([
    text,
    binary.toString('base64'),
    hex,
    hex.toUpperCase(),
    `\\x${hex}`,
    `0x${hex.toUpperCase()}`,
    `\ufeff${text}\r\n`,
    ` \t${text}   `,
    wrap(binary.toString('base64'), '\r\n'),
    wrap(hex, ' \n    '),
  ])('is read as %j, and so in a byte array', (form) => {
    expect([keyring.decryptSync(form), keyring.decryptSync(bytesOf(form))]).toEqual([
      'hello!!!',
      'hello!!!',
    ])
    expect(isEnvelope(form)).toBe(true)
  })

  it.each([
    ['a stray character', `${text.slice(0, 50)}!${text.slice(50)}`],
    ['a space inside a line', `${text.slice(0, 50)} ${text.slice(50)}`],
    [
      'a character whose low byte is right',
      text.slice(0, 50) + String.fromCharCode(256 + text.charCodeAt(50)) + text.slice(51),
    ],
    [
      'a hex digit whose low byte is right',
      hex.slice(0, -1) + String.fromCharCode(256 + hex.charCodeAt(hex.length - 1)),
    ],
    ['too little padding', `${text}=`],
    ['too much padding', `${text}===`],
    ['text after the padding', `${text}==AAAA`],
    [
      'trailing bits',
      text.slice(0, -1) + String.fromCharCode(text.charCodeAt(text.length - 1) + 1),
    ],
    ['an odd number of hex digits', `${hex}0`],
    ['a letter in hex', `${hex}zz`],
    ['bytes after text', Buffer.concat([Buffer.from(text), Buffer.of(0xff)])],
  ])('is malformed with %s', (_, form) => {
    fails(() => keyring.decryptSync(form), 'MALFORMED')
    expect(isEnvelope(form)).toBe(false)
  })

  it('hints at a narrow column when it is cut', () => {
    for (const length of [10, 41, 60])
      fails(() => keyring.decryptSync(text.slice(0, length)), 'MALFORMED', /too narrow/)
  })

  it.each([
    ['', /empty/],
    [`"${text}"`, /quotes/],
    [text.toLowerCase(), /case/],
    [btoa(text), /encoded twice/],
    [binary.toString('utf8'), /read as text/],
    [Buffer.from(`\ufeff${text}`, 'utf16le'), /UTF-16/],
    [generateKey(), /looks like a key/],
    ['U2FsdGVkX1+invented', /crypto-js/],
    ['078-05-1120', /everseal\/legacy/],
  ])('says what %# looks like instead', (input, hint) => {
    fails(() => keyring.decryptSync(input), 'NOT_AN_ENVELOPE', hint)
    fails(() => inspect(input), 'NOT_AN_ENVELOPE', hint)
    expect(isEnvelope(input)).toBe(false)
  })

  it.each([null, undefined, 7, {}, [1], new ArrayBuffer(80)])('is not %#', (input) => {
    fails(() => keyring.decryptSync(input), 'INVALID_ARGUMENT')
    expect(isEnvelope(input)).toBe(false)
  })
})

it('refuses an array whose buffer was transferred', () => {
  const gone = new Uint8Array(80)
  structuredClone(gone, { transfer: [gone.buffer] })
  fails(() => keyring.encryptSync(gone), 'INVALID_ARGUMENT')
  fails(() => keyring.decryptSync(gone), 'INVALID_ARGUMENT')
})

it('is described by inspect', () => {
  expect(inspect(keyring.encryptSync({ a: 1 }, { pad: 8 }))).toEqual({
    suite: 5,
    suiteName: 'chacha20-poly1305',
    keyId: 'k1',
    type: 'value',
    stream: false,
    padded: true,
    epoch: inspect(text).epoch,
    size: 70,
  })
  expect(envelopeSize(0, { output: 'bytes' })).toBe(64)
  expect(isEnvelope(binary.with(4, 99))).toBe(true)
  expect(isEnvelope(binary.with(3, 0x83))).toBe(true)
  for (const plain of ['EVSL is how it starts', `11548b${'c3'.repeat(29)}`])
    expect(isEnvelope(plain)).toBe(false)
})

describe('a context', () => {
  const opens = (written, read) => () =>
    keyring.decryptSync(keyring.encryptSync('x', { context: written }), { context: read })

  it.each([
    [42, '42'],
    [-42n, [-42]],
    [['é'], bytesOf('é')],
    ['c'.repeat(100_000), ['c'.repeat(100_000)]],
  ])('agrees across spellings (%#)', (written, read) => expect(opens(written, read)()).toBe('x'))

  it.each([
    [
      ['ab', 'c'],
      ['a', 'bc'],
    ],
    [
      ['a', 'b'],
      ['b', 'a'],
    ],
    [['a', ''], 'a'],
    ['', undefined],
    [undefined, 'a'],
    ['\u00e9', 'e\u0301'],
  ])('tells %j from %j', (written, read) => fails(opens(written, read), 'AUTH_FAILED'))

  it.each([
    [null],
    [[]],
    [['a', undefined]],
    [['a', null]],
    [1.5],
    [2 ** 53],
    ['\ud800'],
    [[['a']]],
    [{}],
    ['c'.repeat(2 ** 20)],
  ])('is refused as %#', (context) => {
    fails(() => keyring.encryptSync('x', { context }), 'INVALID_ARGUMENT', /^context/)
    fails(() => keyring.decryptSync(text, { context }), 'INVALID_ARGUMENT', /^context/)
  })
})

describe('options', () => {
  it.each([
    { contxt: 'a' },
    { nonce: new Uint8Array(12) },
    { output: 'hex' },
    { pad: 0 },
    { pad: 1.5 },
    { suite: 99 },
    { cost: { iterations: 1 } },
    { limits: { maxBytes: 1 } },
    { limits: { maxMessageBytes: 2 ** 31 } },
    'users.ssn',
    null,
    new Map([['context', 'a']]),
  ])('are refused as %#, by rejection in the async form', async (options) => {
    fails(() => keyring.encryptSync('x', options), 'INVALID_ARGUMENT')
    await rejects(keyring.encrypt('x', options), 'INVALID_ARGUMENT')
    await rejects(keyring.decrypt(text, options), 'INVALID_ARGUMENT')
    await rejects(encrypt('x', generateKey(), options), 'INVALID_ARGUMENT')
  })

  it.each([
    { key: 'x' },
    { cache: { max: 0 } },
    { accept: [] },
    { accept: 5 },
    { legacy: [{}] },
    { resolveKey: 1 },
  ])('of a keyring are refused as %j', (options) =>
    fails(() => keyringFor(5, options), 'INVALID_ARGUMENT'),
  )
})

describe('limits', () => {
  it.each([
    [1, { iterations: 5_000_001 }, 'LIMIT_EXCEEDED'],
    [2, { logN: 19, p: 2 }, 'LIMIT_EXCEEDED'],
    [3, { memoryKiB: 2 ** 19 + 1, passes: 1 }, 'LIMIT_EXCEEDED'],
    [3, { memoryKiB: 2 ** 19, passes: 3 }, 'LIMIT_EXCEEDED'],
    [1, { iterations: 0 }, 'INVALID_ARGUMENT'],
    [2, { logN: 16, r: 1 }, 'INVALID_ARGUMENT'],
    [2, { iterations: 10 }, 'INVALID_ARGUMENT'],
    [3, { memoryKiB: 15, lanes: 2 }, 'INVALID_ARGUMENT'],
  ])('refuse suite %i at %j before deriving', async (suite, cost, code) => {
    fails(() => keyringFor(suite, { cost }), code)
    await rejects(encrypt('x', PASSWORD, { suite, cost }), code)
  })

  it('allow a cost at the ceiling, or over a raised one', () => {
    expect(keyringFor(2, { cost: { logN: 19 } }).stats().derivations).toBe(0)
    expect(
      keyringFor(2, { cost: { logN: 20 }, limits: { maxScryptWork: 2 ** 23 } }).stats().derivations,
    ).toBe(0)
  })

  it('count the padded bytes of a message, on both sides and before deriving', () => {
    const limits = { maxMessageBytes: 10 }
    const strict = keyringFor(2, { limits })
    for (const [value, pad] of [
      ['é'.repeat(6)],
      [new Uint8Array(11)],
      [['0123456789']],
      ['x', 11],
    ]) {
      fails(() => strict.encryptSync(value, { pad }), 'LIMIT_EXCEEDED', /limits\.maxMessageBytes/)
      fails(() => strict.decryptSync(keyringFor(2).encryptSync(value, { pad })), 'LIMIT_EXCEEDED')
    }
    expect(strict.stats().derivations).toBe(0)
    expect(strict.decryptSync(strict.encryptSync('é'.repeat(5)))).toBe('é'.repeat(5))
  })
})
