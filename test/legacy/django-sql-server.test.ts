import { describe, expect, it } from 'vitest'
import { identify, legacyReader } from '../../src/legacy/index.js'
import { bytesOf, fails } from '../support/helpers.js'
import { LEGACY_VECTORS, readerOf, ringOf } from '../support/legacy.js'

const named = (format, name) => LEGACY_VECTORS[format].find((one) => one.name === name)
const plaintext = legacyReader('plaintext', { allowUnauthenticated: true })
/** With only these options, and beside a reader that would take anything. */
const read = (vector, options, blob = vector.blob) =>
  ringOf(readerOf({ ...vector, options }), plaintext).decryptSync(blob)

describe('Django', () => {
  it('needs the salt, and the right one', () => {
    const vector = named('django-fernet-encrypted-fields', 'text')
    fails(() => read(vector, {}), 'INVALID_ARGUMENT', /salt/)
    fails(() => read(vector, { salt: 'another' }), 'AUTH_FAILED')
  })

  it("finds djfernet's tokens in a binary column", async () => {
    const { blob, secret, value } = named('django-fernet-fields', 'djfernet')
    const [best] = await identify([bytesOf(blob)], secret, { known: value })
    expect(best).toMatchObject({ confidence: 'proven', options: { prefix: 'djfernet' } })
    expect(ringOf(best.reader).decryptSync(bytesOf(blob))).toBe(value)
  })

  it('gives no pickle for a value unless it is asked to', () => {
    const vector = named('django-cryptography', 'a date')
    fails(() => read(vector, {}), 'UNSUPPORTED', /keepPickle/)
  })

  it("refuses a wrong key for the cipher, which the MAC's does not show", () => {
    const vector = named('django-cryptography', 'own key and salt')
    fails(() => read(vector, { ...vector.options, key: 'x', keepPickle: true }), 'AUTH_FAILED')
  })
})

describe.each([1, 2])('SQL Server, version %i', (version) => {
  const vectorOf = (name) => named('sql-server-passphrase', `version ${version}, ${name}`)
  const bound = vectorOf('authenticator')

  it('checks an authenticator, from an option or the row, unless told not to', () => {
    const row = (authenticator) => ({ value: bound.blob, authenticator })
    expect(read(bound, {}, row(bytesOf('row 42')))).toBe(bound.value)
    expect(read(bound, { ignoreAuthenticator: true })).toBe(bound.value)
    fails(() => read(bound, {}), 'AUTH_FAILED', /authenticator/)
    fails(() => read(bound, {}, row('row 43')), 'AUTH_FAILED', /authenticator/)
    fails(() => read(bound, {}, row(42)), 'AUTH_FAILED', /text or bytes/)
    fails(() => read(vectorOf('text'), bound.options), 'AUTH_FAILED', /authenticator/)
    fails(() => read(bound, { ...bound.options, ignoreAuthenticator: true }), 'INVALID_ARGUMENT')
  })

  it('does not take nvarchar for UTF-8', () => {
    fails(() => read(vectorOf('nvarchar'), {}), 'AUTH_FAILED', /utf-16le/)
  })

  it.each(['text', 'nvarchar', 'varchar', 'authenticator'])('is found with %s', async (name) => {
    const { blob, secret, value } = vectorOf(name)
    const [best] = await identify([blob], [bytesOf(secret)], { known: value })
    expect(best).toMatchObject({ format: 'sql-server-passphrase', confidence: 'confirmed' })
    expect(best.options.ignoreAuthenticator).toBe(name === 'authenticator' || undefined)
    expect(ringOf(best.reader).decryptSync(blob)).toBe(value)
  })
})
