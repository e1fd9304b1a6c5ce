// Against a real Vault, and against a stub for the answers that one cannot be made to give.
import { readFileSync } from 'node:fs'
import { describe, expect, it, onTestFinished, vi } from 'vitest'
import { vaultTransit } from '../../../src/keys/index.js'
import { startServers } from '../../support/databases.js'
import { open } from '../support.js'
import {
  CONTEXT_TEXT,
  ECHO,
  expectFailure,
  expectHangUp,
  expectInvalid,
  expectRoundTrip,
  KEY,
  request,
  stubServer,
  TOKEN,
} from './support.js'
import { refusal, transit } from './transit.js'
import { transitEngine, VAULT } from './vault-server.js'

const stored = Buffer.from('vault:v1:AQID')

describe.skipIf(!VAULT)('against Vault', () => {
  it.each(['aes256-gcm96', 'chacha20-poly1305'])(
    'keeps a keyset under a key of the type %s',
    async (type) => {
      const { settings, tokenFor } = await transitEngine({ type })
      const source = await expectRoundTrip(vaultTransit(settings))
      const reader = vaultTransit({ ...settings, token: await tokenFor('decrypt') })
      expect(reader.id).toBe('vault-transit:app')
      const keyset = await open({ ...source, wrappers: [reader] })
      await expectFailure(keyset.rewrap([reader]), /denied access/, false)
    },
  )

  it("stores Vault's ciphertext as it is, bound to the context's text", async () => {
    const { admin, mount, settings } = await transitEngine()
    const wrapper = vaultTransit(settings)
    const associated_data = btoa(CONTEXT_TEXT)
    const plaintext = KEY.toString('base64')
    const ciphertext = Buffer.from(await wrapper.wrap(KEY, request())).toString()
    expect((await admin(`${mount}/decrypt/app`, { ciphertext, associated_data })).data).toEqual({
      plaintext,
    })
    const { data } = await admin(`${mount}/encrypt/app`, { plaintext, associated_data })
    const wrapped = Buffer.from(data.ciphertext)
    expect(Buffer.from(await wrapper.unwrap(wrapped, request()))).toEqual(KEY)
    await expectFailure(wrapper.unwrap(wrapped, request({ context: {} })), /rejected/, false)
  })

  it('asks for the token at each request, and so gets over a revoked one', async () => {
    const { admin, mount, settings, tokenFor } = await transitEngine()
    const token = vi.fn(async () => `${settings.token}\n`)
    const wrapper = vaultTransit({ ...settings, mount: `${mount}/`, token })
    const wrapped = await wrapper.wrap(KEY, request())
    expect(token).toHaveBeenCalledTimes(2)
    await admin('auth/token/revoke', { token: settings.token })
    await expectFailure(wrapper.unwrap(wrapped, request()), /denied access/, false)
    token.mockImplementation(() => tokenFor('decrypt'))
    expect(Buffer.from(await wrapper.unwrap(wrapped, request()))).toEqual(KEY)
  })

  it('follows a rotation of the transit key by a rewrap', async () => {
    const { admin, mount, settings } = await transitEngine()
    const wrapper = vaultTransit(settings)
    const source = await expectRoundTrip(wrapper)
    const allowFrom = (version) =>
      admin(`${mount}/keys/app/config`, { min_decryption_version: version })
    await admin(`${mount}/keys/app/rotate`)
    await allowFrom(2)
    await expectFailure(open(source), /min_decryption_version/, false)
    await allowFrom(1)
    const fingerprint = await (await open(source)).rewrap([wrapper])
    await allowFrom(2)
    expect((await open(source)).fingerprint).toBe(fingerprint)
  })

  it.each([
    [{ type: 'rsa-2048' }, /aes256-gcm96/],
    [{ type: 'ed25519' }, /aes256-gcm96/],
    [{ derived: true }, /not derived/],
  ])('refuses to wrap with the key %o', async (key, message) => {
    const { settings } = await transitEngine(key)
    await expectFailure(vaultTransit(settings).wrap(KEY, request()), message, false)
  })

  it('explains a misspelt key or mount, and makes no key', async () => {
    const { mount, settings } = await transitEngine()
    const misspelt = vaultTransit({ ...settings, key: 'ap' })
    await expectFailure(misspelt.wrap(KEY, request()), /Check that the key exists/, false)
    await expectFailure(misspelt.unwrap(stored, request()), /did not find the key/, false)
    const elsewhere = vaultTransit({ ...settings, mount: `${mount}-2`, token: 'dummy-root' })
    await expectFailure(elsewhere.wrap(KEY, request()), /no transit engine/, false)
  })

  it('explains a quota', async () => {
    const { admin, name, mount, settings } = await transitEngine()
    await admin(`sys/quotas/rate-limit/${name}`, { path: `${mount}/`, rate: 1, interval: '1h' })
    await expectFailure(vaultTransit(settings).wrap(KEY, request()), /limiting requests/, true)
  })

  it('gets over a sealed server', async () => {
    const { folder, stop } = await startServers({ SERVERS: 'vault' })
    onTestFinished(stop)
    const log = readFileSync(`${folder}/vault.log`, 'utf8')
    const [url, key] = [/Api Address: (\S+)/, /Unseal Key: (\S+)/].map((one) => one.exec(log)[1])
    const { admin, settings } = await transitEngine({}, url)
    const source = await expectRoundTrip(vaultTransit(settings))
    await admin('sys/seal')
    await expectFailure(open(source), /sealed/, true)
    await admin('sys/unseal', { key })
    await open(source)
  })
})

