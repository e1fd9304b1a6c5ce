// One request to Vault or OpenBao, and what its failures mean.
import { concat } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import {
  type Failure,
  failed,
  failureOfStatus,
  lasting,
  passing,
  UNEXPECTED,
  UNREACHABLE,
} from './failures.js'

export const SERVICE = 'Vault'
const MAX_ANSWER_BYTES = 65_536

export const IGNORES_CONTEXT = lasting(
  'does not authenticate associated data with this key. Use a key of the type aes256-gcm96, on Vault 1.13 or later.',
)
const REDIRECTED = lasting(
  'answered with a redirect, which is not followed, as it would carry the token. Give the address of the active node or of a load balancer.',
)
const BY_STATUS = new Map<number, Failure>([
  [400, lasting('rejected the request. Check the key, and that the keyset was stored unchanged.')],
  [
    403,
    lasting(
      'denied access. Check that the key exists, that the token is valid, and that it may update the decrypt path, and the encrypt path to wrap.',
    ),
  ],
  [404, lasting('has no transit engine there. Check url, mount and namespace.')],
  [412, passing('has not caught up with the rest of its cluster. Try again.')],
  [503, passing('is sealed or unavailable. Unseal it, or try again later.')],
])
/** All of these have the status 400, and differ only in their text. */
const BY_TEXT: readonly (readonly [RegExp, Failure])[] = [
  [/key not found/, lasting('did not find the key. Check key, mount and namespace.')],
  [
    /too old/,
    lasting(
      'has retired the version that made the wrapping. Lower min_decryption_version, and rewrap.',
    ),
  ],
  [/non-AEAD/, IGNORES_CONTEXT],
  [/missing 'context'/, lasting('has a derived key under this name. Use one that is not derived.')],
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

export interface VaultRequest {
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
export async function postToVault(request: VaultRequest): Promise<Record<string, unknown>> {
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
