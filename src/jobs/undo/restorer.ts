// Puts a journal's batches back into one column and its indexes.

import { areEmpty } from '../../columns/parts.js'
import { formOf, type Stored } from '../../envelope/index.js'
import {
  areSameCells,
  type Cell,
  type Change,
  isOversize,
  type PrimaryKey,
  type Row,
  type Store,
  type Table,
  type TableName,
  type TableOptions,
} from '../../stores/store.js'
import { checkNotEnforced } from '../migrate/guards.js'
import { isWhatWasWritten, type JournalBatch } from '../migrate/journal.js'
import type { ColumnJob } from '../shared/job.js'
import { byTenant, isKeyless, type Keyless } from '../shared/keyed.js'
import { piecesOf } from '../shared/pieces.js'
import {
  asProblem,
  type Caveat,
  counted,
  type FailureOptions,
  Failures,
  type Problem,
  type RowFailure,
  type ShreddedCount,
} from '../shared/report.js'
import type { ColumnPlace } from '../shared/target.js'

/** What `undo` did to one column. */
export interface ColumnUndo extends ColumnPlace, ShreddedCount {
  /** How many rows got their old value back, or would in a dry run. */
  restored: number
  /** How many rows held their old value already. */
  unchanged: number
  /** How many rows were written or deleted after the migration, and so were left as they are. */
  changedSince: number
  /** How many rows could not be restored. */
  failed: number
  /** The first 1,000 rows that failed. `onFailure` is told of them all. */
  failures: RowFailure[]
}

interface Settings extends FailureOptions {
  readonly store: Store
  readonly name: TableName
  readonly options: TableOptions
  readonly dryRun: boolean
  /** Whether an old value is put back even if the keyring lacks its key. */
  readonly restoresKeyless: boolean
  readonly onChanged: ((key: PrimaryKey, place: ColumnPlace) => void) | undefined
}

const MOST_COUNTED = 100

const PARTS_CHANGED: Problem = {
  code: 'PARTS_CHANGED',
  message:
    'The old value needs its parts, whose columns have been changed, renamed or dropped since. Put them back and undo again, or migrate to plaintext.',
}

/** The column, as the first cell of a row. */
function alone({ type, typeName, paths }: ColumnJob): Parameters<typeof piecesOf>[0] {
  return { type, typeName, paths, position: 0, parts: [], indexes: [] }
}

function envelopesIn(cell: Cell, job: ColumnJob): Stored[] {
  try {
    const pieces = piecesOf(alone(job), { cells: [cell] })
    return pieces.map(({ stored }) => stored).filter((stored) => formOf(stored) !== undefined)
  } catch (error) {
    // It is a number, or no document, and so was never encrypted.
    asProblem(error)
    return []
  }
}

/** A journal outlives the keys of its old values, and a row that goes back to a destroyed key is lost. */
async function checkKeys(cell: Cell, job: ColumnJob): Promise<Problem | undefined> {
  try {
    for (const stored of envelopesIn(cell, job)) await job.door.run(job.door.checkKey(stored))
    return undefined
  } catch (error) {
    job.door.checkAlive()
    const message =
      'The keyring could not decrypt the old value, so the row keeps its new one. Put the old key back in the keyring, and undo again.'
    return { code: asProblem(error).code, message }
  }
}

export class Restorer {
  readonly place: ColumnPlace
  /** How many of the old values that were put back need a key that the keyring lacks. */
  keyless = 0
  readonly #job: ColumnJob
  readonly #settings: Settings
  readonly #failures: Failures
  readonly #counts = { restored: 0, unchanged: 0, changedSince: 0 }
  #shredded = 0
  #table: Table
  #layout: string | undefined

  private constructor(table: Table, job: ColumnJob, settings: Settings) {
    this.place = { ...table.place, column: job.name }
    this.#job = job
    this.#table = table
    this.#settings = settings
    this.#failures = new Failures(this.place, settings)
  }

  static async open(job: ColumnJob, settings: Settings): Promise<Restorer> {
    return new Restorer(
      await settings.store.table(settings.name, [job.name], settings.options),
      job,
      settings,
    )
  }

