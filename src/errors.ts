// The one error class, its codes, and the advice that an error carries.

export type ErrorCode =
  /** A bad key, option or value. */
  | 'INVALID_ARGUMENT'
  /** No magic, and no legacy reader claims the input. */
  | 'NOT_AN_ENVELOPE'
  /** Cut short, or not to the format. */
  | 'MALFORMED'
  /** A suite or flag from a newer writer, or a suite outside `accept`. */
  | 'UNSUPPORTED'
  /** There is no secret to try. */
  | 'UNKNOWN_KEY'
  /** The key check failed: a wrong secret or a damaged header. */
  | 'WRONG_KEY'
  /** The key is right, but the data or the context differs. */
  | 'AUTH_FAILED'
  /** A cost or a size is over its ceiling. */
  | 'LIMIT_EXCEEDED'
  /** The database could not be reached, or refused a statement. */
  | 'DATABASE_ERROR'
  /** A key service or a keyset's store failed or refused. It never means that a key is gone. */
  | 'KEY_SERVICE_ERROR'
  /** The tenant's keys were shredded on purpose. */
  | 'SHREDDED'

// A program can load both the ESM and the CommonJS build, so `instanceof` goes by a shared brand.
const BRAND = Symbol.for('everseal.error')

/** Every failure of ours. Its message never holds a key, a password or plaintext, so it is safe to log. */
export class EversealError extends Error {
  readonly code: ErrorCode
  /** For KEY_SERVICE_ERROR: whether the same call may succeed later, with nothing else changed. */
  declare readonly retryable?: boolean

  constructor(
    code: ErrorCode,
    message: string,
    options?: { cause?: unknown; retryable?: boolean },
  ) {
    super(message, options)
    this.code = code
    if (options?.retryable !== undefined) this.retryable = options.retryable
    Object.defineProperty(this, BRAND, { value: true })
  }

  override get name(): 'EversealError' {
    return 'EversealError'
  }

  static override [Symbol.hasInstance](value: unknown): boolean {
    return typeof value === 'object' && value !== null && BRAND in value
  }
}

export function invalidArgument(message: string): EversealError {
  return new EversealError('INVALID_ARGUMENT', message)
}

export function malformed(problem: string): EversealError {
  return new EversealError(
    'MALFORMED',
    `Malformed envelope: ${problem}. Check that it was stored and copied unchanged.`,
  )
}

export function cutShort(problem: string): EversealError {
  return advised('MALFORMED', `Malformed envelope: ${problem}.`, {
    remedy: 'widen column',
    text: 'It may have been cut short by a column that is too narrow; envelopeSize() gives the width needed.',
  })
}

/** What to do about a failure, where the command would say it with flags and not with options. */
export interface Advice {
  readonly remedy: Remedy
  /** In the library's terms. */
  readonly text: string
  /** The setting that it is about, where the remedy fits several. */
  readonly subject?: string
}

export type Remedy =
  | `add ${'key' | 'reader' | 'suite'}`
  | `give ${'context' | 'journal' | 'passphrase' | 'text encoding'}`
  | `allow ${'overwrite' | 'unauthenticated' | 'plaintext' | 'rebuild'}`
  | `allow ${'side effects' | 'determinism change' | 'older key'}`
  | 'force'
  | 'generate key'
  | 'identify'
  | 'match binding'
  | 'raise limit'
  | 'read bytes'
  | 'skip empty'
  | 'widen column'

/** A failure with this hidden property keeps the two halves of its message apart. */
const ADVICE = Symbol.for('everseal.advice')

export function adviceOf(failure: object): (Advice & { readonly problem: string }) | undefined {
  return (failure as Record<symbol, never>)[ADVICE]
}

export function withAdvice<T extends object>(failure: T, advice: ReturnType<typeof adviceOf>): T {
  return Object.defineProperty(failure, ADVICE, { value: advice })
}

export function advised(code: ErrorCode, problem: string, advice: Advice): EversealError {
  return withAdvice(new EversealError(code, `${problem} ${advice.text}`), { ...advice, problem })
}

/** The same failure, with a sentence in front that says where it happened. */
export function located(where: string, error: unknown): unknown {
  if (!(error instanceof EversealError)) return error
  const options = { retryable: error.retryable, ...('cause' in error && { cause: error.cause }) }
  const advice = adviceOf(error)
  return withAdvice(
    new EversealError(error.code, `${where} ${error.message}`, options),
    advice && { ...advice, problem: `${where} ${advice.problem}` },
  )
}
