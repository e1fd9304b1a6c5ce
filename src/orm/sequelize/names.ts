// Which guarded column a name in a statement stands for.
import { checkQuerySql, isSameName, namedTable } from '../sql-text.js'
import type { Include, Model, Options, Sequelize } from './internals.js'
import { checkModel, columnOf, columnsOf, type Guarded, hasColumn, isProtected } from './schema.js'

interface Table {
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
  /** The guarded columns of the result, by their names in it. */
  readonly selected = new Map<string, Guarded>()
  /** For each of those, the names in the result of the plain cells of its row. */
  readonly beside = new Map<string, ReadonlyMap<string, string>>()
  /** By their tables' paths, the attributes that the result needs and the application did not ask for. */
  readonly added = new Map<string, [column: string, alias: string][]>()
  readonly #mainNames: readonly string[]

  constructor(
    readonly main: Model,
    readonly options: Options = {},
    readonly isWrite = false,
  ) {
    const { include, tableAs } = isWrite ? ({} as Options) : options
    this.sequelize = main.sequelize
    this.tables = [{ path: '', model: main }, ...joinedTables(include, '')]
    this.#mainNames = tableAs ? [tableAs] : [main.name, main.tableName]
    for (const { model } of this.tables) checkModel(model)
  }

  get mainAlias(): string {
    return this.#mainNames[0] as string
  }

  /** One that is in the whole row that `*`, `User.*` or `User` stands for. */
  findInRow(reference: string): Guarded | undefined {
    if (reference === '*') return this.tables.flatMap(({ model }) => columnsOf(model))[0]
    const [table, name] = splitName(reference)
    if (name !== '*' && this.tables.some(({ model }) => hasColumn(model, name))) return undefined
    const model = this.modelAt(name === '*' ? table : pathTo(table, name))
    return model && columnsOf(model)[0]
  }

  /** Refuses SQL that is given as text, if it asks of a column what only plaintext could answer. */
  checkText(sql: string): void {
    const tables = this.tables.map(({ model, path }) => {
      const aliases = path ? [path.replaceAll('.', '->')] : this.#mainNames
      return namedTable([model.tableName, ...aliases], columnsOf(model))
    })
    const others = Object.values(this.sequelize.models)
      .filter(isProtected)
      .map((model) => namedTable([model.tableName], columnsOf(model)))
    checkQuerySql(sql, { tables: [...tables, { names: [], columns: [...this.selected] }], others })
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
  find(reference: string, own: Model): Guarded | undefined {
    const [alias, name] = splitName(reference)
    if (alias) {
      const model = this.modelAt(alias)
      return model && (columnOf(model, name) ?? this.#aliasOf(model, alias, name))
    }
    const models = [own, ...this.tables.map(({ model }) => model)]
    const holder = models.find((model) => hasColumn(model, name))
    if (holder) return columnOf(holder, name)
    return models.map((model) => columnOf(model, name)).find(Boolean) ?? this.selected.get(name)
  }

  /** Outside a subquery, its columns go by the names that it gave them. */
  #aliasOf(model: Model, alias: string, name: string): Guarded | undefined {
    if (hasColumn(model, name)) return undefined
    return this.selected.get(model === this.main ? name : pathTo(alias, name))
  }
}
