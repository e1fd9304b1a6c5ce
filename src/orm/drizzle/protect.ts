// Puts the checks between one database's builders and its dialect, and tries them once.
import { Column, eq, like, max, Subquery, Table } from 'drizzle-orm'
import { MySqlDialect, mysqlTable, text as mysqlText } from 'drizzle-orm/mysql-core'
import {
  type PgDatabase,
  PgDialect,
  type PgQueryResultHKT,
  pgTable,
  text as pgText,
} from 'drizzle-orm/pg-core'
import { SQLiteDialect, sqliteTable, text as sqliteText } from 'drizzle-orm/sqlite-core'
import { FULL_TOKEN_LENGTH } from '../../columns/blind-index.js'
import type { Field } from '../../columns/field.js'
import { invalidArgument } from '../../errors.js'
import { unsupportedVersion } from '../fields.js'
import { isDrizzle1, mysqlEncrypted, pgEncrypted, sqliteEncrypted } from './columns.js'
import { type Dialect, leavesOf, type RelationalQuery } from './internals.js'
import { is } from './is.js'
import { selectStoredInRelations } from './results.js'
import { own, Rewriter, settle } from './rewriter.js'
import { followQueries } from './running.js'
import { checkedGuardOf } from './schema.js'
import { checkSelect } from './selects.js'
import { guardedAmong } from './tables.js'
import { checkQueryText, isUnguarded, noteGenerated, noteRelational } from './text.js'
import { confineUpdate, sealInsert, sealSet } from './writes.js'

const KINDS = [
  [PgDialect, pgTable, pgText, pgEncrypted],
  [MySqlDialect, mysqlTable, mysqlText, mysqlEncrypted],
  [SQLiteDialect, sqliteTable, sqliteText, sqliteEncrypted],
] as unknown as [typeof PgDialect, typeof pgTable, typeof pgText, typeof pgEncrypted][]

const STAND_IN = {
  output: 'text',
  encryptSync: () => 'envelope',
  indexes: {
    token: {
      output: 'text',
      bytes: FULL_TOKEN_LENGTH,
      token: () => 'token',
      tokens: () => ['new', 'old'],
    },
  },
} as unknown as Field

type Query = { toSQL(): { params: unknown[] } }

function outcomeOf(query: () => Query): unknown {
  try {
    return query().toSQL().params.join()
  } catch (error) {
    return (error as { code?: unknown }).code
  }
}

const isKnownDialect = (dialect: unknown): boolean => KINDS.some(([kind]) => is(dialect, kind))

/** On a table that does not exist. Nothing is sent, and no key is read. */
function passesSelfTest(database: object, dialect: unknown): boolean {
  const db = database as PgDatabase<PgQueryResultHKT>
  return KINDS.filter(([kind]) => is(dialect, kind)).every(([, table, text, encrypted]) => {
    const probe = table('everseal_self_test', {
      value: encrypted('value', STAND_IN),
      token: text('token'),
    })
    const expected: [() => Query, string][] = [
      [() => db.select().from(probe).where(eq(probe.value, 'x')), 'new,old'],
      [() => db.insert(probe).values({ value: 'x' }), 'envelope,token'],
      [() => db.update(probe).set({ value: 'x' }), 'envelope,token'],
      [() => db.delete(probe).where(like(probe.value, 'x')), 'INVALID_ARGUMENT'],
      [() => db.select({ most: max(probe.value) }).from(probe), 'INVALID_ARGUMENT'],
      [() => db.selectDistinct().from(probe), 'INVALID_ARGUMENT'],
    ]
    return expected.every(([query, outcome]) => outcomeOf(query) === outcome)
  })
}

/** Registered, so that neither module system's build protects what the other has. */
const PROTECTED = Symbol.for('everseal.drizzle.protected.1')
const METHODS = [
  'buildSelectQuery',
  'buildSelection',
  'buildInsertQuery',
  'buildUpdateQuery',
  'buildUpdateSet',
  'sqlToQuery',
] as const

type RelationKey = { _?: { column?: unknown } }
type Relation = { sourceColumns?: RelationKey[]; targetColumns?: RelationKey[] }

interface Database {
  readonly dialect?: Dialect
  readonly $primary?: object
  readonly $replicas?: object[]
  readonly _?: {
    readonly fullSchema?: Record<string, unknown>
    /** From Drizzle 1 on. */
    readonly relations?: Record<string, { table?: unknown; relations?: Record<string, Relation> }>
  }
}

function checkSchema(
  dialect: Dialect,
  { fullSchema = {}, relations = {} }: Database['_'] = {},
): void {
  const related = Object.values(relations)
  for (const table of [...Object.values(fullSchema), ...related.map((entry) => entry.table)])
    if (is(table, Table)) checkedGuardOf(dialect, table)

  // Drizzle 1 joins relations by the names of their columns, which a statement does not show for what they are.
  const keys = related
    .flatMap((entry) => Object.values(entry.relations ?? {}))
    .flatMap(({ sourceColumns = [], targetColumns = [] }) => [...sourceColumns, ...targetColumns])
    .map((column) => column._?.column ?? column)
  const key = guardedAmong(dialect, keys)
  if (key) throw key.refusal('a primary or foreign key')
}

