// A wrapper for the transit engine of Vault and OpenBao.
import { readFlag, readOptions } from '../../arguments.js'
import { type EversealError, invalidArgument } from '../../errors.js'
import { concat, utf8 } from '../../platform/bytes.js'
import { fromBase64, fromUtf8 } from '../../platform/encoding.js'
import { notAuthentic } from '../sealing.js'
import { contextText, type Wrapper, type WrapRequest } from '../wrapping.js'
import {
  answeredBytes,
  asClientError,
  type Failure,
  failed,
  failureOfStatus,
  type Lazy,
  lazily,
  permanent,
  pointingToCause,
  readId,
  readMatch,
  type ServiceOptions,
  transient,
  UNEXPECTED,
  UNREACHABLE,
  withRetries,
} from './client.js'

/** The options of `vaultTransit`. */
export interface VaultTransitOptions extends ServiceOptions {
  /** The server's address, as in `VAULT_ADDR`. It must be https, unless it is on this machine. */
  url: Lazy<string | undefined>
  /**
   * The Vault token. If it is a function, that is called for every request, so it can return a
   * renewed token.
   */
  token: Lazy<string | undefined>
  /**
   * The name of a transit key that takes associated data, such as one of the type `aes256-gcm96`.
   */
  key: Lazy<string | undefined>
  /** The path at which the transit engine is mounted. The default is `transit`. */
  mount?: string | undefined
  /** The namespace that the engine is in, if any. */
  namespace?: string | undefined
  /**
   * Allows plain http to another machine. The token and the key that opens the keyset then travel
   * unencrypted. The default is false.
   */
  allowHttp?: boolean | undefined
}

const OPTIONS = ['url', 'token', 'key', 'mount', 'namespace', 'allowHttp', 'id']
const NAME = /^\w[\w.-]*$/
const PATH = /^\w[\w.-]*(\/\w[\w.-]*)*\/?$/
const LOOPBACK = /^(localhost|127(\.\d+){3}|\[::1\])$/
const CIPHERTEXT = /^vault:v\d+:[A-Za-z\d+/]+={0,2}$/
const NO_TOKEN = pointingToCause(
  transient("was not called, as the function for the token failed. See this error's cause."),
)

