// Seals the documents and updates of a write.
import { isRecord } from '../../arguments.js'
import type { Container } from '../../stores/mongodb/paths.js'
import type { TableGuard, Write } from '../guard.js'
import type { PlainColumn } from '../plain.js'
import type { Run } from '../run.js'
import type { Given, Target } from '../writes.js'
import { beside, guardedAt, type Shape, slotsAmong } from './shape.js'
import { type Guarded, toField, valueAt } from './values.js'

/** A collection's rules, and where the fields are that a write must keep in step. */
export interface Written {
  readonly guard: TableGuard<string>
  readonly written: Shape
  /** As the driver or the server would make one, but in time for a value that is bound to it. */
  newId(): object
}

/** One value of an encrypted field, with the fields beside it. */
interface Group {
  readonly source: Guarded
  readonly parent: Container
  /** That of the encrypted field. */
  readonly name: string
  readonly kind: Write
}

const nameIn = ({ source, name }: Group, column: Guarded): string =>
  column === source ? name : beside(name, column)
const valueIn = (group: Group, column: Guarded): unknown =>
  column.source === group.source ? toField(group.parent[nameIn(group, column)], column) : undefined

/** The values of one write, which are found first and sealed once their row is known. */
export class Values {
  readonly #table: Written
  readonly #groups: Group[] = []

  constructor(table: Written) {
    this.#table = table
  }

  /** `fields` has dotted keys, and will be changed in place. */
  add(fields: Container, kind: Write): this {
    const named = new Set<string>()
    for (const key of Object.keys(fields)) {
      for (const found of guardedAt(this.#table.written, key)) {
        const { column, at } = found
        const { source } = column
        if (found.hops.length > 0)
          throw column.error('and is in an array, so an update must say in which elements.')
        if (at === 'above' && column !== source) continue
        for (const { parent, name: own } of slotsAmong(fields, key, found)) {
          const name = column === source ? own : beside(own, source)
          if (at === 'field' && named.has(name)) continue
          if (at === 'field') named.add(name)
          this.#groups.push({ source, parent, name, kind: at === 'field' ? kind : 'insert' })
        }
      }
    }
    return this
  }

  addDocument(document: Container): this {
    for (const key of Object.keys(document).filter((name) => name.includes('.')))
      for (const { column } of guardedAt(this.#table.written, key))
        throw column.error('and a dot in a name does not lead into an object here. Nest the value.')
    return this.add(document, 'insert')
  }

  /** One of the values that are given for a field. */
  valueFor(leader: Guarded): unknown {
    return this.#groups.map((group) => valueIn(group, leader)).find((value) => value != null)
  }

  seal(target: Target<string> | undefined): void {
    const { guard } = this.#table
    for (const group of this.#groups) {
      const { parent, source, kind } = group
      const cells = guard.seal((column) => valueIn(group, column), kind, target)
      for (const [column, cell] of cells) parent[nameIn(group, column)] = cell
      // The driver may write undefined as null, and must then clear the tokens too.
      if (kind === 'update' && cells.size === 0 && nameIn(group, source.leader) in parent)
        for (const column of guard.needs((one) => one === source.leader))
          parent[nameIn(group, column)] = undefined
    }
  }
}

/** In place, for an insert or a replacement. */
export function sealDocuments(table: Written, run: Run, documents: readonly Container[]): void {
  const all = documents
    .filter(isRecord)
    .map((document) => ({ document, values: new Values(table).addDocument(document) }))
  const rows = all.map(
    ({ document, values }): Given<string> => ({
      valueFor: (leader) => values.valueFor(leader),
      cellOf: ({ name }: PlainColumn<string>) => valueAt(document, name.split('.')),
    }),
  )
  const targets = table.guard.rows?.ofInsert(run, rows)
  for (const [i, { values }] of all.entries()) values.seal(targets?.[i])
}
