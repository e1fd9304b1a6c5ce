// Where guarded fields are in the documents that a command sees, and which of them a dotted key names.
import type { Container, Slot } from '../../stores/mongodb/paths.js'
import { parentOf, slotsOf } from '../../stores/mongodb/paths.js'
import { type Guarded, valueAt } from './values.js'

export interface Placed {
  /** Undefined for a plain field that is there only because a guarded one needs it. */
  readonly column: Guarded | undefined
  /** Its path, with * for the elements of an array. */
  readonly names: readonly string[]
  /** How many of the last names lie in its own document. Undefined if that has lost its key or tenant. */
  readonly depth: number | undefined
  /** Whether it was moved away from the fields beside it. */
  readonly isApart?: boolean
  /** Whether it is taken out of the result. */
  readonly isHidden?: boolean
  /** Whether one envelope may hold a whole array. */
  readonly mayHideArray?: boolean
}

export type Shape = readonly Placed[]

export interface Found extends Placed {
  /**
   * The key names the field itself, something `above` that holds it, a `part` of its JSON document
   * that has encrypted leaves, or something `inside` an envelope.
   */
  readonly at: 'field' | 'above' | 'part' | 'inside'
  /** What is left of the field's path, or else of the key. */
  readonly rest: readonly string[]
  /** For each array that the key passes through without a position, how many of its names come before. */
  readonly hops: readonly number[]
  /** Whether the key names one position in an array, or some. */
  readonly hasPosition: boolean
  readonly placed: Placed
}

export type FoundColumn = Found & { readonly column: Guarded }

/** What a refusal calls any use of a field that has no name of its own. */
export const USE = 'an expression or an operator'

const POSITION = /^(\d+|\$(\[\w*\])?)$/

export const placedOf = (column: Guarded): Placed => {
  const names = column.name.split('.')
  return { column, names, depth: names.length }
}

/** Whether a key in a JSON document reaches an encrypted leaf, or goes past one. */
function reach(path: readonly string[], key: readonly string[]): 'part' | 'inside' | undefined {
  const [[name, ...names], [first, ...rest]] = [path, key]
  if (first === undefined) return 'part'
  if (name === undefined || first.startsWith('$')) return 'inside'
  const taken = name === first || name === '*' ? reach(names, rest) : undefined
  // A key may pass through an array without a position.
  return (
    taken ??
    (/^(\*|\d+)$/.test(name) && !POSITION.test(first) && reach(names, key) ? 'inside' : undefined)
  )
}

function locateOne(placed: Placed, key: readonly string[]): Found | undefined {
  const { names, column, depth, isApart = false, isHidden = false } = placed
  const hops: number[] = []
  let [n, k, hasPosition] = [0, 0, false]
  for (; n < names.length && k < key.length; n++) {
    const name = key[k] as string
    if (names[n] === '*' && !POSITION.test(name)) hops.push(k)
    else if (names[n] === '*' || names[n] === name) k++
    else if (name.startsWith('$') && n > 0)
      return { ...placed, placed, hops, hasPosition, at: 'inside', rest: [] }
    else return undefined
    hasPosition ||= names[n] === '*' && POSITION.test(name)
  }
  // Spelt out, as V8 is slow to add properties to a spread.
  const found = (at: Found['at'], rest: readonly string[]): Found => ({
    placed,
    hops,
    hasPosition,
    at,
    rest,
    column,
    names,
    depth,
    isApart,
    isHidden,
  })
  if (k === key.length) return found(n === names.length ? 'field' : 'above', names.slice(n))
  const rest = key.slice(k)
  const paths = column?.index ? undefined : column?.field.paths
  const reached = paths?.map((path) => reach(path.split('.'), rest)) ?? ['inside']
  const at = (['inside', 'part'] as const).find((one) => reached.includes(one))
  return at && found(at, rest)
}

export function locate(shape: Shape, key: string): Found[] {
  const names = key.split('.')
  return shape.flatMap((placed) => locateOne(placed, names) ?? [])
}

/** Those that a query must not use as if they were plain. */
export const guardedAt = (shape: Shape, key: string): FoundColumn[] =>
  locate(shape, key).filter((found): found is FoundColumn => found.column !== undefined)

/** The shape of a value that was found, once it is put at `prefix`. */
export function moved(
  placed: Placed,
  rest: readonly string[],
  prefix: readonly string[] = [],
): Placed {
  const isWhole = placed.depth !== undefined && rest.length >= placed.depth
  return {
    ...placed,
    names: [...prefix, ...rest],
    depth: isWhole ? placed.depth : undefined,
    isApart: placed.isApart || rest.every((name) => name === '*'),
  }
}

export const under = (prefix: readonly string[], shape: Shape): Shape =>
  shape.map((placed) => ({ ...placed, names: [...prefix, ...placed.names] }))

/** The fields of one element of the array that a key names. */
export const elementsOf = (found: readonly Found[]): Shape =>
  found.flatMap(({ placed, at, rest: [first, ...rest] }) =>
    at === 'above' && first === '*' ? { ...placed, names: rest } : [],
  )

/** A field's indexes, parts and old column are all beside it. */
export const beside = (key: string, { name }: { name: string }): string =>
  parentOf(key) + name.slice(name.lastIndexOf('.') + 1)

/** The places of a field among values that have dotted keys, as those of `$set` do. */
export function slotsAmong(
  fields: Container,
  key: string,
  { at, rest, column }: FoundColumn,
): Slot[] {
  if (at === 'inside') throw column.refusal(USE)
  if (at === 'field') return [{ parent: fields, name: key, positions: [] }]
  if (at === 'above') {
    const name = key.slice(key.lastIndexOf('.') + 1)
    return slotsOf({ [name]: fields[key] }, [name, ...rest].join('.'))
  }
  // A leaf is bound to its place, so the part is seen in a document that has nothing else.
  const parent = {
    get [column.name](): unknown {
      return rest.reduceRight((inner, name) => ({ [name]: inner }), fields[key])
    },
    set [column.name](document: unknown) {
      fields[key] = valueAt(document, rest)
    },
  }
  return [{ parent, name: column.name, positions: [] }]
}
