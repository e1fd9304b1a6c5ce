// Reads a cell as the application would. scan and migrate both begin here, so they cannot disagree.

import { partsFor } from '../../columns/parts.js'
import { AS_IT_IS } from '../../columns/value-types.js'
import { type ContextParts, formOf, type Output, type Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type Parsed, parseJson } from '../../exact.js'
import type { Contents, LegacyParts, Opening } from '../../keyring/door.js'
import {
  type Cell,
  type Column,
  isOversize,
  isSameCell,
  type PrimaryKey,
  type Row,
} from '../../stores/store.js'
import { DETERMINISTIC_SUITE } from '../../suites/registry.js'
import type { Task } from '../../task.js'
import { asProblem, type Problem, rowProblem } from './failures.js'
import { findLeaves, type Leaf } from './leaves.js'
import { suspicionOf } from './suspicion.js'
import type { ColumnTarget, IndexTarget } from './target.js'

/** A whole cell, or one leaf of a document. */
export interface Piece {
  readonly stored: Stored
  readonly leaf?: Leaf
  /** Whether `stored` is the JSON text of a leaf that is not a string. */
  readonly isSpelt?: boolean
  /** What the readers get with it, from other columns. */
  readonly parts?: LegacyParts | undefined
}

export function piecesOf(
  target: Pick<ColumnTarget, 'type' | 'paths' | 'position' | 'parts' | 'indexes'> & {
    column?: Column
  },
  { cells }: Pick<Row, 'cells'>,
): Piece[] {
  const { type, paths, position, parts, indexes, column } = target
  const cell = cells[position]
  if (cell === null) return []
  if (isOversize(cell)) throw cell
  // These go into the journal with it.
  for (const { position } of indexes) if (isOversize(cells[position])) throw cells[position]
  for (const { position } of parts) if (isOversize(cells[position])) throw cells[position]
  if (cell === undefined) {
    throw invalidArgument(
      column?.whyUnreadable ?? 'The value is ill-formed text. Make it valid text.',
    )
  }
  const isNumber = typeof cell === 'number' || typeof cell === 'bigint'
  if (isNumber && type === AS_IT_IS)
    throw invalidArgument(
      'The value is a number. Make it text, or declare the column with its type.',
    )
  const stored = isNumber ? String(cell) : cell
  if (paths === undefined) {
    if (parts.length === 0) return [{ stored }]
    const beside = parts.map(({ name, position }) => [name, cells[position]] as const)
    return [{ stored, parts: partsFor(stored, beside) }]
  }
  if (typeof stored !== 'string')
    throw invalidArgument('The document is stored as bytes. Make it text.')
  return findLeaves(stored, paths).map((leaf) => {
    const json = stored.slice(leaf.start, leaf.end)
    return json.startsWith('"')
      ? { stored: JSON.parse(json), leaf }
      : { stored: json, leaf, isSpelt: true }
  })
}

export interface Unsealed {
  readonly opening: Opening
  /** What it is to be bound to, and whether it is still bound to the old context. */
  readonly context: ContextParts
  readonly isRebinding: boolean
}

/** The new context comes first, since an earlier run or the application may have moved the row. */
export function* openPiece(
  target: ColumnTarget,
  key: PrimaryKey,
  { stored, leaf, parts }: Piece,
): Task<Unsealed> {
  const { door, binding, oldBinding, suite } = target
  const { limits } = door
  const ofRow = binding?.contextOf(key, target.keys) ?? []
  const context = leaf ? [...ofRow, leaf.pointer] : ofRow
  try {
    return {
      opening: yield* door.open(stored, { context, limits }, suite, parts),
      context,
      isRebinding: false,
    }
  } catch (error) {
    const mayBeOld = asProblem(error).code === 'AUTH_FAILED' && formOf(stored) !== undefined
    if (oldBinding === undefined || !mayBeOld) throw error
    const opening = yield* door.open(stored, {
      context: oldBinding.contextOf(key, target.keys),
      limits,
    })
    return { opening, context, isRebinding: true }
  }
}

export function isPlaintext(opening: Opening): boolean {
  return opening.kind === 'legacy' && opening.format === 'plaintext'
}

/** The value as the column's field would give it. */
export function interpret(target: ColumnTarget, piece: Piece, opening: Opening): Parsed {
  if (piece.isSpelt && isPlaintext(opening)) return parseJson(piece.stored as string) as Parsed
  return target.type.read(opening.contents.value, opening.kind === 'envelope' || opening.isParsed)
}

/**
 * Whether the old writer encrypted "no value", which the application now stores as NULL. An envelope
 * of `null` stays one, unless the column's type or an index has no room for it.
 */