function readUrl(given: unknown, allowHttp: boolean): string {
  const argument = "vaultTransit's url"
  const form = 'an https address with no user, query or fragment'
  const text = readMatch(given, /^https?:\/\/[^\s@?#]+$/i, argument, form)
  if (!URL.canParse(text)) throw invalidArgument(`${argument} must be ${form}.`)
  const { protocol, hostname, href } = new URL(text)
  if (protocol === 'https:' || LOOPBACK.test(hostname) || allowHttp) return href.replace(/\/$/, '')
  throw invalidArgument(
    `${argument} must be https, or the token and the key would travel unencrypted. ` +
      'If something else encrypts the connection, set allowHttp.',
  )
}

/** `fetch` would quote a token that is no valid header. One from a file may end in a line break. */
const readToken = (token: unknown): string =>
  readMatch(token, /^[!-~]+\s*$/, "vaultTransit's token", 'a Vault token').trimEnd()

const readKey = (key: unknown): string =>
  readMatch(key, NAME, "vaultTransit's key", 'the name of a transit key, with no path')

const readPath = (path: unknown, option: string): string =>
  readMatch(path, PATH, `vaultTransit's ${option}`, 'a path such as team/app').replace(/\/$/, '')

function tokenFrom(given: unknown): () => Promise<string> {
  if (typeof given !== 'function') return lazily(given, readToken)
  return async () => {
    const token = await (async () => given())().catch((error: unknown) => {
      throw failed(SERVICE, NO_TOKEN, error)
    })
    return readToken(token)
  }
}

const SERVICE = 'Vault'
const MAX_ANSWER_BYTES = 65_536

const IGNORES_CONTEXT = permanent(
  'does not authenticate associated data with this key. Use a key of the type aes256-gcm96, on Vault 1.13 or later.',
)
const REDIRECTED = permanent(
  'answered with a redirect, which is not followed, as it would carry the token. Give the address of the active node or of a load balancer.',
)
const BY_STATUS = new Map<number, Failure>([
  [
    400,
    permanent('rejected the request. Check the key, and that the keyset was stored unchanged.'),
  ],
  [
    403,
    permanent(
      'denied access. Check that the key exists, that the token is valid, and that it may update the decrypt path, and the encrypt path to wrap.',
    ),
  ],
  [404, permanent('has no transit engine there. Check url, mount and namespace.')],
  [412, transient('has not caught up with the rest of its cluster. Try again.')],
  [503, transient('is sealed or unavailable. Unseal it, or try again later.')],
])
/** All of these have the status 400, and differ only in their text. */
const BY_TEXT: readonly (readonly [RegExp, Failure])[] = [
  [/key not found/, permanent('did not find the key. Check key, mount and namespace.')],
  [
    /too old/,
    permanent(
      'has retired the version that made the wrapping. Lower min_decryption_version, and rewrap.',
    ),
  ],
  [/non-AEAD/, IGNORES_CONTEXT],
  [
    /missing 'context'/,
    permanent('has a derived key under this name. Use one that is not derived.'),
  ],
]

function failureOf(status: number, text: string): Failure {
  // A browser gives a redirect the status 0.
  if (status === 0 || (status >= 300 && status < 400)) return REDIRECTED
  const explained = status === 400 ? BY_TEXT.find(([pattern]) => pattern.test(text)) : undefined
  return explained?.[1] ?? BY_STATUS.get(status) ?? failureOfStatus(status)
}

interface Answer {
  readonly data?: Record<string, unknown>
  readonly errors?: unknown
}

/** Undefined if it is too long, or is not JSON. */
async function readAnswer({ body }: Response): Promise<Answer | undefined> {
  const reader = body?.getReader()
  let bytes: Uint8Array = new Uint8Array()
  for (let part = await reader?.read(); part?.value; part = await reader?.read()) {
    if (bytes.length + part.value.length > MAX_ANSWER_BYTES) return void (await reader?.cancel())
    bytes = concat(bytes, part.value)
  }
  try {
    return JSON.parse(fromUtf8(bytes) ?? '')
  } catch {
    return undefined
  }
}

interface VaultRequest {
  readonly url: string
  readonly token: string
  readonly namespace: string | undefined
  readonly body: Readonly<Record<string, string>>
  readonly signal: AbortSignal
}

async function exchange(request: VaultRequest): Promise<[number, Answer | undefined]> {
  const { url, token, namespace, body, signal } = request
  const headers = {
    'Content-Type': 'application/json',
    'X-Vault-Request': 'true',
    'X-Vault-Token': token,
    ...(namespace && { 'X-Vault-Namespace': namespace }),
  }
  const init = { method: 'POST', headers, body: JSON.stringify(body), signal }
  const response = await fetch(url, { ...init, redirect: 'manual' })
  return [response.status, await readAnswer(response)]
}

/** Gives the `data` of the answer. When Vault refuses, the error's cause has the `statusCode`. */
async function postToVault(request: VaultRequest): Promise<Record<string, unknown>> {
  const [statusCode, answer] = await exchange(request).catch((error: unknown) => {
    throw failed(SERVICE, UNREACHABLE, error)
  })
  if (statusCode >= 200 && statusCode < 300) {
    if (answer?.data) return answer.data
    throw failed(SERVICE, UNEXPECTED)
  }
  const text = Array.isArray(answer?.errors) ? answer.errors.join(' ') : ''
  const message = text.replaceAll(request.token, '…')
  throw failed(SERVICE, failureOf(statusCode, text), { message, statusCode })
}

const toBase64 = (bytes: Uint8Array): string => btoa(String.fromCharCode(...bytes))

/**
 * Makes a wrapper that protects a keyset with a transit key in Vault or OpenBao. The token needs
 * `update` on the key's decrypt path, and also on its encrypt path to create or rewrap a keyset.
 *
 * @throws INVALID_ARGUMENT for a setting that is missing, or an address that is not safe.
 * @example
 * const wrappers = [vaultTransit({ url, token: () => process.env.VAULT_TOKEN, key: 'everseal' })]
 */
export function vaultTransit(options: VaultTransitOptions): Wrapper {
  const given = readOptions(options, OPTIONS)
  const allowHttp = readFlag(given.allowHttp, 'allowHttp')
  const getUrl = lazily(given.url, (url) => readUrl(url, allowHttp))
  const getToken = tokenFrom(given.token)
  const getKey = lazily(given.key, readKey)
  const mount = readPath(given.mount ?? 'transit', 'mount')
  const namespace =
    given.namespace === undefined ? undefined : readPath(given.namespace, 'namespace')

  async function call(
    operation: 'encrypt' | 'decrypt',
    fields: Record<string, string>,
    { context, signal }: WrapRequest,
  ): Promise<Record<string, unknown>> {
    const url = `${await getUrl()}/v1/${mount}/${operation}/${await getKey()}`
    const body = { ...fields, associated_data: toBase64(utf8(contextText(context))) }
    return withRetries(signal, async () =>
      postToVault({ url, token: await getToken(), namespace, body, signal }),
    )
  }

  /** An older server only warns of a parameter that it does not know, even for an RSA key. */
  async function proveBound(ciphertext: string, request: WrapRequest): Promise<void> {
    try {
      await call('decrypt', { ciphertext }, { ...request, context: { 'everseal:probe': 'wrong' } })
    } catch (error) {
      if (asClientError((error as EversealError).cause).statusCode === 400) return
      throw error
    }
    throw failed(SERVICE, IGNORES_CONTEXT)
  }

  return {
    id: readId(given.id, 'vault-transit', given.key, "vaultTransit's key"),
    async wrap(key, request) {
      const { ciphertext } = await call('encrypt', { plaintext: toBase64(key) }, request)
      if (typeof ciphertext !== 'string' || !CIPHERTEXT.test(ciphertext))
        throw failed(SERVICE, UNEXPECTED)
      await proveBound(ciphertext, request)
      return utf8(ciphertext)
    },
    async unwrap(wrapped, request) {
      const ciphertext = fromUtf8(wrapped) ?? ''
      if (!CIPHERTEXT.test(ciphertext)) throw notAuthentic()
      const { plaintext } = await call('decrypt', { ciphertext }, request)
      return answeredBytes(SERVICE, typeof plaintext === 'string' && fromBase64(plaintext))
    },
  }
}
