// Whatever a service answers, or a store holds as a wrapping, the right key comes back or a coded error.
import { deepStrictEqual, ok } from 'node:assert/strict'
import { inspect } from 'node:util'
import { afterAll, beforeAll, describe, it, vi } from 'vitest'
import { generateKey } from '../../src/index.js'
import { awsKms, azureKeyVault, gcpKms, keyWrapper, vaultTransit } from '../../src/keys/index.js'
import { fingerprintOf, newDocumentKey } from '../../src/keys/sealing.js'
import { crc32c } from '../../src/keys/wrappers/gcp.js'
import { unwrapWithAny, wrapForAll } from '../../src/keys/wrapping.js'
import { fuzz, mutateBytes, mutateText, mutateTree } from './mutate.js'

const IDENTITY = { id: 'A'.repeat(22), name: undefined, tenant: undefined, generation: 1 }
const KEY = Buffer.from(newDocumentKey(IDENTITY))
const BLOB = Buffer.from('a wrapped key')
const TOKEN = 'hvs.dummy-token'
const ARN = 'arn:aws:kms:eu-west-1:111122223333:key/1234abcd'
const KEY_NAME = 'projects/shop/locations/global/keyRings/ring/cryptoKeys/app'
const SECRETS = [KEY.toString('base64').slice(0, 12), KEY.toString('hex', 0, 8), TOKEN]
const ECHO = `no: ${KEY.toString('base64')} ${KEY.toString('hex')} Bearer ${TOKEN}`
const PATIENCE = { timeoutMs: 10_000 }

/** Is given each true answer, and returns or throws what the client does. */
let answer = (truth) => truth
const answering = (give) => async (input, bytes) => answer(give(input, bytes))
const keyFor = (wrapped) => (BLOB.equals(wrapped) ? KEY : Buffer.alloc(64))
const sum = (bytes) => ({ value: String(crc32c(bytes)) })

const CLIENTS = {
  aws: awsKms({
    keyId: 'alias/app',
    client: {
      encrypt: answering(() => ({ KeyId: ARN, CiphertextBlob: BLOB })),
      decrypt: answering(({ CiphertextBlob }) => ({ Plaintext: keyFor(CiphertextBlob) })),
    },
  }),
  gcp: gcpKms({
    keyName: KEY_NAME,
    client: {
      encrypt: answering(() => [
        {
          name: `${KEY_NAME}/cryptoKeyVersions/1`,
          ciphertext: BLOB,
          ciphertextCrc32c: sum(BLOB),
          verifiedPlaintextCrc32c: true,
          verifiedAdditionalAuthenticatedDataCrc32c: true,
        },
      ]),
      decrypt: answering(({ ciphertext }) => [
        { plaintext: keyFor(ciphertext), plaintextCrc32c: sum(keyFor(ciphertext)) },
      ]),
    },
  }),
  azure: azureKeyVault({
    client: {
      vaultUrl: 'http://127.0.0.1',
      keyID: `http://127.0.0.1/keys/app/${'0'.repeat(32)}`,
      wrapKey: answering(() => ({ result: BLOB })),
      unwrapKey: answering((_, wrapped) => ({ result: keyFor(wrapped) })),
    },
  }),
}
const vault = vaultTransit({ url: 'http://127.0.0.1', token: TOKEN, key: 'app' })

function transit(url, body) {
  const ciphertext = `vault:v1:${BLOB.toString('base64')}`
  if (url.includes('/encrypt/')) return [200, { data: { ciphertext } }]
  const isRight = body.ciphertext === ciphertext && !atob(body.associated_data).includes('probe')
  return isRight
    ? [200, { data: { plaintext: KEY.toString('base64') } }]
    : [400, { errors: [ECHO] }]
}

beforeAll(() => {
  vi.stubGlobal('fetch', async (url, { body }) => {
    const [status, json] = transit(url, JSON.parse(body))
    const given = answer({ status, text: JSON.stringify(json) })
    return new Response(given.text, { status: given.status })
  })
  // The pauses between attempts pass at once, and the deadline never does.
  vi.stubGlobal('setTimeout', (run, ms) => {
    if (ms < PATIENCE.timeoutMs) queueMicrotask(run)
    return {}
  })
})
afterAll(() => vi.unstubAllGlobals())

async function discreetly(work) {
  try {
    return await work()
  } catch (error) {
    const shown = inspect(error, { depth: null })
    ok(!SECRETS.some((secret) => shown.includes(secret)), shown)
    throw error
  } finally {
    answer = (truth) => truth
  }
}

async function expectOpens(wrapper, wrappings) {
  const header = { ...IDENTITY, fingerprint: fingerprintOf(KEY), wrappings }
  const how = { ...PATIENCE, wrappers: [wrapper], isPinned: true, report() {} }
  deepStrictEqual(Buffer.from(await unwrapWithAny(header, how)), KEY)
}

/** One of the first answers is spoilt. A wrapping that is accepted all the same must open afterwards. */
function fuzzAnswers(label, wrapper, spoil) {
  async function check({ random, at }) {
    let count = 0
    answer = (truth) => (count++ === at ? spoil(random, truth) : truth)
    const wrappings = await discreetly(() => wrapForAll([wrapper], KEY, IDENTITY, PATIENCE))
    await expectOpens(wrapper, wrappings).catch((cause) => {
      throw new Error('A wrapping was accepted that does not open.', { cause })
    })
  }
  return fuzz(label, 150, (random) => ({ random, at: random.below(3) }), check)
}

const FAILURE = {
  name: 'IncorrectKeyException',
  code: 3,
  statusCode: 400,
  $metadata: { httpStatusCode: 400, requestId: 'abc' },
}

describe.each(Object.entries(CLIENTS))('%s', (label, wrapper) => {
  it('answers', () => fuzzAnswers(`${label} answer`, wrapper, mutateTree))

  it('errors', () =>
    fuzzAnswers(`${label} error`, wrapper, (random) => {
      const careless = { message: ECHO, request: { body: ECHO }, cause: new Error(ECHO) }
      throw random.pick([ECHO, null, { ...careless, ...mutateTree(random, FAILURE) }])
    }))
})

it("Vault's answers", () =>
  fuzzAnswers('vault answer', vault, (random, { status, text }) => ({
    status: random.pick([status, status, status, 200, 307, 400, 403, 429, 500]),
    // A secret that a mutation has cut up is beyond any censor, so the echo stays whole.
    text: text.includes(ECHO)
      ? JSON.stringify({ errors: [ECHO, mutateTree(random, ['denied'])] })
      : random.pick([
          mutateText(random, text),
          JSON.stringify(mutateTree(random, JSON.parse(text))),
        ]),
  })))

it.each(Object.entries({ ...CLIENTS, vault, key: keyWrapper(generateKey()) }))(
  'wrappings of %s',
  async (label, wrapper) => {
    const [wrapping] = await wrapForAll([wrapper], KEY, IDENTITY, PATIENCE)
    const mutate = (random) => mutateBytes(random, Buffer.from(wrapping.key, 'base64url'))
    await fuzz(`${label} wrapping`, 150, mutate, (bytes) =>
      discreetly(() => expectOpens(wrapper, [{ ...wrapping, key: bytes.toString('base64url') }])),
    )
  },
)
