// Turns the failures of key services into errors that are safe to log, and retries those that may pass.

import { isBytes } from '../../arguments.js'
import type { EversealError } from '../../errors.js'
import { retry } from '../../retry.js'
import { serviceError } from '../service.js'

/** `problem` goes on from the name of the service. */
export interface Failure {
  readonly problem: string
  readonly retryable: boolean
}

export const passing = (problem: string): Failure => ({ problem, retryable: true })
export const lasting = (problem: string): Failure => ({ problem, retryable: false })

export const THROTTLED = passing('is limiting requests. Try again later, or raise the quota.')
export const UNAVAILABLE = passing('is failing or unavailable. Try again later.')
export const UNREACHABLE = passing(
  "gave no usable answer. Check the network, the address and this error's cause.",
)
/** A chain of credentials fails in the same words when none is set up as when their source is down. */
export const NO_CREDENTIALS = passing(
  "was not called, as the client could not get credentials. Try again later, or check their source and this error's cause.",
)
export const REFUSED = lasting("refused the request. See this error's cause.")
export const UNEXPECTED = lasting('gave an answer of an unknown form. Check the address.')

/** For a failure that the service does not explain further. */
export function failureOfStatus(status: unknown): Failure {
  if (typeof status !== 'number' || status < 300) return UNREACHABLE
  if (status === 429) return THROTTLED
  return status === 408 || (status >= 500 && status !== 501 && status !== 505)
    ? UNAVAILABLE
    : REFUSED
}

/** What the clients' errors may have. Nothing in it is trusted. */
export interface ClientError {
  readonly name?: unknown
  readonly message?: unknown
  readonly code?: unknown
  readonly statusCode?: unknown
  readonly cause?: unknown
  readonly $metadata?: { readonly httpStatusCode?: unknown; readonly requestId?: unknown }
}

export const asClientError = (error: unknown): ClientError =>
  typeof error === 'object' && error !== null ? error : { message: error }

/** A document key in any base64 or hex is longer than this, and so are the services' access tokens. */
const LIKE_A_SECRET = /Bearer \S+|[\w+/\\=%-]{44,}/g
const MAX_CAUSES = 3

const censored = (text: unknown): string =>
  typeof text === 'string' ? text.replace(LIKE_A_SECRET, '…').slice(0, 1000) : ''

/** A client's error may hold the request and the response, so only a few plain facts are copied. */
function cleaned(error: unknown, depth = 1): Error {
  const { name, message, code, statusCode, cause, $metadata } = asClientError(error)
  // A parser quotes the text around its fault, which may be any part of a key.
  const isOfParser = name === 'SyntaxError' || code === 'PARSE_ERROR'
  const copy = new Error(
    isOfParser ? 'The answer could not be parsed.' : censored(message),
    cause !== undefined && depth < MAX_CAUSES ? { cause: cleaned(cause, depth + 1) } : {},
  )
  const facts = {
    name,
    code,
    statusCode: statusCode ?? $metadata?.httpStatusCode,
    requestId: $metadata?.requestId,
  }
  for (const [fact, value] of Object.entries(facts)) {
    if (typeof value === 'number') Object.assign(copy, { [fact]: value })
    if (typeof value === 'string') Object.assign(copy, { [fact]: censored(value) })
  }
  return copy
}

export function failed(service: string, failure: Failure, error?: unknown): EversealError {
  const cause = error === undefined ? undefined : cleaned(error)
  return serviceError(`${service} ${failure.problem}`, failure.retryable, cause)
}

export function answeredBytes(service: string, value: unknown): Uint8Array {
  if (isBytes(value) && value.length > 0) return value
  throw failed(service, UNEXPECTED)
}

export function withRetries<T>(signal: AbortSignal, attempt: () => Promise<T>): Promise<T> {
  return retry(attempt, {
    ifError: (error) => (error as EversealError).retryable === true,
    pauseMs: (tries) => 25 * 4 ** tries,
    maxTries: 3,
    signal,
  })
}
