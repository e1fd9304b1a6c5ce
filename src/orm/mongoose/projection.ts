// Rewrites a projection, so that each encrypted field that it keeps has what it needs of its document.
import { isRecord } from '../../arguments.js'
import { bsonTypeOf } from '../../stores/mongodb/bson.js'
import type { Container } from '../../stores/mongodb/paths.js'
import { checkEmpty, shapeOf } from './expressions.js'
import { rewriteFilter } from './filters.js'
import type { Query } from './scope.js'
import { beside, guardedAt, locate, type Placed, type Shape, USE, under } from './shape.js'
import { isOperators, unwrapped } from './values.js'

/** `{ a: { b: 1 } }` means the same as `{ 'a.b': 1 }` there. */
export const flattened = (fields: Container, prefix = ''): [string, unknown][] =>
  Object.entries(fields).flatMap(([key, value]): [string, unknown][] =>
    isRecord(value) && !isOperators(value) && Object.keys(value).length > 0
      ? flattened(value, `${prefix}${key}.`)
      : [[`${prefix}${key}`, value]],
  )

/** The paths of the plain fields that a value cannot be read without. */
function neededBy({ column, names, depth, isApart }: Placed): string[][] {
  if (!column || column.index) return []
  const { bindings, parts } = column.needs
  const inDocument = ({ name }: { name: string }): string[] => [
    ...names.slice(0, -(depth as number)),
    ...name.split('.'),
  ]
  return [
    ...(depth === undefined ? [] : bindings.map(inDocument)),
    ...(isApart ? [] : parts.map(([, part]) => beside(names.join('.'), part).split('.'))),
  ]
}

const holds = (key: string, names: readonly string[]): boolean =>
  locate([{ column: undefined, names, depth: undefined }], key).length > 0

/** The shape once a key is given another value. */
export function overwritten(shape: Shape, key: string): Shape {
  const found = locate(shape, key)
  checkEmpty(
    found.filter(({ at, hasPosition }) => at === 'part' || at === 'inside' || hasPosition),
    USE,
  )
  return shape
    .filter((placed) => !found.some((one) => one.placed === placed))
    .map((placed) =>
      neededBy(placed).some((names) => holds(key, names))
        ? { ...placed, depth: undefined, isApart: true }
        : placed,
    )
}

/** The shape once keys are given the values of expressions. `kept` is what there is beside them. */
export const computed = (entries: [string, unknown][], before: Shape, kept: Shape): Shape => [
  ...entries.reduce((shape, [key]) => overwritten(shape, key), kept),
  ...entries.flatMap(([key, expression]) => under(key.split('.'), shapeOf(expression, before))),
]

const keyOf = (names: readonly string[]): string => names.filter((name) => name !== '*').join('.')

/** Takes the shortest beginning of a path that passes `test` out of the result. */
function hidden(names: readonly string[], test: (key: string) => boolean): Placed[] {
  const end = names.findIndex((_, i) => test(keyOf(names.slice(0, i + 1))))
  return end < 0
    ? []
    : [{ column: undefined, names: names.slice(0, end + 1), depth: undefined, isHidden: true }]
}

type Role = 'in' | 'out' | 'sliced' | 'matched' | 'computed'

function roleOf(given: unknown): Role {
  const value = unwrapped(given)
  if (typeof value === 'number' || typeof value === 'boolean') return value ? 'in' : 'out'
  if (bsonTypeOf(value) === 'Decimal128') return Number(value) ? 'in' : 'out'
  if (!isOperators(value)) return 'computed'
  const isSlice = [value.$slice].flat().every((count) => typeof count === 'number')
  return isSlice || '$meta' in value ? 'sliced' : '$elemMatch' in value ? 'matched' : 'computed'
}

/** `isLast` says that no stage follows, which could search by tokens. */
export function project(
  given: Container,
  shape: Shape,
  query: Query,
  isLast = true,
): [Container, Shape] {
  const entries = flattened(given)
  if (shape.length === 0 || entries.length === 0) return [given, shape]
  const projection = Object.fromEntries(entries)
  const keys = (...roles: Role[]): string[] =>
    entries.filter(([, value]) => roles.includes(roleOf(value))).map(([key]) => key)
  const isNamedBy =
    (list: string[]) =>
    (placed: Placed): boolean =>
      list.some((key) => locate([placed], key).length > 0)

  for (const key of keys('in', 'out'))
    checkEmpty(
      guardedAt(shape, key).filter(({ at }) => at === 'inside'),
      USE,
    )
  // A number is a name here, so the elements would stay.
  for (const key of keys('out'))
    checkEmpty(
      guardedAt(shape, key).filter(({ hasPosition }) => hasPosition),
      USE,
    )
  for (const key of keys('sliced', 'matched'))
    checkEmpty(
      guardedAt(shape, key).filter(({ at }) => at !== 'above'),
      USE,
    )
  for (const key of keys('matched').filter((one) => guardedAt(shape, one).length > 0)) {
    const { $and: [only] = [] } = rewriteFilter({ [key]: projection[key] }, shape, query) as {
      $and?: Container[]
    }
    if (!(only?.[key] as Container | undefined)?.$elemMatch) checkEmpty(guardedAt(shape, key), USE)
    projection[key] = only?.[key]
  }

  const picked = keys('in', 'matched', 'computed')
  const isInclusion =
    picked.some((key) => key !== '_id') ||
    (picked.length > 0 && keys('out').length === 0) ||
    keys('computed').length > 0
  // It says nothing there, and would be an inclusion if it were left alone.
  if (!isInclusion && picked.includes('_id')) delete projection._id
  const dropped = keys('out').filter(
    (key) => !guardedAt(shape, key).some(({ at }) => at === 'part'),
  )
  const listed = [...keys('in', 'matched', 'sliced'), ...('_id' in projection ? [] : ['_id'])]
  const isKept = (placed: Placed): boolean =>
    isInclusion ? isNamedBy(listed)(placed) : !isNamedBy(dropped)(placed)
  const kept = shape.filter(isKept)
  const isBesideKept = (token: Placed): boolean =>
    kept.some(
      ({ column, names }) =>
        column === token.column?.source &&
        String(names.slice(0, -1)) === String(token.names.slice(0, -1)),
    )
  const tokens =
    isLast || !isInclusion
      ? []
      : shape.filter((placed) => !isKept(placed) && placed.column?.index && isBesideKept(placed))

  const extras: Placed[] = tokens.map((placed) => ({ ...placed, isHidden: true }))
  for (const names of [...kept.flatMap(neededBy), ...tokens.map((placed) => placed.names)]) {
    const key = keyOf(names)
    const isUnused = (start: string): boolean =>
      !entries.some(([one]) => `${one}.`.startsWith(`${start}.`))
    if (dropped.some((one) => holds(one, names))) {
      extras.push(...hidden(names, (start) => dropped.includes(start)))
      for (const one of dropped) if (holds(one, names)) delete projection[one]
    } else if (isInclusion && ![...listed, ...picked].some((one) => holds(one, names))) {
      projection[key] = 1
      extras.push(...hidden(names, isUnused))
    }
  }
  const expressions = entries.filter(([, value]) => roleOf(value) === 'computed')
  return [projection, computed(expressions, shape, [...kept, ...extras])]
}
