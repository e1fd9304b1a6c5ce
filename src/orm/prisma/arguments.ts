// Walks an operation's arguments, at any depth: it seals what is written, and refuses what needs plaintext.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Use, Write } from '../guard.js'
import { refuseComparisons, rewriteWhere } from './filters.js'
import {
  DB_NULL,
  entriesOf,
  type Input,
  isAbsent,
  isJsonNull,
  listOf,
  mapInputs,
  mapProperties,
} from './inputs.js'
import { rewriteUniqueWhere } from './keys.js'
import { type Guarded, isDeclaredColumn, type Model, valuesOf } from './models.js'

type Rewrite = (model: Model, value: unknown) => unknown

/** The value that `given` assigns to a field, which is `undefined` if it assigns none. */
function assignedBy(column: Guarded, given: unknown): unknown {
  // A Json field has no `set`: such an object is the document.
  if (column.storage === 'document') return isAbsent(given) || isJsonNull(given) ? undefined : given
  if (isAbsent(given)) return undefined
  if (column.isPlain && column.holder.type === 'Json') return isJsonNull(given) ? null : given
  const keys = isRecord(given) ? Object.keys(given) : undefined
  const isSet =
    isRecord(given) &&
    (keys?.join() === 'set' || (keys?.length === 0 && column.field.type !== 'json'))
  const assigned = isSet ? given.set : given
  if (isAbsent(assigned)) return undefined
  return assigned === null || column.source !== column
    ? assigned
    : valuesOf(column).toField(assigned)
}

function isEmptySet(model: Model, name: string, value: Input): boolean {
  const column = model.guarded.get(name)
  return column !== undefined && assignedBy(column, value) === undefined
}

function sealData(model: Model, data: unknown, kind: Write): unknown {
  return mapInputs(data, (input) => {
    const sealed = { ...input }
    for (const [name, value] of entriesOf(input)) {
      const target = model.relations.get(name)
      if (target) sealed[name] = rewriteNestedWrites(target, value)
      // Such as `{ set: Prisma.skip }`.
      else if (isRecord(value) && isEmptySet(model, name, value)) delete sealed[name]
    }
    const cells = model.guard.seal((column) => assignedBy(column, input[column.holder.name]), kind)
    for (const [{ holder, isPlain }, cell] of cells)
      sealed[holder.name] = cell === null && isPlain && holder.type === 'Json' ? DB_NULL : cell
    return sealed
  })
}

/** One argument of a write. Its `data` makes new rows if the operation's name begins with `create`. */
function rewriteWritten(model: Model, operation: string, args: Input, argument: string): unknown {
  const value = args[argument]
  if (argument === 'skipDuplicates' && value) {
    const rows = listOf(args.data) as (Input | null)[]
    model.guard.checkAnyConflict(({ leader: { holder } }) =>
      rows.some((row) => !isAbsent(row?.[holder.name] ?? undefined)),
    )
  }
  if (!['data', 'create', 'update'].includes(argument)) return value
  const isNew = (argument === 'data' ? operation : argument).startsWith('create')
  return sealData(model, value, isNew ? 'insert' : 'update')
}

/** For a nested write of the form `{ where, data }` or `{ where, create, update }`. */
function withParts(operation: string, rewriteFilter: Rewrite): Rewrite {
  return (model, writes) =>
    mapInputs(writes, (write) =>
      mapProperties(write, (part, value) =>
        part === 'where'
          ? rewriteFilter(model, value)
          : rewriteWritten(model, operation, write, part),
      ),
    )
}

/** A to-one update is `{ where?, data }` or the data alone, and a model may have a field "data". */
function isWrappedUpdate(model: Model, update: Input): boolean {
  const names = entriesOf(update).map(([name]) => name)
  const { data } = update
  if (!isRecord(data) || names.some((name) => name !== 'data' && name !== 'where')) return false
  if (!model.fields.has('data') || names.includes('where')) return true
  const column = model.guarded.get('data')
  if (column?.storage === 'document') {
    throw invalidArgument(
      `Prisma could take this update for the document ${column.title}. Write it as { where: {}, data }.`,
    )
  }
  return entriesOf(data).every(([name]) => model.fields.has(name))
}