export function standsForNull(target: ColumnTarget, opening: Opening, value: unknown): boolean {
  if (value !== null) return false
  if (opening.kind === 'legacy') return opening.isParsed
  return target.indexes.length > 0 || !target.type.holds(null)
}

export interface Reading extends Omit<Unsealed, 'isRebinding'>, Parsed {
  /** What a new envelope should hold, and its form. */
  readonly contents: Contents
  readonly output: Output
  /** Whether it differs from what the application would write today. */
  readonly isStale: boolean
  /** Whether it is to become NULL, and not an envelope. */
  readonly isNull: boolean
  /** Why a plain value may not be what it seems. */
  readonly doubt: Problem | undefined
}

/** A deterministic field searches for unpadded envelopes. Metadata is never dropped: its row fails. */
function losesPadding({ suite, deterministic }: ColumnTarget, { envelope }: Contents): boolean {
  if (suite !== DETERMINISTIC_SUITE || !envelope?.header.isPadded) return false
  const isForField = deterministic || !envelope.suite.deterministic
  return isForField && envelope.header.metadata === undefined
}

/** Lets `use` see the reading, and then wipes it. */
export function* withReading<T>(
  target: ColumnTarget,
  key: PrimaryKey,
  piece: Piece,
  use: (reading: Reading) => Task<T>,
): Task<T> {
  const { door, column, suite, deterministic } = target
  const unsealed = yield* openPiece(target, key, piece)
  const { opening, context } = unsealed
  let { contents } = opening
  try {
    const parsed = interpret(target, piece, opening)
    const isNull = standsForNull(target, opening, parsed.value)
    const sealed = isNull ? null : target.toSealed(parsed.value)
    if (!Object.is(sealed, contents.value)) contents = door.withValue(contents, sealed)
    const isParsedValue = opening.kind === 'legacy' && contents.type === 'value' && !isNull
    if (isParsedValue && deterministic) {
      throw invalidArgument(
        'The parsed value is neither text nor bytes, so a deterministic column needs a type for it. Declare one.',
      )
    }
    if (losesPadding(target, contents)) contents = { ...contents, envelope: undefined }

    // A search compares the stored form, so where nothing else fixes that, it stays.
    const ownForm = typeof piece.stored === 'string' ? 'text' : 'bytes'
    const keepsForm = column.isLoose && opening.kind === 'envelope'
    const output = target.output ?? (keepsForm ? ownForm : column.output)
    const isStale =
      opening.kind === 'legacy' ||
      isNull ||
      opening.isStale ||
      unsealed.isRebinding ||
      contents !== opening.contents ||
      (target.output ?? ownForm) !== ownForm ||
      !isPaddedTo(contents, target.pad) ||
      // A change of the column's type leaves envelopes in spellings that open, but match no search.
      (deterministic &&
        suite !== undefined &&
        !isSameCell(piece.stored, yield* door.encrypt(sealed, { context, output, suite })))
    const doubt =
      opening.kind === 'legacy'
        ? suspicionOf(
            opening.format,
            opening.isParsed ? piece.stored : opening.contents.value,
            column,
          )
        : undefined
    // Spelt out, as V8 is slow to add properties to a spread, and this runs for every value.
    return yield* use({
      opening,
      context,
      value: parsed.value,
      isExact: parsed.isExact,
      contents,
      output,
      isStale,
      isNull,
      doubt,
    })
  } finally {
    opening.contents.plaintext.fill(0)
    contents.plaintext.fill(0)
  }
}

export function isPaddedTo({ envelope }: Contents, pad: number | undefined): boolean {
  return (
    pad === undefined || (envelope?.header.isPadded === true && envelope.paddedLength % pad === 0)
  )
}

export interface TokenCheck {
  /** What the row should hold. */
  readonly token: Cell
  /** Which of the keys that make tokens made the one that it does hold, or -1. */
  readonly keyPosition: number
  readonly problem: Problem | undefined
}

export function checkToken(
  { index, column, mayRebuild }: IndexTarget,
  value: unknown,
  stored: Cell,
): TokenCheck {
  if (value === null) return { token: null, keyPosition: -1, problem: undefined }
  const tokens = index.tokens(value)
  const keyPosition = tokens.findIndex((token) => isSameCell(token, stored))
  const isEmpty = stored === null || (stored as Stored | undefined)?.length === 0
  if (keyPosition >= 0 || isEmpty || mayRebuild)
    return { token: tokens[0], keyPosition, problem: undefined }
  // Settings that differ from the application's would silently make every row unfindable.
  const problem = rowProblem(
    'INDEX_DIFFERS',
    `The token in "${column.name}" was not made with these index settings or keys.`,
    {
      remedy: 'allow rebuild',
      text: 'If they are right, set rebuildIndexes, or for one column index.rebuild.',
    },
  )
  return { token: tokens[0], keyPosition, problem }
}
