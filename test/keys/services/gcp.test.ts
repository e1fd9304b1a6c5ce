// The official client, against a gRPC stub.
import { promisify } from 'node:util'
import { afterAll, beforeAll, beforeEach, describe, expect, it, vi } from 'vitest'
import { gcpKms, type Wrapper } from '../../../src/keys/index.js'
import { crc32c } from '../../../src/keys/wrappers/crc32c.js'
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
} from './support.js'

const { KeyManagementServiceClient } = loadClient('@google-cloud/kms')
const grpc = loadClient('@grpc/grpc-js')
const keyName = 'projects/shop/locations/global/keyRings/ring/cryptoKeys/app'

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

  it.each([
    ['INVALID_ARGUMENT', /rejected/, false],
    ['NOT_FOUND', /did not find/, false],
    ['PERMISSION_DENIED', /useToDecrypt/, false],
    ['FAILED_PRECONDITION', /disabled/, false],
    ['UNAUTHENTICATED', /credentials/, false],
    ['UNIMPLEMENTED', /refused/, false],
    ['DEADLINE_EXCEEDED', /no usable answer/, true],
    ['RESOURCE_EXHAUSTED', /limiting requests/, true],
    ['INTERNAL', /unavailable/, true],
    ['UNAVAILABLE', /unavailable/, true],
  ])('explains %s', async (status, message, retryable) => {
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

  it('leaves no unhandled rejection when the client cannot start', async () => {
    const broken = new KeyManagementServiceClient({
      ...endpoint,
      keyFilename: `${HERE}missing.json`,
    })
    await expectFailure(
      gcpKms({ client: broken, keyName }).wrap(KEY, request()),
      /could not start/,
      false,
    )
  })

  it('refuses bad settings', () => {
    expectInvalid(() => gcpKms({ client, keyName: version }), /without \/cryptoKeyVersions/)
    expectInvalid(() => gcpKms({ client: {}, keyName }), /KeyManagementServiceClient/)
    expectInvalid(() => gcpKms({ client, name: keyName }), /unknown property "name"/)
  })
})
