// Drizzle decodes one cell at a time, without waiting. So a query that is run selects its encrypted
// columns as they are stored, with the cells that they need, and its rows are decrypted afterwards.
import { Column, Subquery, Table, View } from 'drizzle-orm'
import { isRecord } from '../../arguments.js'
import type { Task } from '../../task.js'
import type { PlainColumn } from '../plain.js'
import { openRows, type Row } from '../reads.js'
import type { Run } from '../run.js'
import {
  asStored,
  columnsOf,
  type Dialect,
  fieldOf,
  internalsOf,
  leavesOf,
  type Query,
  type SelectConfig,
  type SelectedField,
  sourceOf,
  tableNameOf,
  wrapDialect,
} from './internals.js'
import { is } from './is.js'
import { builds } from './scope.js'
import { type Guarded, guardedIn, guardOf, type Holder, type Path, type Shape } from './tables.js'

type Plain = PlainColumn<Holder>

const emptyShape = (): Shape => ({ columns: [], added: [], relations: new Map() })

const isSameColumn = (one: unknown, other: Column): boolean =>
  is(one, Column) &&
  internalsOf(one).config === internalsOf(other).config &&
  tableNameOf(one) === tableNameOf(other)

/** Whether a query can select `plain` from the very rows that it has `column` from. */
function canSelect(config: Partial<SelectConfig>, column: Column, plain: Plain): boolean {
  const { table, joins = [], setOperators = [] } = config
  const source = [table, ...joins.map((join) => join.table)].find(
    (one) => (is(one, Subquery) || is(one, View)) && sourceOf(one).name === tableNameOf(column),
  )
  if (source === undefined) return setOperators.length === 0
  const leaves = leavesOf(sourceOf(source as Subquery).fields) as Column[]
  const hasPlain = (leaf: Column): boolean =>
    is(leaf, Column) &&
    leaves.some(
      (one) =>
        isSameColumn(one, columnsOf(internalsOf(leaf).table)[plain.holder.key] as Column) &&
        !internalsOf(one).isAlias,
    )
  return (
    setOperators.length === 0 &&
    leaves.filter((leaf) => fieldOf(leaf) === fieldOf(column)).every(hasPlain)
  )
}

function flatten(fields: unknown, path: Path = [], flat: SelectedField[] = []): SelectedField[] {
  const record = is(fields, Table) ? columnsOf(fields) : fields
  if (!isRecord(record)) flat.push({ path, field: record })
  else for (const key of Object.keys(record)) flatten(record[key], [...path, key], flat)
  return flat
}

function nest(fields: readonly SelectedField[]): Row {
  const record: Row = {}
  for (const { path, field } of fields) {
    let parent = record
    for (const key of path.slice(0, -1)) {
      parent[key] ??= {}
      parent = parent[key] as Row
    }
    parent[path.at(-1) as string] = field
  }
  return record
}

/** Changes the builder's selection. Undefined for a relational query, whose shape is known as it is built. */
export function selectStored(dialect: Dialect, query: Query): Shape | undefined {
  if ('tableConfig' in query) return undefined
  const config = (query.config ?? {}) as Partial<SelectConfig> & { returning?: SelectedField[] }
  const given = config.fields ? flatten(config.fields) : (config.returning ?? [])
  const [shape, added] = [emptyShape(), [] as SelectedField[]]

  function pathOf(column: Guarded, { path, field }: SelectedField, plain: Plain): Path | undefined {
    const wanted = plain.holder.column
    const isNeeded = column.needs.all.includes(plain)
    if (isNeeded && !canSelect(config, field as Column, plain)) {
      if (column.needs.bindings.includes(plain))
        throw column.apartFromRow('this subquery, view or union')
      return undefined
    }
    // Drizzle may make null of another group of the selection, with the cells that it has.
    const isNear = (other: Path): boolean => other.length === 1 || other[0] === path[0]
    const found = [...given, ...added].find(
      (one) => isNear(one.path) && isSameColumn(one.field, wanted),
    )
    if (found || !isNeeded) return found?.path
    shape.added.push(`everseal_${added.length}`)
    added.push({ path: shape.added.slice(-1), field: wanted })
    return added.at(-1)?.path
  }

  const stored = given.map((selected) => {
    const { path, field } = selected
    const column = fieldOf(field) && guardedIn(dialect, field)
    if (!column) return selected
    const beside = new Map<Plain, Path>()
    for (const plain of [...column.needs.all, ...column.needs.primaryKey]) {
      const at = pathOf(column, selected, plain)
      if (at) beside.set(plain, at)
    }
    shape.columns.push({ path, column, beside })
    return { path, field: asStored(field as Column) }
  })
  if (shape.columns.length === 0) return shape

  const fields = nest([...stored, ...added])
  // Drizzle 1 keeps what it has worked out from the old selection.
  const derived = {
    fieldsFlat: undefined,
    setFieldsFlat: undefined,
    mapper: undefined,
    shape: undefined,
  }
  Object.assign(config, derived, config.fields ? { fields } : {})
  if (!config.fields) query.returning?.(fields)
  return shape
}

