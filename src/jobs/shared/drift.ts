// How a column's cells can fall behind the rest of their row, while some process writes around them.
import { isDeepStrictEqual } from 'node:util'
import { isBytes } from '../../arguments.js'
import type { OldColumn } from '../../columns/declaration.js'
import { isEnvelope, type Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import type { Parsed } from '../../exact.js'
import {
  type Cell,
  type Column,
  isNative,
  isOversize,
  isSameCell,
  type Row,
} from '../../stores/store.js'
import type { Task } from '../../task.js'
import { isJsonString, spellNative, textIn } from './native.js'
import { piecesOf } from './pieces.js'
import { interpret, openPiece, suspicionOf } from './read.js'
import { type Problem, rowProblem } from './report.js'
import { type ColumnTarget, MISSING } from './target.js'

export const cellOf = ({ position }: { position: number }, { cells }: Row): Cell =>
  position === MISSING ? null : cells[position]

/** A job does not know its columns yet, and a target does. */
interface Typed extends Pick<ColumnTarget, 'type' | 'typeName'> {
  readonly column?: Column
  readonly from: (OldColumn & { readonly column?: Column }) | undefined
}

export const UNIT_MS = { seconds: 1000, milliseconds: 1 }

/** The milliseconds in one step of a Unix time. Prisma on SQLite mixes those with dates in text. */
function stepOf({ from }: Typed, cell: Cell): number | undefined {
  return from?.unixTime && /^-?\d+$/.test(String(textIn(cell))) ? UNIT_MS[from.unixTime] : undefined
}

/** What a cell of the plain column that `from` names stands for. */
export function readOld(target: Typed, cell: Cell): Parsed {
  const { type, typeName } = target
  if (cell === null || isJsonString(target, cell)) return { value: cell, isExact: true }
  const step = stepOf(target, cell)
  if (step) return type.read(new Date(Number(textIn(cell)) * step), true)
  if (isNative(cell)) return type.read(spellNative(cell, typeName), false)
  if (isOversize(cell)) throw cell
  if (cell === undefined)
    throw invalidArgument('The old value is ill-formed text. Make it valid text.')
  if (isEnvelope(cell))
    throw invalidArgument(
      'The old value is an envelope, and from names a plain column. Copy such values in your own code.',
    )
  return type.read(typeof cell === 'object' ? cell : String(cell), false)
}

const DAY_MS = 86_400_000

/** A column of decimals has its own count of zeros at the end. */
export function isSameDecimal(...cells: [unknown, unknown]): boolean {
  const [a, b] = cells.map((cell) => /^(-?\d+)(?:\.(\d*[1-9])?0*)?$/.exec(String(cell)))
  return Boolean(a && b && a[1] === b[1] && a[2] === b[2])
}

/** The old column may keep less of a time than the application gave: only its day, or no fraction of a second. */
export function agrees(target: Typed, cell: Cell, value: unknown): boolean {
  const old = readOld(target, cell).value
  if (old === null || value === null) return old === value
  if (target.typeName === 'date') {
    const [, time, fraction = ''] =
      /(:\d\d)(?:\.(\d+))?(?:[^:\d]|$)/.exec(String(textIn(cell))) ?? []
    const unit = stepOf(target, cell) ?? (time ? 10 ** Math.max(0, 3 - fraction.length) : DAY_MS)
    return Math.abs((old as Date).getTime() - (value as Date).getTime()) < unit
  }
  const isNumeric =
    target.from?.column?.holds === 'other' || typeof cell === 'number' || typeof cell === 'bigint'
  if (isNumeric && isSameDecimal(old, value)) return true
  const [a, b] = [old, value].map(target.type.spell) as [Stored, Stored]
  return target.typeName === 'json'
    ? isDeepStrictEqual(old, JSON.parse(b as string))
    : isSameCell(a, b)
}

/** The value in a column that has `from`, and so is no document. */
export function* sealedValueOf(target: ColumnTarget, row: Row): Task<unknown> {
  const [piece] = cellOf(target, row) === null ? [] : piecesOf(target, row)
  if (piece === undefined) return null
  const { opening } = yield* openPiece(target, row.key, piece)
  const value = structuredClone(interpret(target, piece, opening).value)
  opening.contents.plaintext.fill(0)
  return value
}

export interface Drift {
  readonly value: unknown
  /** Whether the column has another value, which would be lost. */
  readonly isMismatch: boolean
  /** Set if the row cannot be mended. */
  readonly problem?: Problem | undefined
  /** Set if the old value may not be the plaintext that it is taken for. */
  readonly doubt?: Problem | undefined
}

export const INEXACT: Problem = {
  code: 'INEXACT',
  message:
    'The value has more digits than its declared type keeps, such as microseconds in a date. Round it, or declare the column as text.',
}

const DISAGREES: Problem = {
  code: 'DISAGREES',
  message:
    'The old column has another value. Something writes to only one of the two: find it, and write the row again. If that is a version which has left the old column behind, migrate with rollBack (--roll-back), which overwrites the old column for good.',
}

const LONE_TOKEN = rowProblem(
  'INDEX_DIFFERS',
  "The value is NULL, but an index's column is not. No journal could bring back what is there, so check the names of the declared indexes, and that nothing needs it.",
  { remedy: 'allow rebuild', text: 'If they are right, migrate with rebuildIndexes to clear it.' },
)

/** Otherwise a token beside NULL is left alone, as an application from before index keys may keep one there. */
export function mayDrift({ from, oldForm, indexes }: ColumnTarget): boolean {
  return Boolean(from ?? oldForm) || indexes.some(({ index }) => index.key)
}

/** The value that a column and its tokens should stand for, if the row shows that they do not. */
export function* driftOf(target: ColumnTarget, row: Row): Task<Drift | undefined> {
  const { from, oldForm, indexes } = target
  const isNull = cellOf(target, row) === null
  if (from && !agrees(target, cellOf(from, row), yield* sealedValueOf(target, row))) {
    const cell = cellOf(from, row)
    const { value, isExact } = readOld(target, cell)
    if (!from.leads) return { value, isMismatch: !isNull, problem: DISAGREES }
    const isStored = !from.column.holds && (typeof cell === 'string' || isBytes(cell))
    const doubt = isStored ? suspicionOf('plaintext', cell, from.column) : undefined
    return { value, isMismatch: !isNull, doubt, problem: isExact ? undefined : INEXACT }
  }
  const left = isNull && mayDrift(target) ? indexes.filter((one) => cellOf(one, row) !== null) : []
  if (left.length === 0) return undefined
  // Only while a column is adopted is code without everseal expected to write to it.
  const mayClear = from ?? oldForm ?? left.every(({ mayRebuild }) => mayRebuild)
  return { value: null, isMismatch: false, problem: mayClear ? undefined : LONE_TOKEN }
}
