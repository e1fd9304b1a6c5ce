// Reads one column for a scan, and groups its rows by format, suite and key.
import { inspect, isEnvelope } from '../../envelope/index.js'
import type { MacKey, Provenance } from '../../keyring/door.js'
import type { Row } from '../../stores/store.js'
import { immediately, type Task } from '../../task.js'
import { RowCounter, type RowState } from '../shared/counter.js'
import { driftOf } from '../shared/drift.js'
import { type Piece, piecesOf } from '../shared/pieces.js'
import { checkToken, type Reading, type TokenCheck, withReading } from '../shared/read.js'
import { asProblem, type FailureOptions, type Problem, type RowFailure } from '../shared/report.js'
import type { ColumnPlace, ColumnTarget, IndexTarget } from '../shared/target.js'

/** The rows of a column that share a format, a suite and a key. */
interface ScanGroup {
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
interface TokenGroup {
  /** The column that holds the tokens. */
  column: string
  /** The id of the key that made them, if it has one. */
  keyId: string | undefined
  /**
   * That key's position in the keyring's `keys`. It is `undefined` for rows that have no token yet,
   * or a token that none of the keys made, and for an index key.
   */
  keyIndex: number | undefined
  /** How many rows are in the group. */
  rows: number
}

/** What one column holds. */
export interface ColumnScan extends ColumnPlace {
  /** How many rows were looked at. */
  rows: number
  /** How many rows hold NULL in this column. */
  nulls: number
  /** The rows, counted by format, suite and key. */
  groups: ScanGroup[]
  /** The tokens of its blind indexes, counted by key. */
  tokens: TokenGroup[]
  /** How many readable rows `migrate` would rewrite. */
  stale: number
  /** How many rows could not be read. */
  unreadable: number
  /** The first 1,000 rows that failed. `onFailure` is told of them all. */
  failures: RowFailure[]
}

/** What one piece of a cell holds. */
interface Finding extends Partial<Provenance> {
  readonly format: string
  readonly tokens?: readonly TokenCheck[]
  readonly problem?: Problem | undefined
}

function ofReading({ indexes }: ColumnTarget, row: Row, reading: Reading): Finding {
  const { opening, isStale, doubt } = reading
  const tokens = indexes.map((index) => checkToken(index, reading, row.cells[index.position]))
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

/** Undefined where the rest of the row has nothing to say of the column. */
function* stateByDrift(target: ColumnTarget, row: Row): Task<RowState | undefined> {
  try {
    const drift = yield* driftOf(target, row)
    if (drift?.problem) return { kind: 'failed', problem: drift.problem }
    return (
      drift && { kind: 'change', sources: [{ kind: 'plaintext', isMismatch: drift.isMismatch }] }
    )
  } catch (error) {
    target.door.checkAlive()
    return { kind: 'failed', problem: asProblem(error) }
  }
}

function groupIn<G>(groups: Map<string, G>, name: string, empty: G): G {
  if (!groups.has(name)) groups.set(name, empty)
  return groups.get(name) as G
}

function stateOf(findings: readonly Finding[]): RowState {
  const problem = findings.find((finding) => finding.problem)?.problem
  if (problem !== undefined) return { kind: 'failed', problem }
  const isStale = findings.some(
    ({ isStale, tokens }) => isStale || tokens?.some(({ keyPosition }) => keyPosition !== 0),
  )
  return isStale ? { kind: 'change', sources: [] } : { kind: 'current' }
}

export class ColumnScanner {
  readonly counter: RowCounter
  readonly #groups = new Map<string, ScanGroup>()
  readonly #tokens = new Map<string, TokenGroup>()

  constructor(target: ColumnTarget, options: FailureOptions) {
    this.counter = new RowCounter(target, options)
  }

  get report(): ColumnScan {
    const { target, rows, nulls, changed, failures } = this.counter
    return {
      ...target.place,
      rows,
      nulls,
      stale: changed,
      groups: [...this.#groups.values()].sort((a, b) => b.rows - a.rows),
      tokens: [...this.#tokens.values()],
      unreadable: failures.count,
      failures: failures.listed,
    }
  }

  async add(batch: readonly Row[]): Promise<void> {
    const { counter } = this
    const { target } = counter
    const { door, position } = target
    door.checkAlive()
    const all = await Promise.all(
      batch.map((row) => (row.cells[position] === null ? null : door.run(examine(target, row)))),
    )
    const mayDrift = target.from ?? target.oldForm
    const drifts = await Promise.all(
      mayDrift ? batch.map((row) => door.run(stateByDrift(target, row))) : [],
    )
    const tokenKeys: (readonly MacKey[])[] = []
    for (const [i, findings] of all.entries()) {
      counter.add(batch[i] as Row, drifts[i] ?? (findings ? stateOf(findings) : { kind: 'null' }))
      if (findings) this.#groupValues(findings)
      for (const [at, { keyPosition }] of (findings?.[0]?.tokens ?? []).entries()) {
        const {
          index,
          column: { name: column },
        } = target.indexes[at] as IndexTarget
        tokenKeys[at] ??= door.macKeys('index', '', index.key)
        const key = tokenKeys[at][keyPosition]
        const [keyId, keyIndex] = [key?.keyId, index.key ? undefined : key?.keyIndex]
        groupIn(this.#tokens, `${at} ${keyIndex} ${keyId}`, { column, keyId, keyIndex, rows: 0 })
          .rows++
      }
    }
  }

  #groupValues(findings: readonly Finding[]): void {
    const groups = findings.map(({ format, suite, keyId, key }) => {
      const keyIndex = key?.keyIndex
      const empty = { format, suite, keyId, keyIndex, rows: 0, unreadable: 0 }
      return groupIn(this.#groups, `${suite} ${keyIndex} ${keyId ?? ''} ${format}`, empty)
    })
    for (const group of new Set(groups)) group.rows++
    const unreadable = groups.find((_, i) => findings[i]?.problem)
    if (unreadable) unreadable.unreadable++
  }
}
