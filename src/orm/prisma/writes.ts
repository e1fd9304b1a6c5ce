// Seals what an operation writes, at any depth of its relations.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Write } from '../guard.js'
import type { Given, Target } from '../writes.js'
import { renderPredicate, rewriteWhere } from './filters.js'
import {
  DB_NULL,
  entriesOf,
  type Input,
  isAbsent,
  isJsonNull,
  listOf,
  mapInputs,
  mapProperties,
  withConditions,
} from './inputs.js'
import { rewriteUniqueWhere } from './keys.js'
import { type Guarded, type Holder, type Model, valuesOf } from './models.js'
import { compoundKeys, currentRun, pinnedBy, plainPartsOf, scopeOf } from './scope.js'

/** The fields that rows have from the row that they are nested in. Their filter and their cells both. */
type Inherited = Input
type Rewrite = (model: Model, value: unknown, inherited: Inherited) => unknown

/** Stands for a cell that a write changes to what cannot be known beforehand. */
const UNKNOWN = {}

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

/** What a write to a relation gives to the field of its foreign key that refers to `referenced`. */
function cellsThrough(
  target: Model,
  writes: Input,
  referenced: string,
  mayDiffer: boolean,
): unknown[] {
  return entriesOf(writes).flatMap(([operation, row]) => {
    if (operation === 'update') return []
    const isExact = operation === 'create' || (operation === 'connect' && !mayDiffer)
    if (!isExact || !isRecord(row)) return [UNKNOWN]
    const keys = [row, ...compoundKeys(target, row).map(([, parts]) => parts)]
    return [keys.map((key) => key[referenced]).find((cell) => !isAbsent(cell)) ?? UNKNOWN]
  })
}

/** What a write gives to a plain field. Several relations may have it in their keys, and must agree. */
function cellIn(model: Model, data: Input, name: string, inherited: Inherited = {}): unknown {
  const given = data[name]
  const cells = [
    inherited[name],
    isRecord(given) && Object.keys(given).join() === 'set' ? given.set : given,
  ]
  for (const [relation, { isOwn, keys }] of model.links) {
    const [, referenced] = keys.find(([key]) => key === name) ?? []
    const [target, writes] = [model.relations.get(relation) as Model, data[relation]]
    // A collation may let it connect to a row that is spelt otherwise.
    if (isOwn && referenced && isRecord(writes))
      cells.push(...cellsThrough(target, writes, referenced, isLoose(model, name)))
  }
  const [first, ...others] = cells.filter((cell) => !isAbsent(cell))
  return others.every((cell) => cell === first) ? first : UNKNOWN
}

/** The refusal to change a field, if a value is bound to it or to a foreign key that follows it. */
function refusalToMove(model: Model, name: string, seen = new Set<string>()): Error | undefined {
  const source = model.guard.rows?.sources.find(({ needs }) => needs.bindings.some(isNamed(name)))
  const plain = source?.needs.bindings.find(isNamed(name))
  return source && plain ? source.cannotMove(plain) : refusalToCascade(model, name, seen)
}

/** Prisma's foreign keys are ON UPDATE CASCADE by default. */
function refusalToCascade(model: Model, name: string, seen = new Set<string>()): Error | undefined {
  if (seen.has(`${model.name}.${name}`)) return undefined
  seen.add(`${model.name}.${name}`)
  for (const [relation, { isOwn, keys }] of model.links) {
    const [key] = (!isOwn && keys.find(([, referenced]) => referenced === name)) || []
    const refusal = key && refusalToMove(model.relations.get(relation) as Model, key, seen)
    if (refusal) return refusal
  }
  return undefined
}

const isNamed =
  (name: string) =>
  (plain: { holder: Holder }): boolean =>
    plain.holder.name === name

const isLoose = ({ guard }: Model, name: string): boolean =>
  guard.rows?.bindings.find(isNamed(name))?.isLoose === true

const givenBy = (model: Model, data: Input, inherited: Inherited = {}): Given<Holder> => ({
  valueFor: (column) => assignedBy(column, data[column.holder.name]),
  cellOf: ({ holder }) => cellIn(model, data, holder.name, inherited),
})

/** `known` gives a field of the row at hand, and says whether that is how it is stored. */
type Known = (name: string) => [value: unknown, isStored: boolean]

function sealRow(
  model: Model,
  data: Input,
  kind: Write,
  known: Known,
  target?: Target<Holder>,
): Input {
  const sealed = { ...data }
  for (const [name, value] of entriesOf(data)) {
    if (model.relations.has(name)) sealed[name] = rewriteNestedWrites(model, name, value, known)
    // Such as `{ set: Prisma.skip }`.
    else if (isRecord(value) && isEmptySet(model, name, value)) delete sealed[name]
  }
  const cells = model.guard.seal(givenBy(model, data).valueFor, kind, target)
  for (const [{ holder, isPlain }, cell] of cells)
    sealed[holder.name] = cell === null && isPlain && holder.type === 'Json' ? DB_NULL : cell
  return sealed
}

/** Prisma would make a `@default(uuid())` too late for a value that is bound to it. */
function withIds(model: Model, data: Input, inherited: Inherited): Input {
  const isMissing = ({ name, isRandomUuid }: Holder): boolean =>
    isRandomUuid && cellIn(model, data, name, inherited) === undefined
  const keys = model.guard.encrypted.flatMap(({ needs }) => needs.rowKey)
  const missing = keys.map(({ holder }) => holder).filter(isMissing)
  return { ...data, ...Object.fromEntries(missing.map(({ name }) => [name, crypto.randomUUID()])) }
}

