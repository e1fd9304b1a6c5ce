// fetch, against a stub of the transit engine.
import { expect, it, vi } from 'vitest'
import { vaultTransit } from '../../../src/keys/index.js'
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

const stored = Buffer.from('vault:v1:AQID')

async function vault(answer = transit(), more = {}) {
  const stub = await stubServer(answer)
  return { stub, wrapper: vaultTransit({ url: stub.url, token: TOKEN, key: 'app', ...more }) }
}

it('keeps a keyset', async () => {
  const { stub, wrapper } = await vault()
  await expectRoundTrip(wrapper)
  expect(wrapper.id).toBe('vault-transit:app')
  expect(stub.calls[0]).toMatchObject({
    path: '/v1/transit/encrypt/app',
    headers: { 'x-vault-token': TOKEN },
  })
  expect(stub.calls[0].headers).not.toHaveProperty('x-vault-namespace')
})

it('stores the ciphertext as it is, and sends the context text', async () => {
  const { stub, wrapper } = await vault(({ body }) =>
    body.plaintext ? [200, { data: { ciphertext: 'vault:v1:AQID' } }] : refusal(400),
  )
  expect(Buffer.from(await wrapper.wrap(KEY, request()))).toEqual(stored)
  await expectFailure(wrapper.unwrap(stored, request()), /rejected/, false)
  const associated_data = btoa(CONTEXT_TEXT)
  expect(stub.calls[0].body).toEqual({ plaintext: KEY.toString('base64'), associated_data })
  expect(stub.calls[2].body).toEqual({ ciphertext: 'vault:v1:AQID', associated_data })
})

it('uses the mount, the namespace, and a new token for each request', async () => {
  let count = 0
  const token = async () => `token-${++count}\n`
  const { stub, wrapper } = await vault(transit(), {
    mount: 'team/keys/',
    namespace: 'admin/shop',
    token,
  })
  await wrapper.wrap(KEY, request())
  expect(
    stub.calls.map(({ path, headers }) => [
      path,
      headers['x-vault-namespace'],
      headers['x-vault-token'],
    ]),
  ).toEqual([
    ['/v1/team/keys/encrypt/app', 'admin/shop', 'token-1'],
    ['/v1/team/keys/decrypt/app', 'admin/shop', 'token-2'],
  ])
})

it('refuses to wrap where associated data is ignored', async () => {
  const { wrapper } = await vault(transit({ ignoresData: true }))
  await expectFailure(wrapper.wrap(KEY, request()), /does not authenticate associated data/, false)
})

it('takes no other failure as proof that it is not ignored', async () => {
  const honest = transit()
  const { wrapper } = await vault((call) => (call.body.plaintext ? honest(call) : refusal(403)))
  await expectFailure(wrapper.wrap(KEY, request()), /denied access/, false)
})

it.each([
  [400, 'encryption key not found', /did not find the key/, false],
  [
    400,
    'ciphertext or signature version is disallowed by policy (too old)',
    /min_decryption_version/,
    false,
  ],
  [400, "'[0].associated_data' provided for non-AEAD cipher suite rsa-2048", /aes256-gcm96/, false],
  [400, "missing 'context' for key derivation", /not derived/, false],
  [403, 'permission denied', /denied access/, false],
  [404, 'no handler for route', /mount/, false],
  [405, 'unsupported operation', /refused/, false],
  [412, 'required index state not present', /caught up/, true],
  [429, 'rate limit quota exceeded', /limiting requests/, true],
  [500, 'internal error', /unavailable/, true],
  [502, 'upstream failed', /unavailable/, true],
  [503, 'Vault is sealed', /sealed/, true],
])('explains %i %s', async (status, text, message, retryable) => {
  const { stub, wrapper } = await vault(() => refusal(status, text))
  const [error] = await Promise.all([
    expectFailure(wrapper.wrap(KEY, request()), message, retryable),
    expectFailure(wrapper.unwrap(stored, request()), message, retryable),
  ])
  expect(error.message).toMatch(/^Vault /)
  expect(error.cause).toMatchObject({ statusCode: status, message: expect.stringContaining(text) })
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
