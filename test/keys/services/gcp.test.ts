// The official client, against stubs for gRPC and REST.
import { promisify } from 'node:util'
import { afterAll, beforeAll, beforeEach, describe, expect, it, onTestFinished, vi } from 'vitest'
import { defineKeyset, gcpKms, type Wrapper } from '../../../src/keys/index.js'
import { crc32c } from '../../../src/keys/wrappers/gcp.js'
import {
  ECHO,
  expectFailure,
  expectInvalid,
  expectRoundTrip,
  HERE,
  hasClients,
  KEY,
  loadClient,
  masterKey,
  request,
  stubServer,
  TOKEN,
} from './support.js'

const { KeyManagementServiceClient } = loadClient('@google-cloud/kms')
const grpc = loadClient('@grpc/grpc-js')
const { OAuth2Client } = loadClient('google-auth-library')
const keyName = 'projects/shop/locations/global/keyRings/ring/cryptoKeys/app'

const STATUSES = [
  ['INVALID_ARGUMENT', 400, /rejected/, false],
  ['NOT_FOUND', 404, /did not find/, false],
  ['PERMISSION_DENIED', 403, /useToDecrypt/, false],
  ['FAILED_PRECONDITION', 400, /disabled/, false],
  ['UNAUTHENTICATED', 401, /credentials/, false],
  ['UNIMPLEMENTED', 501, /refused/, false],
  ['DEADLINE_EXCEEDED', 504, /no usable answer/, true],
  ['RESOURCE_EXHAUSTED', 429, /limiting requests/, true],
  ['ABORTED', 409, /unavailable/, true],
  ['INTERNAL', 500, /unavailable/, true],
  ['UNAVAILABLE', 503, /unavailable/, true],
]

it('computes the checksums of RFC 3720', () => {
  const ascending = Uint8Array.from({ length: 32 }, (_, i) => i)
  expect([Buffer.alloc(32), Buffer.alloc(32, 255), ascending].map(crc32c)).toEqual([
    0x8a9136aa, 0x62a8ab43, 0x46dd794e,
  ])
})

