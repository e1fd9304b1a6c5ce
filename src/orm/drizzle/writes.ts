// The rows of an insert or an update, an insert from a select, and the conflict clause.
import { type Column, isSQLWrapper, Param, Placeholder, SQL, sql, type Table } from 'drizzle-orm'
import type { Row, Write } from '../guard.js'
import type { Given, Target } from '../writes.js'
import { isDrizzle1 } from './columns.js'
import { sqlOf } from './equality.js'
import {
  type Dialect,
  encryptedIn,
  fieldOf,
  type InsertConfig,
  internalsOf,
  isSelectBuilder,
  leavesOf,
  piecesOf,
  sketchOf,
  type UpdateConfig,
  unproxied,
  unwrapped,
} from './internals.js'
import { is } from './is.js'
import { settle } from './rewriter.js'
import { checkedGuardOf } from './schema.js'
import { building, scopeAt } from './scope.js'
import { adopted } from './selects.js'
import { type Guard, type Guarded, guardedIn, type Holder, isIndexOf } from './tables.js'
import { noteGenerated } from './text.js'

/** Drizzle wraps a value in a parameter on some paths and versions, and not on others. */
const givenIn = (cell: unknown): unknown => (is(cell, Param) ? cell.value : cell)

const isNullText = (dialect: Dialect, cell: unknown): boolean =>
  /^\s*(null|default)\s*$/i.test(sketchOf(dialect, unwrapped(cell)))

function encoderFor(target: Guarded, row?: Target<Holder>): Column {
  const { column } = target.holder
  const { fromCell = (cell: unknown) => cell } = internalsOf(column).config?.customTypeParams ?? {}
  const toDriver = target.isPlain ? column.mapToDriverValue.bind(column) : fromCell
  const mapToDriverValue = (given: unknown): unknown => toDriver(target.seal(given, undefined, row))
  return Object.create(column, { mapToDriverValue: { value: mapToDriverValue } })
}

/** Those that serve any row. */
const encoders = new WeakMap<Guarded, Column>()

/** It is sealed only as the statement is sent, when a placeholder is known and the keyset is fresh. */
function parameterFor(target: Guarded, value: unknown, row?: Target<Holder>): SQL {
  if (!row && !encoders.has(target)) encoders.set(target, encoderFor(target))
  return new SQL([new Param(value, row ? encoderFor(target, row) : encoders.get(target))])
}

/** How an upsert names a column of the row that it tried to insert. */
const PROPOSED: readonly [RegExp, (name: string) => SQL][] = [
  [/^\s*excluded\.(.+?)\s*$/i, (name) => sql`excluded.${sql.identifier(name)}`],
  [/^\s*values\s*\((.+)\)\s*$/i, (name) => sql`values(${sql.identifier(name)})`],
]

function proposedIn(
  dialect: Dialect,
  given: unknown,
  name: string,
): ((name: string) => SQL) | undefined {
  const sketch = sketchOf(dialect, given)
  return PROPOSED.find(([pattern]) => pattern.exec(sketch)?.[1] === name)?.[1]
}

/** What goes into `target`, where its leader is given `cell`. */
function sqlFor(dialect: Dialect, target: Guarded, cell: unknown, row?: Target<Holder>): SQL {
  const { field, leader } = target
  const given = unwrapped(givenIn(cell))
  if (!isSQLWrapper(givenIn(cell)) || is(given, Placeholder))
    return parameterFor(target, given, row)
  if (is(given, Param) && fieldOf(given.encoder) === field)
    return sqlFor(dialect, target, given, row)
  if (isNullText(dialect, given)) return parameterFor(target, null)
  if (target.takesCellsOf(fieldOf(given))) {
    const index = target.index && guardedIn(dialect, given)?.indexNamed(target.name)
    return settle(sql`${index?.holder.column ?? given}`)
  }
  const proposed = proposedIn(dialect, given, leader.name)
  if (proposed) return proposed(target.name)
  throw leader.refusal('an SQL expression')
}

