// Follows guarded fields through an aggregation's expressions, which may move them and do nothing else.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Container } from '../../stores/mongodb/paths.js'
import type { Use } from '../guard.js'
import { guardedAt, locate, moved, type Shape, USE, under } from './shape.js'
import { isOperators } from './values.js'

export function checkEmpty(shape: Shape, use: Use): void {
  const column = shape.find((placed) => placed.column)?.column
  if (column) throw column.refusal(use)
}

/** A later stage must not see a plain field that a projection kept only for a guarded one. */
export function checkNotKept(key: string, shape: Shape): void {
  if (locate(shape, key).some(({ column, isHidden, at }) => !column && isHidden && at !== 'above'))
    throw invalidArgument(
      `An earlier stage removes "${key}", which an encrypted field needs beside it. Use it before that stage.`,
    )
}

/** For a key that would be used as if it held plaintext. */
export function checkKey(key: unknown, shape: Shape, use: Use): void {
  checkNotKept(String(key), shape)
  checkEmpty(guardedAt(shape, String(key)), use)
}

export const checkPlain = (expression: unknown, shape: Shape, use: Use = USE): void =>
  checkEmpty(shapeOf(expression, shape, use), use)

/** In any form that the driver takes. */
export function checkSort(sort: unknown, shape: Shape): void {
  const keys =
    sort instanceof Map
      ? [...sort.keys()]
      : isRecord(sort)
        ? Object.keys(sort)
        : [sort ?? []].flat(2)
  for (const key of keys) checkKey(key, shape, 'ordering')
}

/** A variable is in a shape as a field whose name begins with `$`. */
function shapeOfPath(reference: string, shape: Shape, use: Use): Shape {
  const [, path] = /^\$(?:\$(?:ROOT|CURRENT)(?:\.|$))?(.*)/s.exec(reference) ?? []
  if (!path) return path === '' ? shape.filter(({ names }) => !names[0]?.startsWith('$')) : []
  checkNotKept(path, shape)
  return locate(shape, path).flatMap(({ placed, column, at, rest, hops, hasPosition }) => {
    // In an expression, a number is a name and no position.
    if (hasPosition) return []
    if (at === 'field' || at === 'above')
      return moved(
        placed,
        rest,
        hops.map(() => '*'),
      )
    if (column) throw column.refusal(use)
    return []
  })
}

/** The shape of one element, where every guarded field is in the elements of an array. */
function elementOf(array: Shape, use: Use): Shape {
  checkEmpty(
    array.filter(({ names }) => names[0] !== '*'),
    use,
  )
  return array.map((placed) => moved(placed, placed.names.slice(1)))
}

/** Whether a constant could stand where a value of this shape does, and has nothing to decrypt. */
const isBlank = (constant: unknown, shape: Shape): boolean =>
  constant === null ||
  ((Array.isArray(constant) || isRecord(constant)) &&
    Object.keys(constant).length === 0 &&
    shape.every(({ names: [name] }) => name && (name === '*') === Array.isArray(constant)))

/** For `$map` and `$filter`. */
function shapeOfEach(
  { input, as = 'this', in: mapped, ...rest }: Container,
  shape: Shape,
  use: Use,
): Shape {
  const element = elementOf(shapeOf(input, shape, use), use)
  const inner = [
    ...shape.filter(({ names }) => names[0] !== `$${as}`),
    ...under([`$${as}`], element),
  ]
  checkPlain(rest, inner, use)
  return under(['*'], mapped === undefined ? element : shapeOf(mapped, inner, use))
}

/** Where guarded fields are in the value of an expression. */
export function shapeOf(expression: unknown, shape: Shape, use: Use = USE): Shape {
  const of = (inner: unknown): Shape => shapeOf(inner, shape, use)
  const plain = (inner: unknown): Shape => {
    checkPlain(inner, shape, use)
    return []
  }
  if (typeof expression === 'string') return shapeOfPath(expression, shape, use)
  if (Array.isArray(expression)) return expression.flatMap(plain)
  if (!isRecord(expression)) return []
  if (!isOperators(expression))
    return Object.entries(expression).flatMap(([name, inner]) => under(name.split('.'), of(inner)))

  return Object.entries(expression).flatMap(([operator, operand]) => {
    const [first, ...others] = Array.isArray(operand) ? operand : [operand]
    if (operator === '$literal') return []
    if (operator === '$map' || operator === '$filter') return shapeOfEach(first, shape, use)
    if (operator === '$ifNull') {
      const found = of(first)
      if (others.every((one) => isBlank(one, found))) return found
      checkEmpty(found, use)
      return plain(others)
    }
    if (/^\$(top|bottom)N?$/.test(operator)) checkSort(first?.sortBy, shape)
    if (operator === '$getField' && !(isRecord(operand) && operand.input)) {
      const name = isRecord(operand) ? (operand.field ?? operand) : operand
      return plain(typeof name === 'string' && !name.startsWith('$') ? `$${name}` : '$$ROOT')
    }
    if (!/^\$(first|last|arrayElemAt|size|slice|reverseArray)$/.test(operator))
      return plain(operand)
    plain(others)
    const element = elementOf(of(first), use)
    return operator === '$size'
      ? []
      : /slice|reverse/.test(operator)
        ? under(['*'], element)
        : element
  })
}
