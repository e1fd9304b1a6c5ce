// Whether anything in a database still needs a key. `scan` reads the declared columns and shows their
// rows to a `Retirement`, which searches inside them, then searches the rest, and gives the verdict.

import { Buffer } from 'node:buffer'
import { setTimeout as sleep } from 'node:timers/promises'
import { isEnvelope } from '../../envelope/index.js'
import {
  type Cell,
  type Inventory,
  isOversize,
  type Relation,
  type Row,
} from '../../stores/store.js'
import type { Task } from '../../task.js'
import type { Job, TableJob } from '../shared/job.js'
import { isKeyless, type Keyless, keyRows } from '../shared/keyed.js'
import { textIn } from '../shared/native.js'
import type { Given } from '../shared/options.js'
import { bytesIn, elementsOf, piecesOf } from '../shared/pieces.js'
import { openPiece } from '../shared/read.js'
import type { Caveat } from '../shared/report.js'
import type { ColumnTarget, Target } from '../shared/target.js'
import type { WalkOptions } from '../shared/walk.js'
import { OtherRows, unfiltered } from './other-rows.js'
import { type NoProof, noProof } from './proof.js'
import { ColumnSearch, type Judge, OWN, RetiringKey } from './retiring-key.js'

/** Something in the database that still needs the key. */
export interface KeyNeed {
  /**
   * `value` and `index` are a declared column and its blind index. `envelope` and `signature` were
   * found by searching the rest.
   */
  kind: 'value' | 'index' | 'envelope' | 'signature'
  /** The schema that it is in. */
  schema: string
  /** The table that it is in. */
  table: string
  /** The column that it is in. */
  column: string
  /** How many rows need the key. */
  rows: number
  /** What was found, in words for a person. */
  message: string
}

/** Something that keeps the scan from proving that the key is unused. */
export interface Unseen {
  /**
   * The reason, for a program to branch on. docs/rotation.md explains each, and later versions may
   * add more.
   */
  code:
    | NoProof['code']
    | 'KEY_WRITES'
    | 'UNKNOWN_KEY'
    | 'NO_PERMISSION'
    | 'ROW_SECURITY'
    | 'FOREIGN_TABLE'
    | 'UNPOPULATED'
    | 'TEMPORARY_TABLE'
    | 'TABLE_CHANGED'
    | 'READ_FAILED'
  /** The schema that it concerns, if any. */
  schema?: string | undefined
  /** The table that it concerns, if any. */
  table?: string | undefined
  /** The reason, in words for a person. */
  message: string
}

/** Says whether anything in the database still needs a key. */
export interface RetireReport {
  /** The key, as the option `retire` named it. */
  keyId: string
  /**
   * Whether the scan saw everything, and nothing needed the key at that moment. It says nothing
   * about backups, other databases or later writes.
   */
  proved: boolean
  /** What still needs the key. It is empty if `proved` is true. */
  needs: KeyNeed[]
  /** What prevents a proof. It is empty if `proved` is true. */
  unseen: Unseen[]
}

export const RETIRE_CAVEATS: readonly Caveat[] = [
  {
    code: 'OUTSIDE_DATABASE',
    message:
      'Backups, migration journals, replicas, files, queues and other databases were not searched. Keep the key for as long as you may need to read any of them.',
  },
  {
    code: 'UNDECLARED_INDEXES',
    message:
      'The tokens of a blind index cannot be recognised. An index that is not declared may still need the key.',
  },
  {
    code: 'DISGUISED_ENVELOPES',
    message:
      'An envelope cannot be found if it was compressed or split over several cells, or encrypted again outside a declared column.',
  },
  {
    code: 'LATER_WRITES',
    message:
      'The scan shows one moment. Make sure that no process still has the key first in its keyring.',
  },
]

type ColumnName = Pick<KeyNeed, 'schema' | 'table' | 'column'>

interface KeyGroup {
  readonly keyId: string | undefined
  readonly keyIndex: number | undefined
  readonly rows: number
}

/** What the scan found in a declared column. */
interface ScannedColumn extends ColumnName {
  readonly rows: number
  readonly nulls: number
  readonly groups: readonly KeyGroup[]
  readonly tokens: readonly (KeyGroup & { readonly column: string })[]
}

const idOf = ({ schema, table, column }: ColumnName): string =>
  JSON.stringify([schema, table, column])

export class Retirement {
  /** Undefined where the keys are those of tenants. */
  readonly key: RetiringKey | undefined
  /** Where a filter picks one keyring's rows, the tables without it, and the check on what it left out. */
  readonly wholeTables: readonly TableJob[]
  readonly otherRows: OtherRows | undefined
  readonly #judge: Judge
  readonly #options: WalkOptions
  /** Of the declared columns, which the scan itself reads in full. */
  readonly #declared = new Map<string, [ColumnName, ColumnSearch]>()
  readonly #undeclared: [ColumnName, ColumnSearch][] = []
  #inventory: Inventory | undefined
  #hasUnreadable = false
  readonly #isNamedByIndex: boolean

