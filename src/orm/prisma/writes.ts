// Encrypts the data of a write, at any depth.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { isDocument } from '../codec.js'
import { checkFits, loneIndex } from '../refusals.js'
import type { Column } from './columns.js'
import { rewriteWhere } from './filters.js'
import { entriesOf, type Input, isAbsent, isJsonNull, mapInputs, mapProperties } from './inputs.js'
import { checkSkipDuplicates, rewriteUniqueWhere } from './keys.js'
import type { Model } from './models.js'

type Rewrite = (model: Model, value: unknown) => unknown

function encryptColumn(column: Column, given: unknown): Input {
  const { name, path, field, indexes, values, mysqlType } = column
  // A Json field has no `set`: such an object is the document.
  if (isDocument(field)) return { [name]: isJsonNull(given) ? given : field.encryptSync(given) }
  const isSet = isRecord(given) && Object.keys(given).every((key) => key === 'set')
  const assigned = isSet ? given.set : given
  if (isAbsent(assigned)) return {}
  const value = assigned === null ? null : values.toField(assigned)
  const written: Input = { [name]: field.encryptSync(value) }
  if (mysqlType) checkFits(path, mysqlType, written[name])
  for (const index of indexes) written[index.name] = index.codec.token(value)
  return written
}

export function encryptData(model: Model, data: unknown): unknown {
  return mapInputs(data, (input) => {
    const rewritten = { ...input }
    const encrypted: Input = {}
    for (const [name, value] of entriesOf(input)) {
      const [column, target] = [model.encrypted.get(name), model.relations.get(name)]
      if (column) {
        delete rewritten[name]
        Object.assign(encrypted, encryptColumn(column, value))
      } else if (target) rewritten[name] = rewriteNestedWrites(target, value)
    }
    for (const [name, { path }] of model.indexed) {
      if (!isAbsent(input[name]) && !(name in encrypted)) {
        throw loneIndex(`${model.name}.${name}`, path)
      }
    }
    return { ...rewritten, ...encrypted }
  })
}

/** For a nested write of the form `{ where, data }` or `{ where, create, update }`. */
function withParts(rewriteFilter: Rewrite): Rewrite {
  return (model, write) =>
    mapProperties(write, (part, value) => {
      if (part === 'skipDuplicates' && value) checkSkipDuplicates(model)
      if (part === 'where') return rewriteFilter(model, value)
      return ['data', 'create', 'update'].includes(part) ? encryptData(model, value) : value
    })
}

/** A to-one update is `{ where?, data }` or the data alone, and a model may have a field "data". */
function isWrappedUpdate(model: Model, update: Input): boolean {
  const names = entriesOf(update).map(([name]) => name)
  const { data } = update
  if (!isRecord(data) || names.some((name) => name !== 'data' && name !== 'where')) return false
  if (!model.fields.has('data') || names.includes('where')) return true
  const column = model.encrypted.get('data')
  if (column && isDocument(column.field)) {
    throw invalidArgument(
      `Prisma could take this update for the document ${column.path}. Write it as { where: {}, data }.`,
    )
  }
  return entriesOf(data).every(([name]) => model.fields.has(name))
}

const onOneRow = withParts(rewriteUniqueWhere)
const onManyRows = withParts(rewriteWhere)

const NESTED_WRITES = new Map<string, Rewrite>(
  Object.entries({
    create: encryptData,
    createMany: onManyRows,
    connectOrCreate: onOneRow,
    upsert: onOneRow,
    update: (model: Model, updates: unknown) =>
      mapInputs(updates, (update) =>
        (isWrappedUpdate(model, update) ? onOneRow : encryptData)(model, update),
      ),
    updateMany: onManyRows,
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
