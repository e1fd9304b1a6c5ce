import { readCallback } from '../../arguments.js'
import { type Advice, adviceOf, type ErrorCode, EversealError, withAdvice } from '../../errors.js'
import type { PrimaryKey, Refusal } from '../store/rows.js'

export interface Problem {
  code:
    | ErrorCode
    | Refusal['code']
    | 'LOOKS_ENCRYPTED'
    | 'TOO_LONG'
    | 'KEEPS_CHANGING'
    | 'INDEX_DIFFERS'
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

  add(key: PrimaryKey, problem: Problem): void {
    const failure = withAdvice(
      { key, code: problem.code, message: problem.message },
      adviceOf(problem),
    )
    if (++this.count <= MAX_LISTED) this.listed.push(failure)
    this.#onFailure?.(failure)
  }
}

export function rowProblem(code: Problem['code'], problem: string, advice: Advice): Problem {
  return withAdvice({ code, message: `${problem} ${advice.text}` }, { ...advice, problem })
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
