// Works out what one row should become, without touching the database.
import { type ContextParts, formOf, type Stored } from '../../envelope/index.js'
import type { Door, Opening } from '../../keyring/door.js'
import type { Task } from '../../task.js'
import { type Cell, type Change, type Column, isSameCell, type Row } from '../store/rows.js'
import type { Binding } from './binding.js'
import { asProblem, NOT_STORED_DATA, type Problem } from './failures.js'
import type { CheckIndex } from './index-column.js'
import { suspicionOf } from './suspicion.js'
import { verify } from './verify.js'

export interface Conversion {
  readonly door: Door
  readonly column: Column
  readonly suite: number | undefined
  readonly binding: Binding
  readonly oldBinding: Binding | undefined
  readonly checkIndex: CheckIndex | undefined
  readonly confirmPlaintext: boolean
}

type ValueAndToken = readonly [value: Stored, token?: Cell]

export interface Planned extends Change {
  readonly kind: 'change'
  readonly before: ValueAndToken
  readonly after: ValueAndToken
  /** Whether a wrong secret could have produced the value. */
  readonly isUnproven: boolean
}

export type Outcome =
  | Planned
  | { kind: 'null' | 'current' }
  | { kind: 'failed'; problem: Problem; widthNeeded?: number }

export function* convert(conversion: Conversion, row: Row): Task<Outcome> {
  const [value] = row.cells
  if (value === null) return { kind: 'null' }
  if (value === undefined || typeof value === 'number' || typeof value === 'bigint')
    return { kind: 'failed', problem: NOT_STORED_DATA }
  try {
    return yield* plan(conversion, row, value)
  } catch (error) {
    conversion.door.checkAlive()
    return { kind: 'failed', problem: asProblem(error) }
  }
}

/** The new context comes first, since an earlier run or the application may have moved the row. */
function* openEitherWay(
  { door, suite, oldBinding }: Conversion,
  row: Row,
  value: Stored,
  context: ContextParts,
): Task<[Opening, isRebinding: boolean]> {
  const { limits } = door
  try {
    return [yield* door.open(value, { context, limits }, suite), false]
  } catch (error) {
    const mayBeOld = asProblem(error).code === 'AUTH_FAILED' && formOf(value) !== undefined
    if (oldBinding === undefined || !mayBeOld) throw error
    return [yield* door.open(value, { context: oldBinding.contextOf(row.key), limits }), true]
  }
}

function* plan(conversion: Conversion, row: Row, before: Stored): Task<Outcome> {
  const { door, column, suite } = conversion
  const [, indexBefore] = row.cells
  const context = conversion.binding.contextOf(row.key)
  const [opening, isRebinding] = yield* openEitherWay(conversion, row, before, context)
  const { contents } = opening
  const isLegacy = opening.kind === 'legacy'
  try {
    const suspicion =
      isLegacy && !conversion.confirmPlaintext && suspicionOf(opening.format, contents.value)
    if (suspicion) return { kind: 'failed', problem: suspicion }
    const check = conversion.checkIndex?.(contents.value, indexBefore)
    if (check?.problem) return { kind: 'failed', problem: check.problem }
    const index = check?.token
    let after = before
    if (isLegacy || isRebinding || opening.isStale) {
      // A search compares the stored form, so where the column does not fix that, it stays.
      const ownForm = typeof before === 'string' ? 'text' : 'bytes'
      const output = column.isLoose && !isLegacy ? ownForm : column.output
      after = yield* door.reseal(contents, context, output, suite)
      if (after.length > column.width) return tooLong(after.length, column)
      yield* verify(door, contents, after, context, suite)
    } else if (isSameCell(index, indexBefore)) return { kind: 'current' }
    return {
      kind: 'change',
      key: row.key,
      before: check ? [before, indexBefore] : [before],
      after: check ? [after, index] : [after],
      isUnproven: isLegacy && !opening.isKeyProven,
    }
  } finally {
    contents.plaintext.fill(0)
  }
}

function tooLong(widthNeeded: number, { output, width }: Column): Outcome {
  const unit = output === 'text' ? 'characters' : 'bytes'
  const message = `The new value needs ${widthNeeded} ${unit}, and the column holds ${width}. Widen it.`
  return { kind: 'failed', problem: { code: 'TOO_LONG', message }, widthNeeded }
}
