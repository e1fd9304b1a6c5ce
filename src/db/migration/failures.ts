import { readCallback } from '../../arguments.js'
import { type ErrorCode, EversealError } from '../../errors.js'
import type { PrimaryKey } from '../store/rows.js'

export interface Problem {
  code: ErrorCode | 'LOOKS_ENCRYPTED' | 'TOO_LONG' | 'KEEPS_CHANGING' | 'INDEX_DIFFERS'
  message: string
}

/** A row that was left as it is. */
export interface RowFailure extends Problem {
  key: PrimaryKey
}

export interface FailureOptions {
  /** Gets every failure. A report lists only the first 1,000. */
  onFailure?: ((failure: RowFailure) => void) | undefined
}

const MAX_LISTED = 1000

export class Failures {
  readonly listed: RowFailure[] = []
  count = 0
  readonly #onFailure: FailureOptions['onFailure']

  constructor({ onFailure }: FailureOptions) {
    this.#onFailure = readCallback(onFailure, 'onFailure')
  }

  add(key: PrimaryKey, { code, message }: Problem): void {
    const failure = { key, code, message }
    if (++this.count <= MAX_LISTED) this.listed.push(failure)
    this.#onFailure?.(failure)
  }
}

/** Only our own errors are a row's fault. */
export function asProblem(error: unknown): Problem {
  if (error instanceof EversealError) return error
  throw error
}

export const NOT_STORED_DATA: Problem = {
  code: 'INVALID_ARGUMENT',
  message:
    "The value is a number, ill-formed text, or too large for MySQL's max_allowed_packet. Make it valid text, or raise that.",
}
