// Unique keys that have an encrypted part. Prisma takes one value for it, and a row may be under any key.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { rewriteWhere } from './filters.js'
import { entriesOf, type Input, isAbsent, listOf, mapInputs } from './inputs.js'
import { encryptedIn, type Guarded, isDeclaredColumn, type Model, valuesOf } from './models.js'
import { compoundKeys, plainPartsOf } from './scope.js'

function namesIn(model: Model, where: Input): string[] {
  const keys = [where, ...compoundKeys(model, where).map(([, parts]) => parts)]
  return keys.flatMap(entriesOf).map(([name]) => name)
}

export function encryptedKeyParts(model: Model, where: unknown): Guarded[] {
  return isRecord(where)
    ? namesIn(model, where).flatMap((name) => encryptedIn(model, name) ?? [])
    : []
}

/** An ordinary filter takes NULL, operators and `undefined`, and would find some other row. */
function checkExact(model: Model, parts: [string, unknown][]): void {
  for (const [name, value] of parts) {
    if (value !== null && !isAbsent(value) && !isRecord(value)) continue
    throw invalidArgument(
      `A unique lookup needs an exact value for ${model.name}.${name}. Put other conditions inside AND.`,
    )
  }
}

/** The ordinary filter that selects the same row as a unique one. */
export function toOrdinaryFilter(model: Model, where: Input): Input {
  const encrypted = entriesOf(where).filter(([name]) => encryptedIn(model, name))
  checkExact(model, encrypted)
  const AND = [...listOf(where.AND)]
  const spread: Input = { ...where, AND }
  for (const [name, parts] of compoundKeys(model, where)) {
    delete spread[name]
    checkExact(model, Object.entries(parts))
    AND.push(parts)
  }
  return spread
}

/** One of a filter's unique keys, with the columns and cells that stand for its encrypted parts. */
function toStableKey(model: Model, parts: Input): Input | undefined {
  const cells: Input = {}
  for (const [name, value] of entriesOf(parts)) {
    const column = model.guarded.get(name)
    const key = column && model.guard.keyFor(column)
    if (column && !key) return undefined
    const isGiven = key === undefined || column?.index
    cells[key?.holder.name ?? name] = isGiven
      ? value
      : key.seal(valuesOf(key.source).toField(value))
  }
  const names = Object.keys(cells)
  const isSame = (key: readonly string[]): boolean =>
    key.toSorted().join() === names.toSorted().join()
  const [keyName] = [...model.uniqueKeys].find(([, key]) => isSame(key)) ?? []
  return keyName === undefined
    ? undefined
    : { [keyName]: names.length > 1 ? cells : cells[names[0] as string] }
}

/** Undefined unless each encrypted key has a unique key to stand for it, whose cells no rotation changes. */
export function toStableKeys(model: Model, where: Input): Input | undefined {
  const isGuarded = (name: string): boolean => {
    const column = model.guarded.get(name)
    return column !== undefined && (!column.index || isDeclaredColumn(column))
  }
  const single = entriesOf(where).filter(([name]) => isGuarded(name))
  const given = [
    ...single.map(([name, value]): [string, Input] => [name, { [name]: value }]),
    ...compoundKeys(model, where).filter(([, parts]) =>
      entriesOf(parts).some(([name]) => isGuarded(name)),
    ),
  ]
  if (single.some(([, value]) => value === null || isRecord(value))) return undefined
  const keys = given.map(([, parts]) => toStableKey(model, parts))
  if (keys.includes(undefined)) return undefined
  const rest = entriesOf(where).filter(([name]) => !given.some(([key]) => key === name))
  return Object.assign(
    rewriteWhere(model, Object.fromEntries(rest), plainPartsOf(model, where)) as Input,
    ...keys,
  )
}

export function rewriteUniqueWhere(model: Model, where: unknown): unknown {
  return mapInputs(where, (input) => {
    const stable = toStableKeys(model, input)
    if (stable) return stable
    const [column] = namesIn(model, input).flatMap((name) => model.guarded.get(name) ?? [])
    throw column?.error(
      'so as a unique key it would miss rows under another encryption key. Give it a unique blind index that names an index key, and is filled. Or find the row first and use its id. Beside an id, put this condition inside AND.',
    )
  })
}

/**
 * The unique filter with what the row stores in place of each encrypted part. `findStored` runs
 * `findMany` without decrypting. The write repeats the whole condition, so it touches no other row.
 */
export function toStoredKey(
  model: Model,
  where: Input,
  findStored: (args: Input) => Input[],
): Input {
  const columns = encryptedKeyParts(model, where)
  const filter = rewriteWhere(model, toOrdinaryFilter(model, where))
  const select = Object.fromEntries(columns.map(({ holder }) => [holder.name, true]))
  const [row, other] = findStored({ where: filter, select, take: 2 })
  if (other) {
    throw invalidArgument(
      `More than one row has this value of ${columns[0]?.title}. Find the row first and use its id.`,
    )
  }

  // Without a row, a value that none has leaves the error to Prisma.
  const storedIn = ({ holder, field }: Guarded): unknown =>
    row?.[holder.name] ?? (field.output === 'bytes' ? new Uint8Array() : '')
  const withStored = (parts: Input): Input => {
    const present = columns.filter(({ holder }) => !isAbsent(parts[holder.name]))
    return {
      ...parts,
      ...Object.fromEntries(present.map((part) => [part.holder.name, storedIn(part)])),
    }
  }
  const scalars = entriesOf(where).filter(([name]) => isScalar(model, name))
  const compounds = compoundKeys(model, where).map(([name, parts]) => [name, withStored(parts)])
  return {
    ...withStored(Object.fromEntries(scalars)),
    ...Object.fromEntries(compounds),
    AND: [filter],
  }
}

function isScalar(model: Model, name: string): boolean {
  return model.fields.has(name) && !model.relations.has(name)
}
