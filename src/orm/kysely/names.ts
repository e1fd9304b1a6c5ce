// What each name in a statement stands for, through aliases, subqueries and CTEs.
import type { ReferenceNode, TableNode } from 'kysely'
import type { TableName } from '../../stores/store.js'
import type { Use } from '../guard.js'
import type { Run } from '../run.js'
import { is, type Node, reference } from './nodes.js'
import type { Guarded, Table, Tables } from './tables.js'

/** What the values of an expression or a column are. With neither `column` nor `packed`, they are plain. */
export interface Content {
  readonly column?: Guarded | undefined
  /** The properties of a JSON object, or of those in an array, if one is guarded. */
  readonly packed?: readonly Field[] | undefined
  /** Two cells have the same one if they are sure to come from one row of a table. */
  readonly row?: string | undefined
  /** Its column there. */
  readonly holder?: string | undefined
}

/** A column of a table or of a query's result, or a property of a JSON object. */
export interface Field extends Content {
  /** As the application knows it. */
  readonly name: string
  /** As the database does. */
  readonly key: string
  /** The key of another cell of its row, which is selected for this purpose if need be. */
  keyOf(holder: string): string
}

export interface Term extends Content {
  /** What to send in the expression's place. */
  readonly node: Node
  /** Set if it is a column of this one. */
  readonly source?: Source | undefined
  /** A whole row can be read only once it is JSON. */
  readonly isWholeRow?: boolean
  /** Another cell of its row. */
  readonly beside?: ((holder: string) => Node) | undefined
}

export interface Relation {
  readonly fields: readonly Field[]
  /** Whether it may have more, as one that is written as text does. */
  readonly isOpen: boolean
}

/** What a query reads from or writes to. */
export interface Source extends Relation {
  readonly name: string
  /** What goes before the names of its columns. */
  readonly qualifier: TableNode | undefined
  /** As FROM has it. */
  readonly node: Node
  readonly table?: Table | undefined
}

/** What the parts of the walk share. They call one another through this. */
export interface Statement {
  readonly tables: Tables
  readonly run: Run
  readonly root: Node
  /** All that were met so far. */
  readonly sources: Source[]
  /** The names of the cells that were selected only for the adapter. */
  readonly added: string[]
  table(name: TableName): Table | undefined
  /** On the statement's own connection. */
  send(node: Node): Promise<unknown[][]>
  term(node: Node, level: Level, use: Use): Term
  query(node: Node, outer: Level): Relation & { node: Node }
}

export const guardedIn = ({ column, packed }: Content): Guarded | undefined =>
  column ?? guardedAmong(packed ?? [])

export function guardedAmong(all: readonly Content[]): Guarded | undefined {
  const found = all.find(guardedIn)
  return found && guardedIn(found)
}

export function refuseAny(all: readonly Content[], use: Use): void {
  const column = guardedAmong(all)
  if (column) throw column.refusal(use)
}

/** Whether the terms have the primary key of this one's row, and so tell all rows of its table apart. */
export function isKeyedBy(terms: readonly Term[], { source, row }: Term): boolean {
  const key = source?.table?.primaryKey ?? []
  const isListed = (name: string): boolean =>
    terms.some((one) => one.row === row && one.holder === name)
  return key.length > 0 && key.every(isListed)
}

const knownFields = new WeakMap<Table, readonly Field[]>()

/** A table's columns. One whose name the option `names` has given to another has none. */
export function fieldsOf(table: Table): readonly Field[] {
  const known = knownFields.get(table)
  if (known) return known
  const { types, guard, names } = table
  const renamed = new Map([...(names ?? [])].map(([name, key]) => [key, name]))
  const fields = [...types.keys()].map(
    (key): Field => ({
      ...{ key, holder: key, row: '', column: guard?.named(key), keyOf: (holder) => holder },
      name: renamed.get(key) ?? (names?.has(key) ? '' : key),
    }),
  )
  knownFields.set(table, fields)
  return fields
}

