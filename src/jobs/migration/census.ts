// Counts one column's rows by format, suite and key.
import { inspect, isEnvelope } from '../../envelope/index.js'
import type { Provenance } from '../../keyring/door.js'
import type { Row } from '../../stores/rows.js'
import { immediately, type Task } from '../../task.js'
import { asProblem, type FailureOptions, Failures, type Problem } from './failures.js'
import { PathWatch } from './path-watch.js'
import {
  checkToken,
  type Piece,
  piecesOf,
  type Reading,
  type TokenCheck,
  withReading,
} from './read.js'
import type { ColumnTarget } from './target.js'

/** The rows of a column that share a format, a suite and a key. */
export interface ScanGroup {
  /** This is `'everseal'` for envelopes, the name of a legacy format, or `'unknown'`. */
  format: string
  /** The number of their suite, if they are envelopes. */
  suite: number | undefined
  /** The key id that they name, if any. */
  keyId: string | undefined
  /** The position in the keyring's `keys` of the secret that opens them, if one does. */
  keyIndex: number | undefined
  /** How many rows are in the group. A document counts in the group of each of its envelopes. */
  rows: number
  /** How many of those rows could not be read. */
  unreadable: number
}

/** The rows of a blind index's column whose tokens were made with one key. */
export interface TokenGroup {
  /** The column that holds the tokens. */
  column: string
  /** The id of the key that made them, if it has one. */
  keyId: string | undefined
  /**
   * That key's position in the keyring's `keys`. It is `undefined` for rows that have no token yet,
   * or a token that none of the keys made.
   */
  keyIndex: number | undefined
  /** How many rows are in the group. */
  rows: number
}

/** What one piece of a cell holds. */
interface Finding extends Partial<Provenance> {
  readonly format: string
  readonly tokens?: readonly TokenCheck[]
  readonly problem?: Problem | undefined
}

function ofReading({ indexes }: ColumnTarget, row: Row, reading: Reading): Finding {
  const { opening, value, isStale, doubt } = reading
  const tokens = indexes.map((index) => checkToken(index, value, row.cells[index.position]))
  const problem = doubt ?? tokens.find((token) => token.problem)?.problem
  if (opening.kind === 'legacy') return { format: opening.format, isStale, tokens, problem }
  const { suite, keyId, key } = opening
  return { format: 'everseal', suite, keyId, key, isStale, tokens, problem }
}

function ofUnreadable(piece: Piece | undefined, problem: Problem): Finding {
  try {
    const { suite, keyId } = inspect(piece?.stored ?? '')
    return { format: 'everseal', suite, keyId, problem }
  } catch {
    return { format: 'unknown', problem }
  }
}

/** It ends with the first piece that cannot be read. */
function* examine(target: ColumnTarget, row: Row): Task<Finding[]> {
  const findings: Finding[] = []
  let piece: Piece | undefined
  try {
    for (piece of piecesOf(target, row)) {
      findings.push(
        target.binding === undefined && isEnvelope(piece.stored)
          ? { format: 'everseal', ...(yield* target.door.checkKey(piece.stored)) }
          : yield* withReading(target, row.key, piece, (reading) =>
              immediately(ofReading(target, row, reading)),
            ),
      )
    }
  } catch (error) {
    target.door.checkAlive()
    findings.push(ofUnreadable(piece, asProblem(error)))
  }
  return findings
}

function countIn<G extends { rows: number }>(groups: Map<string, G>, empty: G): G {
  const name = JSON.stringify(empty)
  const group = groups.get(name) ?? empty
  groups.set(name, group)
  return group
}

export class Census {
  readonly target: ColumnTarget
  readonly failures: Failures
  readonly paths: PathWatch
  readonly counts = { rows: 0, nulls: 0, stale: 0 }
  readonly #groups = new Map<string, ScanGroup>()
  readonly #tokens = new Map<string, TokenGroup>()

  constructor(target: ColumnTarget, options: FailureOptions) {
    this.target = target
    this.failures = new Failures(target.place, options)
    this.paths = new PathWatch(target)
  }

  get groups(): ScanGroup[] {
    return [...this.#groups.values()].sort((a, b) => b.rows - a.rows)
  }

  get tokens(): TokenGroup[] {
    return [...this.#tokens.values()]
  }

  async add(batch: readonly Row[]): Promise<void> {
    const { target } = this
    target.door.checkAlive()
    const rows = batch.filter(({ cells }) => cells[target.position] !== null)
    const findings = await Promise.all(rows.map((row) => target.door.run(examine(target, row))))
    for (const [i, row] of rows.entries()) this.#count(row, findings[i] as Finding[])
    this.counts.rows += batch.length
    this.counts.nulls += batch.length - rows.length
  }

  #count(row: Row, findings: readonly Finding[]): void {
    this.paths.see(row)
    const groups = findings.map(({ format, suite, keyId, key }) =>
      countIn(this.#groups, {
        format,
        suite,
        keyId,
        keyIndex: key?.keyIndex,
        rows: 0,
        unreadable: 0,
      }),
    )
    for (const group of new Set(groups)) group.rows++

    const { door, indexes } = this.target
    const tokens = findings[0]?.tokens ?? []
    for (const [i, { keyPosition }] of tokens.entries()) {
      const { keyId, keyIndex } = door.macKeys('index', '')[keyPosition] ?? {}
      countIn(this.#tokens, { column: indexes[i]?.column.name as string, keyId, keyIndex, rows: 0 })
        .rows++
    }

    const failed = findings.findIndex(({ problem }) => problem !== undefined)
    if (failed >= 0) {
      ;(groups[failed] as ScanGroup).unreadable++
      this.failures.add(row.key, findings[failed]?.problem as Problem)
    } else if (
      findings.some(({ isStale }) => isStale) ||
      tokens.some(({ keyPosition }) => keyPosition !== 0)
    ) {
      this.counts.stale++
    }
  }
}