/** Drizzle would call `$defaultFn` and `$onUpdate` too late for the cells that depend on theirs. */
function withSupplied(guard: Guard, columns: readonly Guarded[], row: Row, kind: Write): Row {
  const given = { ...row }
  const leaders = columns.filter((one) => one.leader === one)
  for (const { key, column } of [...leaders, ...(guard.rows?.bindings ?? [])].map(
    ({ holder }) => holder,
  )) {
    const supply = (kind === 'insert' && column.defaultFn) || column.onUpdateFn
    if (!supply || givenIn(row[key]) !== undefined) continue
    const value = supply() ?? null
    // It has yet to meet the column's encoder, which an insert of Drizzle 1 applies by itself.
    const isBare = isSQLWrapper(value) || (kind === 'insert' && isDrizzle1())
    given[key] = isBare ? value : new Param(value, column)
  }
  return given
}

const givenBy = (values: Row, cells = values): Given<Holder> => ({
  valueFor: ({ holder }) => givenIn(values[holder.key]),
  cellOf: ({ holder }) => givenIn(cells[holder.key]),
})

function sealed(
  dialect: Dialect,
  guard: Guard,
  row: Row,
  kind: Write,
  target?: Target<Holder>,
): Row {
  const cells = { ...row }
  for (const column of guard.filledBy(({ holder }) => givenIn(row[holder.key]), kind))
    cells[column.holder.key] = sqlFor(dialect, column, row[column.leader.holder.key], target)
  return cells
}

/** The row that an update's values are for. */
const targets = new WeakMap<Row, Target<Holder>>()

export function confineUpdate(dialect: Dialect, config: UpdateConfig): UpdateConfig {
  const { table, where = sql`true` } = config
  const guard = checkedGuardOf(dialect, table)
  if (!guard.rows) return config
  const set = withSupplied(guard, guard.written, config.set, 'update')
  const place = sql`true`
  const scope = scopeAt(dialect, table, sql`where (${where}) and ${place}`, place)
  const { target, only } = guard.rows.ofUpdate(scope, givenBy(set))
  targets.set(set, target)
  return {
    ...config,
    set,
    ...(only && { where: sql`(${where}) and ${settle(sqlOf(dialect, only))}` }),
  }
}

/** Drizzle makes the SET of an upsert before it knows the row. This stands in for it until then. */
class LateSet {
  constructor(
    readonly set: Row,
    readonly build: (set: Row, target: Target<Holder> | undefined) => SQL,
  ) {}

  getSQL(): SQL {
    return this.build(this.set, undefined)
  }
}

export function sealSet(dialect: Dialect, table: Table, given: Row, toSql: (set: Row) => SQL): SQL {
  const guard = checkedGuardOf(dialect, table)
  const set = withSupplied(guard, guard.written, given, 'update')
  const build: LateSet['build'] = (row, target) =>
    toSql(sealed(dialect, guard, row, 'update', target))
  if (guard.rows && !targets.has(given)) return sql`${new LateSet(set, build)}`
  return build(set, targets.get(given))
}

/** The conflict clause, with its SET sealed for the row that the insert brings. */
function withLateSet(
  dialect: Dialect,
  guard: Guard,
  clause: SQL,
  key: string[],
  rows: readonly Row[],
): SQL {
  const late = piecesOf(clause).find((piece) => piece instanceof LateSet)
  if (!late || !guard.rows) return clause
  const { set } = late
  const [only] = rows.length === 1 ? rows : []
  guard.rows.checkUpsert(key, ({ name, holder }) => {
    const given = givenIn(set[holder.key])
    // Setting a column to itself is how MySQL is told to do nothing.
    if (given === undefined || sketchOf(dialect, given) === name) return undefined
    const isSame = proposedIn(dialect, given, name) || given === givenIn(only?.[holder.key])
    return isSame ? 'as inserted' : 'otherwise'
  })
  const values = Object.fromEntries(Object.entries(set).filter(([, one]) => !is(givenIn(one), SQL)))
  const [target] = guard.rows.ofInsert(building().run, [givenBy(values, only ?? {})])
  const replace = (chunk: unknown): unknown => {
    if (chunk === late) return late.build(set, target)
    const hasIt = is(chunk, SQL) && piecesOf(chunk).includes(late)
    return hasIt ? new SQL(chunk.queryChunks.map(replace) as never[]) : chunk
  }
  return replace(clause) as SQL
}