/** One query's names, inside those of the queries around it. */
export class Level {
  readonly sources: Source[] = []
  /** A CTE is asked for its columns each time that it is used. */
  readonly ctes = new Map<string, () => Relation>()
  /** The query's own results, in the clauses that can name them. */
  outputs: readonly (Term & { name: string })[] = []
  /** The names that were found nowhere. */
  readonly strays: string[] = []
  /** The WHERE or ON that is being walked. */
  condition: Node | undefined
  /** Whether it can name the row that an insert proposed. */
  isUpsert = false

  constructor(
    readonly statement: Statement,
    readonly outer?: Level,
  ) {}

  /** This one first. */
  get chain(): Level[] {
    return [this, ...(this.outer?.chain ?? [])]
  }

  isSame(a: string, b: string): boolean {
    return this.statement.tables.isSame(a, b)
  }

  add(source: Source): Source {
    this.sources.push(source)
    this.statement.sources.push(source)
    return source
  }

  term(node: Node, use: Use = 'an SQL expression'): Term {
    return this.statement.term(node, this, use)
  }

  /** For every place that is not known to be right for stored values. */
  readonly plain = (node: Node, use: Use = 'an SQL expression'): Node => {
    const term = this.term(node, use)
    refuseAny([term], use)
    return term.node
  }

  filter(condition: Node): Node {
    this.condition = condition
    const node = this.plain(condition)
    this.condition = undefined
    return node
  }

  fieldIn({ fields }: Relation, name: string): Field | undefined {
    return (
      fields.find((field) => this.isSame(field.name, name)) ??
      fields.find((field) => this.isSame(field.key, name))
    )
  }

  /** Those of the nearest query that has any by this name. */
  sourcesNamed(node: TableNode): Source[] {
    const { identifier, schema } = node.table
    const found = this.sources.filter(
      ({ name, table }) =>
        this.isSame(name, identifier.name) &&
        (!schema || !table || this.isSame(table.schema, schema.name)),
    )
    return found.length > 0 ? found : (this.outer?.sourcesNamed(node) ?? [])
  }

  termOf(source: Source, field: Field, given?: Node): Term {
    const { column, packed, holder, key, row } = field
    const { qualifier } = source
    return {
      column,
      packed,
      holder,
      source,
      node: given ?? reference(qualifier, key),
      row: row === undefined ? row : `${this.statement.sources.indexOf(source)}/${row}`,
      beside: (other) => reference(qualifier, field.keyOf(other)),
    }
  }

  wholeRow(node: Node, sources: readonly Source[]): Term {
    const packed = sources.find(({ fields }) => guardedAmong(fields))?.fields
    return { node, packed, isWholeRow: true }
  }

  resolve(node: ReferenceNode): Term {
    const named = node.table && this.sourcesNamed(node.table)
    if (!is(node.column, 'ColumnNode')) return this.wholeRow(node, named ?? this.sources)
    const { name } = node.column.column
    let isInDoubt = false
    for (const level of named ? [this] : this.chain) {
      for (const source of named ?? level.sources) {
        const field = this.fieldIn(source, name)
        if (field === undefined) continue
        if (isInDoubt) this.#refuseUnclear(field)
        return this.termOf(source, field, this.isSame(field.key, name) ? node : undefined)
      }
      const output = named ? undefined : level.outputs.find((one) => this.isSame(one.name, name))
      if (output) return guardedIn(output) ? output : { node }
      isInDoubt ||= level.sources.some(({ isOpen }) => isOpen)
    }
    if (named?.length) return { node }

    if (!named) for (const { strays } of this.chain) strays.push(name)
    for (const source of this.statement.sources) this.#refuseUnclear(this.fieldIn(source, name))
    const all = this.chain.flatMap(({ sources }) => sources)
    return this.wholeRow(
      node,
      all.filter((source) => !named && this.isSame(source.name, name)),
    )
  }

  #refuseUnclear(field: Field | undefined): void {
    const column = field && guardedIn(field)
    if (column === undefined) return
    throw column.error(
      `and the name "${field?.name}" may or may not stand for it here. Put the name of its table before it, and name that table with the query builder, not as text.`,
    )
  }
}
