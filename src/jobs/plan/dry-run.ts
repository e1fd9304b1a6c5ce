// Converts every row of a column as `migrate` would, and keeps only counts, a width and a few samples.
// From those follow what its table must take, and what the reader of a plan should know.

import { randomBytes } from 'node:crypto'
import { isSpelt } from '../../columns/value-types.js'
import { formOf, type Stored } from '../../envelope/index.js'
import { adviceOf } from '../../errors.js'
import { toHex } from '../../platform/encoding.js'
import {
  type Cell,
  type ColumnNeed,
  isList,
  type PlanStep,
  type Row,
  type Table,
  type TableSchema,
} from '../../stores/store.js'
import {
  byPiece,
  cellsOf,
  convertRow,
  type Direction,
  type Outcome,
  type PieceDirection,
  sealingPiece,
  widthOf,
} from '../migrate/convert.js'
import type { Guard } from '../migrate/guards.js'
import { caveatsOfComparison } from '../migrate/report.js'
import { RowCounter } from '../shared/counter.js'
import { cellOf } from '../shared/drift.js'
import { keyRows } from '../shared/keyed.js'
import { textIn } from '../shared/native.js'
import { hasEnvelope } from '../shared/pieces.js'
import {
  asProblem,
  type Caveat,
  listCaveats,
  type Problem,
  type RowFailure,
  type ShreddedCount,
  type WrongTokenCount,
} from '../shared/report.js'
import { type ColumnTarget, tokenWidthOf } from '../shared/target.js'
import { type Collisions, lapsesOf, limitsOfTenants } from './unique.js'

export interface ColumnState extends ShreddedCount, WrongTokenCount {
  /** How many rows were looked at. */
  rows: number
  /** How many rows hold NULL in this column. */
  nulls: number
  /** How many rows need no change. */
  current: number
  /** How many rows hold envelopes that need a new key, suite or index token. */
  stale: number
  /** How many rows hold plaintext or another library's format that one of the readers takes. */
  legacy: number
  /** How many rows `migrate` would report as failed, and leave as they are. */
  unreadable: number
  /** How many rows would share a unique token with an earlier one. */
  duplicates: number
  /** The first ten unreadable rows, and the first ten duplicates. */
  failures: RowFailure[]
  /**
   * The length of the longest value once all are converted, in characters or in bytes. It includes
   * plaintext that has no reader yet, but not a value with parts that no reader opens.
   */
  widthNeeded: number
}

export const NO_ROWS: Readonly<Omit<ColumnState, 'failures'>> = {
  ...{ rows: 0, nulls: 0, current: 0, stale: 0, legacy: 0, unreadable: 0 },
  duplicates: 0,
  widthNeeded: 0,
}

/** A check can pass a random envelope by luck. */
const SAMPLE_COUNT = 16
const LISTED_FAILURES = 10
/** More than a value's type and length add to it inside an envelope. */
const FRAMING = 16
const MOST_BYTES_A_CHARACTER = 4
/** More than a number, a boolean or a date takes. */
const SHORT_VALUE_BYTES = 32

/** What a value that fails would become if it were taken for plaintext, as it well may be next time. */
const pieceAsIfPlaintext: PieceDirection = function* (target, row, piece) {
  try {
    return yield* sealingPiece(true)({ ...target, indexes: [], oldForm: undefined }, row, piece)
  } catch (error) {
    if (formOf(piece.stored) !== undefined || piece.parts !== undefined) throw error
    const { door, binding, type, output, suite, pad } = target
    const value = target.toSealed(type.read(piece.stored, false).value)
    const context = binding?.contextOf(row.key, target.keys)
    const sealed = yield* door.encrypt(value, { context, output, suite, pad })
    const stored = piece.leaf ? JSON.stringify(sealed) : sealed
    return { replacement: { stored, source: { kind: 'plaintext' } } }
  }
}

const asIfPlaintext: Direction = (target, row) => byPiece(pieceAsIfPlaintext, target, row)

