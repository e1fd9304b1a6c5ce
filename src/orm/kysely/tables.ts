// Joins the declaration to the database's tables, and describes each to the guard.
import { isRecord, readName, readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { TableName } from '../../stores/store.js'
import { type AnyField, checkField } from '../fields.js'
import { type GuardedColumn, type SchemaFacts, storageOf, TableGuard } from '../guard.js'
import { checkSchemaSql, isSameName, namedTable } from '../sql-text.js'
import { type Catalogued, catalogueQuery, type Family, readCatalogue } from './catalogue.js'
import { contains, is, type Node } from './nodes.js'

/** A column's holder is its name in the database. */
export type Guarded = GuardedColumn<string>

interface Declared extends TableName {
  readonly title: string
  readonly fields: ReadonlyMap<string, AnyField>
  /** From the names in queries to those in the database. */
  readonly names: ReadonlyMap<string, string>
}

export interface Table extends Catalogued {
  /** Set if it has encrypted columns. */
  readonly guard?: TableGuard<string>
  readonly names?: Declared['names']
}

/** Runs a statement as it is, and gives each row's cells. */
export type Send = (node: Node) => Promise<unknown[][]>

/** A deploy may add a column or a unique key while the process runs. */
const FRESH_MS = 60_000

function entriesOf(given: unknown, argument: string): [string, unknown][] {
  if (isRecord(given) && Object.keys(given).length > 0) return Object.entries(given)
  throw invalidArgument(`${argument} must be an object that is not empty.`)
}

/** A dot may be part of a table's name, or follow its schema. */
function readDeclared(title: string, columns: unknown, renamed: unknown): Declared[] {
  const fields = new Map<string, AnyField>()
  for (const [name, field] of entriesOf(columns, `columns.${title}`)) {
    checkField(field)
    fields.set(name, field)
  }
  const names = new Map<string, string>()
  for (const [name, given] of renamed === undefined ? [] : entriesOf(renamed, `names.${title}`)) {
    const stored = readName(given, `names.${title}.${name}`)
    const field = fields.get(stored)
    if (!field || field.from?.leads || fields.has(name) || [...names.values()].includes(stored)) {
      throw invalidArgument(
        `names.${title}.${name} must give a name of its own to an encrypted column. One with from must have filled: true.`,
      )
    }
    names.set(name, stored)
  }
  const dot = title.indexOf('.')
  const whole = { title, schema: undefined, table: title, fields, names }
  return dot <= 0
    ? [whole]
    : [whole, { ...whole, schema: title.slice(0, dot), table: title.slice(dot + 1) }]
}

/** `sql.id` and `sql.ref` can name a table too. */
function lastNameIn(node: Node): string {
  if (is(node, 'ReferenceNode') || is(node, 'ColumnNode')) return lastNameIn(node.column)
  return is(node, 'IdentifierNode') ? node.name : ''
}

const isProcessInUtc = (): boolean =>
  [0, 6].every((month) => new Date(2020, month).getTimezoneOffset() === 0)

function guardOf(
  found: Catalogued,
  { title, fields }: Declared,
  family: Family,
): TableGuard<string> {
  const { types, primaryKey, uniqueKeys, linked, filled, formulas } = found
  const missing = [...fields.keys()].find((name) => !types.has(name))
  if (missing !== undefined)
    throw invalidArgument(
      `The column ${title}.${missing} is declared, and the table does not have it.`,
    )
  // The drivers of the other two write a Date in the process's zone.
  const isSqlite = family === 'sqlite'
  function factsOf(name: string): SchemaFacts {
    const type = types.get(name) ?? ''
    return {
      isKey: [...primaryKey, ...linked].some((one) => isSameName(one, name)),
      uniqueKeys: uniqueKeys.filter((key) => key.includes(name)),
      isList: type.endsWith('[]'),
      hasDefault: filled.includes(name),
      hasHook: false,
      hasLocalTimes: !isSqlite && /^datetime|^timestamp.*without/.test(type) && !isProcessInUtc(),
      holds: isSqlite ? undefined : storageOf(type),
    }
  }
  const described = [...types].map(([name, type]) => ({
    ...{ holder: name, name, title: `${title}.${name}`, field: fields.get(name) },
    mysqlType: family === 'mysql' ? type : undefined,
    hasLocalDays: !isSqlite && type === 'date',
  }))
  const guard = new TableGuard(described, factsOf, () => ({
    ...{ family, primaryKey, hasOtherUniqueKeys: uniqueKeys.length > 0, isFromCatalogue: true },
    sqlTypeOf: (name) => types.get(name),
  })).checkSchema()
  const tables = [namedTable([found.table], guard.columns)]
  for (const sql of formulas) checkSchemaSql(sql, { tables })
  return guard
}

/** What one database has said of its tables. */
export class Tables {
  readonly #declared: Declared[]
  readonly #names: ReadonlySet<string>
  readonly #inText: RegExp
  readonly #known = new Map<string, { table: Table | undefined; readAt: number }>()

  constructor(
    readonly family: Family,
    columns: unknown,
    names: unknown,
  ) {
    const tables = entriesOf(columns, 'columns')
    const renamed = readOptions(names, Object.keys(columns as object), 'names')
    this.#declared = tables.flatMap(([title, fields]) =>
      readDeclared(title, fields, renamed[title]),
    )
    this.#names = new Set(this.#declared.map(({ table }) => table.toLowerCase()))
    const escaped = [...this.#names].map((name) => name.replace(/[^\w]/g, '\\$&'))
    this.#inText = new RegExp(`(?<!\\w)(${escaped.join('|')})(?!\\w)`, 'i')
  }

  readonly #isNamedBy = (node: Node): boolean => {
    if (is(node, 'SchemableIdentifierNode'))
      return this.#names.has(node.identifier.name.toLowerCase())
    if (!is(node, 'RawNode')) return false
    return (
      node.sqlFragments.some((text) => this.#inText.test(text)) ||
      node.parameters.some((one) => this.#names.has(lastNameIn(one).toLowerCase()))
    )
  }

  /** Whether a statement may read or write a declared table. */
  areIn(statement: Node): boolean {
    return contains(statement, this.#isNamedBy)
  }

  /** The declared tables that a piece of SQL may name. */
  namedIn(sql: string): TableName[] {
    if (!this.#inText.test(sql)) return []
    const isIn = ({ table }: TableName): boolean =>
      sql
        .toLowerCase()
        .includes(table.includes('.') ? `"${table.toLowerCase()}"` : table.toLowerCase())
    return this.#declared.filter(isIn)
  }

  /** PostgreSQL alone tells quoted names apart by their case. */
  isSame(a: string, b: string): boolean {
    return a === b || (this.family !== 'postgres' && isSameName(a, b))
  }

  /** Undefined if the database must be asked. */
  known(name: TableName): { table: Table | undefined } | undefined {
    const entry = this.#known.get(keyOf(name))
    return entry && Math.abs(Date.now() - entry.readAt) < FRESH_MS ? entry : undefined
  }

  forget(): void {
    this.#known.clear()
  }

  async read(name: TableName, send: Send): Promise<Table | undefined> {
    const describe = async (one: TableName): Promise<Catalogued | undefined> =>
      readCatalogue(await send(catalogueQuery(this.family, one)))
    const found = await describe(name)
    const alike = this.#declared.filter(({ table }) => this.isSame(table, name.table))
    if (found === undefined && alike.length > 0)
      throw invalidArgument(`The database has no table "${name.table}", or does not show it.`)

    const own = alike.find(({ schema }) => this.isSame(schema ?? '', found?.schema ?? ''))
    let declared = own ?? alike.find(({ schema }) => schema === undefined)
    // A name with no schema stands for the table that the connection finds under it.
    if (found && declared && !own && name.schema !== undefined) {
      const usual = await describe({ ...name, schema: undefined })
      if (usual?.schema !== found.schema) declared = unrelated(found, declared)
    }
    const table =
      found && declared
        ? { ...found, guard: guardOf(found, declared, this.family), names: declared.names }
        : found
    this.#known.set(keyOf(name), { table, readAt: Date.now() })
    return table
  }
}

export const keyOf = ({ schema = '', table }: TableName): string => `${schema}\0${table}`

/** A table of the same name in another schema may be a tenant's copy, or may have nothing to do with it. */
function unrelated({ schema, table, types }: Catalogued, { fields }: Declared): undefined {
  if (![...fields.keys()].some((name) => types.has(name))) return undefined
  throw invalidArgument(
    `The table ${schema}.${table} has the name and a column of one that is declared with no schema. Give protect() each encrypted table with its schema, as in { 'public.${table}': columns.${table} }.`,
  )
}
