// Decrypts the documents of a result, and takes out what the application did not ask for.
import { type Container, pathAt, type Slot, slotsOf } from '../../stores/mongodb/paths.js'
import type { Task } from '../../task.js'
import type { PlainColumn } from '../plain.js'
import { openRows, type Row } from '../reads.js'
import type { Run } from '../run.js'
import { beside, guardedAt, type Placed, type Shape, slotsAmong } from './shape.js'
import { fromStored, type Guarded, unwrapped, valueAt } from './values.js'

/** The driver's class for bytes, in which a plain field would come. */
export type Bytes = new (bytes: Uint8Array) => object

interface Cell extends Pick<Slot, 'parent' | 'name'> {
  readonly cellOf: (plain: PlainColumn<string>) => unknown
  /** Whether `parent` has only what an update changed. Otherwise a part that it lacks is NULL. */
  readonly isPartial?: boolean
}

export class Opener {
  readonly #run: Run
  readonly #Binary: Bytes | undefined

  constructor(run: Run, Binary: Bytes | undefined) {
    this.#run = run
    this.#Binary = Binary
  }

  *#open(column: Guarded, all: readonly Cell[]): Task<void> {
    const { primaryKey, all: needed, parts } = column.needs
    const plain = [...new Set([...primaryKey, ...needed])]
    const cells = all.filter(({ parent, name }) => parent[name] != null)
    const rows = cells.map(({ parent, name, cellOf, isPartial }): Row => {
      function of(one: PlainColumn<string>): unknown {
        if (!parts.some(([, part]) => part === one)) return cellOf(one)
        const cell = unwrapped(parent[beside(name, one)])
        return isPartial ? cell : (cell ?? null)
      }
      return [parent[name], ...plain.map(of)] as never
    })
    const keyOf = (one: PlainColumn<string>): string => `${plain.indexOf(one) + 1}`
    const Binary = column.field.type === 'bytes' ? this.#Binary : undefined
    yield* openRows(this.#run, rows, [{ key: '0', column, keyOf }], {
      fromDriver: (cell) => fromStored(cell, column),
      toClient: (value) => (Binary ? new Binary(value as Uint8Array) : value),
    })
    for (const [i, { parent, name }] of cells.entries()) parent[name] = rows[i]?.[0]
  }

  /** In place. */
  *documents(documents: readonly Container[], shape: Shape): Task<void> {
    for (const { column, names, depth } of shape.filter(isShown)) {
      const [path, root] = [names.join('.'), names.slice(0, -(depth ?? 0)).join('.')]
      const cells: Cell[] = []
      for (const document of documents) {
        for (const { parent, name, positions } of slotsOf(document, path)) {
          const own =
            depth === undefined
              ? undefined
              : valueAt(document, root ? pathAt(root, positions).split('.') : [])
          cells.push({ parent, name, cellOf: (plain) => valueAt(own, plain.name.split('.')) })
        }
      }
      yield* this.#open(column, cells)
    }
    for (const { names } of shape.filter(({ isHidden }) => isHidden))
      for (const document of documents)
        for (const { parent, name } of slotsOf(document, names.join('.'))) delete parent[name]
  }

  /** The fields that an update changed, which have dotted keys. `own` has the rest of their document. */
  *changes(fields: Container, shape: Shape, own: Container): Task<void> {
    const found = Object.keys(fields).flatMap((key) =>
      guardedAt(shape, key).map((one) => [key, one] as const),
    )
    const cellOf: Cell['cellOf'] = ({ name }) => fields[name] ?? valueAt(own, name.split('.'))
    for (const [key, one] of found.filter(([, { placed }]) => isShown(placed)))
      yield* this.#open(
        one.column,
        slotsAmong(fields, key, one).map((slot) => ({ ...slot, cellOf, isPartial: true })),
      )
    for (const [key, one] of found.filter(([, { isHidden }]) => isHidden))
      for (const { parent, name } of slotsAmong(fields, key, one)) delete parent[name]
  }
}

const isShown = (placed: Placed): placed is Placed & { column: Guarded } =>
  placed.column !== undefined && !placed.column.index && !placed.isHidden

/** Before the query is sent, since each value must come with what it needs. */
export function checkReadable(shape: Shape): void {
  for (const { column, depth, isApart } of shape.filter(isShown)) {
    if (column.isBound && depth === undefined)
      throw column.apartFromRow('this projection or pipeline')
    if (column.needs.parts.length > 0 && isApart)
      throw column.error(
        'and its old values have parts beside them, so a projection or pipeline cannot move it alone.',
      )
  }
}