describe.skipIf(!hasClients)('against a stub', () => {
  const master = masterKey()
  const sum = (bytes) => ({ value: crc32c(bytes) })
  const isVerified = (input, field) =>
    input[`${field}Crc32c`]?.value === String(crc32c(input[field]))
  const refusal = (code, details = ECHO) => Object.assign(new Error(details), { code })
  const methods = {
    Encrypt(input) {
      const ciphertext = master.seal(input.plaintext, input.additionalAuthenticatedData)
      return {
        name: `${input.name}/cryptoKeyVersions/1`,
        ciphertext,
        ciphertextCrc32c: sum(ciphertext),
        verifiedPlaintextCrc32c: isVerified(input, 'plaintext'),
        verifiedAdditionalAuthenticatedDataCrc32c: isVerified(input, 'additionalAuthenticatedData'),
      }
    },
    Decrypt(input) {
      const plaintext = master.open(input.ciphertext, input.additionalAuthenticatedData)
      const isIntact =
        isVerified(input, 'ciphertext') && isVerified(input, 'additionalAuthenticatedData')
      if (!plaintext || !isIntact) return refusal(3)
      return { plaintext, plaintextCrc32c: sum(plaintext), usedPrimary: true }
    },
  }

  /** Is given each true answer, and may give an error or changed fields instead. */
  const interfere = vi.fn()
  let server: InstanceType<typeof grpc.Server>
  let endpoint: object
  let client: InstanceType<typeof KeyManagementServiceClient>
  let wrapper: Wrapper
  beforeAll(async () => {
    const protos = loadClient('@google-cloud/kms/build/protos/protos.json')
    const definition = loadClient('@grpc/proto-loader').fromJSON(protos, { longs: String })
    const handlers = Object.entries(methods).map(([name, method]) => [
      name,
      (call, done) => {
        const answer = method(call.request)
        const change = interfere(call)
        const error = [change, answer].find((one) => one instanceof Error)
        done(error, { ...answer, ...change })
      },
    ])
    server = new grpc.Server()
    server.addService(
      definition['google.cloud.kms.v1.KeyManagementService'],
      Object.fromEntries(handlers),
    )
    const port = await promisify(server.bindAsync).call(
      server,
      '127.0.0.1:0',
      grpc.ServerCredentials.createInsecure(),
    )
    endpoint = { apiEndpoint: '127.0.0.1', port, projectId: 'dummy' }
    client = new KeyManagementServiceClient({
      ...endpoint,
      credentials: { client_email: 'dummy@example.com', private_key: 'dummy' },
      sslCreds: grpc.credentials.createInsecure(),
    })
    wrapper = gcpKms({ client, keyName })
  })
  beforeEach(() => void interfere.mockReset())
  afterAll(async () => {
    await client.close()
    server.forceShutdown()
  })

  it('keeps a keyset, and gives each call a deadline', async () => {
    await expectRoundTrip(wrapper)
    expect(wrapper.id).toBe(`gcp-kms:${keyName}`)
    for (const [call] of interfere.mock.calls)
      expect(call.getDeadline() - Date.now()).toBeLessThan(20_000)
  })

  it('binds the context', async () => {
    const wrapped = await wrapper.wrap(KEY, request())
    await expectFailure(wrapper.unwrap(wrapped, request({ context: {} })), /rejected/, false)
  })

  it.each(STATUSES)('explains %s', async (status, _, message, retryable) => {
    interfere.mockReturnValue(refusal(grpc.status[status]))
    const errors = await Promise.all(
      [wrapper.wrap, wrapper.unwrap].map((call) =>
        expectFailure(call(Buffer.from(KEY), request()), message, retryable),
      ),
    )
    expect(errors[0].message).toMatch(/^Google Cloud KMS /)
    expect(errors[0].cause.code).toBe(grpc.status[status])
    expect(interfere).toHaveBeenCalledTimes(retryable ? 6 : 2)
  })

  const version = `${keyName}/cryptoKeyVersions/1`
  it.each([
    ['wrap', { verifiedPlaintextCrc32c: false }],
    ['wrap', { verifiedAdditionalAuthenticatedDataCrc32c: false }],
    ['wrap', { ciphertext: Buffer.from('damaged') }],
    ['wrap', { ciphertextCrc32c: null }],
    ['wrap', { name: version.replace('/app/', '/app2/') }],
    ['wrap', { name: version.replace('shop', 'other') }],
    ['wrap', refusal(3, 'The checksum in field plaintext_crc32c did not match the data.')],
    ['unwrap', { plaintext: Buffer.from('damaged') }],
    ['unwrap', { plaintextCrc32c: null }],
  ])('notices damage to %s, and retries only before the signal: %o', async (method, change) => {
    const input = method === 'wrap' ? KEY : await wrapper.wrap(KEY, request())
    interfere.mockReset().mockReturnValue(change)
    await expectFailure(
      wrapper[method](input, request({ signal: AbortSignal.abort() })),
      /damaged/,
      true,
    )
    expect(interfere).toHaveBeenCalledTimes(1)
    interfere.mockReset().mockReturnValueOnce(change)
    await wrapper[method](input, request())
    expect(interfere).toHaveBeenCalledTimes(2)
  })

  it("takes the project's number for its id", async () => {
    interfere.mockReturnValue({ name: version.replace('shop', '123456') })
    await expectRoundTrip(wrapper)
  })

  it('says when a rewrap is due', async () => {
    const onRewrapDue = vi.fn()
    const watched = gcpKms({ client, keyName, onRewrapDue })
    const wrapped = await watched.wrap(KEY, request())
    await watched.unwrap(wrapped, request())
    expect(onRewrapDue).not.toHaveBeenCalled()
    interfere.mockReturnValue({ usedPrimary: false })
    expect(await watched.unwrap(wrapped, request())).toEqual(KEY)
    expect(onRewrapDue).toHaveBeenCalledOnce()
  })

  const unstartable = () =>
    new KeyManagementServiceClient({ ...endpoint, keyFilename: `${HERE}missing.json` })

  it('leaves no unhandled rejection when the client cannot start', async () => {
    const broken = gcpKms({ client: unstartable(), keyName })
    await expectFailure(broken.wrap(KEY, request()), /could not start.*a function/, false)
  })

  it('makes a new client after one could not start, and then keeps it', async () => {
    const make = vi.fn(() => client).mockImplementationOnce(unstartable)
    const wrappers = [gcpKms({ client: make, keyName })]
    const keyset = defineKeyset({ ...(await expectRoundTrip(wrapper)), wrappers })
    onTestFinished(() => keyset.close())
    await expectFailure(keyset.ready(), /could not get credentials/, true)
    await keyset.ready()
    await keyset.rewrap(wrappers)
    expect(make).toHaveBeenCalledTimes(2)
  })

  describe('over REST', () => {
    async function rest(answer, token = { access_token: TOKEN }) {
      const stub = await stubServer(answer)
      const authClient = new OAuth2Client({ endpoints: { oauth2TokenUrl: `${stub.url}/token` } })
      authClient.setCredentials(token)
      const { port } = new URL(stub.url)
      const settings = { ...endpoint, port, fallback: true, protocol: 'http', authClient }
      return {
        stub,
        wrapper: gcpKms({ client: new KeyManagementServiceClient(settings), keyName }),
      }
    }
    const answerOf = (code, status, message = ECHO) => [
      code,
      JSON.stringify({ error: { code, message, status } }, null, 2),
    ]

    it('keeps a keyset', async () => {
      const { wrapper } = await rest(({ path, body }) => {
        const input = { name: keyName }
        for (const [field, value] of Object.entries(body))
          input[field] = field.endsWith('Crc32c') ? { value } : Buffer.from(value, 'base64')
        const answer = methods[path.endsWith(':encrypt') ? 'Encrypt' : 'Decrypt'](input)
        for (const [field, value] of Object.entries(answer))
          answer[field] = Buffer.isBuffer(value) ? value.toString('base64') : (value.value ?? value)
        return [200, answer]
      })
      await expectRoundTrip(wrapper)
    })

    it.each([
      ...STATUSES.map(([name, code, ...rest]) => [name, answerOf(code, name), ...rest]),
      ['damage', answerOf(400, 'INVALID_ARGUMENT', 'The checksum differs.'), /damaged/, true],
      ["a proxy's refusal", [403, '<html>'], /refused/, false],
      ["a proxy's outage", [502, '<html>'], /unavailable/, true],
    ])('explains %s', async (_, answer, message, retryable) => {
      const { stub, wrapper } = await rest(() => answer)
      await expectFailure(wrapper.wrap(KEY, request()), message, retryable)
      expect(stub.calls).toHaveLength(retryable ? 3 : 1)
    })

    it.each([
      [400, 'invalid_grant', /refused/, false],
      [503, 'temporarily_unavailable', /unavailable/, true],
    ])('explains a token that failed with %i %s', async (status, error, message, retryable) => {
      const { wrapper } = await rest(() => [status, { error }], { refresh_token: 'dummy' })
      const once = request({ signal: AbortSignal.abort() })
      const { cause } = await expectFailure(wrapper.wrap(KEY, once), message, retryable)
      expect(cause.message).toBe(error)
    })
  })

  it('refuses bad settings', () => {
    expectInvalid(() => gcpKms({ client, keyName: version }), /without \/cryptoKeyVersions/)
    expectInvalid(() => gcpKms({ client: {}, keyName }), /KeyManagementServiceClient/)
    expectInvalid(() => gcpKms({ client, name: keyName }), /unknown property "name"/)
  })
})
