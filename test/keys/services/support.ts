import { createCipheriv, createDecipheriv, randomBytes } from 'node:crypto'
import { once } from 'node:events'
import { existsSync } from 'node:fs'
import { createServer } from 'node:http'
import { createRequire } from 'node:module'
import { json } from 'node:stream/consumers'
import { inspect } from 'node:util'
import { expect, onTestFinished } from 'vitest'
import { ROOT } from '../../support/application.js'
import { required } from '../../support/servers.js'
import { create, newSource, open } from '../support.js'

// Before any client loads, so that none looks for a metadata address or for this machine's settings.
for (const name of Object.keys(process.env))
  if (/^(AWS|AZURE|GOOGLE)_|_proxy$/i.test(name)) delete process.env[name]
Object.assign(process.env, {
  AWS_EC2_METADATA_DISABLED: 'true',
  AWS_CONFIG_FILE: '/dev/null',
  AWS_SHARED_CREDENTIALS_FILE: '/dev/null',
  METADATA_SERVER_DETECTION: 'none',
})

export const HERE = `${ROOT}test/keys/services/`
export const hasClients = required(
  'test/keys/services/node_modules',
  existsSync(`${HERE}node_modules`),
)
export const loadClient = (name) => (hasClients ? createRequire(HERE)(name) : {})

export const KEY = Buffer.from(Array.from({ length: 64 }, (_, i) => (i * 37 + 200) % 256))
export const TOKEN = 'dummy.access-token'
export const CONTEXT = { 'everseal:keyset': 'k', 'everseal:generation': '1' }
export const CONTEXT_TEXT = '[["everseal:generation","1"],["everseal:keyset","k"]]'

export function request(more = {}) {
  return { context: CONTEXT, signal: new AbortController().signal, isPinned: false, ...more }
}

/** Whatever holds these must not reach a log: the key in each spelling, and the token. */
const SECRETS = [
  ...['base64', 'base64url', 'hex'].map((encoding) => KEY.toString(encoding).slice(0, 8)),
  KEY.toString('hex', 0, 6).match(/../g).join(''),
  KEY.subarray(0, 6).join(','),
  TOKEN,
]
export const leaksOf = (error) => {
  const shown = inspect(error, { depth: null, showHidden: true }).replace(/\s/g, '')
  return SECRETS.filter((secret) => shown.includes(secret))
}

/** What a careless service or proxy might say. */
export const ECHO = `as they said ${KEY.toString('base64')} with Bearer ${TOKEN}`

export async function expectFailure(promise, message, retryable) {
  const error = await promise.then(
    () => expect.unreachable(),
    (error) => error,
  )
  expect(error).toMatchObject({ code: 'KEY_SERVICE_ERROR', retryable })
  expect(error.message).toMatch(message)
  expect(error.message).not.toContain('as they said')
  expect(leaksOf(error)).toEqual([])
  return error
}

export function expectInvalid(call, message) {
  expect(call).toThrow(
    expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) }),
  )
}

/** Creates a keyset, and reads its value from a second one that was opened against the fingerprint. */
export async function expectRoundTrip(wrapper) {
  const source = newSource({ wrappers: [wrapper], name: 'café' })
  const { keyring, fingerprint } = await create(source)
  const opened = await open({ ...source, fingerprint })
  expect(opened.keyring.decryptSync(keyring.encryptSync('secret'))).toBe('secret')
  return source
}

/** `answer` gives `[status, body, headers]`, or nothing to keep the client waiting. */
export async function stubServer(answer) {
  const stub = { url: '', calls: [], answer, hangUps: 0 }
  const server = createServer(async (incoming, response) => {
    const call = {
      path: incoming.url.split('?')[0],
      headers: incoming.headers,
      body: await json(incoming).catch(() => undefined),
    }
    stub.calls.push(call)
    const [status, body, headers] = stub.answer(call) ?? []
    if (status === undefined) return void response.on('close', () => stub.hangUps++)
    response.writeHead(status, { 'content-type': 'application/json', ...headers })
    response.end(typeof body === 'string' ? body : JSON.stringify(body))
  })
  await once(server.listen(0, '127.0.0.1'), 'listening')
  onTestFinished(() => server.close().closeAllConnections())
  stub.url = `http://127.0.0.1:${server.address().port}`
  stub.drop = () => server.prependListener('request', ({ socket }) => socket.destroy())
  return stub
}

export async function expectHangUp(stub, wrapper) {
  stub.answer = () => undefined
  const controller = new AbortController()
  const wrapping = wrapper.wrap(KEY, request({ signal: controller.signal }))
  await expect.poll(() => stub.calls.length, { timeout: 10_000 }).toBe(1)
  controller.abort()
  await expectFailure(wrapping, /no usable answer/, true)
  await expect.poll(() => stub.hangUps, { timeout: 10_000 }).toBe(1)
  expect(stub.calls).toHaveLength(1)
}

/** The key inside a stub. `open` gives undefined for the wrong associated data. */
export function masterKey() {
  const key = randomBytes(32)
  return {
    seal(plaintext, data) {
      const nonce = randomBytes(12)
      const cipher = createCipheriv('aes-256-gcm', key, nonce).setAAD(data)
      return Buffer.concat([nonce, cipher.update(plaintext), cipher.final(), cipher.getAuthTag()])
    },
    open(sealed, data) {
      const cipher = createDecipheriv('aes-256-gcm', key, sealed.subarray(0, 12)).setAAD(data)
      try {
        cipher.setAuthTag(sealed.subarray(-16))
        return Buffer.concat([cipher.update(sealed.subarray(12, -16)), cipher.final()])
      } catch {
        return undefined
      }
    },
  }
}
