// The official client, against moto, and against a stub for what moto lets pass.
import { type ChildProcess, spawn, spawnSync } from 'node:child_process'
import { afterAll, beforeAll, describe, expect, it, onTestFinished, vi } from 'vitest'
import { awsKms } from '../../../src/keys/index.js'
import { required } from '../../support/servers.js'
import { open } from '../support.js'
import {
  CONTEXT,
  ECHO,
  expectFailure,
  expectHangUp,
  expectInvalid,
  expectRoundTrip,
  hasClients,
  KEY,
  loadClient,
  request,
  stubServer,
} from './support.js'

const { KMS, KMSClient } = loadClient('@aws-sdk/client-kms')
const { fromHttp } = loadClient('@aws-sdk/credential-provider-http')
const { defaultProvider } = loadClient('@aws-sdk/credential-provider-node')
const { fromWebToken } = loadClient('@aws-sdk/credential-provider-web-identity')
const hasMoto = required('moto_server', spawnSync('which', ['moto_server']).status === 0)

const settings = (endpoint) => ({
  endpoint,
  region: 'eu-west-1',
  credentials: { accessKeyId: 'dummy', secretAccessKey: 'dummy' },
  maxAttempts: 1,
})

describe.skipIf(!hasClients || !hasMoto)('against moto', () => {
  let moto: ChildProcess
  let client: InstanceType<typeof KMS>
  beforeAll(async () => {
    moto = spawn('moto_server', ['-H', '127.0.0.1', '-p', '0'], {
      stdio: ['ignore', 'ignore', 'pipe'],
    })
    const url = await new Promise((resolve, reject) => {
      let log = ''
      moto.on('error', reject).on('exit', () => reject(new Error(log)))
      moto.stderr.on('data', (text) => {
        log += text
        const [found] = /http:\/\/127\.0\.0\.1:\d+(?=\D)/.exec(log) ?? []
        if (found) resolve(found)
      })
    })
    client = new KMS(settings(url))
  })
  afterAll(() => void moto.kill())

  const newKey = async () => (await client.createKey({})).KeyMetadata

  it('keeps a keyset under an ARN or an id', async () => {
    const { Arn, KeyId } = await newKey()
    for (const keyId of [Arn, KeyId]) {
      const { store } = await expectRoundTrip(awsKms({ client, keyId }))
      const [{ wrapper, key }] = JSON.parse(store.text).wrappings
      expect(wrapper).toBe(`aws-kms:${keyId}`)
      expect(Buffer.from(key, 'base64url').includes(Arn)).toBe(true)
    }
  })

  it('binds the context', async () => {
    const wrapper = awsKms({ client, keyId: (await newKey()).Arn })
    const wrapped = await wrapper.wrap(KEY, request())
    const context = { ...CONTEXT, 'everseal:tenant': 'other' }
    await expectFailure(
      wrapper.unwrap(wrapped, request({ context })),
      /rejected the wrapping/,
      false,
    )
  })

  it('never takes the stored ARN in place of a key that is no alias', async () => {
    const wrapped = await awsKms({ client, keyId: (await newKey()).Arn }).wrap(KEY, request())
    const ours = awsKms({ client, keyId: (await newKey()).Arn })
    await expectFailure(ours.unwrap(wrapped, request({ isPinned: true })), /denied access/, false)
  })

  it('follows a moved alias only against a fingerprint, and otherwise says how to recover', async () => {
    const [first, second] = [await newKey(), await newKey()]
    await client.createAlias({ AliasName: 'alias/app', TargetKeyId: first.KeyId })
    const byAlias = awsKms({ client, keyId: 'alias/app' })
    const source = await expectRoundTrip(byAlias)
    const { fingerprint } = await open(source)
    await client.updateAlias({ AliasName: 'alias/app', TargetKeyId: second.KeyId })

    const error = await expectFailure(open(source), first.Arn, false)
    expect(error.message).toContain('the id "aws-kms:alias/app"')
    expect((await open({ ...source, fingerprint })).fingerprint).toBe(fingerprint)

    const byArn = awsKms({ client, keyId: first.Arn, id: 'aws-kms:alias/app' })
    await (await open({ ...source, wrappers: [byAlias, byArn] })).rewrap([byAlias])
    expect((await open(source)).fingerprint).not.toBe(fingerprint)
  })
})

