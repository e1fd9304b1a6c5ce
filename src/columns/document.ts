// A field for a JSON document, and the paths that say which of its leaves are encrypted.
import { isBytes, isRecord, readList } from '../arguments.js'
import type { ContextParts } from '../envelope/index.js'
import { invalidArgument, located } from '../errors.js'
import { parseJson } from '../exact.js'
import type { Task } from '../task.js'
import { fieldOf, type Nullish, type RowKey } from './field.js'
import type { Sealer } from './sealer.js'
import { VALUE_TYPES } from './value-types.js'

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

type Document = Record<string, unknown>

/** The field of a JSON column, which encrypts only the places that its `paths` name. */
export interface DocumentField {
  /** The context that ties every encrypted place to this column. */
  readonly label: string
  /** Whether values are tied to their rows, so that every call needs the row's key. */
  readonly bindRow: boolean
  /** The places in the document that are encrypted. */
  readonly paths: readonly string[]

  /**
   * Returns a copy of the document in which each value that `paths` names is an envelope. Pass
   * `rowKey` only if the field has `bindRow`.
   *
   * @throws INVALID_ARGUMENT if a path meets JSON text, a class instance or an array where it
   * expects an object.
   */
  encrypt<V extends object | Nullish>(
    document: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : Document>
  /** Works like `encrypt`, without a promise, and throws the same errors. */
  encryptSync<V extends object | Nullish>(
    document: V,
    rowKey?: RowKey,
  ): V extends Nullish ? V : Document
  /**
   * Takes a stored document or its JSON text, and returns the document with its values decrypted.
   *
   * @throws AUTH_FAILED if a value was changed or moved. It also throws the other errors of
   * `keyring.decrypt`.
   */
  decrypt<V extends object | string | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : Document>
  /** Works like `decrypt`, without a promise, and throws the same errors. */
  decryptSync<V extends object | string | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): V extends Nullish ? V : Document
}

/** A leaf in the copy of a document. */
interface Slot {
  readonly parent: Document
  readonly name: string
  readonly pointer: string
}

/** Copies the containers along the paths, and lists the leaves that hold something. */
function copyAlong(node: unknown, place: Place, slots: Slot[]): unknown {
  if (typeof node === 'string') place.checkString(node)
  if (typeof node !== 'object' || node === null) return node
  if (Array.isArray(node)) place.checkArray()
  else if (!isRecord(node) || typeof node.toJSON === 'function')
    throw invalidArgument(
      'The document has a class instance where a path expects a plain object. Convert it first.',
    )

  const parent = (Array.isArray(node) ? [...node] : { ...node }) as Document
  for (const [name, value] of Object.entries(parent)) {
    const child = place.child(name)
    if (child === undefined || value == null) continue
    if (child.isLeaf) slots.push({ parent, name, pointer: child.pointer })
    else parent[name] = copyAlong(value, child, slots)
  }
  return parent
}

export function documentFieldOf(sealer: Sealer, root: Place): object {
  function* mapLeaves(
    document: () => unknown,
    rowKey: unknown,
    map: (leaf: unknown, context: ContextParts) => Task<unknown>,
  ): Task<unknown> {
    const context = sealer.contextOf(rowKey)
    const slots: Slot[] = []
    let copy: unknown
    try {
      copy = copyAlong(document(), root, slots)
    } catch (error) {
      throw located(`The field "${sealer.label}" cannot take this document.`, error)
    }
    for (const { parent, name, pointer } of slots)
      parent[name] = yield* map(parent[name], [...context, pointer])
    return copy
  }

  function checked(document: unknown): unknown {
    if (typeof document === 'object') return document
    throw invalidArgument('It must be an object or an array, and not JSON text.')
  }

  function parsed(stored: unknown): unknown {
    const isText = typeof stored === 'string' || isBytes(stored)
    return isText ? VALUE_TYPES.json.read(stored, false).value : stored
  }

  return fieldOf(
    sealer,
    (document, rowKey) =>
      mapLeaves(
        () => checked(document),
        rowKey,
        (leaf, context) => sealer.seal(leaf, context),
      ),
    (stored, rowKey) =>
      mapLeaves(
        () => parsed(stored),
        rowKey,
        (leaf, context) =>
          // Any other leaf is not encrypted yet, or is a legacy record: the readers decide which.
          typeof leaf === 'string'
            ? sealer.open(leaf, context)
            : sealer.open(JSON.stringify(leaf), context, { asPlain: leaf }),
      ),
  )
}