  /** The scan has checked the options of its walk. */
  constructor({ door, tables, tenantKeys }: Job, given: Given, ofTenants?: Judge) {
    this.wholeTables = unfiltered(tables, given)
    const isFiltered = this.wholeTables.length > 0
    this.#judge = ofTenants ?? new RetiringKey(door, given.retire, isFiltered || !!tenantKeys)
    this.key = this.#judge instanceof RetiringKey ? this.#judge : undefined
    this.otherRows = isFiltered
      ? new OtherRows(door, (column) => this.#searchOf(column))
      : undefined
    this.#options = given
    this.#isNamedByIndex = tables
      .flatMap(({ columns }) => columns.flatMap(({ indexes }) => indexes))
      .some(({ indexFor }) => indexFor('text').key === given.retire)
  }

  async searchDeclared(target: Target, rows: readonly Row[]): Promise<void> {
    for (const column of target.columns) await this.#searchInside(column, rows)
    await this.otherRows?.seeInside(target, rows)
  }

  async #searchInside(target: ColumnTarget, rows: readonly Row[]): Promise<void> {
    const search = this.#searchOf(target)
    for (const [i, own] of (await keyRows(target, rows)).entries()) {
      const row = rows[i] as Row
      const stretches: Uint8Array[] = []
      try {
        if (isKeyless(own)) this.#collectUnopened(own, row.cells[target.position], stretches)
        else {
          await own.door.run(collectInsides(own, row, stretches)).catch(() => {
            own.door.checkAlive()
            this.#hasUnreadable = true
          })
        }
        await search.add(stretches)
      } finally {
        for (const stretch of stretches) stretch.fill(0)
      }
    }
  }

