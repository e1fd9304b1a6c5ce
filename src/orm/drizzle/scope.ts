// The run that a statement is being built for, and the plain conditions around a place in it.
import {
  Column,
  getTableName,
  isSQLWrapper,
  Param,
  SQL,
  StringChunk,
  sql,
  type Table,
} from 'drizzle-orm'
import { MySqlDialect } from 'drizzle-orm/mysql-core'
import { PgDialect } from 'drizzle-orm/pg-core'
import { qualified } from '../../stores/sql/statements.js'
import { perform, type Task } from '../../task.js'
import { conjunctsAround } from '../conjuncts.js'
import { answersIn, narrowest, type Page, question, type Scope } from '../plain.js'
import { Ambient, Run } from '../run.js'
import {
  asStored,
  type Dialect,
  givenSchemaOf,
  identityOf,
  internalsOf,
  originalNameOf,
  type Query,
  sketchOf,
  textOf,
} from './internals.js'
import { is } from './is.js'
import { guardedIn, type Holder, type Shape } from './tables.js'

interface Select extends PromiseLike<object[]> {
  from(table: Table | SQL): Select
  where(condition: SQL | undefined): Select
  orderBy(column: Column): Select
  limit(count: number): Select
  offset(count: number): Select
  for(strength: 'update' | 'no key update'): Select
  $withCache?(isOn: false): Select
  all(): object[]
}

/** A database or a transaction. */
export interface Host {
  readonly dialect: Dialect
  readonly isSync: boolean
  /** Drizzle's own, whose results are not decrypted. */
  select(fields: object): Select
}

interface Building {
  readonly run: Run
  readonly queries: readonly Query[]
  /** Undefined where no other statement can go first. */
  readonly host?: Host | undefined
  /** Takes the shape of each relational query, if its result will be decrypted. */
  readonly relational?: Shape[] | undefined
}

export const builds = new Ambient<Building>()

/** Drizzle also builds statements that it does not run, as for a subquery or `toSQL`. */
export const building = (): Building => builds.current ?? { run: new Run(), queries: [] }

/** The conditions that are joined by AND to `place`, each as its pieces. */
function conjunctsOf(statement: unknown, place: object): unknown[][] {
  const flatten = (chunk: unknown): unknown[] => {
    if (chunk !== place && is(chunk, SQL)) return chunk.queryChunks.flatMap(flatten)
    return chunk === undefined
      ? []
      : (textOf(chunk)
          ?.split('')
          .map((one) => new StringChunk(one)) ?? [chunk])
  }
  // One for each character of the text.
  const pieces = flatten(statement)
  const at = pieces.indexOf(place)
  if (at !== pieces.lastIndexOf(place)) return []
  const text = pieces.map((piece) => textOf(piece) ?? '?').join('')
  return conjunctsAround(text, at).map((span) => pieces.slice(...span))
}

const isValue = (piece: unknown): boolean =>
  Array.isArray(piece)
    ? piece.every(isValue)
    : !isSQLWrapper(is(piece, Param) ? piece.value : piece)

function cellsOf({ isSync }: Host, query: Select): Task<unknown[][]> {
  query.$withCache?.(false)
  const sync = (): unknown[][] => query.all().map(Object.values)
  return perform({ sync, async: async () => (isSync ? sync() : (await query).map(Object.values)) })
}

function readPage(
  host: Host,
  table: Table,
  conditions: readonly SQL[],
  { columns, key, after, limit, offset, isForWrite }: Page<Holder>,
): Task<unknown[][]> {
  const { dialect, select } = host
  const past = key && after !== undefined ? [sql`${key.holder.column} > ${after}`] : []
  const all = [...conditions, ...past]
  const query = select(
    Object.fromEntries(columns.map(({ holder }, i) => [`c${i}`, asStored(holder.column)])),
  ).from(table)
  query.where(all.length > 0 ? sql.join(all, sql` and `) : undefined)
  if (key && limit) query.orderBy(key.holder.column).limit(limit)
  if (offset) query.offset(offset)
  if (isForWrite && is(dialect, MySqlDialect)) query.for('update')
  if (isForWrite && is(dialect, PgDialect)) query.for('no key update')
  return cellsOf(host, query)
}

/** It is all text, so that the checks on a query see no encrypted column in it. */
function* ask(host: Host, table: Table, name: string, parts: readonly string[]): Task<string[]> {
  const quote = (one: string): string => host.dialect.escapeName(one)
  const path = qualified({ schema: givenSchemaOf(table), table: originalNameOf(table) }, quote)
  const from = sql.raw(`(${question(parts, path, quote(name))}) asked`)
  return answersIn(yield* cellsOf(host, host.select({ answer: sql`answer` }).from(from)))
}

/** For the rows of `table` at `place`, which is somewhere in `statement`. */
export function scopeAt(
  dialect: Dialect,
  table: Table,
  statement: unknown,
  place: object,
): Scope<Holder> {
  const { run, host, queries } = building()
  function isOwn(piece: unknown): piece is Column {
    const other = is(piece, Column) && !guardedIn(dialect, piece) && internalsOf(piece).table
    return (
      !!other &&
      identityOf(other) === identityOf(table) &&
      getTableName(other) === getTableName(table)
    )
  }
  const own = conjunctsOf(statement, place).filter(
    (pieces) =>
      pieces.some(isOwn) &&
      // Raw text may name another table, which a read of this one alone does not have.
      !/[a-z_"`]\d*\./i.test(pieces.map((piece) => textOf(piece) ?? '?').join('')) &&
      pieces.every((piece) => isOwn(piece) || textOf(piece) !== undefined || isValue(piece)),
  )
  const conditions = own.map((pieces) => sql`(${new SQL(pieces as never[])})`)

  function pinned({ holder }: { holder: Holder }): unknown[] | undefined {
    const lists = own.flatMap(([column, ...rest]) => {
      const isSame =
        isOwn(column) && internalsOf(column).config === internalsOf(holder.column).config
      const shape = rest.map((piece) => textOf(piece) ?? (isValue(piece) ? '?' : '@')).join('')
      if (!isSame || !/^\s*(=|in)\s*\?$/i.test(shape)) return []
      return [[rest.at(-1)].flat().map((one) => (is(one, Param) ? one.value : one))]
    })
    return narrowest(lists)
  }
  // A select may have a write for a CTE.
  const isWrite =
    / as \((insert|update|delete) /.test(sketchOf(dialect, statement)) ||
    queries.some(({ config = {} }) => 'table' in config && !('fields' in config))
  return {
    ...{ run, isWrite, pinned },
    read: host && ((page) => readPage(host, table, conditions, page)),
    ask: host && (({ name }, parts) => ask(host, table, name, parts)),
  }
}
