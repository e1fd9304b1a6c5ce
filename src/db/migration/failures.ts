// How a row that could not be read or rewritten is reported.
import { type Advice, adviceOf, type ErrorCode, EversealError, withAdvice } from '../../errors.js'
import type { PrimaryKey } from '../store/rows.js'

export interface Problem {
  code:
    | ErrorCode
    | 'LOOKS_ENCRYPTED'
    | 'TOO_LONG'
    | 'KEEPS_CHANGING'
    | 'INDEX_DIFFERS'
    | 'GARBLED'
    | 'INEXACT'
    | 'LOCKED'
    | 'DUPLICATE'
    | 'PARTS_CHANGED'
  message: string
  /** For a duplicate, the row that holds the value already. */
  otherKey?: PrimaryKey | undefined
}

/** A value that was left as it is. */
export interface RowFailure extends Problem {
  table: string
  column: string
  key: PrimaryKey
}

export interface FailureOptions {
  /** Gets every failure. A report lists only the first 1,000 of each column. */
  onFailure?: ((failure: RowFailure) => void) | undefined
}

const MAX_LISTED = 1000

export class Failures {
  readonly listed: RowFailure[] = []
  count = 0
  readonly #place: { table: string; column: string }
  readonly #onFailure: FailureOptions['onFailure']

  constructor({ table, column }: { table: string; column: string }, { onFailure }: FailureOptions) {
    this.#place = { table, column }
    this.#onFailure = onFailure
  }

  add(key: PrimaryKey, problem: Problem): void {
    const { code, message, otherKey } = problem
    const failure = { ...this.#place, key, code, message, ...(otherKey && { otherKey }) }
    withAdvice(failure, adviceOf(problem))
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