/** Gives the conflict clauses, with the columns that stand for encrypted ones in their targets. */
function rewriteConflict(
  dialect: Dialect,
  guard: Guard,
  { onConflict, ignore }: InsertConfig,
  rows: readonly Row[] | undefined,
): Pick<InsertConfig, 'onConflict'> {
  const hasValue = ({ leader: { holder } }: Guarded): boolean =>
    rows?.some((row) => givenIn(row[holder.key]) != null) ?? true
  function rewrite(given: SQL): SQL {
    // Drizzle has already turned PostgreSQL's target into text.
    const list = /^(?: on conflict )?\((.*?)\) (?:where|do) /.exec(sketchOf(dialect, given))?.[1]
    if (list === undefined) guard.checkAnyConflict(hasValue)
    const names =
      list
        ?.split(/[,()]/)
        .map((name) => name.trim())
        .filter(Boolean) ?? []
    const clause = withLateSet(dialect, guard, given, names, rows ?? [])
    if (!names.some((name) => guard.named(name))) return clause
    const keys = sql.join(
      guard.conflictKeys(names).map((name) => sql.identifier(name)),
      sql`, `,
    )
    const at = clause.queryChunks.findIndex((chunk) => is(chunk, SQL))
    const hasBrackets = sketchOf(dialect, clause.queryChunks[at]).startsWith('(')
    return new SQL(
      clause.queryChunks.with(at, noteGenerated(hasBrackets ? sql`(${keys})` : keys, [])),
    )
  }
  if (ignore) guard.checkAnyConflict(hasValue)
  if (onConflict === undefined) return {}
  return { onConflict: Array.isArray(onConflict) ? onConflict.map(rewrite) : rewrite(onConflict) }
}

/** The database copies stored values as they are. */
function checkCopy(dialect: Dialect, guard: Guard, fields: object): void {
  const selected = new Map(
    Object.keys(fields).map((key) => [key, leavesOf(unproxied(fields, key))[0]]),
  )
  for (const [key, leaf] of selected) {
    const isLost = encryptedIn(leaf) && !guard.encrypted.some(({ holder }) => holder.key === key)
    if (isLost) throw (guardedIn(dialect, leaf) as Guarded).badCopy()
  }
  for (const column of guard.columns) {
    const leaf = selected.get(column.holder.key)
    const from: Column | undefined = encryptedIn(selected.get(column.source.holder.key))
    const isCopy = column.index
      ? from && isIndexOf(dialect, from, column.name, unwrapped(leaf))
      : fieldOf(from) === column.field
    if (from && column.isBound) throw column.source.apartFromRow('an insert from a select')
    if (column.field.from || (from ? !isCopy : leaf !== undefined && !isNullText(dialect, leaf)))
      throw column.source.badCopy()
  }
}

export function sealInsert(dialect: Dialect, config: InsertConfig): InsertConfig {
  const { table, values, columnList } = config
  const guard = checkedGuardOf(dialect, table)
  if (isSelectBuilder(values)) {
    const conflict = rewriteConflict(dialect, guard, config, undefined)
    checkCopy(dialect, guard, values.config.fields as object)
    return { ...config, ...conflict, values: adopted(dialect, values) }
  }
  const [first] = guard.encrypted
  if (!first) return config
  if (config.select || is(values, SQL)) throw first.badCopy()

  const listed = guard.needs(({ holder }) => columnList?.includes(holder.key) ?? true)
  const rows = values.map((row) => withSupplied(guard, listed, row, 'insert'))
  const isListed = ([key]: [string, unknown]): boolean => columnList?.includes(key) ?? true
  const rowTargets = guard.rows?.ofInsert(
    building().run,
    rows.map((row) => givenBy(Object.fromEntries(Object.entries(row).filter(isListed)))),
  )
  const conflict = rewriteConflict(dialect, guard, config, rows)
  const keys = columnList && new Set([...columnList, ...listed.map(({ holder }) => holder.key)])
  return {
    ...config,
    ...conflict,
    values: rows.map((row, i) => sealed(dialect, guard, row, 'insert', rowTargets?.[i])),
    columnList: keys && [...keys],
  }
}
