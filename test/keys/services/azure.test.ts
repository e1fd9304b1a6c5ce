// The official client, against a stub that challenges for a token as the service does.
import {
  createCipheriv,
  createDecipheriv,
  generateKeyPairSync,
  privateDecrypt,
  publicEncrypt,
  randomBytes,
} from 'node:crypto'
import { describe, expect, it, vi } from 'vitest'
import { azureKeyVault } from '../../../src/keys/index.js'
import { open } from '../support.js'
import {
  ECHO,
  expectFailure,
  expectHangUp,
  expectInvalid,
  expectRoundTrip,
  hasClients,
  KEY,
  leaksOf,
  loadClient,
  request,
  stubServer,
  TOKEN,
} from './support.js'

const { CryptographyClient } = loadClient('@azure/keyvault-keys')
const { ChainedTokenCredential, ClientSecretCredential } = loadClient('@azure/identity')
const { createHttpHeaders, RestError } = loadClient('@azure/core-rest-pipeline')
const [VERSION, NEXT_VERSION] = ['0123456789abcdef'.repeat(2), 'f'.repeat(32)]
const CHALLENGE = 'Bearer authorization="https://127.0.0.1/tenant", resource="https://127.0.0.1"'

const rsa = generateKeyPairSync('rsa', { modulusLength: 2048 })
const aes = ['id-aes256-wrap', randomBytes(32), Buffer.alloc(8, 0xa6)]
const OPERATIONS = {
  'RSA-OAEP-256': {
    wrapkey: (bytes) => publicEncrypt({ key: rsa.publicKey, oaepHash: 'sha256' }, bytes),
    unwrapkey: (bytes) => privateDecrypt({ key: rsa.privateKey, oaepHash: 'sha256' }, bytes),
  },
  A256KW: {
    wrapkey: (bytes) => createCipheriv(...aes).update(bytes),
    unwrapkey: (bytes) => createDecipheriv(...aes).update(bytes),
  },
}
const refusal = (status) => [status, { error: { code: 'Refused', message: ECHO } }]

function operate({ path, body }) {
  const [, , , version, operation] = path.split('/')
  if (version !== VERSION) return refusal(400)
  const value = OPERATIONS[body.alg][operation](Buffer.from(body.value, 'base64url'))
  return [200, { value: value.toString('base64url') }]
}

/** Without `attributes`, the identity may not read the key. */
async function vault({ answer = operate, attributes, getToken } = {}) {
  const stub = await stubServer((call) => {
    if (call.headers.authorization !== `Bearer ${TOKEN}`)
      return [401, {}, { 'www-authenticate': CHALLENGE }]
    if (call.body) return answer(call)
    if (!attributes) return refusal(403)
    const key = { ...rsa.publicKey.export({ format: 'jwk' }), kid: stub.url + call.path }
    return [200, { key: { ...key, key_ops: ['wrapKey', 'unwrapKey'] }, attributes }]
  })
  const credential = {
    getToken: getToken ?? (async () => ({ token: TOKEN, expiresOnTimestamp: Date.now() + 3.6e6 })),
  }
  const clientFor = (name) =>
    new CryptographyClient(`${stub.url}/keys/${name}`, credential, {
      allowInsecureConnection: true,
      disableChallengeResourceVerification: true,
      retryOptions: { maxRetries: 0 },
    })
  const client = clientFor(`app/${VERSION}`)
  return { stub, clientFor, client, wrapper: azureKeyVault({ client }) }
}

/** Entra ID must be https, so `answer` stands in for the credential's HTTP client. */
function signInWith(answer) {
  const authorityHost = 'https://127.0.0.1:2'
  const at = `${authorityHost}/tenant`
  const discovery = {
    token_endpoint: `${at}/token`,
    authorization_endpoint: at,
    issuer: at,
    jwks_uri: at,
  }
  async function sendRequest(request) {
    const [status, bodyAsText] =
      request.method === 'GET' ? [200, JSON.stringify(discovery)] : answer()
    if (status === undefined) throw new RestError('read ECONNRESET', { code: 'ECONNRESET' })
    return { request, status, bodyAsText, headers: createHttpHeaders() }
  }
  return new ClientSecretCredential('tenant', 'dummy', 'dummy', {
    authorityHost,
    disableInstanceDiscovery: true,
    httpClient: { sendRequest },
    retryOptions: { maxRetries: 0 },
  })
}

const stored = Buffer.from([36, ...Buffer.from(`app/${VERSION}`), 1, 2, 3])

