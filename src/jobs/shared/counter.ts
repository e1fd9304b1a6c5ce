// Counts a column's rows by what a migration makes of them, for scan, plan and migrate alike.
import { type Place, readPaths } from '../../columns/document.js'
import type { Row } from '../../stores/store.js'
import { textIn } from './native.js'
import { findLeaves } from './pieces.js'
import {
  asProblem,
  type Caveat,
  counted,
  type FailureOptions,
  Failures,
  listCaveats,
  type Problem,
  type ShreddedCount,
  type WrongTokenCount,
} from './report.js'
import type { ColumnTarget } from './target.js'

/** Where a value that is being rewritten came from. */
export interface Source {
  readonly kind: 'envelope' | 'legacy' | 'plaintext'
  readonly keyId?: string | undefined
  /** Whether a wrong secret could have produced the value. */
  readonly isUnproven?: boolean
  /** Whether it replaces an envelope of another value, from the column that `from` names. */
  readonly isMismatch?: boolean
  /** What `confirmPlaintext` overruled. */
  readonly doubt?: Problem['code'] | undefined
}

export type RowState =
  | { readonly kind: 'null' | 'current' | 'shredded' | 'skipped' }
  | { readonly kind: 'change'; readonly sources: readonly Source[] }
  | {
      readonly kind: 'failed'
      readonly problem: Problem
      readonly width?: number
      /** Whether it says nothing of the rows of other tenants. */
      readonly isOfTenant?: boolean
    }

/** Keys from `resolveKey` may be as many as the rows. */
const MAX_LISTED_KEYS = 100

export class RowCounter {
  readonly target: ColumnTarget
  // Each row is counted in one of these five.
  shredded = 0
  nulls = 0
  current = 0
  changed = 0
  readonly failures: Failures

  /** The changed rows that held something other than an envelope. */
  legacy = 0
  plaintext = 0
  unproven = 0
  /** The changed rows that passed only because `confirmPlaintext` was set. */
  readonly confirmed = { ciphertext: 0, mojibake: 0 }
  readonly fromKeys = new Set<string>()
  /** Of the longest value that failed as `TOO_LONG`. */
  widthNeeded: number | undefined

  #unmatchedPaths: Place[]
  #hasDocuments = false
  #mismatched = 0
  #wrongTokens = 0

  constructor(target: ColumnTarget, options: FailureOptions = {}) {
    this.target = target
    this.failures = new Failures(target.place, options)
    this.#unmatchedPaths = (target.paths?.paths ?? []).map((one) => readPaths([one], 'paths'))
  }

  get rows(): number {
    return this.shredded + this.nulls + this.current + this.changed + this.failures.count
  }

  get ofTenants(): ShreddedCount {
    return this.target.tenancy ? { shredded: this.shredded } : {}
  }

  get ofTokens(): WrongTokenCount {
    return this.#wrongTokens > 0 ? { wrongTokens: this.#wrongTokens } : {}
  }

  /** A misspelt path matches nothing, so its rows would all look finished while its secret stays plain. */
  get caveats(): Caveat[] {
    const { table, column } = this.target.place
    return listCaveats(
      ...(this.#hasDocuments ? this.#unmatchedPaths : []).map(({ paths }) => ({
        code: 'PATH_UNMATCHED',
        message: `No document that was read from ${table}.${column} has a value at "${paths}". If some should, the path is misspelt, and their secrets are not encrypted.`,
      })),
      this.target.column.isSchemaless &&
        this.nulls > 0 &&
        this.nulls === this.rows && {
          code: 'PATH_UNMATCHED',
          message: `No row that was read from ${table} has a value at "${this.target.from?.name ?? column}". If some should, the name is misspelt, and their secrets are not encrypted.`,
        },
      this.target.oldForm && {
        code: 'WRITES_LEGACY',
        message: `${table}.${column} has write: 'legacy', so its rows may stay in the old form, and count as done. everseal does not protect those yet.`,
      },
      this.#mismatched > 0 && {
        code: 'DISAGREES',
        message: `In ${counted(this.#mismatched, 'row')}, ${table}.${column} had another value than "${this.target.from?.name}", which is the one that counts. An earlier version of the application, or a writer that bypasses the adapter, has changed only one.`,
      },
    )
  }

  add(row: Row, state: RowState): void {
    if (state.kind === 'skipped') return
    if (this.#unmatchedPaths.length > 0) this.#matchPaths(row)
    if (state.kind === 'change') this.#addChange(state.sources)
    else if (state.kind === 'failed') {
      this.failures.add(row.key, state.problem)
      if (state.problem.code === 'INDEX_DIFFERS') this.#wrongTokens++
      if (state.width) this.widthNeeded = Math.max(this.widthNeeded ?? 0, state.width)
    } else if (state.kind === 'null') this.nulls++
    else if (state.kind === 'shredded') this.shredded++
    else this.current++
  }

  /** A document has a source for each leaf, and counts once. */
  #addChange(sources: readonly Source[]): void {
    this.changed++
    let isLegacy = false
    for (const { kind, keyId } of sources) {
      isLegacy ||= kind !== 'envelope'
      if (keyId && this.fromKeys.size < MAX_LISTED_KEYS) this.fromKeys.add(keyId)
    }
    if (!isLegacy) return
    this.legacy++
    if (sources.some(({ isMismatch }) => isMismatch)) this.#mismatched++
    if (sources.some(({ kind }) => kind === 'plaintext')) this.plaintext++
    if (sources.some(({ isUnproven }) => isUnproven)) this.unproven++
    if (sources.some(({ doubt }) => doubt === 'LOOKS_ENCRYPTED')) this.confirmed.ciphertext++
    if (sources.some(({ doubt }) => doubt === 'GARBLED')) this.confirmed.mojibake++
  }

  #matchPaths({ cells }: Row): void {
    const found = [cells[this.target.position]].flat().map(textIn)
    for (const cell of found) this.#matchIn(cell)
  }

  #matchIn(cell: unknown): void {
    if (typeof cell !== 'string') return
    this.#hasDocuments = true
    this.#unmatchedPaths = this.#unmatchedPaths.filter((root) => !hasLeaf(cell, root))
  }
}

function hasLeaf(document: string, root: Place): boolean {
  try {
    return findLeaves(document, root).length > 0
  } catch (error) {
    // The row is reported when it is read.
    return !asProblem(error)
  }
}
