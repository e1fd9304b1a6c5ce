// The way back: what only this version can read goes into the form that an earlier one reads.
import { spellDate, VALUE_TYPES } from '../../columns/value-types.js'
import { invalidArgument } from '../../errors.js'
import type { Cell, Row, Table, TableOptions } from '../../stores/store.js'
import type { Task } from '../../task.js'
import { agrees, cellOf, isSameDecimal, readOld, sealedValueOf, UNIT_MS } from '../shared/drift.js'
import { type ColumnJob, type TableJob, withColumns } from '../shared/job.js'
import { textIn, toNative } from '../shared/native.js'
import { checkToken, withReading } from '../shared/read.js'
import type { Problem } from '../shared/report.js'
import type { ColumnTarget, OldTarget, Target } from '../shared/target.js'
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

/** Each ORM reads and compares dates in text only in its own spelling, which the column's cells show. */
const needsExample = ({ column, unixTime }: OldTarget, { typeName }: ColumnTarget): boolean =>
  typeName === 'date' && !unixTime && !column.holds && !column.isSchemaless

async function exampleIn(table: Table, from: OldTarget): Promise<string | undefined> {
  for await (const rows of table.samplePages(200))
    for (const cell of rows.map((row) => cellOf(from, row)))
      if (typeof cell === 'string' && /^\d{4}-\d\d-\d\d/.test(cell)) return cell
  return undefined
}

function spellLike(example: string, date: Date): string {
  const [, separator, fraction, zone = ''] = /^.{10}([T ])[\d:]+(\.\d+)?(.*)/.exec(example) ?? []
  if (separator === undefined) return spellDate(date)
  const [day, time = ''] = date.toISOString().slice(0, -1).split('T')
  const clock = fraction ? time.padEnd(8 + fraction.length, '0') : time.replace('.000', '')
  return `${day}${separator}${clock}${zone.replace('-', '+').replace(/\d/g, '0')}`
}

const NO_EXAMPLE: Problem = {
  code: 'DISAGREES',
  message:
    'The old column has no date in text that shows how the application spells them. Write one row again through the adapter, or if it holds integers, declare unixTime.',
}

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

function* toOldColumn(
  from: OldTarget,
  target: ColumnTarget,
  row: Row,
  example?: string,
): Task<Outcome> {
  const value = yield* sealedValueOf(target, row)
  if (agrees(target, cellOf(from, row), value)) return { kind: value === null ? 'null' : 'current' }
  if (value === null) return { kind: 'failed', problem: ONLY_COPY }
  if (!example && needsExample(from, target)) return { kind: 'failed', problem: NO_EXAMPLE }
  const cells = cellsOf(target, row)
  const old = example ? spellLike(example, value as Date) : spellFor(from, target, value)
  return {
    kind: 'change',
    before: cells,
    after: cells,
    parts: [],
    sources: [{ kind: 'envelope' }],
    old,
  }
}

export async function rollingBack(targets: readonly Target[]): Promise<Direction> {
  const examples = new Map<OldTarget, string | undefined>()
  for (const { table, columns } of targets)
    for (const target of columns)
      if (target.from && needsExample(target.from, target))
        examples.set(target.from, await exampleIn(table, target.from))
  return (target, row) =>
    target.from
      ? toOldColumn(target.from, target, row, examples.get(target.from))
      : byPiece(toOldForm, target, row)
}