  get report(): ColumnUndo {
    return {
      ...this.place,
      ...this.#counts,
      ...(this.#job.tenancy && { shredded: this.#shredded }),
      failed: this.#failures.count,
      failures: this.#failures.listed,
    }
  }

  checkNotEnforced(): Promise<void> {
    return this.#table.schema().then((schema) => checkNotEnforced(schema, this.#job.name))
  }

  /** They are rows that a version from before the migration cannot read. */
  async remainingEnvelopes(): Promise<Caveat | false> {
    const rows = await this.#table.sampleEnvelopes(0, MOST_COUNTED, { asLeaves: !!this.#job.paths })
    const count = new Set(rows.map(({ key }) => JSON.stringify(key))).size
    return (
      count > 0 && {
        code: 'ENVELOPES_REMAIN',
        message: `${this.place.table}.${this.place.column} still has ${count < MOST_COUNTED ? '' : 'at least '}${counted(count, 'envelope')}, which code without everseal cannot read. To convert those too, declare the column with write: 'legacy', and migrate with rollBack (--roll-back). Or decrypt it for good, with toPlaintext (--to-plaintext).`,
      }
    )
  }

  async restore(batch: JournalBatch): Promise<void> {
    const { dryRun } = this.#settings
    await this.#openFor(batch)
    const written = 1 + batch.indexColumns.length
    const due: Change[] = []
    for (const entry of batch.entries) {
      const row = await this.#table.row(entry.key)
      const after = [...entry.before.slice(0, written), ...(row?.cells.slice(written) ?? [])]
      const excess = row?.cells.find(isOversize)
      if (excess) this.#failures.add(entry.key, excess)
      else if (row && areSameCells(row.cells, after)) this.#counts.unchanged++
      else if (!row || !isWhatWasWritten(row.cells[0], entry)) this.#leave(entry.key)
      else if (!this.#hasParts(row, batch, entry.before.slice(written)))
        this.#failures.add(entry.key, PARTS_CHANGED)
      else due.push({ key: row.key, before: row.cells, after })
    }
    const changes = await this.#readable(due)
    const results = dryRun ? undefined : await this.#table.swap(changes)
    for (const [i, { key }] of changes.entries()) {
      const result = results?.[i] ?? 'written'
      if (result === 'written') this.#counts.restored++
      else if (result === 'changed') this.#leave(key)
      else this.#failures.add(key, result)
    }
  }

  async #readable(changes: readonly Change[]): Promise<Change[]> {
    const jobs = await this.#jobsFor(changes)
    const problems = await Promise.all(
      changes.map(({ after }, i) => {
        const job = jobs[i] ?? this.#job
        if (!isKeyless(job)) return checkKeys(after[0], job)
        return job.kind === 'failed' ? job.problem : 'shredded'
      }),
    )
    return changes.filter(({ key }, i) => {
      const problem = problems[i]
      if (problem === undefined) return true
      // Its old value may be plaintext, which would undo the erasure.
      if (problem === 'shredded') {
        this.#shredded++
        return false
      }
      const { restoresKeyless } = this.#settings
      if (restoresKeyless) this.keyless++
      else this.#failures.add(key, problem)
      return restoresKeyless
    })
  }

  async #jobsFor(changes: readonly Change[]): Promise<(ColumnJob | Keyless | undefined)[]> {
    const { tenancy } = this.#job
    if (tenancy === undefined) return []
    const position = this.#table.columns.findIndex(({ name }) => name === tenancy.name)
    // A NULL is about to become a value, so its tenant matters too.
    const rows = changes.map(({ key, before, after }) => ({
      key,
      cells: before[0] === null ? after : before,
    }))
    return byTenant({ ...alone(this.#job), tenancy: { ...tenancy, position } }, rows, tenancy.under)
  }

  /** A column that has gone counts as NULL. The swap then sees to it that the others stay as they are. */
  #hasParts({ cells }: Row, { partColumns = [] }: JournalBatch, saved: readonly Cell[]): boolean {
    if (saved.length === 0) return true
    const names = this.#table.columns.map(({ name }) => name)
    const parts = partColumns.map((name) =>
      names.includes(name) ? cells[names.indexOf(name)] : null,
    )
    return areSameCells(parts, saved) || areEmpty([...parts, ...saved])
  }

  /** A table is never keyed by a column that it is opened with, so this gives the key that the run had. */
  async #openFor({ indexColumns, partColumns = [], otherColumns }: JournalBatch): Promise<void> {
    const { store, name, options } = this.#settings
    const layout = JSON.stringify([indexColumns, partColumns, otherColumns])
    if (layout === this.#layout) return
    const watched = this.#job.tenancy ? [this.#job.tenancy.name] : []
    for (const part of new Set(partColumns))
      if (!watched.includes(part) && (await store.hasColumn(name, part))) watched.push(part)
    const names = [this.place.column]
    const roles = [{ column: this.place.column, tokens: indexColumns, beside: partColumns }]
    let more = indexColumns
    do {
      names.push(...more)
      this.#table = await store.table(name, names, { ...options, watched, roles })
      more = this.#table.keys.map((key) => key.name).filter((key) => otherColumns.includes(key))
    } while (more.length > 0)
    this.#layout = layout
  }

  #leave(key: PrimaryKey): void {
    this.#counts.changedSince++
    this.#settings.onChanged?.(key, this.place)
  }
}