interface Level {
  readonly table: Table
  readonly queryConfig: true | { columns?: Record<string, boolean | undefined> } | undefined
}

interface Item {
  readonly key?: string
  /** Before Drizzle 1. */
  readonly tsKey?: string
  field: unknown
  readonly selection?: Item[]
}

/** The keys of the columns that one level of a relational query asks for. */
function keysAt({ table, queryConfig }: Level): string[] {
  const all = Object.keys(columnsOf(table) ?? {})
  const given = typeof queryConfig === 'object' ? queryConfig.columns : undefined
  if (given === undefined) return all
  const choices = Object.values(given).filter((choice) => choice !== undefined)
  const isExcluding = choices.length > 0 && !choices.includes(true)
  return all.filter((key) => (isExcluding ? given[key] !== false : given[key]))
}

const LEVEL_BUILDERS = [
  'buildRelationalQueryWithoutPK',
  'buildRelationalQueryWithoutLateralSubqueries',
]

/** Each version of Drizzle has a method that it calls for every level of a relational query. */
export function selectStoredInRelations(dialect: Dialect): void {
  const shapes = new WeakMap<Item[], Shape>()
  const own =
    'collectRelationalQuery' in dialect ? 'collectRelationalQuery' : 'buildRelationalQuery'
  let depth = 0
  wrapDialect(dialect, [own, ...LEVEL_BUILDERS], (build, level: Level) => {
    const relational = builds.current?.relational
    if (relational === undefined) return build(level)
    const keys = keysAt(level)
    const columns = guardOf(dialect, level.table).encrypted.filter(({ holder }) =>
      keys.includes(holder.key),
    )
    const needed = columns.flatMap(({ needs }) => needs.all.map(({ holder }) => holder.key))
    const added = [...new Set(needed)].filter((key) => !keys.includes(key))
    const wanted = Object.fromEntries([...keys, ...added].map((key) => [key, true]))
    const queryConfig =
      added.length > 0 ? { ...(level.queryConfig as object), columns: wanted } : level.queryConfig

    let built: unknown
    depth++
    try {
      built = build({ ...level, queryConfig })
    } finally {
      depth--
    }
    const selection = (Array.isArray(built) ? built : (built as Item).selection) as Item[]
    const shape: Shape = { ...emptyShape(), added }
    for (const item of selection) {
      const key = (item.key ?? item.tsKey) as string
      const [inner, column] = [
        item.selection && shapes.get(item.selection),
        columns.find(({ holder }) => holder.key === key),
      ]
      if (inner) shape.relations.set(key, inner)
      if (!column || fieldOf(item.field) !== column.field) continue
      const plains = [...column.needs.all, ...column.needs.primaryKey]
      const beside = new Map(plains.map((plain) => [plain, [plain.holder.key]]))
      shape.columns.push({ path: [key], column, beside })
      item.field = asStored(item.field as Column)
    }
    shapes.set(selection, shape)
    if (depth === 0) relational.push(shape)
    return built
  })
}

const at = (row: unknown, path: Path): unknown =>
  path.reduce((node, key) => (node as Row | null | undefined)?.[key], row)

/** Decrypts a row, or a list of them, in place. */
export function* openResult(run: Run, shape: Shape | undefined, result: unknown): Task<void> {
  if (shape === undefined || result == null) return
  const rows = (Array.isArray(result) ? result : [result]) as Row[]
  for (const { path, column, beside } of shape.columns) {
    const [plains, paths] = [[...beside.keys()], [path, ...beside.values()]]
    if (paths.every(({ length }) => length === 1)) {
      yield* openRows(run, rows, [
        { key: path.join(), column, keyOf: (one) => beside.get(one)?.join() },
      ])
      continue
    }
    const cells = rows.map((row) => paths.map((one) => at(row, one)))
    const keyOf = (plain: Plain): string | undefined =>
      beside.has(plain) ? `${plains.indexOf(plain) + 1}` : undefined
    yield* openRows(run, cells as never[], [{ key: '0', column, keyOf }])
    for (const [i, row] of rows.entries()) {
      const parent = at(row, path.slice(0, -1)) as Row | null | undefined
      if (parent) parent[path.at(-1) as string] = cells[i]?.[0]
    }
  }
  for (const [key, inner] of shape.relations)
    yield* openResult(
      run,
      inner,
      rows.flatMap((row) => row[key] ?? []),
    )
  for (const key of shape.added) for (const row of rows) delete row[key]
}