export class DryRun {
  readonly target: ColumnTarget
  readonly counter: RowCounter
  /** Why `migrate` would stop at one of the rows. */
  objection: Problem | undefined
  /** Whether some value is an encrypted `null`, which becomes NULL. */
  writesNull = false
  /** How many rows hold an envelope now. */
  envelopes = 0
  readonly collisions: Collisions
  readonly #direction: Direction
  readonly #guard: Guard | undefined
  readonly #first: Stored[] = []
  #shortest: Stored | undefined
  #longest: Stored | undefined
  #width = 0

  constructor(
    target: ColumnTarget,
    direction: Direction,
    guard: Guard | undefined,
    collisions: Collisions,
  ) {
    this.collisions = collisions
    this.target = target
    this.#direction = direction
    this.#guard = guard
    this.counter = new RowCounter(target)
  }

  async add(rows: readonly Row[]): Promise<void> {
    const { target } = this
    const outcomes = await Promise.all(
      (await keyRows(target, rows)).map(async (own, i) => {
        const row = rows[i] as Row
        const outcome = await convertRow(this.#direction, own, row)
        // The table must be ready for envelopes while the application still writes its legacy form.
        const forWidth =
          outcome.kind === 'failed' || target.oldForm
            ? await convertRow(asIfPlaintext, own, row)
            : outcome
        return { row, outcome, forWidth }
      }),
    )
    for (const { row, outcome, forWidth } of outcomes) {
      this.counter.add(row, outcome)
      this.#compare(row, outcome)
      if (hasEnvelope(cellOf(target, row))) this.envelopes++
      if (forWidth.kind === 'change' && forWidth.after[0] === null) this.writesNull = true
      else if (forWidth.kind === 'change') this.#measure(forWidth.after[0], true)
      else if (forWidth.kind === 'current') this.#measure(row.cells[target.position], false)
    }
    const sources = outcomes.flatMap(({ outcome }) =>
      outcome.kind === 'change' ? outcome.sources : [],
    )
    try {
      if (this.objection === undefined) this.#guard?.(sources, target)
    } catch (error) {
      this.objection = asProblem(error)
    }
  }

  /** Whether no row is left for `migrate`. */
  get isDone(): boolean {
    return this.counter.changed + this.counter.failures.count === 0
  }

  /** A unique key that an encrypted column never had must not stand in the way of a rotation. */
  get isHeldByDuplicates(): boolean {
    const { target, counter, collisions } = this
    const isAdopting = Boolean(target.oldForm ?? target.from) || counter.legacy > 0
    return collisions.areRefused || (isAdopting && collisions.failures.count > 0)
  }

  /** For the collisions alone. */
  async addAgain(rows: readonly Row[]): Promise<void> {
    for (const [i, own] of (await keyRows(this.target, rows)).entries())
      this.#compare(rows[i] as Row, await convertRow(this.#direction, own, rows[i] as Row))
  }

  #compare(row: Row, outcome: Outcome): void {
    if (outcome.kind === 'change') this.collisions.add(row, outcome.after.slice(1))
    else if (outcome.kind === 'current' || outcome.kind === 'shredded')
      this.collisions.add(row, cellsOf(this.target, row).slice(1))
  }

