// The way back: what only this version can read goes into the form that an earlier one reads.
import { VALUE_TYPES } from '../../columns/value-types.js'
import { invalidArgument } from '../../errors.js'
import type { Cell, Row, TableOptions } from '../../stores/store.js'
import type { Task } from '../../task.js'
import { agrees, cellOf, isSameDecimal, readOld, sealedValueOf, UNIT_MS } from '../shared/drift.js'
import { type ColumnJob, type TableJob, withColumns } from '../shared/job.js'
import { textIn, toNative } from '../shared/native.js'
import { checkToken, withReading } from '../shared/read.js'
import type { Problem } from '../shared/report.js'
import type { ColumnTarget, OldTarget } from '../shared/target.js'
import { byPiece, cellsOf, type Direction, type Outcome, type PieceDirection } from './convert.js'
import { AMBIGUOUS, toCell, wouldBeMisread } from './to-plaintext.js'

const hasWayBack = ({ oldForm, from }: ColumnJob): boolean =>
  Boolean(oldForm || from?.leads === false)

/** The declaration says of any other column that it is to stay as it is. */
export function withWayBack(tables: readonly TableJob[]): TableJob[] {
  const kept = withColumns(tables, hasWayBack)
  if (kept.length > 0) return kept
  throw invalidArgument(
    "No column has a form to go back to. Declare one with write: 'legacy', or with from and filled, and deploy that first. To decrypt for good, migrate to plaintext.",
  )
}

/** For a table that is rolled back. */
export function keepsIn(columns: readonly ColumnJob[]): TableOptions['keepsOf'] {
  return (name) => {
    const job = columns.find(({ from }) => from?.name === name)
    if (job === undefined) return undefined
    return (given, stored) =>
      isSameDecimal(given, stored) || agrees(job, stored, readOld(job, given).value)
  }
}

const toOldForm: PieceDirection = (target, row, piece) =>
  withReading(target, row.key, piece, function* (reading) {
    const { opening, value } = reading
    if (opening.kind !== 'envelope') return {}
    const checks = target.indexes.map((index) => checkToken(index, reading, cellOf(index, row)))
    const native = value !== null && target.oldForm?.isValue ? toNative(target, value) : undefined
    if (native !== undefined && (yield* wouldBeMisread(target, textIn(native), value)))
      return { problem: AMBIGUOUS }
    const old =
      value === null ? null : (native ?? (yield* target.oldForm?.write(value) as Task<unknown>))
    const stored = (piece.leaf ? JSON.stringify(old) : old) as Cell
    return {
      problem: checks.find(({ problem }) => problem)?.problem,
      tokens: checks.map(({ token }) => token),
      replacement: { stored, source: { kind: 'envelope' } },
    }
  })

function spellFor({ column, unixTime }: OldTarget, target: ColumnTarget, value: unknown): Cell {
  const old = { ...target, column, output: undefined }
  if (unixTime) {
    const count = Math.floor((value as Date).getTime() / UNIT_MS[unixTime])
    return toCell({ ...old, type: VALUE_TYPES.integer, typeName: 'integer' }, {}, count)
  }
  // A day alone would be taken in the session's zone.
  if (target.typeName === 'date' && column.holds === 'other' && !column.lacksZones)
    return (value as Date).toISOString()
  return toCell(old, {}, value)
}

/** No journal keeps the old column, and nothing tells a value that was cleared from one that was never copied. */
const ONLY_COPY: Problem = {
  code: 'DISAGREES',
  message:
    'Only the old column has a value, so it was kept. If the application has cleared the value, set the old column to NULL. If not, write the row again.',
}

function* toOldColumn(from: OldTarget, target: ColumnTarget, row: Row): Task<Outcome> {
  const value = yield* sealedValueOf(target, row)
  if (agrees(target, cellOf(from, row), value)) return { kind: value === null ? 'null' : 'current' }
  if (value === null) return { kind: 'failed', problem: ONLY_COPY }
  const cells = cellsOf(target, row)
  const old = spellFor(from, target, value)
  return {
    kind: 'change',
    before: cells,
    after: cells,
    parts: [],
    sources: [{ kind: 'envelope' }],
    old,
  }
}

export const rollingBack: Direction = (target, row) =>
  target.from ? toOldColumn(target.from, target, row) : byPiece(toOldForm, target, row)
