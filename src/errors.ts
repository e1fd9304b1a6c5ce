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

// A program can load both the ESM and the CommonJS build, so `instanceof` goes by a shared brand.
const BRAND = Symbol.for('everseal.error')

/** Every failure of ours. Its message never holds a key, a password or plaintext, so it is safe to log. */
export class EversealError extends Error {
  readonly code: ErrorCode

  constructor(code: ErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options)
    this.code = code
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
  return new EversealError(
    'MALFORMED',
    `Malformed envelope: ${problem}. It may have been cut short by a column that is too narrow; ` +
      'envelopeSize() gives the width needed.',
  )
}
