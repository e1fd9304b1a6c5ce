// From a document to the cells of its declared paths, and from new cells to an update.
import { isDeepStrictEqual } from 'node:util'
import { isBytes } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { copyOf } from '../../platform/bytes.js'
import {
  type Cell,
  cellAt,
  isList,
  isNative,
  isSameCell,
  listOf,
  type Native,
  type Roles,
} from '../store.js'
import { Element, TYPE } from './element.js'
import { arraysOf, checkPath, checkRoles, overlap, pathAt, slotsOf } from './paths.js'
import type { Command } from './server.js'
import { dateOf, type Values } from './values.js'

/** Opens the containers on the way of a path, for `slotsOf`. */
function opened(element: Element, [name, ...rest]: readonly string[]): unknown {
  if (element.isNull) return null
  if (name === undefined || !element.isContainer) return element
  if (element.type === TYPE.array) return element.children.map((one) => opened(one, rest))
  const wanted = element.children.filter((one) => name === '*' || one.name === name)
  const object = Object.fromEntries(wanted.map((one) => [one.name, opened(one, rest)]))
  if (Object.keys(object).length === wanted.length) return object
  throw invalidArgument(
    `The document repeats a name at "${name}". The server goes by the first field, and a driver by the last. Remove one.`,
  )
}

interface Place {
  readonly positions: readonly string[]
  readonly element: Element | undefined
}

/** One for each element of the path's arrays, even where the rest of the path is missing. */
function placesOf(document: Element, path: string): Place[] {
  // Most fields are at the top, and the general way takes several times as long.
  const [only, twin] = path.includes('.')
    ? []
    : document.children.filter(({ name }) => name === path)
  if (only && !twin) return [{ positions: [], element: only.isNull ? undefined : only }]
  const tree = opened(document, path.split('.')) as object
  const found = new Map(
    slotsOf(tree, path).map(({ parent, name, positions }) => [positions.join(), parent[name]]),
  )
  const all = arraysOf(path) === '' ? [{ positions: [] }] : slotsOf(tree, arraysOf(path))
  return all.map(({ positions }) => {
    const element = found.get(positions.join())
    return { positions, element: element instanceof Element ? element : undefined }
  })
}

function spellingOf(element: Element): Pick<Native, 'type' | 'text'> {
  const { type, digits, isContainer } = element
  if (digits !== undefined) return { type: 'number', text: digits }
  const date = type === TYPE.date ? dateOf(element) : undefined
  if (date) return { type: 'date', text: date.toISOString() }
  return {
    type: isContainer ? 'json' : type === TYPE.boolean ? 'boolean' : 'other',
    text: element.json,
  }
}

export class Fields {
  readonly paths: readonly string[]
  /** The fields at the top of a document that they are in. */
  readonly roots: readonly string[]
  readonly #values: Values
  readonly #tokens: readonly string[]
  /** One error for each message, so that a cell which is read twice is the same. */
  readonly #misses = new Map<string, EversealError>()

  constructor(
    values: Values,
    written: readonly string[],
    watched: readonly string[],
    roles: readonly Roles[],
  ) {
    this.paths = [...written, ...watched]
    this.roots = [...new Set(['_id', ...this.paths.map((path) => path.split('.')[0] as string)])]
    this.#values = values
    this.#tokens = roles.flatMap(({ tokens }) => tokens)
    this.paths.forEach(checkPath)
    roles.filter(({ column }) => written.includes(column)).forEach(checkRoles)
    for (const path of written) {
      const other = ['_id', ...this.paths.filter((one) => one !== path)].find((one) =>
        overlap(path, one),
      )
      if (other !== undefined)
        throw invalidArgument(
          `"${path}" cannot be written without changing "${other}". Neither may be, or be inside, the other.`,
        )
    }
  }

  get projection(): Command {
    return Object.fromEntries(this.roots.map((root) => [root, 1]))
  }

  cellsOf(document: Element): Cell[] {
    return this.paths.map((path) => {
      try {
        const cells = placesOf(document, path).map(({ element }) => this.#cellOf(element))
        return arraysOf(path) === '' ? cells[0] : listOf(cells)
      } catch (error) {
        if (!(error instanceof EversealError)) throw error
        if (!this.#misses.has(error.message)) this.#misses.set(error.message, error)
        return this.#misses.get(error.message)
      }
    })
  }

  #cellOf(element: Element | undefined): Cell {
    if (element === undefined) return null
    const { type, bytes, text } = element
    if (text !== undefined) return text
    if (type === TYPE.binary && bytes[4] === 0) return copyOf(bytes.subarray(5))
    return { ...spellingOf(element), exact: element.exact, id: this.#values.idOf(element) }
  }

  /** For a document whose cells are `before`. It names only the places that change. */
  updateOf(document: Element, before: readonly Cell[], after: readonly Cell[]): Command {
    const [set, unset] = [new Map<string, unknown>(), new Map<string, unknown>()]
    for (const [at, path] of this.paths.entries()) {
      const wanted = after[at]
      if (isSameCell(before[at], wanted)) continue
      const places = placesOf(document, path)
      if (isList(wanted) && wanted.length !== places.length)
        throw invalidArgument(
          `The array of "${path}" no longer has as many elements as there are values.`,
        )
      for (const [i, { positions, element }] of places.entries()) {
        const cell = cellAt(wanted, i)
        if (isSameCell(cellAt(before[at], i), cell)) continue
        // A sparse index leaves out only what is missing.
        if (cell === null && this.#tokens.includes(path)) unset.set(pathAt(path, positions), 1)
        else set.set(pathAt(path, positions), this.#valueOf(cell, element))
      }
    }
    return { ...(set.size > 0 && { $set: set }), ...(unset.size > 0 && { $unset: unset }) }
  }

  #valueOf(cell: Cell, old: Element | undefined): unknown {
    if (!isNative(cell)) return isBytes(cell) ? cell : fromJson(cell)
    if (cell.exact) return this.#values.of(Element.fromExact(cell.exact))
    if (cell.type === 'number') return Number(cell.text)
    if (cell.type === 'date') return new Date(cell.text)
    const value = JSON.parse(cell.text)
    return old?.isContainer ? this.#merged(old, JSON.parse(old.json), value) : fromJson(value)
  }

  /** Only a document's leaves are ever replaced. All the rest keeps its type and its order. */
  #merged(element: Element, before: unknown, after: unknown): unknown {
    if (isDeepStrictEqual(before, after)) return this.#values.of(element)
    if (!element.isContainer || typeof after !== 'object' || after === null) return fromJson(after)
    return this.#values.of(element, (child, i) => {
      const name = element.type === TYPE.array ? i : (child.name as string)
      return this.#merged(child, Reflect.get(before as object, name), Reflect.get(after, name))
    })
  }
}

/** A driver would take a plain object with `_bsontype` for one of its own. */
function fromJson(value: unknown): unknown {
  if (typeof value === 'string' && !value.isWellFormed())
    throw invalidArgument('The plain value is ill-formed text, which MongoDB cannot keep.')
  if (typeof value !== 'object' || value === null) return value
  if (Array.isArray(value)) return value.map(fromJson)
  if (Object.keys(value).some((name) => name.includes('\0')))
    throw invalidArgument('The plain value has a name with NUL in it, which MongoDB cannot keep.')
  return new Map(Object.entries(value).map(([name, item]) => [fromJson(name), fromJson(item)]))
}