/** The `extras` of a relational query of Drizzle 1, which pass through no `buildSelection`. */
function checkExtras(dialect: Dialect, { selection = [] }: Partial<RelationalQuery>): void {
  for (const item of selection) {
    if (item.selection) checkExtras(dialect, item)
    else new Rewriter(dialect).selected({ field: item.field, path: [item.key] })
  }
}

/** Before Drizzle 1, a relational query is made of ordinary selects. */
function interceptRelational(dialect: Dialect): void {
  const { buildRelationalQuery } = dialect
  dialect.buildRelationalQuery = (config) => {
    const query = buildRelationalQuery.call(dialect, config)
    checkExtras(dialect, query)
    noteRelational(query, config)
    return query
  }
}

function intercept(dialect: Dialect): void {
  const { buildSelectQuery, buildSelection, buildInsertQuery, buildUpdateQuery, buildUpdateSet } =
    dialect
  selectStoredInRelations(dialect)
  if (isDrizzle1()) interceptRelational(dialect)
  /** Those of the selects that are being built. */
  let sources: unknown[] = []
  dialect.buildSelectQuery = (config) => {
    const { table, joins = [], fields } = config
    const [outer, tables] = [sources, [table, ...joins.map((join) => join.table)]]
    sources = [...outer, ...tables]
    try {
      const select = own(buildSelectQuery.call(dialect, checkSelect(dialect, config)), config)
      return noteGenerated(select, [...tables, ...leavesOf(fields)])
    } finally {
      sources = outer
    }
  }
  dialect.buildSelection = (fields, options) => {
    // Drizzle gives a selected subquery its decoder in this call, and a rewritten copy is not the one it reads.
    if (fields.some(({ field }) => is(field, Subquery)))
      buildSelection.call(dialect, fields, options)
    const checked = fields.map((one) =>
      is(one.field, Column)
        ? one
        : { ...one, field: new Rewriter(dialect).over(sources).selected(one) },
    )
    return settle(buildSelection.call(dialect, checked, options))
  }
  dialect.buildInsertQuery = (config) => buildInsertQuery.call(dialect, sealInsert(dialect, config))
  dialect.buildUpdateQuery = (config) =>
    buildUpdateQuery.call(dialect, confineUpdate(dialect, config))
  dialect.buildUpdateSet = (table, set) =>
    sealSet(dialect, table, set, (sealed) =>
      noteGenerated(buildUpdateSet.call(dialect, table, sealed), [table]),
    )
  for (const name of ['sqlToQuery', '_sqlToQuery'] as const) {
    const toQuery = dialect[name]
    if (!toQuery) continue
    dialect[name] = (query, source) => {
      if (isUnguarded(query)) return toQuery.call(dialect, query, source)
      const rewritten = new Rewriter(dialect).rewrite(query)
      checkQueryText(dialect, query)
      return toQuery.call(dialect, rewritten, source)
    }
  }
}

/**
 * Guards a Drizzle database and its transactions, and returns it. A query on an encrypted column
 * then gives the answer that it would on plaintext, or fails with INVALID_ARGUMENT before it is
 * sent. Blind indexes are filled on every write. `db.execute` neither encrypts nor decrypts.
 *
 * @throws INVALID_ARGUMENT for an unsupported database or version of Drizzle, or a schema that
 * cannot work.
 * @example
 * const db = protect(drizzle(pool, { schema }))
 */
export function protect<D extends object>(db: D): D {
  const { dialect, _: schema, $primary, $replicas } = (db ?? {}) as Database
  if ($primary) {
    if (!$replicas)
      throw invalidArgument('Protect each database before you pass it to withReplicas().')
    for (const one of [$primary, ...$replicas]) protect(one)
    return db
  }
  if (!dialect || !isKnownDialect(dialect))
    throw invalidArgument('db must come from drizzle(), for PostgreSQL, MySQL or SQLite.')
  if (PROTECTED in dialect) return db

  const methods = isDrizzle1() ? [...METHODS, 'buildRelationalQuery' as const] : METHODS
  const hasMethods = methods.every((name) => typeof dialect[name] === 'function')
  if (hasMethods) intercept(dialect)
  if (!hasMethods || !passesSelfTest(db, dialect))
    throw unsupportedVersion('Drizzle', 'drizzle-orm 0.36 to 1.0')
  checkSchema(dialect, schema)
  followQueries(db, dialect)
  Object.defineProperty(dialect, PROTECTED, { value: true })
  return db
}
