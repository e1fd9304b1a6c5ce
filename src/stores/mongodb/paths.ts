// A field of a MongoDB document is named by a dotted path, in which * stands for each element of an array.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Roles } from '../store.js'

export type Container = Record<string, unknown>

/** One place that a path names. Nothing need be there. */
export interface Slot {
  readonly parent: Container
  readonly name: string
  /** The position that each * stands for. */
  readonly positions: readonly string[]
}

/** The part of a path up to its last *. */
export const arraysOf = (path: string): string => /^(.*\.\*)(\.|$)/.exec(path)?.[1] ?? ''

/** The path as MongoDB takes it, for one element of each array. */
export function pathAt(path: string, positions: readonly string[]): string {
  let next = 0
  return path.replace(/(?<=\.)\*(?=\.|$)/g, () => positions[next++] as string)
}

/** Where there is no array yet, an update of `tags.0` makes the server store `{ 0: value }`. */
const hasElements = (node: unknown): boolean =>
  Array.isArray(node) || (isRecord(node) && Object.keys(node).every((key) => /^\d+$/.test(key)))

/** A path that missed by accident would leave its secret in the clear, so another shape is refused. */
export function slotsOf(document: object, path: string): Slot[] {
  const names = path.split('.')
  function walk(node: unknown, depth: number, positions: readonly string[]): Slot[] {
    if (node == null) return []
    const name = names[depth] as string
    if (name === '*' ? !hasElements(node) : !isRecord(node)) {
      const wanted = name === '*' ? 'an array' : 'an object'
      throw invalidArgument(
        `The path "${path}" needs ${wanted} at "${names.slice(0, depth).join('.')}", and the document has something else there. A path has * for the elements of an array.`,
      )
    }
    const parent = node as Container
    return (name === '*' ? Object.keys(parent) : [name]).flatMap((key) => {
      const here = name === '*' ? [...positions, key] : positions
      if (depth === names.length - 1) return { parent, name: key, positions: here }
      return Object.hasOwn(parent, key) ? walk(parent[key], depth + 1, here) : []
    })
  }
  return walk(document, 0, [])
}

export function checkPath(path: string): void {
  const isName = (name: string, i: number): boolean =>
    name === '*' ? i > 0 : /^[^$*[\]\0][^*[\]\0]*$/.test(name)
  if (!path.split('.').every(isName))
    throw invalidArgument(`"${path}" must be names or * between dots, such as 'cards.*.number'.`)
}

/** Whether two paths are the same, or one leads into the other. */
export const overlap = (a: string, b: string): boolean =>
  `${a}.`.startsWith(`${b}.`) || `${b}.`.startsWith(`${a}.`)

export const parentOf = (path: string): string => path.slice(0, path.lastIndexOf('.') + 1)

/** The fields that belong with an encrypted one are beside it, so whatever replaces their parent replaces them all. */
export function checkRoles({ column, tokens, beside, tenant }: Roles): void {
  const stray = [...tokens, ...beside].find(
    (path) =>
      parentOf(path) !== parentOf(column) || [path, column].some((one) => one.endsWith('*')),
  )
  if (stray !== undefined)
    throw invalidArgument(
      `"${stray}" belongs with "${column}", so it must be beside it, in the same object.`,
    )
  if (tenant !== undefined && arraysOf(tenant) !== '')
    throw invalidArgument(`"${tenant}" names a tenant, so it cannot be inside an array.`)
}