  #measure(cell: Cell, isToBeWritten: boolean): void {
    if (isList(cell)) for (const one of cell) this.#measure(one, isToBeWritten)
    if (isList(cell) || cell === null) return
    const value = textIn(cell) as Stored
    this.#width = Math.max(this.#width, widthOf(value))
    if (!isToBeWritten) return
    if (this.#first.length < SAMPLE_COUNT - 2) this.#first.push(value)
    if (value.length <= (this.#shortest ?? value).length) this.#shortest = value
    if (value.length >= (this.#longest ?? value).length) this.#longest = value
  }

  /** Of what would be written. */
  get samples(): Stored[] {
    const all = new Set([this.#shortest, this.#longest, ...this.#first])
    return [...all].filter((sample) => sample !== undefined)
  }

  get state(): ColumnState {
    const { rows, nulls, current, changed, legacy, failures } = this.counter
    return {
      ...{ rows, nulls, current, ...this.counter.ofTenants, ...this.counter.ofTokens },
      stale: changed - legacy,
      legacy,
      unreadable: failures.count,
      duplicates: this.collisions.failures.count,
      failures: [failures, this.collisions.failures].flatMap(({ listed }) =>
        listed.slice(0, LISTED_FAILURES),
      ),
      widthNeeded: this.#width,
    }
  }
}

/** The declared column's need comes first, and then those of its indexes. */
export async function needsOf(run: DryRun): Promise<[ColumnNeed, ...ColumnNeed[]]> {
  const { target, samples, state, writesNull } = run
  const { binding, paths, output = 'text', suite, pad, deterministic } = target
  const door = target.tenancy?.standIn ?? target.door
  const context = binding?.context ?? undefined
  const madeUp = (i: number): Promise<Stored> =>
    door.run(door.encrypt(i.toString(36), { context, output, suite, pad }))
  const least = (await madeUp(0)).length
  const isDone = !target.oldForm && state.current > 0 && run.isDone
  while (!paths && !isDone && samples.length < SAMPLE_COUNT)
    samples.push(await madeUp(samples.length))

  const roomFor = (bytes: number): number =>
    least + Math.ceil((bytes + FRAMING) * (output === 'text' ? 4 / 3 : 1))
  const isShort = isSpelt(target.type) && target.typeName !== 'json'
  const isEncrypted = run.envelopes > 0 && state.legacy === 0
  const ofValue: ColumnNeed = {
    column: target.name,
    output,
    content: paths ? 'document' : 'envelope',
    replaces: target.from?.name,
    width: state.widthNeeded || least,
    widthWanted: isEncrypted ? 0 : roomFor(isShort ? SHORT_VALUE_BYTES : Number.POSITIVE_INFINITY),
    samples,
    isSettled: isDone && deterministic,
    writesNull,
    roomFor,
  }
  const ofTokens = target.indexes.map(({ column, index }): ColumnNeed => {
    // Nothing can tell a token from random bytes.
    const tokens = Array.from({ length: SAMPLE_COUNT }, () => randomBytes(index.bytes))
    return {
      column: column.name,
      output: index.output,
      content: 'token',
      width: tokenWidthOf(index),
      widthWanted: 0,
      samples: index.output === 'text' ? tokens.map(toHex) : tokens,
      isSettled: isDone,
      writesNull,
      roomFor: () => tokenWidthOf(index),
    }
  })
  return [ofValue, ...ofTokens]
}

export function caveatsOf(
  run: DryRun,
  { columns }: Table,
  schema: TableSchema,
  steps: readonly PlanStep[],
): Caveat[] {
  const { target, counter, state, objection } = run
  const { table } = target.place
  const name = `"${table}.${target.name}"`
  const { width } = columns[target.position] ?? target.column
  return listCaveats(
    ...counter.caveats,
    ...caveatsOfComparison(schema, target),
    ...lapsesOf(schema, target),
    ...limitsOfTenants(schema, target),
    ...steps.map(({ changesReads, message }) => changesReads && { code: 'CHANGES_READS', message }),
    width < 2 ** 16 / MOST_BYTES_A_CHARACTER &&
      steps.some(({ kind, optional }) => kind === 'widen' && optional) && {
        code: 'LITTLE_ROOM',
        message: `${name} is wide enough for its rows, but once encrypted, a value near its width of ${width} will not fit. Take the step that widens it, before the application encrypts.`,
      },
    ...target.indexes.map(
      ({ column: { name: token } }) =>
        !schema.column(token)?.isIndexed &&
        !steps.some(({ column, kind }) => column === token && kind === 'add index') && {
          code: 'NOT_INDEXED',
          message: `The database has no index on "${table}.${token}", so a search by it reads every row.`,
        },
    ),
    state.failures.some((failure) => adviceOf(failure)?.remedy === 'add reader') && {
      code: 'NEEDS_READER',
      message: `No reader opens some values of ${name}. If they are plaintext, declare the column with legacy: [legacyReader('plaintext', { allowUnauthenticated: true })].`,
    },
    objection && { code: 'OLDER_KEY', message: objection.message },
    counter.unproven > 0 && {
      code: 'NEEDS_JOURNAL',
      message:
        'Some rows are plaintext, or in a format in which a wrong secret goes unnoticed, so migrate needs a journal.',
    },
  )
}