  /** A value may have strayed into the row of a tenant whose keys are gone, or are not asked for. */
  #collectUnopened({ kind }: Keyless, cell: Cell, stretches: Uint8Array[]): void {
    if (kind === 'failed' || cell === undefined || isOversize(cell)) this.#hasUnreadable = true
    else stretches.push(...bytesIn(cell))
  }

  /** `rowsSoFar` are those of the declared tables, from which the progress goes on. */
  async searchRest(inventory: Inventory, rowsSoFar: number): Promise<void> {
    const { onProgress, rowsPerSecond, signal } = this.#options
    this.#inventory = inventory
    let rows = rowsSoFar
    for (const relation of inventory.relations) {
      const columns: (ColumnSearch | undefined)[] = []
      const earlier = rows
      await inventory.read(relation, async (batch, counted) => {
        for (const name of relation.columns.slice(columns.length))
          columns.push(this.#undeclaredIn(relation, name))
        for (const cells of batch)
          for (const [i, cell] of cells.entries()) if (cell) await columns[i]?.add([cell])
        rows += batch.length
        const totalRows = Math.max(rows, earlier + counted)
        onProgress?.({ rows, totalRows, table: relation.place.table })
        if (rowsPerSecond)
          await sleep((1000 * batch.length) / rowsPerSecond, undefined, { signal }).catch(() => {})
        signal?.throwIfAborted()
      })
    }
  }

  /** `doubt` is what the scan of the declared columns left. */
  report(columns: readonly ScannedColumn[], doubt: NoProof | undefined): RetireReport | undefined {
    const { key } = this
    if (key === undefined) return undefined
    const needs = columns.flatMap((column) => declaredNeeds(key, column))
    const unseen: Unseen[] = []
    if (!key.isKnown) {
      const message = `The keyring has no key "${key.name}", so its tokens cannot be checked. Check the spelling, or put the key back.`
      unseen.push({ code: 'UNKNOWN_KEY', message })
    }
    if (key.isAt(0)) {
      const message = `The key "${key.name}" is the one that writes. Put a new key first, and migrate.`
      unseen.push({ code: 'KEY_WRITES', message })
    }
    if (this.#isNamedByIndex) {
      const message = `A declared index makes its tokens with the key "${key.name}". Replace that index with another first.`
      unseen.push({ code: 'KEY_WRITES', message })
    }
    return this.verdict(OWN, { keyId: key.name, needs, unseen }, doubt)
  }

  /** Adds all that the search found to what is `known` of one owner's key. */
  verdict(
    owner: string,
    known: Omit<RetireReport, 'proved'>,
    doubt: NoProof | undefined,
  ): RetireReport {
    const [needs, unseen] = [[...known.needs], [...known.unseen]]
    for (const [name, { finds }] of [...this.#declared.values(), ...this.#undeclared])
      for (const [kind, { rows, isCertain }] of finds.get(owner) ?? [])
        needs.push(needOf({ ...name, kind, rows }, isCertain))
    if (doubt !== undefined) {
      const skipped = this.#inventory ? '' : ' The undeclared columns were not searched.'
      unseen.push({ ...doubt, message: doubt.message + skipped })
    }
    if (this.#hasUnreadable && doubt?.code !== 'UNREADABLE_ROWS')
      unseen.push(noProof('UNREADABLE_ROWS'))
    unseen.push(...(this.#inventory?.gaps ?? []))
    const proved = this.#inventory !== undefined && needs.length === 0 && unseen.length === 0
    return { keyId: known.keyId, proved, needs, unseen }
  }

  #searchOf({ place }: ColumnTarget): ColumnSearch {
    const search =
      this.#declared.get(idOf(place))?.[1] ?? new ColumnSearch(this.#judge, this.#options.signal)
    this.#declared.set(idOf(place), [place, search])
    return search
  }

  #undeclaredIn({ place, partOf }: Relation, column: string): ColumnSearch | undefined {
    if (this.#declared.has(idOf({ ...(partOf ?? place), column }))) return undefined
    const search = new ColumnSearch(this.#judge, this.#options.signal)
    this.#undeclared.push([{ ...place, column }, search])
    return search
  }
}

const BY_KIND: Record<KeyNeed['kind'], readonly [what: string, remedy: string]> = {
  value: ['a value', 'Run migrate.'],
  index: ['an index token', 'Run migrate.'],
  envelope: [
    'an undeclared envelope',
    'Declare it and migrate, or replace or delete it. If it is part of a keyset, rewrap that instead.',
  ],
  signature: ['a signature', 'Sign it again, or delete it.'],
}

export function needOf(found: Omit<KeyNeed, 'message'>, isCertain = true): KeyNeed {
  const { kind, schema, table, column, rows } = found
  const [what, remedy] = BY_KIND[kind]
  const subject = `${rows} ${rows === 1 ? 'row' : 'rows'} of ${schema}.${table}.${column}`
  const needs = isCertain ? 'needs the key' : 'may need the key, and cannot be checked'
  const message = `${subject} ${rows === 1 ? 'holds' : 'hold'} ${what} that ${needs}. ${remedy}`
  return { kind, schema, table, column, rows, message }
}

/** What a declared column needs by its own envelopes and tokens. */
function declaredNeeds(key: RetiringKey, scanned: ScannedColumn): KeyNeed[] {
  const { schema, table, groups, tokens } = scanned
  const rowsOf = (all: readonly KeyGroup[]): number =>
    all
      .filter(({ keyIndex, keyId }) => key.isAt(keyIndex) || key.hasId(keyId))
      .reduce((sum, { rows }) => sum + rows, 0)
  // A document can count in several groups.
  const values = Math.min(rowsOf(groups), scanned.rows - scanned.nulls)
  return [
    needOf({ kind: 'value', schema, table, column: scanned.column, rows: values }),
    ...[...new Set(tokens.map(({ column }) => column))].map((column) => {
      const rows = rowsOf(tokens.filter((group) => group.column === column))
      return needOf({ kind: 'index', schema, table, column, rows })
    }),
  ].filter(({ rows }) => rows > 0)
}

/**
 * Adds to `stretches` all of a cell but its own envelopes, and the plaintext of each piece: a value
 * may hold an envelope that `migrate` has sealed up with it. They are the caller's to wipe.
 * It throws if a piece cannot be read.
 */
function* collectInsides(target: ColumnTarget, row: Row, stretches: Uint8Array[]): Task<void> {
  const cell = row.cells[target.position]
  if (cell === null) return
  const elements = elementsOf(target, row)
  for (const one of elements ?? []) yield* collectInsides(target, one, stretches)
  if (elements) return
  const pieces = piecesOf(target, row)
  if (target.paths !== undefined) {
    const document = textIn(cell) as string
    const sealed = pieces.flatMap(({ stored, leaf }) => (leaf && isEnvelope(stored) ? [leaf] : []))
    let from = 0
    for (const { start, end } of sealed.sort((a, b) => a.start - b.start)) {
      stretches.push(Buffer.from(document.slice(from, start)))
      from = end
    }
    stretches.push(Buffer.from(document.slice(from)))
  }
  for (const piece of pieces) {
    if (!piece.leaf && !isEnvelope(piece.stored)) stretches.push(Buffer.from(piece.stored))
    const { plaintext, envelope } = (yield* openPiece(target, row.key, piece)).opening.contents
    stretches.push(plaintext)
    if (envelope?.header.metadata) stretches.push(Buffer.from(envelope.header.metadata))
  }
}