describe('against a stub', () => {
  async function vault(answer = transit(), more = {}) {
    const stub = await stubServer(answer)
    return { stub, wrapper: vaultTransit({ url: stub.url, token: TOKEN, key: 'app', ...more }) }
  }

  it('uses the default mount, and a namespace only if it is given', async () => {
    const { stub, wrapper } = await vault()
    await wrapper.wrap(KEY, request())
    expect(stub.calls[0].path).toBe('/v1/transit/encrypt/app')
    expect(stub.calls[0].headers).not.toHaveProperty('x-vault-namespace')
    const nested = await vault(transit(), { namespace: 'admin/shop' })
    await nested.wrapper.wrap(KEY, request())
    expect(nested.stub.calls[0].headers['x-vault-namespace']).toBe('admin/shop')
  })

  it('refuses to wrap where associated data is ignored', async () => {
    const { wrapper } = await vault(transit({ ignoresData: true }))
    await expectFailure(
      wrapper.wrap(KEY, request()),
      /does not authenticate associated data/,
      false,
    )
  })

  it('takes no other failure as proof that it is not ignored', async () => {
    const honest = transit()
    const { wrapper } = await vault((call) => (call.body.plaintext ? honest(call) : refusal(403)))
    await expectFailure(wrapper.wrap(KEY, request()), /denied access/, false)
  })

  it.each([
    [405, 'unsupported operation', /refused/, false],
    [412, 'required index state not present', /caught up/, true],
    [500, 'internal error', /unavailable/, true],
    [502, 'upstream failed', /unavailable/, true],
  ])('explains %i %s', async (status, text, message, retryable) => {
    const { stub, wrapper } = await vault(() => refusal(status, text))
    const [error] = await Promise.all([
      expectFailure(wrapper.wrap(KEY, request()), message, retryable),
      expectFailure(wrapper.unwrap(stored, request()), message, retryable),
    ])
    expect(error.message).toMatch(/^Vault /)
    expect(error.cause).toMatchObject({
      statusCode: status,
      message: expect.stringContaining(text),
    })
    expect(stub.calls).toHaveLength(retryable ? 6 : 2)
  })

  it('gets over a passing failure', async () => {
    await expectRoundTrip((await vault(vi.fn(transit()).mockReturnValueOnce(refusal(503)))).wrapper)
  })

  it('follows no redirect', async () => {
    const elsewhere = await stubServer(transit())
    const { wrapper } = await vault(({ path }) => [307, '', { location: elsewhere.url + path }])
    await expectFailure(wrapper.wrap(KEY, request()), /redirect/, false)
    expect(elsewhere.calls).toEqual([])
  })

  it.each([
    [
      'too long',
      { data: { plaintext: 'AQID', ciphertext: 'vault:v1:AQID' }, more: 'x'.repeat(70_000) },
    ],
    ['not JSON', `<p>${ECHO}`],
    ['null', 'null'],
    ['without its fields', { data: {} }],
    ['not base64', { data: { plaintext: '?', ciphertext: '?' } }],
  ])('refuses an answer that is %s', async (_, body) => {
    const { wrapper } = await vault(() => [200, body])
    await expectFailure(wrapper.wrap(KEY, request()), /unknown form/, false)
    await expectFailure(wrapper.unwrap(stored, request()), /unknown form/, false)
  })

  it('explains a lost connection, and a token that cannot be had', async () => {
    const { stub, wrapper } = await vault()
    stub.drop()
    await expectFailure(wrapper.wrap(KEY, request()), /no usable answer/, true)
    const failing = await vault(transit(), { token: () => Promise.reject(new Error(ECHO)) })
    await expectFailure(failing.wrapper.wrap(KEY, request()), /function for the token/, true)
  })

  it('hangs up on the signal', async () => {
    const { stub, wrapper } = await vault()
    await expectHangUp(stub, wrapper)
  })

  it('sends nothing for a wrapping that is not to the format', async () => {
    const { stub, wrapper } = await vault()
    await expect(wrapper.unwrap(Buffer.from('other'), request())).rejects.toMatchObject({
      code: 'AUTH_FAILED',
    })
    expect(stub.calls).toEqual([])
  })
})

// These only make a wrapper, which calls nothing.
const settings = { url: 'https://127.0.0.1:8200', token: TOKEN, key: 'app' }

it.each([
  [{ url: 'http://vault.invalid' }, /must be https/],
  [{ url: 'http://127.0.0.1.invalid' }, /must be https/],
  [{ url: 'https://user:password@127.0.0.1' }, /no user/],
  [{ url: 'https://127.0.0.1/?a' }, /query/],
  [{ url: 'https://[' }, /https address/],
  [{ url: undefined }, /url is undefined/],
  [{ token: undefined }, /token is undefined/],
  [{ token: 'one\ntwo' }, /must be a Vault token\.$/],
  [{ key: '../sys' }, /no path/],
  [{ key: () => 'app' }, /give an id/],
  [{ mount: 'transit/../sys' }, /mount must be/],
  [{ namespace: '' }, /namespace must be/],
  [{ allowHttp: 'yes' }, /true or false/],
  [{ context: 'x' }, /unknown property "context"/],
])('refuses the settings %o', (more, message) => {
  expectInvalid(() => vaultTransit({ ...settings, ...more }), message)
})

it.each([
  { url: 'http://localhost:8200/' },
  { url: 'http://[::1]:8200' },
  { url: 'http://vault.invalid', allowHttp: true },
  { url: () => undefined, token: () => undefined },
])('takes the settings %o', (more) => {
  expect(vaultTransit({ ...settings, ...more }).id).toBe('vault-transit:app')
})
