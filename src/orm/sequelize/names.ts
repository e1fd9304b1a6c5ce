// Which encrypted column a name in a statement stands for.
import { isDocument } from '../codec.js'
import {
  isSameName,
  misusedColumn,
  type NamedTable,
  namedColumns,
  namesTable,
  textRefusal,
} from '../sql-text.js'
import {
  type Column,
  checkAgrees,
  checkAssociations,
  columnOf,
  columnsOf,
  hasColumn,
  indexColumnsOf,
} from './columns.js'
import type { Include, Model, Options, Sequelize } from './internals.js'

export interface Table {
  /** The aliases of the includes that lead to it, with dots between. Empty for the main table. */
  readonly path: string
  readonly model: Model
}

export const pathTo = (parent: string, name: string): string =>
  parent ? `${parent}.${name}` : name

/** `a->b.c` and `"a"."b"."c"` both give `a.b` and `c`. */
export function splitName(reference: string): [table: string, column: string] {
  const parts = reference.replace(/["`]/g, '').split(/\.|->/)
  const column = parts.pop() ?? ''
  return [parts.join('.'), column]
}

function joinedTables(includes: Include[] | undefined, parent: string): Table[] {
  return (includes ?? [])
    .filter(({ separate }) => !separate)
    .flatMap(({ as, model, include }) => {
      const path = pathTo(parent, as)
      return [{ path, model }, ...joinedTables(include, path)]
    })
}

export class Names {
  readonly sequelize: Sequelize
  readonly tables: readonly Table[]
  /** The encrypted columns of the result, by their names in it. */
  readonly selected = new Map<string, Column>()
  readonly #mainNames: readonly string[]
  readonly #options: Options

  constructor(
    readonly main: Model,
    options: Options = {},
    /** Which of a model's columns to look for. */
    readonly soughtIn: (model: Model) => readonly Column[] = columnsOf,
  ) {
    const { include, tableAs } = options
    this.#options = options
    this.sequelize = main.sequelize
    this.tables = [{ path: '', model: main }, ...joinedTables(include, '')]
    this.#mainNames = tableAs ? [tableAs] : [main.name, main.tableName]
    for (const { model } of this.tables) {
      checkAssociations(model)
      checkAgrees(model)
    }
  }

  /** The same statement, looked at for the columns of blind indexes. */
  forIndexes(): Names {
    return new Names(this.main, this.#options, indexColumnsOf)
  }

  columnOf(model: Model, name: string): Column | undefined {
    return columnOf(model, name, this.soughtIn(model))
  }

  /** One that is in the whole row that `User.*` or `User` stands for. */
  findInRow(reference: string): Column | undefined {
    const [table, name] = splitName(reference)
    if (name !== '*' && this.tables.some(({ model }) => hasColumn(model, name))) return undefined
    const model = this.modelAt(name === '*' ? table : pathTo(table, name))
    return model && this.soughtIn(model)[0]
  }

  /** Refuses SQL that is given as text, if it asks of a column what only plaintext could answer. */
  checkText(sql: string): void {
    const named = (model: Model, aliases: readonly string[]): NamedTable => ({
      names: [model.tableName, ...aliases],
      columns: columnsOf(model).flatMap(({ name, field }) => namedColumns(model.name, name, field)),
    })
    const results = [...this.selected]
      .filter(([, { field }]) => !isDocument(field))
      .map(([name, { title }]) => ({ name, title, isIndex: this.soughtIn !== columnsOf }))
    const others = Object.values(this.sequelize.models).filter(
      (model) => columnsOf(model).length > 0 && namesTable(sql, model.tableName),
    )
    const column = misusedColumn(sql, [
      ...this.tables.map(({ model, path }) =>
        named(model, path ? [path.replaceAll('.', '->')] : this.#mainNames),
      ),
      ...others.map((model) => named(model, [])),
      { names: [], columns: results },
    ])
    if (column) throw textRefusal(column)
  }

  modelAt(alias: string): Model | undefined {
    const aliases = [
      ...this.tables.slice(1),
      ...this.#mainNames.map((path) => ({ path, model: this.main })),
    ]
    const exact = aliases.find(({ path }) => path === alias)
    return (exact ?? aliases.find(({ path }) => isSameName(path, alias)))?.model
  }

  /** For a name that Sequelize passes on as it is, in a clause that belongs to `own`. */
  find(reference: string, own: Model): Column | undefined {
    const [alias, name] = splitName(reference)
    if (alias) {
      const model = this.modelAt(alias)
      return model && (this.columnOf(model, name) ?? this.#aliasOf(model, alias, name))
    }
    const models = [own, ...this.tables.map(({ model }) => model)]
    const holder = models.find((model) => hasColumn(model, name))
    if (holder) return this.columnOf(holder, name)
    return (
      models.map((model) => this.columnOf(model, name)).find(Boolean) ?? this.selected.get(name)
    )
  }

  /** Outside a subquery, its columns go by the names that it gave them. */
  #aliasOf(model: Model, alias: string, name: string): Column | undefined {
    if (hasColumn(model, name)) return undefined
    return this.selected.get(model === this.main ? name : pathTo(alias, name))
  }
}
