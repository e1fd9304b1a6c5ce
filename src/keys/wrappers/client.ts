// What the wrappers for key services share: their settings, errors that are safe to log, retries, and
// the form of a wrapping that names its key.

import { isBytes } from '../../arguments.js'
import { type EversealError, invalidArgument } from '../../errors.js'
import { concat, utf8 } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { retry } from '../../retry.js'
import { notAuthentic } from '../sealing.js'
import { seeCause, serviceError } from '../service.js'

/** A value, or a function that gives it when it is first needed, since a build has no credentials. */
export type Lazy<T> = T | (() => T | Promise<T>)

export interface ServiceOptions {
  /**
   * The wrapper's name in the keyset. The default is the kind of service and the key's name, such
   * as `aws-kms:alias/everseal`. It is required if a function gives the key.
   */
  id?: string | undefined
}

interface Getter<T> {
  (): Promise<T>
  /** Has the next call make a new one. It is missing unless a function was given. */
  forget?(): void
}

/** A value is checked at once. A function is called on first use, and again only if that failed. */
export function lazily<T>(given: unknown, read: (value: unknown) => T): Getter<T> {
  if (typeof given !== 'function') {
    const value = read(given)
    return async () => value
  }
  let held: Promise<T> | undefined
  const get = (): Promise<T> => {
    held ??= (async () => read(await given()))().catch((error: unknown) => {
      get.forget()
      throw error
    })
    return held
  }
  get.forget = (): void => {
    held = undefined
  }
  return get
}

/** `name` is what the caller gave for the key, and has been checked unless it is a function. */
export function readId(id: unknown, kind: string, name: unknown, argument: string): string {
  if (id !== undefined) return id as string
  if (typeof name === 'string') return `${kind}:${name}`
  throw invalidArgument(
    `${argument} is a function, so also give an id that will not change, such as "${kind}".`,
  )
}

export function readMatch(value: unknown, pattern: RegExp, argument: string, form: string): string {
  if (typeof value === 'string' && pattern.test(value)) return value
  if (value === undefined)
    throw invalidArgument(`${argument} is undefined: is its environment variable set?`)
  throw invalidArgument(`${argument} must be ${form}.`)
}

export function hasMethods(client: unknown, ...names: string[]): boolean {
  return names.every((name) => typeof (client as Record<string, unknown>)?.[name] === 'function')
}

/** `problem` goes on from the name of the service. */
export interface Failure {
  readonly problem: string
  readonly retryable: boolean
  /** Whether `problem` sends the reader to the error's cause. */
  readonly pointsToCause?: boolean
}

export const transient = (problem: string): Failure => ({ problem, retryable: true })
export const permanent = (problem: string): Failure => ({ problem, retryable: false })
export const pointingToCause = (failure: Failure): Failure => ({ ...failure, pointsToCause: true })

export const THROTTLED = transient('is limiting requests. Try again later, or raise the quota.')
export const UNAVAILABLE = transient('is failing or unavailable. Try again later.')
export const UNREACHABLE = pointingToCause(
  transient("gave no usable answer. Check the network, the address and this error's cause."),
)
/** A chain of credentials fails in the same words when none is set up as when their source is down. */
export const NO_CREDENTIALS = pointingToCause(
  transient(
    "was not called, as the client could not get credentials. Try again later, or check their source and this error's cause.",
  ),
)
export const REFUSED = pointingToCause(permanent("refused the request. See this error's cause."))
export const UNEXPECTED = permanent('gave an answer of an unknown form. Check the address.')

/** For a failure that the service does not explain further. */
export function failureOfStatus(status: unknown): Failure {
  if (typeof status !== 'number' || status < 300) return UNREACHABLE
  if (status === 429) return THROTTLED
  return status === 408 || (status >= 500 && status !== 501 && status !== 505)
    ? UNAVAILABLE
    : REFUSED
}

/** What the clients' errors may have. Nothing in it is trusted. */
interface ClientError {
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
  const ours = serviceError(`${service} ${failure.problem}`, failure.retryable, cause)
  return failure.pointsToCause ? seeCause(ours) : ours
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

/** A wrapping that names the key that made it. It is stored as the name's length, the name, and the ciphertext. */
interface Named {
  readonly name: string
  readonly ciphertext: Uint8Array
}

/** The name is ASCII, of at most 255 characters. */
export function joinNamed({ name, ciphertext }: Named): Uint8Array {
  return concat(Uint8Array.of(name.length), utf8(name), ciphertext)
}

/** The name is shown in messages, so it is held to `pattern`. */
export function splitNamed(wrapped: Uint8Array, pattern: RegExp): Named {
  const end = 1 + (wrapped[0] ?? 0)
  const name = end < wrapped.length ? fromUtf8(wrapped.subarray(1, end)) : undefined
  if (name === undefined || !pattern.test(name)) throw notAuthentic()
  return { name, ciphertext: wrapped.subarray(end) }
}
