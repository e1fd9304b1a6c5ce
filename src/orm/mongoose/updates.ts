// Rewrites an update's operators, and finds out which document it seals its values for.
import { isRecord } from '../../arguments.js'
import { type Container, overlap } from '../../stores/mongodb/paths.js'
import type { PlainColumn } from '../plain.js'
import type { Given, Target } from '../writes.js'
import { checkEmpty, checkKey, checkPlain, checkSort } from './expressions.js'
import { renderFilter, rewriteFilter } from './filters.js'
import { flattened } from './projection.js'
import { conditionsOf, type Query, scopeOf, withConjuncts } from './scope.js'
import { beside, elementsOf, type FoundColumn, guardedAt, type Shape, USE, under } from './shape.js'
import { checkInserted, seeded } from './upserts.js'
import { type Guarded, isOperators, valueAt } from './values.js'
import { Values, type Written } from './writes.js'

export interface Update {
  filter: Container
  update: Container | Container[]
  upsert?: unknown
  arrayFilters?: Container[] | undefined
}

type Change = readonly [operator: string, key: string, operand: unknown]

function changesOf(update: Update['update'], table: Written): Change[] {
  if (Array.isArray(update)) return changesOfPipeline(update, table)
  return Object.entries(update).flatMap(([operator, fields]) =>
    Object.entries(isRecord(fields) ? fields : {}).flatMap(([key, operand]): Change[] =>
      operator === '$rename'
        ? [
            [operator, key, operand],
            [operator, String(operand), key],
          ]
        : [[operator, key, operand]],
    ),
  )
}

/** A pipeline may set and unset plain fields, from plain fields. */
function changesOfPipeline(stages: Container[], { written }: Written): Change[] {
  return stages.flatMap(Object.entries).flatMap(([name, spec]) => {
    if (!/^\$(set|addFields|unset)$/.test(name)) checkEmpty(written, USE)
    checkPlain(spec, written)
    const keys = name === '$unset' ? [spec].flat() : flattened(spec).map(([key]) => key)
    return keys.map((key): Change => ['a stage', key, undefined])
  })
}

const keysOf = (update: Update['update'], table: Written): string[] =>
  changesOf(update, table).map(([, key]) => key)

/** It changes the command in place. `shape` is what a filter sees. */
export function rewriteUpdate(command: Update, table: Written, shape: Shape, outer: Query): void {
  const { guard, written } = table
  const { filter, update } = command
  const query = withConjuncts(outer, filter, shape)
  prepareInsert(command, table)
  const changes = changesOf(update, table)
  const operators = update as Record<string, Container>
  const values = new Values(table)

  for (const [operator, key, operand] of changes) {
    const found = guardedAt(written, key)
    if (found.length === 0 || operator === '$set' || operator === '$setOnInsert') continue
    const fields = operators[operator] as Container
    if (operator === '$unset') unset(fields, key, found, table)
    else if (
      found.some(({ at, rest, hops }) => at !== 'above' || rest[0] !== '*' || hops.length > 0)
    )
      checkEmpty(found, USE)
    else if (operator === '$push') {
      const pushed = isOperators(operand) ? operand : { $each: [operand] }
      // A number there orders the elements themselves.
      if (isRecord(pushed.$sort)) checkSort(pushed.$sort, elementsOf(found))
      else if (pushed.$sort !== undefined) checkEmpty(found, 'ordering')
      fields[key] = pushed
      values.add({ [key]: pushed.$each }, 'insert')
    } else if (operator === '$pull' || operator === '$pullAll') {
      const pulled = pulling(operator === '$pull' ? operand : { $in: operand }, key, shape, query)
      delete fields[key]
      operators.$pull = { ...operators.$pull, [key]: pulled }
    } else if (operator !== '$pop') checkEmpty(found, USE)
  }
  if (!Array.isArray(update))
    values.add(operators.$set ?? {}, 'update').add(operators.$setOnInsert ?? {}, 'insert')

  command.arrayFilters &&= command.arrayFilters.map((one) =>
    rewriteFilter(one, identified(changes, shape), { ...query, isNested: true }),
  )
  command.filter = rewriteFilter(filter, shape, outer)
  values.seal(guard.rows && targetOf(command, table, query, changes, values))
  if (command.upsert)
    checkInserted({ $and: [filter, command.filter] }, keysOf(update, table), written)
}

function unset(fields: Container, key: string, found: FoundColumn[], { guard }: Written): void {
  checkEmpty(
    found.filter(({ at }) => at === 'inside'),
    USE,
  )
  // The server ignores this, and an application may give the old value there.
  fields[key] = 1
  for (const { column } of found.filter(({ at }) => at === 'field')) {
    const isGiven = (one: Guarded): boolean =>
      one === column || (one.source === column.source && beside(key, one) in fields)
    for (const one of guard.needs(isGiven)) if (one !== column) fields[beside(key, one)] = 1
  }
}