const onOneRow = withParts('update', rewriteUniqueWhere)

const NESTED_WRITES = new Map<string, Rewrite>(
  Object.entries({
    create: (model: Model, data: unknown) => sealData(model, data, 'insert'),
    createMany: withParts('create', rewriteWhere),
    connectOrCreate: onOneRow,
    upsert: onOneRow,
    update: (model: Model, updates: unknown) =>
      mapInputs(updates, (update) =>
        isWrappedUpdate(model, update)
          ? onOneRow(model, update)
          : sealData(model, update, 'update'),
      ),
    updateMany: withParts('update', rewriteWhere),
    connect: rewriteUniqueWhere,
    disconnect: rewriteUniqueWhere,
    set: rewriteUniqueWhere,
    delete: rewriteUniqueWhere,
    deleteMany: rewriteWhere,
  }),
)

function rewriteNestedWrites(model: Model, writes: unknown): unknown {
  return mapProperties(writes, (operation, value) => {
    const rewrite = NESTED_WRITES.get(operation)
    if (rewrite) return rewrite(model, value)
    // One that a later Prisma adds could carry plaintext.
    throw invalidArgument(
      `A nested write to ${model.name} must be one of: ${[...NESTED_WRITES.keys()].join(', ')}.`,
    )
  })
}

const BY_UNIQUE_KEY = ['findUnique', 'findUniqueOrThrow', 'update', 'upsert', 'delete']
const NEED_PLAINTEXT = new Map<string, Use>([
  ['orderBy', 'ordering'],
  ...['distinct', 'by', 'having'].map((name) => [name, 'grouping or DISTINCT'] as const),
  ...['_min', '_max', '_sum', '_avg'].map((name) => [name, 'an aggregate'] as const),
])

/** These arguments name fields as strings or as keys, in lists and through relations. */
function refuseEncrypted(model: Model, argument: string, given: unknown): void {
  const use = NEED_PLAINTEXT.get(argument) as Use
  for (const item of listOf(given)) {
    if (typeof item === 'string') refuseEncrypted(model, argument, { [item]: true })
    if (!isRecord(item)) continue
    for (const [name, value] of entriesOf(item)) {
      // Counting sees only whether a value is NULL.
      const counts = isRecord(value) && Object.keys(value).join() === '_count'
      if (name === '_count' || counts || value === false) continue
      const [column, target] = [model.guarded.get(name), model.relations.get(name)]
      if (column && (!column.index || isDeclaredColumn(column))) throw column.refusal(use)
      if (target) refuseEncrypted(target, argument, value)
      else if (name === '_relevance') refuseEncrypted(model, argument, (value as Input)?.fields)
      else if (!model.fields.has(name) && typeof value === 'object') {
        refuseEncrypted(model, argument, value)
      }
    }
  }
}

function rewriteSelection(model: Model, selection: unknown): unknown {
  return mapProperties(selection, (name, args) => {
    const target = name === '_count' ? model : model.relations.get(name)
    return target && isRecord(args) ? rewriteArguments(target, 'findMany', args) : args
  })
}

export function rewriteArguments(model: Model, operation: string, args: Input): Input {
  return mapProperties(args, (argument, value) => {
    if (NEED_PLAINTEXT.has(argument)) refuseEncrypted(model, argument, value)
    switch (argument) {
      case 'where':
        return (BY_UNIQUE_KEY.includes(operation) ? rewriteUniqueWhere : rewriteWhere)(model, value)
      case 'having':
        refuseComparisons(model, value)
        return value
      case 'cursor':
        return rewriteUniqueWhere(model, value)
      case 'select':
      case 'include':
        return rewriteSelection(model, value)
      default:
        return rewriteWritten(model, operation, args, argument)
    }
  }) as Input
}