function sealNew(model: Model, data: unknown, inherited: Inherited): unknown {
  const rows = listOf(data)
    .filter(isRecord)
    .map((row) => withIds(model, row, inherited))
  const given = rows.map((row) => givenBy(model, row, inherited))
  const targets = model.guard.rows?.ofInsert(currentRun(), given)
  let next = 0
  return mapInputs(data, () => {
    const [row, target] = [rows[next] as Input, targets?.[next]]
    next++
    const known: Known = (name) => [cellIn(model, row, name, inherited), true]
    return sealRow(model, row, 'insert', known, target)
  })
}

/** Gives the data, and the condition that the update must have beside `where`. */
function sealChanges(
  model: Model,
  data: unknown,
  where: unknown,
  inherited: Inherited,
): [unknown, Input[]] {
  if (!isRecord(data)) return [data, []]
  // Any other key may be given to the row by the same write, after it has been looked up.
  const isFixed = (name: string): boolean =>
    model.primaryKey.includes(name) || model.guard.rows?.bindings.some(isNamed(name)) === true
  const fromParent = entriesOf(inherited).filter(
    ([name, value]) => value !== UNKNOWN && isFixed(name),
  )
  const parts = [
    ...plainPartsOf(model, where),
    ...fromParent.map(([name, value]) => ({ [name]: value })),
  ]
  const { target, only } =
    model.guard.rows?.ofUpdate(scopeOf(model, parts), givenBy(model, data)) ?? {}
  const before = (name: string): unknown => {
    const compounds = compoundKeys(model, Object(where)).map(([, key]) => key)
    const [value, other] = pinnedBy([Object(where), ...compounds, ...parts, inherited], name) ?? []
    return other === undefined ? value : undefined
  }
  for (const { name } of [...model.fields.values()].filter(({ isKey }) => isKey)) {
    const cell = cellIn(model, data, name)
    const refusal = cell !== undefined && cell !== before(name) && refusalToCascade(model, name)
    if (refusal) throw refusal
  }
  const known: Known = (name) => {
    const changed = cellIn(model, data, name)
    return changed === undefined ? [before(name), false] : [changed, true]
  }
  return [sealRow(model, data, 'update', known, target), only ? [renderPredicate(model, only)] : []]
}

/** The arguments of a write, whose `where` is rewritten by `rewriteFilter`. Other arguments stay as they are. */
export function rewriteWrite(
  model: Model,
  operation: string,
  args: Input,
  rewriteFilter: (model: Model, where: unknown) => unknown,
  inherited: Inherited = {},
): Input {
  if (args.skipDuplicates && !isAbsent(args.skipDuplicates)) {
    const rows = listOf(args.data) as (Input | null)[]
    model.guard.checkAnyConflict(({ leader: { holder } }) =>
      rows.some((row) => !isAbsent(row?.[holder.name] ?? undefined)),
    )
  }
  const conditions: Input[] = []
  const rewritten = mapProperties(args, (argument, value) => {
    if (argument === 'where') return rewriteFilter(model, value)
    if (!['data', 'create', 'update'].includes(argument)) return value
    if ((argument === 'data' ? operation : argument).startsWith('create'))
      return sealNew(model, value, inherited)
    const [sealed, only] = sealChanges(model, value, args.where, inherited)
    conditions.push(...only)
    return sealed
  }) as Input
  return conditions.length > 0 ? withConditions(rewritten, conditions) : rewritten
}

/** For a nested write of the form `{ where, data }` or `{ where, create, update }`. */
function withParts(
  operation: string,
  rewriteFilter: (model: Model, where: unknown) => unknown,
): Rewrite {
  return (model, writes, inherited) =>
    mapInputs(writes, (write) => rewriteWrite(model, operation, write, rewriteFilter, inherited))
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
const onRows = (model: Model, where: unknown): unknown => rewriteWhere(model, where)

const NESTED_WRITES = new Map<string, Rewrite>(
  Object.entries({
    create: sealNew,
    createMany: withParts('create', onRows),
    connectOrCreate: onOneRow,
    upsert: onOneRow,
    update: (model: Model, updates: unknown, inherited: Inherited) =>
      mapInputs(updates, (update) => {
        if (isWrappedUpdate(model, update)) return onOneRow(model, update, inherited)
        const wrapped = onOneRow(model, { data: update }, inherited) as Input
        return wrapped.where ? wrapped : wrapped.data
      }),
    updateMany: withParts('update', onRows),
    connect: rewriteUniqueWhere,
    disconnect: rewriteUniqueWhere,
    set: rewriteUniqueWhere,
    delete: rewriteUniqueWhere,
    deleteMany: onRows,
  }),
)

/** These change the key by which other rows refer to the one at hand. */
const RELINKS = ['connect', 'connectOrCreate', 'disconnect', 'set']

function rewriteNestedWrites(
  parent: Model,
  relation: string,
  writes: unknown,
  known: Known,
): unknown {
  const model = parent.relations.get(relation) as Model
  const link = parent.links.get(relation)
  const keys = link && !link.isOwn ? link.keys : []
  const inherited = Object.fromEntries(
    keys.map(([key, referenced]) => {
      const [value, isStored] = known(referenced)
      return [key, value === undefined || (!isStored && isLoose(model, key)) ? UNKNOWN : value]
    }),
  )
  return mapProperties(writes, (operation, value) => {
    for (const [key] of RELINKS.includes(operation) ? keys : []) {
      const refusal = refusalToMove(model, key)
      if (refusal) throw refusal
    }
    const rewrite = NESTED_WRITES.get(operation)
    if (rewrite) return rewrite(model, value, inherited)
    // One that a later Prisma adds could carry plaintext.
    throw invalidArgument(
      `A nested write to ${model.name} must be one of: ${[...NESTED_WRITES.keys()].join(', ')}.`,
    )
  })
}
