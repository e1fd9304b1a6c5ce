// Works out what one column of one row should become, without touching the database.
import { isSameValue } from '../../columns/old-form.js'
import type { Stored } from '../../envelope/index.js'
import { EversealError } from '../../errors.js'
import type { Contents, Door, Resealing } from '../../keyring/door.js'
import { equalBytes, NO_BYTES } from '../../platform/bytes.js'
import {
  type Cell,
  type Column,
  isNative,
  isSameCell,
  listOf,
  type Row,
} from '../../stores/store.js'
import type { Task } from '../../task.js'
import type { RowState, Source } from '../shared/counter.js'
import { cellOf, type Drift, driftOf, INEXACT, mayDrift, sealedValueOf } from '../shared/drift.js'
import { isKeyless, type Keyless } from '../shared/keyed.js'
import { textIn } from '../shared/native.js'
import { elementsOf, type Leaf, type Piece, piecesOf, replaceLeaves } from '../shared/pieces.js'
import { checkToken, isPaddedTo, isPlaintext, type Reading, withReading } from '../shared/read.js'
import { asProblem, type Problem } from '../shared/report.js'
import type { ColumnTarget } from '../shared/target.js'

export interface Rewrite {
  readonly kind: 'change'
  /** The value, and then a token for each index. */
  readonly before: readonly Cell[]
  readonly after: readonly Cell[]
  /** The cells of the column's parts, unless the old value is an envelope and so needs none. */
  readonly parts: readonly Cell[]
  /** Empty if only tokens change. */
  readonly sources: readonly Source[]
  /** The new cell of the column that `from` names, if that is what changes. */
  readonly old?: Cell
}

export type Outcome = Rewrite | Exclude<RowState, { kind: 'change' }>

/** What becomes of one piece. With neither `replacement` nor `problem`, it stays as it is. */
export interface PieceChange {
  readonly problem?: Problem | undefined
  /** For a leaf, JSON text. */
  readonly replacement?: { readonly stored: Cell; readonly source: Source }
  readonly tokens?: readonly Cell[]
}

/** Which way a run takes the values: into envelopes, or out of them. */
export type Direction = (target: ColumnTarget, row: Row) => Task<Outcome>

/** The elements of an array are written together, or not at all. */
function* byElement(direction: Direction, target: ColumnTarget, rows: Row[]): Task<Outcome> {
  const outcomes: Outcome[] = []
  for (const row of rows) outcomes.push(yield* direction(target, row))
  const rewrites = outcomes.map((outcome) => (outcome.kind === 'change' ? outcome : undefined))
  const first = (kind: Outcome['kind']): Outcome | undefined =>
    outcomes.find((one) => one.kind === kind)
  if (first('failed') || !first('change'))
    return first('failed') ?? first('current') ?? { kind: 'null' }

  const joined = (each: (readonly Cell[])[]): Cell[] =>
    (each[0] as Cell[]).map((_, at) => listOf(each.map((cells) => cells[at])))
  const before = rows.map((row) => cellsOf(target, row))
  const { from } = target
  const needsParts = rewrites.some((one) => one?.parts.length)
  return {
    kind: 'change',
    before: joined(before),
    after: joined(before.map((cells, i) => rewrites[i]?.after ?? cells)),
    parts: needsParts
      ? joined(rows.map((row) => target.parts.map((part) => cellOf(part, row))))
      : [],
    sources: rewrites.flatMap((one) => one?.sources ?? []),
    ...(from &&
      rewrites.some((one) => one?.old !== undefined) && {
        old: rows.map((row, i) => rewrites[i]?.old ?? cellOf(from, row)),
      }),
  }
}

function* convert(direction: Direction, target: ColumnTarget, row: Row): Task<Outcome> {
  try {
    const elements = elementsOf(target, row)
    return yield* elements ? byElement(direction, target, elements) : direction(target, row)
  } catch (error) {
    target.door.checkAlive()
    return { kind: 'failed', problem: asProblem(error) }
  }
}

/** `keyed` is from `keyRows`. */
export function convertRow(
  direction: Direction,
  keyed: ColumnTarget | Keyless,
  row: Row,
): Promise<Outcome> {
  return isKeyless(keyed) ? Promise.resolve(keyed) : keyed.door.run(convert(direction, keyed, row))
}

export function cellsOf(target: ColumnTarget, row: Row): Cell[] {
  const cells = [cellOf(target, row)]
  for (const index of target.indexes) cells.push(cellOf(index, row))
  return cells
}

export type PieceDirection = (target: ColumnTarget, row: Row, piece: Piece) => Task<PieceChange>

export function* byPiece(change: PieceDirection, target: ColumnTarget, row: Row): Task<Outcome> {
  const before = cellsOf(target, row)
  const [cell] = before
  if (cell === null) return { kind: 'null' }
  const after = before.slice()
  let leaves: Map<Leaf, string> | undefined
  const sources: Source[] = []
  for (const piece of piecesOf(target, row)) {
    const { problem, replacement, tokens } = yield* change(target, row, piece)
    if (problem !== undefined) return { kind: 'failed', problem }
    if (tokens?.length) after.splice(1, tokens.length, ...tokens)
    if (replacement === undefined) continue
    sources.push(replacement.source)
    if (piece.leaf)
      leaves = (leaves ?? new Map()).set(piece.leaf, (replacement.stored ?? 'null') as string)
    else after[0] = replacement.stored
  }
  if (leaves) {
    const text = replaceLeaves(textIn(cell) as string, leaves)
    after[0] = isNative(cell) ? { type: 'json', text } : text
  }
  return outcomeOf(target, row, before, after, sources)
}

