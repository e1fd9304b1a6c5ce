import { createDecipheriv, createHash, hkdfSync } from 'node:crypto'
import { describe, expect, it } from 'vitest'
import { createTenants, keyWrapper, textStore } from '../../src/keys/index.js'
import { readVectors, rejects } from '../support/helpers.js'
import { closing, open } from './support.js'

const { cases, tombstone } = readVectors('keysets.json')

it.each(cases)('opens the frozen keyset: $title', async (vector) => {
  const { text, secret, wrapper, name, tenant, fingerprint, states, envelopes } = vector
  const source = { store: textStore(text), wrappers: [keyWrapper(secret, { id: wrapper })], name }
  const keyset = tenant
    ? closing(await createTenants(source).keyset(tenant))
    : await open({ ...source, ...(fingerprint && { fingerprint }) })
  expect(keyset.keys.map(({ id, state }) => [id, state])).toEqual(Object.entries(states))
  for (const stored of envelopes) expect(keyset.keyring.decryptSync(stored)).toBe('a value')
})

it('reads the frozen tombstone', async () => {
  const tenants = createTenants({
    store: textStore(tombstone),
    wrappers: [keyWrapper(cases[0].secret)],
  })
  await rejects(tenants.keyring('acme'), 'SHREDDED')
})

describe('a reader made from SUITES.md and node:crypto alone', () => {
  const sha256 = (bytes) => createHash('sha256').update(bytes).digest()
  const framed = (parts) =>
    Buffer.concat(
      parts.flatMap((part) => {
        const bytes = Buffer.isBuffer(part) ? part : Buffer.from(String(part ?? ''))
        return [Buffer.from(bytes.length.toString(16).padStart(8, '0'), 'hex'), bytes]
      }),
    )
  const H = (...parts) => sha256(framed(parts))

  function unseal(text, key, context) {
    const bytes = Buffer.from(text, 'base64url')
    const epochEnd = 6 + bytes[5] + 2 + 8
    const info = Buffer.concat([Buffer.from('everseal/1 key'), sha256(bytes.subarray(4, epochEnd))])
    const dataKey = Buffer.from(hkdfSync('sha256', key, '', info, 48)).subarray(16)
    const [nonceStart, bodyStart] = [epochEnd + 16, epochEnd + 28]
    const cipher = bytes[4] === 4 ? 'aes-256-gcm' : 'chacha20-poly1305'
    const state = createDecipheriv(cipher, dataKey, bytes.subarray(nonceStart, bodyStart))
    state.setAAD(Buffer.concat([bytes.subarray(0, nonceStart), framed(context)]))
    state.setAuthTag(bytes.subarray(-16))
    return Buffer.concat([state.update(bytes.subarray(bodyStart, -16)), state.final()])
  }

  const withIndexKeys = { ...readVectors('index-keys.json'), title: 'one with index keys' }
  it.each([...cases.filter(({ wrapper }) => !wrapper), withIndexKeys])(
    'opens $title',
    ({ text, secret }) => {
      const d = JSON.parse(text)
      const pairs = Object.entries({
        generation: `${d.generation}`,
        keyset: d.id,
        name: d.name,
        tenant: d.tenant,
      })
        .filter(([, value]) => value)
        .map(([name, value]) => [`everseal:${name}`, value])
      const master = Buffer.from(secret.split('.')[2], 'base64url').subarray(0, 32)
      const key = unseal(d.wrappings[0].key, master, [
        'everseal/1 keyset key',
        JSON.stringify(pairs),
      ])

      const identity = [d.id, d.name, d.tenant, d.generation]
      expect(key.subarray(32)).toEqual(H('everseal/1 keyset binding', ...identity))
      expect(d.fingerprint).toBe(
        `evfp.${H('everseal/1 keyset fingerprint', key).toString('base64url')}`,
      )
      const context = H(
        'everseal/1 keyset',
        ...identity,
        ...[d.revision, d.refreshMs, d.fingerprint, d.wrapped, d.keys.length],
        ...d.keys.flatMap((one) => [
          one.id,
          one.use ? `${one.state} ${one.use}` : one.state,
          one.created,
          one.changed,
          one.published,
        ]),
        ...d.wrappings.flatMap((one) => [one.wrapper, one.key]),
      )
      const { secrets, ancestors } = JSON.parse(unseal(d.sealed, key.subarray(0, 32), [context]))
      expect(secrets).toHaveLength(d.keys.filter(({ state }) => state !== 'destroyed').length)
      expect(ancestors).toHaveLength(d.generation - 1)
    },
  )
})
