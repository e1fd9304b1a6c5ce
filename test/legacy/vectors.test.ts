import { generateKeyPairSync } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { FORMATS } from '../../src/legacy/formats/index.js'
import { legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails, rejects } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf, typical } from '../support/legacy.js'

const otherRsaKey = generateKeyPairSync('rsa', { modulusLength: 2048 }).privateKey.export({
  format: 'pem',
  type: 'pkcs8',
})

/** Another secret of the same form. */
function wrongSecret({ format, secret }) {
  // These two have a structure around the key, which must stay sound.
  if (format === 'tink-aead') return secret.with(-20, secret.at(-20) ^ 0x10)
  if (format === 'defuse-php') return LEGACY_VECTORS[format][0].secret
  if (typeof secret !== 'string') return secret.map((byte) => byte ^ 0x10)
  if (secret.startsWith('-----')) return otherRsaKey
  const change = (text, at) =>
    text.slice(0, at) + (text[at] === 'a' ? 'b' : 'a') + text.slice(at + 1)
  return change(secret, secret.length - 8)
}

const wrap = (text) => `${text.replace(/.{64}/g, '$&\r\n')}\n`
const bytea = (bytes) => `\\x${Buffer.from(bytes).toString('hex')}`

/** The ways in which a database or a person may hand a blob over. */
function handlings(blob) {
  if (blob instanceof Uint8Array) {
    const [hex, base64] = ['hex', 'base64'].map((encoding) => Buffer.from(blob).toString(encoding))
    return [Buffer.from(blob), bytea(blob), hex.toUpperCase(), wrap(base64), bytesOf(base64)]
  }
  if (typeof blob !== 'string') return [JSON.stringify(blob), bytesOf(`${JSON.stringify(blob)}\n`)]
  const forms = [bytesOf(blob), `${blob}\n`, bytesOf(`\ufeff${blob}\r\n`), bytea(bytesOf(blob))]
  if (!blob.startsWith('{')) forms.push(wrap(blob))
  if (/^[0-9a-f:$]+$/.test(blob)) forms.push(blob.toUpperCase())
  if (/^[0-9a-f]+$/.test(blob)) forms.push(`\\x${blob}`)
  return forms
}

it('has vectors for every format', () => {
  expect(Object.keys(LEGACY_VECTORS).sort()).toEqual(Object.keys(FORMATS).sort())
})

describe.each(Object.entries(LEGACY_VECTORS))('%s', (format, cases) => {
  it.each(cases)('opens $name', async (vector) => {
    const keyring = ringOf(readerOf(vector))
    const opened = await keyring.open(vector.blob)
    expect(opened.value).toStrictEqual(vector.value)
    expect(opened).toMatchObject({ format, needsUpgrade: true, suite: undefined })
    expect(keyring.decryptSync(vector.blob)).toStrictEqual(vector.value)

    if (opened.authenticated) {
      const withoutConsent = ringOf(readerOf(vector, { allowUnauthenticated: false }))
      expect(withoutConsent.needsUpgrade(vector.blob)).toBe(true)
    }
  })

  const vector = typical(format)

  it('gives the same however the blob is handed over', () => {
    const keyring = ringOf(readerOf(vector))
    for (const form of handlings(vector.blob)) expect(keyring.decryptSync(form)).toBe(vector.value)
  })

  it('fails with a wrong key', async () => {
    const keyring = ringOf(readerOf(vector, { secret: wrongSecret(vector) }))
    await rejects(keyring.decrypt(vector.blob), 'AUTH_FAILED', new RegExp(format))
  })

  it('upgrades to an envelope', () => {
    const keyring = ringOf(readerOf(vector))
    const upgraded = keyring.upgradeSync(vector.blob, { context: 'c' })
    expect(keyring.openSync(upgraded, { context: 'c' })).toMatchObject({
      value: vector.value,
      format: 'everseal',
      needsUpgrade: false,
    })
  })

  it('refuses an unknown option, and a missing secret', () => {
    fails(() => readerOf(vector, { iteratoins: 1 }), 'INVALID_ARGUMENT', /"iteratoins"/)
    fails(
      () => legacyReader(format, { ...vector.options, secret: undefined }),
      'INVALID_ARGUMENT',
      /secret is undefined/,
    )
  })
})
