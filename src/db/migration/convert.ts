// Works out what one row should become, without touching the database.
import type { ContextParts } from '../../envelope/context.js'
import {
  type Payload,
  readPayload,
  readValue,
  toPayload,
  wipePayload,
} from '../../envelope/payload.js'
import { formOf, type Stored } from '../../envelope/text-form.js'
import { EversealError } from '../../errors.js'
import type { KeyringCore, OpenedEnvelope } from '../../keyring/core.js'
import type { LegacyResult } from '../../keyring/legacy.js'
import { isStale, type Wish } from '../../keyring/staleness.js'
import { reseal } from '../../keyring/upgrade.js'
import { copyOf, equalBytes, utf8 } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import type { Task } from '../../task.js'
import { type Cell, type Change, type Column, isSameCell, type Row } from '../store/rows.js'
import type { Binding } from './binding.js'
import { asProblem, NOT_STORED_DATA, type Problem } from './failures.js'
import type { CheckIndex } from './index-column.js'
import { suspicionOf } from './suspicion.js'

export interface Conversion {
  readonly core: KeyringCore
  readonly column: Column
  readonly wish: Wish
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

type Opened = OpenedEnvelope<Payload> | LegacyResult

export function* convert(conversion: Conversion, row: Row): Task<Outcome> {
  const [value] = row.cells
  if (value === null) return { kind: 'null' }
  if (value === undefined) return { kind: 'failed', problem: NOT_STORED_DATA }
  try {
    return yield* plan(conversion, row, value)
  } catch (error) {
    conversion.core.checkAlive()
    return { kind: 'failed', problem: asProblem(error) }
  }
}

/** The new context comes first, since an earlier run or the application may have moved the row. */
function* openEitherWay(
  { core, wish, oldBinding }: Conversion,
  row: Row,
  value: Stored,
  context: ContextParts,
): Task<[Opened, isRebinding: boolean]> {
  const { limits } = wish
  try {
    return [yield* core.open(value, { context, limits }, readPayload), false]
  } catch (error) {
    const mayBeOld = asProblem(error).code === 'AUTH_FAILED' && formOf(value) !== undefined
    if (oldBinding === undefined || !mayBeOld) throw error
    return [
      yield* core.open(value, { context: oldBinding.contextOf(row.key), limits }, readPayload),
      true,
    ]
  }
}

function* plan(conversion: Conversion, row: Row, before: Stored): Task<Outcome> {
  const { core, column, wish } = conversion
  const [, indexBefore] = row.cells
  const context = conversion.binding.contextOf(row.key)
  const [opened, isRebinding] = yield* openEitherWay(conversion, row, before, context)
  const isLegacy = !('envelope' in opened)
  const problem = isLegacy && !conversion.confirmPlaintext ? suspicionOf(opened) : undefined
  if (problem !== undefined) return { kind: 'failed', problem }

  // Sealing wipes what it is given.
  const { type, data } = isLegacy ? toPayload(opened.value, wish.limits) : opened.value
  const original = typeof data === 'string' ? data : copyOf(data)
  try {
    const check = conversion.checkIndex?.(valueFrom(type, original, wish), indexBefore)
    if (check?.problem) return { kind: 'failed', problem: check.problem }
    const index = check?.token
    let after = before
    if (isLegacy || isRebinding || isStale(core, opened.envelope, opened.secret, wish)) {
      // A search compares the stored form, so where the column does not fix that, it stays.
      const ownForm = typeof before === 'string' ? 'text' : 'bytes'
      const output = column.isLoose && !isLegacy ? ownForm : column.output
      after = yield* reseal(core, opened, { wish, context, output })
      if (after.length > column.width) return tooLong(after.length, column)
      yield* verify(conversion, after, context, type, original)
    } else if (isSameCell(index, indexBefore)) return { kind: 'current' }
    const isUnproven = isLegacy && !opened.isKeyProven
    return {
      kind: 'change',
      key: row.key,
      before: check ? [before, indexBefore] : [before],
      after: check ? [after, index] : [after],
      isUnproven,
    }
  } finally {
    if (typeof original !== 'string') original.fill(0)
    if (!isLegacy) wipePayload(opened.value)
  }
}

function valueFrom(type: Payload['type'], data: Stored, { limits }: Wish): unknown {
  return typeof data === 'string'
    ? data
    : readValue(type, platform.wrap(copyOf(data)), 0, data.length, limits)
}

function tooLong(widthNeeded: number, { output, width }: Column): Outcome {
  const unit = output === 'text' ? 'characters' : 'bytes'
  const message = `The new value needs ${widthNeeded} ${unit}, and the column holds ${width}. Widen it.`
  return { kind: 'failed', problem: { code: 'TOO_LONG', message }, widthNeeded }
}

function* verify(
  { core, wish }: Conversion,
  stored: Stored,
  context: ContextParts,
  type: Payload['type'],
  original: Stored,
): Task<void> {
  const opened = yield* core.open(
    stored,
    { context, limits: wish.limits },
    (readType, space, start, end) => {
      const expected = typeof original === 'string' ? utf8(original) : original
      return readType === type && equalBytes(space.view(start, end), expected)
    },
  )
  if (opened.value !== true)
    throw new EversealError('AUTH_FAILED', 'The new value does not decrypt to the old one.')
}
