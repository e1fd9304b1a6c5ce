// Reads one column for a scan, and groups its rows by format, suite and key.
import { inspect, isEnvelope } from '../../envelope/index.js'
import type { KeyName, MacKey, Provenance } from '../../keyring/door.js'
import type { Row } from '../../stores/store.js'
import { immediately, type Task } from '../../task.js'
import { RowCounter, type RowState } from '../shared/counter.js'
import { type Drift, driftOf, mayDrift } from '../shared/drift.js'
import { isKeyless, keyRows } from '../shared/keyed.js'
import { elementsOf, type Piece, piecesOf } from '../shared/pieces.js'
import { checkToken, type Reading, type TokenCheck, withReading } from '../shared/read.js'
import {
  asProblem,
  type FailureOptions,
  type Problem,
  type RowFailure,
  type ShreddedCount,
  type WrongTokenCount,
} from '../shared/report.js'
import type { ColumnPlace, ColumnTarget, IndexTarget } from '../shared/target.js'

interface OfTenants {
  /**
   * Set where the key is the tenant's own, and says whether it is the one that writes. All tenants
   * are counted together, so `keyId` and `keyIndex` are then `undefined`.
   */
  tenantKey?: 'primary' | 'other'
}

/** The rows of a column that share a format, a suite and a key. */
interface ScanGroup extends OfTenants {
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
interface TokenGroup extends OfTenants {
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
export interface ColumnScan extends ColumnPlace, ShreddedCount, WrongTokenCount {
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
    for (const one of elementsOf(target, row) ?? [row])
      for (piece of piecesOf(target, one)) {
        findings.push(
          target.binding === undefined && isEnvelope(piece.stored)
            ? { format: 'everseal', ...(yield* target.door.checkKey(piece.stored)) }
            : yield* withReading(target, row.key, piece, (reading) =>
                immediately(ofReading(target, one, reading)),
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
    let drift: Drift | undefined
    for (const one of elementsOf(target, row) ?? [row])
      if (!drift?.problem) drift = (yield* driftOf(target, one)) ?? drift
    const problem = drift?.doubt ?? drift?.problem
    if (problem) return { kind: 'failed', problem }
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

/** Is told of each row whose value or token is under one of its tenant's keys. */
export type OnTenantKey = (
  tenant: string,
  keyId: string,
  kind: 'value' | 'index',
  place: ColumnPlace,
) => void

type KeyOfGroup = Pick<ScanGroup, 'keyId' | 'keyIndex' | 'tenantKey'>

/** A group for each key of each tenant would make a report as long as the list of tenants. */
function ofTenants(key: KeyName | undefined): KeyOfGroup {
  const tenantKey = key?.keyIndex === 0 ? 'primary' : 'other'
  return { keyId: undefined, keyIndex: undefined, ...(key && { tenantKey }) }
}

export class ColumnScanner {
  readonly counter: RowCounter
  readonly #onTenantKey: OnTenantKey | undefined
  readonly #groups = new Map<string, ScanGroup>()
  readonly #tokens = new Map<string, TokenGroup>()

  constructor(target: ColumnTarget, options: FailureOptions, onTenantKey?: OnTenantKey) {
    this.#onTenantKey = onTenantKey
    this.counter = new RowCounter(target, options)
  }

  get report(): ColumnScan {
    const { target, rows, nulls, changed, failures } = this.counter
    return {
      ...target.place,
      rows,
      nulls,
      ...this.counter.ofTenants,
      ...this.counter.ofTokens,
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
    target.door.checkAlive()
    const keyed = await keyRows(target, batch)
    const forEach = <T>(task: (own: ColumnTarget, row: Row) => Task<T> | false) =>
      Promise.all(
        keyed.map((own, i) => {
          const work = !isKeyless(own) && task(own, batch[i] as Row)
          return work ? (own as ColumnTarget).door.run(work) : undefined
        }),
      )
    const all = await forEach((own, row) => row.cells[own.position] !== null && examine(own, row))
    const drifts = mayDrift(target) ? await forEach(stateByDrift) : []
    const tokenKeys = new Map<IndexTarget, readonly MacKey[]>()
    for (const [i, own] of keyed.entries()) {
      const [row, findings] = [batch[i] as Row, all[i]]
      if (isKeyless(own)) counter.add(row, own)
      else {
        counter.add(row, drifts[i] ?? (findings ? stateOf(findings) : { kind: 'null' }))
        if (findings) this.#groupValues(own, findings)
        this.#groupTokens(own, findings ?? [], tokenKeys)
      }
    }
  }

  #groupTokens(
    { door, indexes, tenant, place }: ColumnTarget,
    findings: readonly Finding[],
    known: Map<IndexTarget, readonly MacKey[]>,
  ): void {
    const seen = new Set<string>()
    for (const [at, { keyPosition }] of findings.flatMap(({ tokens = [] }) => [
      ...tokens.entries(),
    ])) {
      // The elements of an array count once for each key.
      if (seen.has(`${at} ${keyPosition}`)) continue
      seen.add(`${at} ${keyPosition}`)
      const one = indexes[at] as IndexTarget
      const [{ key: indexKey }, { name: column }] = [one.index, one.column]
      if (!known.has(one)) known.set(one, door.macKeys('index', '', indexKey))
      const key = known.get(one)?.[keyPosition]
      let named: KeyOfGroup = { keyId: key?.keyId, keyIndex: indexKey ? undefined : key?.keyIndex }
      if (tenant !== undefined && !indexKey) {
        if (key?.keyId) this.#onTenantKey?.(tenant, key.keyId, 'index', { ...place, column })
        named = ofTenants(key)
      }
      const name = `${at} ${named.keyIndex} ${named.keyId} ${named.tenantKey}`
      groupIn(this.#tokens, name, { column, ...named, rows: 0 }).rows++
    }
  }

  #groupValues({ tenant, place }: ColumnTarget, findings: readonly Finding[]): void {
    const groups = findings.map(({ format, suite, keyId, key }) => {
      const named: KeyOfGroup =
        tenant === undefined ? { keyId, keyIndex: key?.keyIndex } : ofTenants(key)
      const name = `${suite} ${named.keyIndex} ${named.keyId ?? ''} ${named.tenantKey} ${format}`
      return groupIn(this.#groups, name, { format, suite, ...named, rows: 0, unreadable: 0 })
    })
    for (const group of new Set(groups)) group.rows++
    const unreadable = groups.find((_, i) => findings[i]?.problem)
    if (unreadable) unreadable.unreadable++
    if (tenant === undefined) return
    for (const keyId of new Set(findings.flatMap(({ key }) => key?.keyId ?? [])))
      this.#onTenantKey?.(tenant, keyId, 'value', place)
  }
}
