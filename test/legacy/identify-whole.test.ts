// A match gives the value that was written, or says why it may not.
import { createCipheriv, createHash } from 'node:crypto'
import { expect, it } from 'vitest'
import { identify } from '../../src/legacy/index.js'
import { LEGACY_VECTORS, ringOf, typical } from '../support/legacy.js'
import { hintsOf, isGuessable } from './identify-support.js'

const KEY = 'an invented key of 32 characters'
const bytes = (...parts) => Buffer.concat(parts.map((part) => Buffer.from(part)))
const codes = ({ warnings }) => warnings.map(({ code }) => code)

function seal(value, algorithm = 'aes-256-gcm') {
  const iv = createHash('md5').update(value).digest()
  const cipher = createCipheriv(algorithm, KEY, iv)
  const body = bytes(cipher.update(value), cipher.final())
  const parts = algorithm.endsWith('gcm') ? [iv, cipher.getAuthTag(), body] : [iv, body]
  return parts.map((part) => part.toString('hex')).join(':')
}

it.each(Object.entries(LEGACY_VECTORS))(
  'reads every vector of %s whole with its first match',
  async (_format, vectors) => {
    const guessable = vectors.filter(isGuessable)
    let found = 0
    for (const vector of guessable) {
      const { name, blob, value } = vector
      const { secrets, names } = hintsOf(vector)
      const [best] = await identify([blob], secrets, names)
      if (best === undefined) continue
      found++
      // Nothing in a blob shows the first, and the second is a block size that is not tried.
      if (vector.options['convert-crlf']) continue
      if (vector.options.padding === 32) {
        expect(codes(best), name).toEqual(['padding'])
        continue
      }
      // One value cannot show that an unusual IV is missing from it.
      if (vector.options.iv && codes(best).includes('iv unconfirmed')) continue
      if (name === 'Triple DES, .NET, a constant IV') {
        expect(best.reader, name).toBeUndefined()
        continue
      }
      const result = ringOf(best.reader).decryptSync(blob)
      const { parse, textEncoding = 'utf8' } = best.options
      if (parse === 'json') expect(result, name).toEqual(JSON.parse(bytes(value)))
      else if (parse === 'php') expect(value, name).toMatch(`${result}`)
      else if (vector.options.textEncoding) expect(result, name).toBe(value)
      else expect(Buffer.from(result, textEncoding), name).toEqual(bytes(value))
      // Binary data may end as padding does.
      if (name === 'marshal') expect(codes(best)).toContain('framing')
      else if (typeof value === 'string')
        expect(codes(best).join(), name).not.toMatch(/padding|framing/)
    }
    expect(found).toBeGreaterThan(guessable.length / 2)
  },
)

it.each([
  ['padding', 'PKCS#7', bytes('Maple', Array(11).fill(11))],
  ['padding', 'PKCS#7 of one byte', bytes('fifteen letters', [1])],
  ['padding', 'PKCS#7 of tabs', bytes('Juniper', Array(9).fill(9))],
  ['padding', 'PKCS#7 after binary data', bytes([0xff, 0xfe], Array(6).fill(6))],
  ['padding', 'zeros', 'Maple'.padEnd(16, '\0')],
  ['padding', 'zeros to any width', 'Maple'.padEnd(10, '\0')],
  ['padding', 'ISO 7816-4', bytes('Maple', [0x80, 0, 0])],
  ['padding', 'ISO 10126', bytes('Maple', [0xc1, 0x41, 3])],
  ['padding', 'ANSI X9.23', bytes('Maple', [0, 0, 3])],
  ['framing', 'a PHP array in a PHP string', 's:14:"a:1:{i:0;i:7;}";'],
  ['framing', 'a PHP array', 'a:1:{i:0;i:7;}'],
  ['framing', "Ruby's Marshal", '\x04\bI"\nMaple\x06:\x06ET'],
  ['framing', 'a length byte', '\x05Maple'],
  ['framing', 'a big-endian length', '\0\0\0\x05Maple'],
  ['framing', 'a little-endian length', '\x05\0Maple'],
  ['framing', 'another format', typical('fernet').blob],
])('does not call a result with %s proven: %s', async (code, _name, value) => {
  const matches = await identify([seal(value)], KEY)
  expect(matches).toMatchObject([{ confidence: 'plausible', warnings: [{ code }] }])
})

it.each([
  [['']],
  [['fifteen letters\n']],
  [['Пётр Ильич']],
  [['1 Quarry Lane, Northtown, in the county of Shire..']],
  [[bytes(Array(15).fill(0xfe), [1]), bytes(Array(16).fill(0xfe))]],
])('still calls other results proven (%#)', async (values) => {
  const matches = await identify(
    values.map((value) => seal(value)),
    KEY,
  )
  expect(matches).toMatchObject([{ confidence: 'proven', warnings: [] }])
})

it('warns of padding in CTR that passes for white space', async () => {
  const [best] = await identify(
    [seal(bytes('a value of 22 letters.', '\n'.repeat(10)), 'aes-256-ctr')],
    KEY,
  )
  expect(codes(best)).toEqual(['padding'])
})
