// The steps under "Text form" in SUITES.md.
import { expect, it } from 'vitest'
import { createKeyring, generateKey } from '../../src/index.js'
import { bytesOf, fails } from '../support/helpers.js'

const keyring = createKeyring({ keys: generateKey() })
const text = keyring.encryptSync('x'.repeat(300))
const hex = Buffer.from(text, 'base64url').toString('hex')
const insert = (whole, at, extra) => whole.slice(0, at) + extra + whole.slice(at)

it.each([
  `\ufeff \n${text}\u00a0`,
  insert(text, 4, ' \t\v\r\n\f '),
  text.replaceAll('-', '+'),
  `0X${insert(hex.slice(0, 40).toUpperCase() + hex.slice(40), 6, '\r')}`,
])('takes spelling %#, as a string and as bytes', (spelling) => {
  for (const input of [spelling, bytesOf(spelling)])
    expect(keyring.decryptSync(input)).toHaveLength(300)
})

it.each([
  [insert(text, 2, '\n'), 'NOT_AN_ENVELOPE'],
  [insert(hex, 4, '\n'), 'NOT_AN_ENVELOPE'],
  [bytesOf(`\u00a0${text}`), 'NOT_AN_ENVELOPE'],
  [insert(text, 8, ' '), 'MALFORMED'],
  [`${text}===`, 'MALFORMED'],
  [`${hex}0`, 'MALFORMED'],
])('refuses spelling %#', (input, code) => void fails(() => keyring.decryptSync(input), code))
