// How a row that could not be read or rewritten is reported.
import { type Advice, adviceOf, type ErrorCode, EversealError, withAdvice } from '../../errors.js'
import type { PrimaryKey } from '../../stores/store.js'

/** Why a row or a column could not be handled. */
export interface Problem {
  /** The kind of problem: an error code, or one of those that docs/migration.md explains. */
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
  /** What went wrong, in words for a person. */
  message: string
  /** For `DUPLICATE`, this is the primary key of the row that holds the value already, if known. */
  otherKey?: PrimaryKey | undefined
}

/** A value that could not be read or rewritten, and was left as it is. */
export interface RowFailure extends Problem {
  /** The table that the row is in. */
  table: string
  /** The column whose value failed. */
  column: string
  /** The row's primary key. */
  key: PrimaryKey
}

export interface FailureOptions {
  /** Is called for every value that fails. A report lists only the first 1,000 of each column. */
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