describe.skipIf(!hasClients)('against a stub', () => {
  const ARN = 'arn:aws:kms:eu-west-1:111122223333:key/1234abcd-12ab-34cd-56ef-1234567890ab'
  const storedUnder = (arn) => Buffer.from([arn.length, ...Buffer.from(arn), 1, 2, 3])
  const refusal = (name, status = 400) => [status, { __type: name, message: ECHO }]

  async function stubbed(answer, keyId = ARN, more = {}) {
    const stub = await stubServer(answer)
    return { stub, wrapper: awsKms({ client: new KMS({ ...settings(stub.url), ...more }), keyId }) }
  }

  it.each([
    ['ThrottlingException', 400, /limiting requests/, true],
    ['KMSInternalException', 500, /unavailable/, true],
    ['DependencyTimeoutException', 503, /unavailable/, true],
    ['KeyUnavailableException', 500, /unavailable/, true],
    ['AccessDeniedException', 400, /kms:Decrypt/, false],
    ['DisabledException', 400, /disabled/, false],
    ['KMSInvalidStateException', 400, /pending deletion/, false],
    ['NotFoundException', 400, /did not find/, false],
    ['InvalidKeyUsageException', 400, /symmetric/, false],
    ['IncorrectKeyException', 400, /another key/, false],
    ['InvalidCiphertextException', 400, /rejected the wrapping/, false],
    ['UnrecognizedClientException', 400, /credentials/, false],
    ['InvalidSignatureException', 400, /credentials/, false],
    ['ExpiredTokenException', 400, /credentials/, false],
    ['InvalidGrantTokenException', 400, /refused/, false],
    ['NewException', 502, /unavailable/, true],
  ])('explains %s', async (name, statusCode, message, retryable) => {
    const { wrapper } = await stubbed(() => refusal(name, statusCode))
    await expectFailure(wrapper.wrap(KEY, request()), message, retryable)
    const error = await expectFailure(
      wrapper.unwrap(storedUnder(ARN), request()),
      message,
      retryable,
    )
    expect(error.message).toMatch(/^AWS KMS /)
    expect(error.cause).toMatchObject({ name, statusCode })
  })

  it.each(['IncorrectKeyException', 'NotFoundException'])(
    'asks for the stored ARN after %s only when pinned',
    async (name) => {
      const { stub, wrapper } = await stubbed(
        ({ body }) =>
          body.KeyId === ARN ? [200, { Plaintext: KEY.toString('base64') }] : refusal(name),
        'alias/app',
      )
      await expectFailure(wrapper.unwrap(storedUnder(ARN), request()), ARN, false)
      const key = await wrapper.unwrap(storedUnder(ARN), request({ isPinned: true }))
      expect(KEY.equals(key)).toBe(true)
      expect(stub.calls.map(({ body }) => body.KeyId)).toEqual(['alias/app', 'alias/app', ARN])
    },
  )

  it('sends nothing for a wrapping that is not to the format', async () => {
    const { stub, wrapper } = await stubbed(() => refusal('IncorrectKeyException'), 'alias/app')
    const names = [`${ARN}\n`, `${ARN}. Visit us`, 'alias/other', '']
    for (const wrapped of [
      ...names.map(storedUnder),
      storedUnder(ARN).subarray(0, -3),
      Buffer.of(),
    ])
      await expect(wrapper.unwrap(wrapped, request({ isPinned: true }))).rejects.toMatchObject({
        code: 'AUTH_FAILED',
      })
    expect(stub.calls).toEqual([])
  })

  it('refuses an answer that is empty or cut short, without showing it', async () => {
    const { stub, wrapper } = await stubbed(() => [200, {}])
    await expectFailure(wrapper.wrap(KEY, request()), /unknown form/, false)
    await expectFailure(wrapper.unwrap(storedUnder(ARN), request()), /unknown form/, false)
    stub.answer = () => [200, `{"Plaintext":${KEY.toString('base64')}`]
    await expectFailure(wrapper.unwrap(storedUnder(ARN), request()), /no usable answer/, true)
    stub.drop()
    await expectFailure(wrapper.wrap(KEY, request()), /no usable answer/, true)
  })

  it.each([
    ['AWS KMS cannot communicate with the external key store proxy.', true],
    ['The external key store proxy did not respond to the request in the time allotted.', true],
    ['The external key store proxy rejected the request due to a very high request rate.', true],
    ['The external key store proxy denied access to the operation.', false],
  ])(
    'tells an outage of an external key store from its refusal: %s',
    async (message, retryable) => {
      const { wrapper } = await stubbed(() => [
        400,
        { __type: 'KMSInvalidStateException', message },
      ])
      await expectFailure(wrapper.wrap(KEY, request()), retryable ? /external/ : /state/, retryable)
    },
  )

  const wrapping = () => [200, { KeyId: ARN, CiphertextBlob: 'AQID' }]

  it.each([
    [503, true],
    [429, true],
    [403, false],
  ])("explains a credential agent's %i, and gets over it", async (status, retryable) => {
    const agent = await stubServer(() => [status, {}])
    const settings = { awsContainerCredentialsFullUri: agent.url, maxRetries: 0, timeout: 30_000 }
    const { wrapper } = await stubbed(wrapping, ARN, { credentials: fromHttp(settings) })
    await expectFailure(wrapper.wrap(KEY, request()), /credentials/, retryable)
    const Expiration = '2100-01-01T00:00:00Z'
    agent.answer = () => [200, { AccessKeyId: 'a', SecretAccessKey: 'b', Token: 'c', Expiration }]
    await wrapper.wrap(KEY, request())
  })

  it("counts an agent's outage as passing where the default chain hides it", async () => {
    const agent = await stubServer(() => [503, {}])
    vi.stubEnv('AWS_CONTAINER_CREDENTIALS_FULL_URI', agent.url)
    onTestFinished(vi.unstubAllEnvs)
    const credentials = defaultProvider({ maxRetries: 0 })
    const { wrapper } = await stubbed(wrapping, ARN, { credentials })
    const { cause } = await expectFailure(wrapper.wrap(KEY, request()), /credentials/, true)
    expect(cause.message).toBe('Could not load credentials from any providers')
    expect(agent.calls).not.toEqual([])
  })

  it.each([
    ['Throttling', 400, /credentials/, true],
    ['IDPCommunicationError', 400, /credentials/, true],
    ['AccessDenied', 403, /refused/, false],
  ])("explains STS's %s", async (code, status, message, retryable) => {
    const body = `<ErrorResponse><Error><Code>${code}</Code></Error></ErrorResponse>`
    const sts = await stubServer(() => [status, body, { 'content-type': 'text/xml' }])
    const credentials = fromWebToken({
      roleArn: 'arn:aws:iam::111122223333:role/dummy',
      webIdentityToken: 'dummy',
      clientConfig: settings(sts.url),
    })
    const { wrapper } = await stubbed(wrapping, ARN, { credentials })
    await expectFailure(wrapper.wrap(KEY, request()), message, retryable)
  })

  it('says that the region is missing', async () => {
    const { wrapper } = await stubbed(() => [200, {}], ARN, { region: undefined })
    await expectFailure(wrapper.wrap(KEY, request()), /AWS_REGION/, false)
  })

  it('hangs up on the signal', async () => {
    const { stub, wrapper } = await stubbed()
    await expectHangUp(stub, wrapper)
  })

  it('makes a client on first use, once, and again if that failed', async () => {
    const { url } = await stubServer(() => [200, { KeyId: ARN, CiphertextBlob: 'AQID' }])
    const client = vi.fn(() => new KMS(settings(url))).mockRejectedValueOnce(new Error('not yet'))
    const wrapper = awsKms({ client, keyId: () => ARN, id: 'aws' })
    expect(client).not.toHaveBeenCalled()
    await expect(wrapper.wrap(KEY, request())).rejects.toThrow('not yet')
    await Promise.all([wrapper.wrap(KEY, request()), wrapper.wrap(KEY, request())])
    expect(client).toHaveBeenCalledTimes(2)
  })

  it('refuses bad settings', async () => {
    const { url } = await stubServer()
    const client = new KMS(settings(url))
    expectInvalid(
      () => awsKms({ client: new KMSClient(settings(url)), keyId: ARN }),
      /new KMS\(\).*KMSClient/,
    )
    expectInvalid(() => awsKms({ client, keyId: undefined }), /keyId is undefined/)
    expectInvalid(() => awsKms({ client, keyId: 'my key' }), /must be the ARN/)
    expectInvalid(() => awsKms({ client, keyId: () => ARN }), /give an id/)
    expectInvalid(() => awsKms({ client, keyId: ARN, region: 'x' }), /unknown property "region"/)
  })
})
