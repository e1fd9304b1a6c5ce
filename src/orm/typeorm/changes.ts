// Lets save() see which values have changed, and a sealed cell pass the transformers.
// Each data source has column metadata of its own.
import type { ValueTransformer } from 'typeorm'
import { encodeCbor } from '../../envelope/index.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import { type AnyField, forDriver, isDocument } from '../fields.js'
import { type Column, isOperator, valueIn } from './internals.js'
import { type Guarded, transformersOf } from './schema.js'

/** What the guard has sealed, in a row that is being written. */
export class Cell {
  constructor(readonly stored: unknown) {}
}

/** TypeORM 0.3 would hand it the operator that stands for a rewritten condition. */
function forValuesOnly(transformer: ValueTransformer): ValueTransformer {
  return {
    to: (value) => (isOperator(value) || value instanceof Cell ? value : transformer.to(value)),
    from: (stored) => transformer.from(stored),
  }
}

/** By their encodings, since the order of a Map or a Set is part of its value. */
function isSameValue(field: AnyField, first: unknown, second: unknown): boolean {
  if (isDocument(field)) return JSON.stringify(first) === JSON.stringify(second)
  if (typeof first !== 'object' || typeof second !== 'object') return Object.is(first, second)
  const encoded = (value: unknown) => encodeCbor(value, 'value', HIGHEST_LIMITS)
  return Buffer.compare(encoded(first), encoded(second)) === 0
}

let standIns = 0

/**
 * TypeORM transforms the database's value, then the entity's, and compares the two. For equal
 * values, the second gets what the first did. That is new, is never written, and is given out once,
 * so no two cells ever share it.
 */
function compareByValue({ holder: column, field, isBound }: Guarded): void {
  const transformers = transformersOf(column)
  const own = transformers.pop() as ValueTransformer
  const needsText = isDocument(field) && !String(column.type).includes('json')
  const forColumn = (cell: unknown) => (needsText && cell != null ? JSON.stringify(cell) : cell)
  let comparison: { first?: { value: unknown; stored: unknown } } | undefined
  let isFirst = false

  function to(value: unknown): unknown {
    const present = comparison
    if (!isFirst) comparison = undefined
    if (value == null || isOperator(value)) return value
    if (value instanceof Cell) return forColumn(value.stored)
    if (!isFirst && present?.first && isSameValue(field, present.first.value, value))
      return present.first.stored
    // Without its row, such a value cannot be encrypted.
    const stored = isBound && present ? standIns++ : forColumn(forDriver(field.encryptSync(value)))
    if (isFirst && present) present.first = { value, stored }
    return stored
  }

  column.transformer = [...transformers.map(forValuesOnly), { ...own, to }]
  const getEntityValue = column.getEntityValue.bind(column)
  column.getEntityValue = (entity, transform) => {
    // For a JSON column it is false, and TypeORM 0.3 still transforms the entity's value.
    comparison = transform === undefined ? undefined : {}
    isFirst = transform === true
    try {
      return getEntityValue(entity, transform)
    } finally {
      isFirst = false
    }
  }
}

/** Beside its leader's value, what an entity has for a column is no change: it may be stale, and a write replaces it. */
function ignoreBesideLeader({ holder, leader, source }: Guarded): void {
  const getEntityValue = holder.getEntityValue.bind(holder)
  holder.getEntityValue = (entity, isForComparison) => {
    const own = valueIn(entity, holder)
    if (own instanceof Cell) return holder === source.holder ? own : own.stored
    const counts = isForComparison || valueIn(entity, leader.holder) === undefined
    return counts ? getEntityValue(entity, isForComparison) : undefined
  }
}

/** Entities that share a table share its columns too. */
const tracked = new WeakSet<Column>()

export function trackChanges(column: Guarded): void {
  if (tracked.has(column.holder)) return
  tracked.add(column.holder)
  if (column.source === column) compareByValue(column)
  if (column.leader !== column) ignoreBesideLeader(column)
}