/** The condition by which `$pull` finds elements. */
function pulling(condition: unknown, key: string, shape: Shape, query: Query): unknown {
  const found = guardedAt(shape, key)
  const elements = elementsOf(found)
  const isOnFields =
    isRecord(condition) && !/^\$(?!(and|or|nor)$)/.test(Object.keys(condition)[0] ?? '')
  if (isOnFields && elements.every(({ names }) => names.length > 0))
    return rewriteFilter(condition, elements, { ...query, isNested: true })
  const { $and: [only, other] = [] } = rewriteFilter({ [key]: condition }, shape, query) as {
    $and?: Container[]
  }
  if (other || !only?.[key]) checkEmpty(found, USE)
  return only?.[key]
}

/** What the identifiers of `arrayFilters` stand for. */
const identified = (changes: readonly Change[], shape: Shape): Shape =>
  changes.flatMap(([, key]) =>
    [...key.matchAll(/\.\$\[(\w+)\]/g)].flatMap(({ 1: name, index }) =>
      under([name as string], elementsOf(guardedAt(shape, key.slice(0, index)))),
    ),
  )

/** Settles what `$setOnInsert` has. Without an upsert that is nothing, as no value of it is written. */
function prepareInsert({ filter, update, upsert }: Update, table: Written): void {
  const { guard, written } = table
  const changed = keysOf(update, table)
  const seeds = upsert ? seeded(filter, changed, table) : {}
  if (Array.isArray(update)) {
    for (const key of Object.keys(seeds)) checkKey(key, written, USE)
    return
  }
  // Mongoose adds a default of null for a token, and the server refuses a key under two operators.
  const given = Object.entries(upsert ? (update.$setOnInsert ?? {}) : {}).filter(
    ([key, value]) =>
      value != null ||
      !guardedAt(written, key).some(({ at, column }) => at === 'field' && column.leader !== column),
  )
  const hasId = [...conditionsOf(filter).map(([key]) => key), ...changed].some((key) =>
    overlap(key, '_id'),
  )
  if (upsert && !hasId && guard.encrypted.some(({ field }) => field.bindRow))
    seeds._id = table.newId()
  const fields = { ...Object.fromEntries(given), ...seeds }
  if (update.$setOnInsert || Object.keys(fields).length > 0) update.$setOnInsert = fields
}

function targetOf(
  command: Update,
  { guard, written }: Written,
  query: Query,
  changes: readonly Change[],
  values: Values,
): Target<string> {
  const rows = guard.rows as NonNullable<typeof guard.rows>
  const scope = scopeOf(query, rows.sources[0] as Guarded)
  const changing = (name: string): Change[] =>
    changes.filter(
      ([, key]) =>
        overlap(key.replace(/\.(\d+|\$\S*?)(?=\.|$)/g, '.*'), name) || overlap(key, name),
    )
  /** An object stands for a value that only the server knows. */
  function cellOf({ name }: { name: string }): unknown {
    const [[operator, key, operand] = []] = changing(name)
    if (key === undefined) return undefined
    if (!/^\$set(OnInsert)?$/.test(operator as string) || key.length > name.length)
      return operator === '$unset' ? null : {}
    return valueAt(operand, name.split('.').slice(key.split('.').length)) ?? null
  }
  const isReplaced = ({ name }: Guarded): boolean =>
    changes.some(
      ([operator, key, operand]) =>
        // The driver may leave undefined out.
        (operator === '$unset' || (operator === '$set' && operand !== undefined)) &&
        guardedAt(written, key).some(
          (one) =>
            one.column.name === name &&
            one.at !== 'part' &&
            !one.hasPosition &&
            one.hops.length === 0,
        ),
    )
  const isSet = (name: string): boolean =>
    changing(name).some(([operator]) => operator !== '$setOnInsert')

  // The rest of an array or a document would stay under the earlier tenant's keyset.
  for (const source of rows.sources) {
    const moving = source.needs.bindings.find(({ name }) => isSet(name))
    if (moving && isSet(source.leader.name) && !isReplaced(source.leader))
      throw source.cannotMove(moving)
  }
  const valueFor: Given<string>['valueFor'] = (leader) =>
    values.valueFor(leader) ?? (isReplaced(leader) ? null : undefined)

  if (command.upsert) {
    const pinned = (plain: PlainColumn<string>): readonly unknown[] => {
      const list = scope.pinned(plain)
      return list?.length === 1 ? list : []
    }
    const stays = (plain: PlainColumn<string>): boolean =>
      pinned(plain).some(
        (value) => cellOf(plain) === undefined || plain.spell(cellOf(plain)) === plain.spell(value),
      )
    const key = rows.bindings.filter(stays).map(({ name }) => name)
    rows.checkUpsert(key, ({ name }) =>
      !isSet(name)
        ? undefined
        : changing(name).every(([operator]) => /^\$(set|unset|push|pull|pop)/.test(operator))
          ? 'as inserted'
          : 'otherwise',
    )
    return rows.ofInsert(query.run, [
      { valueFor, cellOf: (plain) => cellOf(plain) ?? pinned(plain)[0] },
    ])[0] as Target<string>
  }

  const { target, only } = rows.ofUpdate(scope, {
    valueFor,
    cellOf: (plain) => (isSet(plain.name) ? cellOf(plain) : undefined),
  })
  if (only)
    command.filter = {
      ...command.filter,
      $and: [...((command.filter.$and as unknown[]) ?? []), renderFilter(only, ({ name }) => name)],
    }
  return target
}