function outcomeOf(
  target: ColumnTarget,
  row: Row,
  before: Cell[],
  after: Cell[],
  sources: Source[],
): Outcome {
  if (after.every((one, i) => isSameCell(one, before[i]))) return { kind: 'current' }
  const written = sources.length > 0 ? (textIn(after[0]) as Stored | null) : null
  if (written !== null && written.length > target.column.width) {
    const width = widthOf(written)
    if (width > target.column.width)
      return { kind: 'failed', problem: tooLong(width, target.column), width }
  }
  const needsParts = target.parts.length > 0 && sources.some(({ kind }) => kind !== 'envelope')
  const parts = needsParts ? target.parts.map(({ position }) => row.cells[position]) : []
  return { kind: 'change', before, after, parts, sources }
}

/** A database counts a surrogate pair as one character. */
export function widthOf(stored: Stored): number {
  return (
    stored.length -
    (typeof stored === 'string' ? (stored.match(/[\ud800-\udbff]/g)?.length ?? 0) : 0)
  )
}

function tooLong(needed: number, { output, width }: Column): Problem {
  const unit = output === 'text' ? 'characters' : 'bytes'
  const message = `The new value needs ${needed} ${unit}, and the column holds ${width}. Widen it.`
  return { code: 'TOO_LONG', message }
}

/** Makes the column and its tokens stand for the value that the rest of the row shows. */
function* mend(target: ColumnTarget, row: Row, drift: Drift): Task<Outcome> {
  const { door, binding, keys, output, suite, pad } = target
  const { value, isMismatch, problem, doubt } = drift
  if (problem) return { kind: 'failed', problem }
  let stored: Stored | null = null
  if (value !== null) {
    const context = binding?.contextOf(row.key, keys)
    stored = yield* door.encrypt(target.toSealed(value), { context, output, suite, pad })
    const readBack = yield* sealedValueOf(
      { ...target, position: 0, indexes: [] },
      { ...row, cells: [stored] },
    )
    if (!isSameValue(target.type, readBack, value)) throw notTheSame()
  }
  const after = [stored, ...target.indexes.map(({ index }) => index.token(value))]
  const sources: Source[] = target.from
    ? [{ kind: 'plaintext', isMismatch, isUnproven: isMismatch, doubt: doubt?.code }]
    : []
  return outcomeOf(target, row, cellsOf(target, row), after, sources)
}

/** Brings a row to the keyring's key and the column's settings. */
export function sealing(confirmPlaintext: boolean): Direction {
  const change = sealingPiece(confirmPlaintext)
  function* mendOrSeal(target: ColumnTarget, row: Row): Task<Outcome> {
    const drift = yield* driftOf(target, row)
    if (drift?.doubt && !confirmPlaintext) return { kind: 'failed', problem: drift.doubt }
    return yield* drift ? mend(target, row, drift) : byPiece(change, target, row)
  }
  return (target, row) =>
    mayDrift(target) ? mendOrSeal(target, row) : byPiece(change, target, row)
}

export function sealingPiece(confirmPlaintext: boolean): PieceDirection {
  function* seal(
    target: ColumnTarget,
    row: Row,
    piece: Piece,
    reading: Reading,
  ): Task<PieceChange> {
    const { opening, contents, context, output, doubt } = reading
    if (doubt !== undefined && !confirmPlaintext) return { problem: doubt }
    if (!reading.isExact) return { problem: INEXACT }
    const checks = target.indexes.map((index) =>
      checkToken(index, reading, row.cells[index.position]),
    )
    const tokens = checks.map(({ token }) => token)
    const problem = checks.find((check) => check.problem)?.problem
    if (problem !== undefined || !reading.isStale) return { problem, tokens }

    const source: Source =
      opening.kind === 'envelope'
        ? // A tenant's key has an id that means nothing outside its keyset.
          { kind: 'envelope', keyId: target.tenancy ? undefined : opening.keyId }
        : {
            kind: isPlaintext(opening) ? 'plaintext' : 'legacy',
            isUnproven: !opening.isKeyProven,
            doubt: doubt?.code,
          }
    if (reading.isNull) return { tokens, replacement: { stored: null, source } }

    const how = { context, output, suite: target.suite, pad: target.pad }
    const stored = yield* target.door.reseal(contents, how)
    yield* verify(target.door, contents, stored, how)
    return { tokens, replacement: { stored: piece.leaf ? JSON.stringify(stored) : stored, source } }
  }
  return (target, row, piece) =>
    withReading(target, row.key, piece, (reading) => seal(target, row, piece, reading))
}

function paddingOf({ envelope }: Contents): number | undefined {
  return envelope?.header.isPadded ? envelope.paddedLength : undefined
}

/** The last check before a write: opens `stored` afresh, and throws unless it holds all of `original`. */
function* verify(
  door: Door,
  original: Contents,
  stored: Stored,
  { context, suite, pad }: Resealing,
): Task<void> {
  const { kind, contents } = yield* door.open(stored, { context, limits: door.limits })
  const before = original.envelope
  const after = contents.envelope
  const keepsSuite =
    suite === undefined
      ? before === undefined || before.suite.deterministic === after?.suite.deterministic
      : after?.suite.id === suite
  const isSame =
    kind === 'envelope' &&
    keepsSuite &&
    contents.type === original.type &&
    (pad ? isPaddedTo(contents, pad) : paddingOf(contents) === paddingOf(original)) &&
    after?.header.isStream === (before?.header.isStream ?? false) &&
    equalBytes(contents.plaintext, original.plaintext) &&
    equalBytes(after?.header.metadata ?? NO_BYTES, before?.header.metadata ?? NO_BYTES)
  contents.plaintext.fill(0)
  if (!isSame) throw notTheSame()
}

function notTheSame(): EversealError {
  return new EversealError('AUTH_FAILED', 'The new value does not decrypt to the old one.')
}
