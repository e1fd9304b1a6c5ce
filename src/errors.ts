// The one error class, its codes, and the advice that an error carries.

/**
 * Says what kind of failure an `EversealError` is.
 *
 * - `INVALID_ARGUMENT`: a secret, an option or a value is bad.
 * - `NOT_AN_ENVELOPE`: the input is not an envelope, and no legacy reader takes it.
 * - `MALFORMED`: the input is cut short, or does not follow the format.
 * - `UNSUPPORTED`: it needs a newer version, a suite outside `accept`, or a missing algorithm or
 *   driver.
 * - `UNKNOWN_KEY`: there is no secret to try.
 * - `WRONG_KEY`: the secret is wrong, or the header is damaged.
 * - `AUTH_FAILED`: the data was changed, the context differs, or a legacy value does not open.
 * - `LIMIT_EXCEEDED`: a cost or a size is over its limit.
 * - `DATABASE_ERROR`: the database could not be reached, or refused a statement.
 * - `KEY_SERVICE_ERROR`: a key service or a keyset's store failed. It never means that a key is
 *   gone.
 * - `SHREDDED`: the tenant's keys were destroyed on purpose.
 */
export type ErrorCode =
  | 'INVALID_ARGUMENT'
  | 'NOT_AN_ENVELOPE'
  | 'MALFORMED'
  | 'UNSUPPORTED'
  | 'UNKNOWN_KEY'
  | 'WRONG_KEY'
  | 'AUTH_FAILED'
  | 'LIMIT_EXCEEDED'
  | 'DATABASE_ERROR'
  | 'KEY_SERVICE_ERROR'
  | 'SHREDDED'

// A program can load both the ESM and the CommonJS build, so `instanceof` goes by a shared brand.
const BRAND = Symbol.for('everseal.error')

/**
 * The error that everseal throws. Its message never holds a key, a password or plaintext, so it is
 * safe to log.
 *
 * @example
 * if (error instanceof EversealError && error.code === 'AUTH_FAILED') console.warn(error.message)
 */
export class EversealError extends Error {
  /** The kind of failure. Branch on this, since the message may change between versions. */
  readonly code: ErrorCode
  /** For KEY_SERVICE_ERROR, this says whether the same call may succeed if you try it later. */
  declare readonly retryable?: boolean
  /**
   * Where a keyset's store has or may have lost its latest version, this is the process's own,
   * as `keyset.export()` gives it. Save it, for `everseal keys restore`.
   */
  declare readonly keyset?: string

  /** Makes an error with a code. Keep secrets out of the message. */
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

  /** The name is always `'EversealError'`. */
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
  | `${'confirm' | 'match'} names`
  | 'deploy'
  | 'finish rotation'
  | 'force'
  | 'generate key'
  | 'identify'
  | 'match binding'
  | 'omit deployed'
  | 'raise limit'
  | 'read bytes'
  | 'refresh keyset'
  | 'rotate by hand'
  | 'see cause'
  | 'share keyring'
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
  const advice = adviceOf(error)
  const copy = withAdvice(
    new EversealError(error.code, `${where} ${error.message}`),
    advice && { ...advice, problem: `${where} ${advice.problem}` },
  )
  // Whatever else it carries goes along, as visible or as hidden as it was.
  for (const name of Reflect.ownKeys(error)) {
    if (!Object.hasOwn(copy, name))
      Object.defineProperty(copy, name, Object.getOwnPropertyDescriptor(error, name) ?? {})
  }
  return copy
}
