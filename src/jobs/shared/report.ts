// What every job reports beside its counts: caveats, and the rows that failed.
import { readCallback } from '../../arguments.js'
import { type Advice, adviceOf, type ErrorCode, EversealError, withAdvice } from '../../errors.js'
import type { PrimaryKey } from '../../stores/store.js'

/** A warning about something that a report's counts do not show. */
export interface Caveat {
  /** The kind of warning, for a program to branch on. Later versions may add more. */
  code: string
  /** The warning, in words for a person. */
  message: string
}

/** Leaves out the empty entries, and says nothing twice. */
export function listCaveats(...entries: (Caveat | false | undefined)[]): Caveat[] {
  const caveats = entries.filter((entry) => entry !== false && entry !== undefined)
  return [...new Map(caveats.map((caveat) => [caveat.message, caveat])).values()]
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

export function sumOf<N extends string>(all: readonly Record<N, number>[], name: N): number {
  return all.reduce((sum, one) => sum + one[name], 0)
}

export interface ShreddedCount {
  /**
   * How many rows belong to shredded tenants, and so cannot be read and are left as they are. It is
   * present only for a column that has `tenant`.
   */
  shredded?: number
}

export interface WrongTokenCount {
  /**
   * How many of the `unreadable` rows have a readable value, and fail only with `INDEX_DIFFERS`. It is
   * present only if some do.
   */
  wrongTokens?: number
}

export const INDEX_NOT_NAMED: Caveat = {
  code: 'INDEX_NOT_NAMED',
  message:
    'If the column has a blind index that was not named here, its tokens may still need an old key. Declare the columns to have them all covered.',
}

/** Why a row or a column could not be handled. */
export interface Problem {
  /** The kind of problem: an error code, or one of those that docs/errors.md explains. */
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
    | 'DISAGREES'
    | 'NO_TENANT'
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

export function readFailureOptions({ onFailure }: FailureOptions): FailureOptions {
  return { onFailure: readCallback(onFailure, 'onFailure') }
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