describe.skipIf(!hasClients)('against a stub', () => {
  it.each([undefined, { enabled: true }])(
    'opens under RSA only against a fingerprint, and never wraps locally (attributes: %o)',
    async (attributes) => {
      const { stub, wrapper } = await vault({ attributes })
      const source = await expectRoundTrip(wrapper)
      expect(wrapper.id).toBe(`azure-key-vault:app/${VERSION}`)
      expect(stub.calls.map(({ path }) => path)).toContain(`/keys/app/${VERSION}/wrapkey`)
      await expect(open(source)).rejects.toThrow(/Set "fingerprint"/)
    },
  )

  it('opens under A256KW without one', async () => {
    const { stub, client } = await vault()
    const source = await expectRoundTrip(azureKeyVault({ client, algorithm: 'A256KW' }))
    await open(source)
    expect(new Set(stub.calls.flatMap(({ body }) => body?.alg ?? []))).toEqual(new Set(['A256KW']))
  })

  it('names the stored version, and never calls it', async () => {
    const { stub, clientFor } = await vault()
    const wrapper = azureKeyVault({ client: () => clientFor(`app/${NEXT_VERSION}`), id: 'azure' })
    await expectFailure(
      wrapper.unwrap(stored, request({ isPinned: true })),
      `wrapped with app/${VERSION}`,
      false,
    )
    expect(stub.calls.filter(({ path }) => !path.includes(NEXT_VERSION))).toEqual([])
  })

  it.each([
    [400, /algorithm suits the key/, false],
    [401, /credentials/, false],
    [403, /denied access/, false],
    [404, /did not find/, false],
    [408, /unavailable/, true],
    [429, /limiting requests/, true],
    [500, /unavailable/, true],
    [501, /refused/, false],
    [503, /unavailable/, true],
  ])('explains the status %i', async (status, message, retryable) => {
    const { wrapper } = await vault({ answer: () => refusal(status) })
    await expectFailure(wrapper.unwrap(stored, request()), message, retryable)
    const error = await expectFailure(wrapper.wrap(KEY, request()), message, retryable)
    expect(error.message).toMatch(/^Azure Key Vault /)
    expect(error.cause.statusCode).toBe(status)
  })

  it("leaves out the request, which the client's own error holds", async () => {
    const { stub, client, wrapper } = await vault({
      answer: () => [403, { error: { code: 'Forbidden' } }],
    })
    const { request: sent } = await client.wrapKey('RSA-OAEP-256', KEY).catch((error) => error)
    expect(leaksOf(sent)).toContain(TOKEN)
    await expectFailure(wrapper.wrap(KEY, request()), /denied access/, false)
    stub.answer = () => [200, `{"value":"${KEY.toString('base64url', 0, 20)}`]
    await expectFailure(wrapper.unwrap(stored, request()), /no usable answer/, true)
    stub.drop()
    await expectFailure(wrapper.wrap(KEY, request()), /no usable answer/, true)
  })

  it.each([{ exp: 1 }, { nbf: 2 ** 33 }])(
    "explains the client's own check of %o",
    async (attributes) => {
      const { wrapper } = await vault({ attributes })
      await expectFailure(wrapper.unwrap(stored, request()), /expired, not yet valid/, false)
    },
  )

  it("makes a new client once a key's attributes have stopped the old one", async () => {
    const attributes = { exp: 1 }
    const { clientFor } = await vault({ attributes })
    const wrapper = azureKeyVault({ client: () => clientFor(`app/${VERSION}`), id: 'azure' })
    await expectFailure(wrapper.wrap(KEY, request()), /expired/, false)
    attributes.exp = 2 ** 33
    await expectRoundTrip(wrapper)
  })

  describe.each([
    ['alone', (credential) => credential],
    ['in a chain', (credential) => new ChainedTokenCredential(credential)],
  ])('a credential %s', (_, wrap) => {
    const oauth = (status, error) => [status, JSON.stringify({ error, error_description: 'No.' })]
    it.each([
      ['a lost connection', [], true],
      ["a proxy's page", [502, '<html>'], true],
      ['an outage', oauth(503, 'temporarily_unavailable'), true],
      ['a wrong secret', oauth(401, 'invalid_client'), false],
      ['an unknown application', oauth(400, 'unauthorized_client'), false],
    ])('explains %s', async (_, answer, retryable) => {
      const credential = wrap(signInWith(() => answer))
      const { wrapper } = await vault({ getToken: (...given) => credential.getToken(...given) })
      await expectFailure(wrapper.wrap(KEY, request()), /credentials/, retryable)
    })
  })

  it('gets over a failed sign-in', async () => {
    const signedIn = [200, JSON.stringify({ access_token: TOKEN, expires_in: 3600 })]
    const credential = signInWith(vi.fn(() => signedIn).mockReturnValueOnce([]))
    const { wrapper } = await vault({ getToken: (...given) => credential.getToken(...given) })
    await expectFailure(wrapper.wrap(KEY, request()), /credentials/, true)
    await expectRoundTrip(wrapper)
  })

  it('hangs up on the signal', async () => {
    const { stub, wrapper } = await vault()
    await wrapper.wrap(KEY, request())
    stub.calls.length = 0
    await expectHangUp(stub, wrapper)
  })

  it('refuses bad settings', async () => {
    const { client, clientFor } = await vault()
    const local = new CryptographyClient({ kid: client.keyID, kty: 'RSA' })
    expectInvalid(() => azureKeyVault({ client: clientFor('app') }), /URL with a version/)
    expectInvalid(() => azureKeyVault({ client: local }), /keyUrl, credential/)
    expectInvalid(() => azureKeyVault({ client, algorithm: 'RSA1_5' }), /must be one of/)
    expectInvalid(() => azureKeyVault({ client: () => client }), /give an id/)
    expectInvalid(() => azureKeyVault({ client, key: 'app' }), /unknown property "key"/)
  })
})
