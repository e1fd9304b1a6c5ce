// Which leaves of a document are encrypted.
import { readList } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { parseJson } from '../exact.js'

type Path = readonly string[]

/** A place in a document, and the declared paths that pass through it. */
export class Place {
  /** The JSON Pointer of the place, which its envelope is bound to. */
  readonly pointer: string
  readonly #rest: readonly Path[]

  constructor(rest: readonly Path[], pointer = '') {
    this.#rest = rest
    this.pointer = pointer
  }

  /** What is left of the paths from here on. */
  get paths(): string[] {
    return this.#rest.map((path) => path.join('.'))
  }

  get isLeaf(): boolean {
    return this.#rest.some((path) => path.length === 0)
  }

  /** Undefined where no path leads. It throws for a name such as `'smtp.password'`, which spells one. */
  child(name: string): Place | undefined {
    const rest = this.#rest.filter(([first]) => first === name || first === '*')
    if (rest.length === 0) {
      this.#checkDotted(name)
      return undefined
    }
    const escaped = name.replaceAll('~', '~0').replaceAll('/', '~1')
    return new Place(
      rest.map((path) => path.slice(1)),
      `${this.pointer}/${escaped}`,
    )
  }

  // A path that misses by accident would leave its secret in the clear, so the likely accidents are refused.

  #checkDotted(name: string): void {
    const names = name.split('.')
    const spells = (path: Path): boolean =>
      path.length === names.length && path.every((one, i) => one === '*' || one === names[i])
    if (!this.#rest.some(spells)) return
    throw invalidArgument(
      'The document has one property whose name, with its dots, spells a path. A dot in a path always leads into an object, so nest the value.',
    )
  }

  checkArray(): void {
    if (this.#rest.every(([first]) => /^(\*|\d+)$/.test(first as string))) return
    throw invalidArgument(
      'The document has an array where a path names a property. Use * for its items.',
    )
  }

  checkString(text: string): void {
    if (!/^\s*[[{]/.test(text) || parseJson(text) === undefined) return
    throw invalidArgument(
      'The document has JSON text where a path expects an object or an array. Parse it first.',
    )
  }
}

/** The root of every document of the column. */
export function readPaths(given: unknown, argument: string): Place {
  const paths = readList(given, argument).map((path, i): Path => {
    const names = typeof path === 'string' ? path.split('.') : ['']
    // Brackets or a partial wildcard would be taken as a name, and match nothing.
    if (names.every((name) => name === '*' || /^[^*[\]]+$/.test(name)) && names[0] !== '$')
      return names
    throw invalidArgument(
      `${argument}[${i}] must be names or * between dots, such as 'tokens.*.secret'.`,
    )
  })
  if (paths.length === 0) throw invalidArgument(`${argument} must list at least one path.`)

  const leadsInto = (outer: Path, inner: Path): boolean =>
    outer.length < inner.length &&
    outer.every((name, i) => name === inner[i] || [name, inner[i]].includes('*'))
  if (paths.some((outer) => paths.some((inner) => leadsInto(outer, inner))))
    throw invalidArgument(
      `${argument} has one path inside another, such as 'a.b' and 'a'. Keep only one of them.`,
    )
  return new Place(paths)
}
