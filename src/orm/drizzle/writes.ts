// The rows of an insert or an update, an insert from a select, and the conflict clause.
import {
  type Column,
  is,
  isSQLWrapper,
  Param,
  Placeholder,
  SQL,
  sql,
  type Table,
} from 'drizzle-orm'
import type { Row, Write } from '../guard.js'
import {
  type Dialect,
  encryptedIn,
  fieldOf,
  type InsertConfig,
  internalsOf,
  isSelectBuilder,
  leavesOf,
  sketchOf,
  unproxied,
  unwrapped,
} from './internals.js'
import { settle } from './rewriter.js'
import { checkedGuardOf } from './schema.js'
import { adopted } from './selects.js'
import { type Guard, type Guarded, guardedIn, isIndexOf } from './tables.js'
import { noteGenerated } from './text.js'

/** Drizzle wraps a value in a parameter on some paths and versions, and not on others. */
const givenIn = (cell: unknown): unknown => (is(cell, Param) ? cell.value : cell)

const isNullText = (dialect: Dialect, cell: unknown): boolean =>
  /^\s*(null|default)\s*$/i.test(sketchOf(dialect, unwrapped(cell)))

/** It is sealed only as the statement is sent, when a placeholder is known and the keyset is fresh. */
function parameterFor(target: Guarded, value: unknown): SQL {
  const { column } = target.holder
  const { fromCell = (cell: unknown) => cell } = internalsOf(column).config?.customTypeParams ?? {}
  const toDriver = target.isPlain ? column.mapToDriverValue.bind(column) : fromCell
  const mapToDriverValue = (given: unknown): unknown => toDriver(target.seal(given))
  return sql`${new Param(value, Object.create(column, { mapToDriverValue: { value: mapToDriverValue } }))}`
}

/** How an upsert names a column of the row that it tried to insert. */
const PROPOSED: readonly [RegExp, (name: string) => SQL][] = [
  [/^\s*excluded\.(.+?)\s*$/i, (name) => sql`excluded.${sql.identifier(name)}`],
  [/^\s*values\s*\((.+)\)\s*$/i, (name) => sql`values(${sql.identifier(name)})`],
]

/** What goes into `target`, where its leader is given `cell`. */
function sqlFor(dialect: Dialect, target: Guarded, cell: unknown): SQL {
  const { field, leader } = target
  const given = unwrapped(givenIn(cell))
  if (!isSQLWrapper(givenIn(cell)) || is(given, Placeholder)) return parameterFor(target, given)
  if (is(given, Param) && fieldOf(given.encoder) === field) return sqlFor(dialect, target, given)
  if (isNullText(dialect, given)) return parameterFor(target, null)
  if (fieldOf(given) === field && !field.from) {
    const index = target.index && guardedIn(dialect, given)?.indexNamed(target.name)
    return settle(sql`${index?.holder.column ?? given}`)
  }
  const sketch = sketchOf(dialect, given)
  const proposed = PROPOSED.find(([pattern]) => pattern.exec(sketch)?.[1] === leader.name)?.[1]
  if (proposed) return proposed(target.name)
  throw leader.refusal('an SQL expression')
}

/** Drizzle would call `$defaultFn` and `$onUpdate` too late for the indexes. */
function withSupplied(columns: readonly Guarded[], row: Row, kind: Write): Row {
  const given = { ...row }
  const leaders = columns.filter((one) => one.leader === one)
  for (const { key, column } of leaders.map(({ holder }) => holder)) {
    const supply = (kind === 'insert' && column.defaultFn) || column.onUpdateFn
    if (supply && givenIn(row[key]) === undefined) given[key] = supply() ?? null
  }
  return given
}

function sealed(dialect: Dialect, guard: Guard, row: Row, kind: Write): Row {
  const cells = guard
    .filledBy(({ holder }) => givenIn(row[holder.key]), kind)
    .map((column) => [column.holder.key, sqlFor(dialect, column, row[column.leader.holder.key])])
  // A value that was supplied for a plain column has yet to meet that column's encoder.
  for (const { holder } of guard.written.filter(({ isPlain }) => isPlain))
    if (row[holder.key] != null && !isSQLWrapper(row[holder.key]))
      cells.unshift([holder.key, sql`${new Param(row[holder.key], holder.column)}`])
  return { ...row, ...Object.fromEntries(cells) }
}

export function sealUpdate(dialect: Dialect, table: Table, set: Row): Row {
  const guard = checkedGuardOf(dialect, table)
  return sealed(dialect, guard, withSupplied(guard.written, set, 'update'), 'update')
}

/** Gives the conflict clauses, with the columns that stand for encrypted ones in their targets. */
function rewriteConflict(
  dialect: Dialect,
  guard: Guard,
  { onConflict, ignore }: InsertConfig,
  hasValue: (source: Guarded) => boolean,
): Pick<InsertConfig, 'onConflict'> {
  function rewrite(clause: SQL): SQL {
    // Drizzle has already turned PostgreSQL's target into text.
    const list = /^(?: on conflict )?\((.*?)\) (?:where|do) /.exec(sketchOf(dialect, clause))?.[1]
    if (list === undefined) guard.checkAnyConflict(hasValue)
    const names = list?.split(/[,()]/) ?? []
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

function badCopy(column: Guarded): Error {
  return column.error(
    'so an insert from a select can only copy it between columns of the same field, with its blind indexes. Read the rows, and insert their values.',
  )
}

/** The database copies stored values as they are. */
function checkCopy(dialect: Dialect, guard: Guard, fields: object): void {
  const selected = new Map(
    Object.keys(fields).map((key) => [key, leavesOf(unproxied(fields, key))[0]]),
  )
  for (const [key, leaf] of selected) {
    const isLost = encryptedIn(leaf) && !guard.encrypted.some(({ holder }) => holder.key === key)
    if (isLost) throw badCopy(guardedIn(dialect, leaf) as Guarded)
  }
  for (const column of guard.columns) {
    const leaf = selected.get(column.holder.key)
    const from: Column | undefined = encryptedIn(selected.get(column.source.holder.key))
    const isCopy = column.index
      ? from && isIndexOf(dialect, from, column.name, unwrapped(leaf))
      : fieldOf(from) === column.field
    if (column.field.from || (from ? !isCopy : leaf !== undefined && !isNullText(dialect, leaf)))
      throw badCopy(column.source)
  }
}

export function sealInsert(dialect: Dialect, config: InsertConfig): InsertConfig {
  const { table, values, columnList } = config
  const guard = checkedGuardOf(dialect, table)
  if (isSelectBuilder(values)) {
    const conflict = rewriteConflict(dialect, guard, config, () => true)
    checkCopy(dialect, guard, values.config.fields as object)
    return { ...config, ...conflict, values: adopted(dialect, values) }
  }
  const [first] = guard.encrypted
  if (!first) return config
  if (config.select || is(values, SQL)) throw badCopy(first)

  const listed = guard.needs(({ holder }) => columnList?.includes(holder.key) ?? true)
  const rows = values.map((row) => withSupplied(listed, row, 'insert'))
  const conflict = rewriteConflict(dialect, guard, config, ({ leader: { holder } }) =>
    rows.some((row) => givenIn(row[holder.key]) != null),
  )
  const keys = columnList && new Set([...columnList, ...listed.map(({ holder }) => holder.key)])
  return {
    ...config,
    ...conflict,
    values: rows.map((row) => sealed(dialect, guard, row, 'insert')),
    columnList: keys && [...keys],
  }
}
