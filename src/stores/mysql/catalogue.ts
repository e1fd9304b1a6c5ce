// What the catalogue of MariaDB or MySQL says of one table, and of all in a database. Its views give
// every field as text, with an empty string for NULL.

import type { Fault } from '../sql/dialect.js'
import { cellAsHex, textFromHex } from '../sql/encoding.js'
import { listIn, type Token, tokensOf } from '../sql/scanner.js'
import type { ForeignKey, Trigger } from '../sql/schema.js'
import { plainly, type Query, qualified } from '../sql/statements.js'
import type { Place, TableName } from '../store.js'
import { backticked, bindText, isBinary, isText, selectText, type Typed } from './values.js'

export interface Server {
  readonly query: Query
  readonly isMariaDb: boolean
  faultOf(error: unknown): Fault
}

export const NO_SUCH_TABLE = 1146
/** How MySQL marks a default that is an expression. */
export const COMPUTED = 'DEFAULT_GENERATED'
/** Without a limit of its own, a statement is cut at the server's sql_select_limit. */
export const ALL_ROWS = 'LIMIT 18446744073709551615'

/** The views compare names without regard to case, even where the server keeps `Users` and `users` apart. */
function isLikeTable(schema = 'TABLE_SCHEMA', table = 'TABLE_NAME', collate = ''): string {
  return `${schema} = COALESCE(${bindText('?')}, DATABASE())${collate} AND ${table} = ${bindText('?')}${collate}`
}

function isTable(schema?: string, table?: string): string {
  const isExact = isLikeTable(schema, table, ' COLLATE utf8mb4_bin')
  return `${isLikeTable(schema, table)} AND (@@lower_case_table_names OR ${isExact})`
}

type Found<Fields> = Readonly<Record<keyof Fields, string>>

/** The statement's parameters are `names`, over and over. */
async function read<Fields extends Record<string, string>>(
  query: Query,
  fields: Fields,
  from: string,
  ...names: (string | undefined)[]
): Promise<Found<Fields>[]> {
  const list = Object.values(fields).map((field) => selectText(`IFNULL(${field}, '')`))
  const sql = `SELECT ${list.join(', ')} FROM information_schema.${from} ${ALL_ROWS}`
  const { encode } = cellAsHex('text')
  const parameters = (sql.match(/\?/g) ?? []).map((_, i) => encode(names[i % names.length]))
  return (await query({ sql, parameters })).map((row) =>
    Object.fromEntries(Object.keys(fields).map((key, i) => [key, textFromHex(row[i]) ?? '?'])),
  ) as Found<Fields>[]
}

function groupsOf<T>(all: readonly T[], keyOf: (one: T) => string): Map<string, [T, ...T[]]> {
  const groups = new Map<string, [T, ...T[]]>()
  for (const one of all) if (!groups.get(keyOf(one))?.push(one)) groups.set(keyOf(one), [one])
  return groups
}

const TABLE = { table: 'TABLE_NAME', kind: 'TABLE_TYPE', engine: 'ENGINE' }
const TABLE_IN_FULL = {
  ...TABLE,
  schema: 'TABLE_SCHEMA',
  rowFormat: 'ROW_FORMAT',
  canRollBack:
    '(SELECT TRANSACTIONS FROM information_schema.ENGINES AS e WHERE e.ENGINE = TABLES.ENGINE)',
  /** The session's, in which statements must be spelt. */
  mode: '@@sql_mode',
  isExact: isTable(),
}

const COLUMN = { name: 'COLUMN_NAME', type: 'DATA_TYPE' }
const COLUMN_IN_FULL = {
  ...COLUMN,
  declared: 'COLUMN_TYPE',
  length: 'CHARACTER_MAXIMUM_LENGTH',
  charset: 'CHARACTER_SET_NAME',
  characterBytes:
    '(SELECT MAXLEN FROM information_schema.CHARACTER_SETS AS s WHERE s.CHARACTER_SET_NAME = COLUMNS.CHARACTER_SET_NAME)',
  collation: 'COLLATION_NAME',
  nullable: 'IS_NULLABLE',
  byDefault: 'COLUMN_DEFAULT',
  extra: 'EXTRA',
  comment: 'COLUMN_COMMENT',
  generatedBy: 'GENERATION_EXPRESSION',
}
const COLUMN_IN_MYSQL = {
  ...COLUMN_IN_FULL,
  // Quoted, the empty string and the word NULL are told from no default.
  byDefault: `IF(EXTRA LIKE '%${COMPUTED}%', COLUMN_DEFAULT, QUOTE(COLUMN_DEFAULT))`,
}

const INDEX_PART = {
  index: 'INDEX_NAME',
  column: 'COLUMN_NAME',
  nonUnique: 'NON_UNIQUE',
  prefix: 'SUB_PART',
  order: 'COLLATION',
  method: 'INDEX_TYPE',
  comment: 'INDEX_COMMENT',
  expression: 'NULL',
  // Older servers lack the column, and skip the comment.
  hiding: "IF(0 /*M!100600 OR IGNORED = 'YES' */, 'IGNORED', NULL)",
}
const INDEX_PART_IN_MYSQL = {
  ...INDEX_PART,
  expression: 'EXPRESSION',
  hiding: "IF(IS_VISIBLE = 'NO', 'INVISIBLE', NULL)",
}

const REFERENCE = {
  name: 'CONSTRAINT_NAME',
  schema: 'TABLE_SCHEMA',
  table: 'TABLE_NAME',
  column: 'COLUMN_NAME',
  toSchema: 'REFERENCED_TABLE_SCHEMA',
  toTable: 'REFERENCED_TABLE_NAME',
  toColumn: 'REFERENCED_COLUMN_NAME',
  onUpdate: 'UPDATE_RULE',
}
const REFERENCES = `KEY_COLUMN_USAGE AS k JOIN information_schema.REFERENTIAL_CONSTRAINTS AS r
  USING (CONSTRAINT_SCHEMA, CONSTRAINT_NAME, TABLE_NAME, REFERENCED_TABLE_NAME)
  WHERE ${isTable()} OR ${isTable('REFERENCED_TABLE_SCHEMA', 'REFERENCED_TABLE_NAME')}
  ORDER BY CONSTRAINT_NAME, ORDINAL_POSITION`

const TRIGGERS = `TRIGGERS WHERE ${isTable('EVENT_OBJECT_SCHEMA', 'EVENT_OBJECT_TABLE')}
  AND EVENT_MANIPULATION = 'UPDATE' ORDER BY TRIGGER_NAME`

const CHECK = {
  name: 'CONSTRAINT_NAME',
  sql: 'CHECK_CLAUSE',
  /** Whether it stands in a column's own definition, as only in MariaDB. */
  isOfColumn: "IF(0 /*M!100510 OR LEVEL = 'Column' */, 'YES', NULL)",
}
const CHECKS = `CHECK_CONSTRAINTS WHERE ${isTable('CONSTRAINT_SCHEMA')}`
const CHECKS_IN_MYSQL = `CHECK_CONSTRAINTS JOIN information_schema.TABLE_CONSTRAINTS USING (CONSTRAINT_SCHEMA, CONSTRAINT_NAME)
  WHERE ${isTable()} AND CONSTRAINT_TYPE = 'CHECK' AND ENFORCED = 'YES' ORDER BY CONSTRAINT_NAME`

export interface CatalogueColumn extends Found<typeof COLUMN_IN_FULL>, Typed {
  readonly isNullable: boolean
  /** Whether every update sets it. */
  readonly isStamped: boolean
  readonly isJson: boolean
}

export type CataloguePart = Found<typeof INDEX_PART>
export type CatalogueIndex = readonly [CataloguePart, ...CataloguePart[]]

export interface CatalogueTable extends Found<typeof TABLE_IN_FULL> {
  readonly place: Place
  readonly columns: readonly CatalogueColumn[]
  readonly indexes: readonly CatalogueIndex[]
}

export function readChecks(
  { query, isMariaDb }: Server,
  { schema, table }: Place,
): Promise<Found<typeof CHECK>[]> {
  return read(query, CHECK, isMariaDb ? CHECKS : CHECKS_IN_MYSQL, schema, table)
}

/** MariaDB's JSON is a text column with this check. */
function isJsonCheckOf(sql: string, column: string): boolean {
  const [call, { inner = [] } = {}, ...rest] = tokensOf(sql, 'mysql')
  const isOfColumn = inner.length === 1 && (inner[0]?.name ?? inner[0]?.source) === column
  return call?.word === 'JSON_VALID' && isOfColumn && rest.length === 0
}

export async function readTable(
  server: Server,
  name: TableName,
): Promise<CatalogueTable | undefined> {
  const { query, isMariaDb } = server
  const alike = await read(
    query,
    TABLE_IN_FULL,
    `TABLES WHERE ${isLikeTable()}`,
    name.schema,
    name.table,
  )
  const found = alike.length === 1 ? alike[0] : alike.find(({ isExact }) => isExact === '1')
  if (found === undefined) return undefined
  const { schema, table } = found
  const place = { database: schema, schema, table }
  const checks = isMariaDb ? await readChecks(server, place) : []
  const [columnFields, partFields] = isMariaDb
    ? [COLUMN_IN_FULL, INDEX_PART]
    : [COLUMN_IN_MYSQL, INDEX_PART_IN_MYSQL]
  const columns = await read(
    query,
    columnFields,
    `COLUMNS WHERE ${isTable()} ORDER BY ORDINAL_POSITION`,
    schema,
    table,
  )
  const parts = await read(
    query,
    partFields,
    `STATISTICS WHERE ${isTable()} ORDER BY INDEX_NAME, SEQ_IN_INDEX`,
    schema,
    table,
  )
  return {
    ...found,
    place,
    columns: columns.map((column) => {
      const { name, type } = column
      return {
        ...column,
        width: isText(type) || isBinary(type) ? Number(column.length) : Number.POSITIVE_INFINITY,
        isNullable: column.nullable === 'YES',
        isStamped: /on update/i.test(column.extra),
        isJson:
          type === 'json' || (isText(type) && checks.some(({ sql }) => isJsonCheckOf(sql, name))),
      }
    }),
    indexes: [...groupsOf(parts, ({ index }) => index).values()],
  }
}

/** All of a database's tables that store rows. One that the server cannot open has no columns. */
export async function readTables(
  query: Query,
  schema: string,
): Promise<(Found<typeof TABLE> & { created: string; columns: Found<typeof COLUMN>[] })[]> {
  const inSchema = `WHERE TABLE_SCHEMA = ${bindText('?')}`
  const columns = await read(
    query,
    { ...COLUMN, table: 'TABLE_NAME' },
    `COLUMNS ${inSchema}`,
    schema,
  )
  const byTable = groupsOf(columns, ({ table }) => table)
  return (await read(query, { ...TABLE, created: 'CREATE_TIME' }, `TABLES ${inSchema}`, schema))
    .filter(({ kind }) => !kind.endsWith('VIEW'))
    .map((found) => ({ ...found, columns: byTable.get(found.table) ?? [] }))
}

export async function readForeignKeys(
  query: Query,
  { place, columns }: CatalogueTable,
): Promise<ForeignKey[]> {
  const parts = await read(query, REFERENCE, REFERENCES, place.schema, place.table)
  // A foreign key keeps a column's name in whichever case it was typed.
  const own = (schema: string, table: string, typed: string): string[] =>
    schema === place.schema && table === place.table
      ? columns.map(({ name }) => name).filter((name) => name.toLowerCase() === typed.toLowerCase())
      : []
  return [...groupsOf(parts, (part) => qualified(part) + part.name).values()].map((group) => {
    const [{ name, schema, table, toSchema, toTable, onUpdate }] = group
    return {
      name,
      table,
      onUpdate,
      from: group.flatMap(({ column }) => own(schema, table, column)),
      to: group.flatMap(({ toColumn }) => own(toSchema, toTable, toColumn)),
      drop: `ALTER TABLE ${qualified({ schema, table }, backticked)} DROP FOREIGN KEY ${backticked(name)}`,
    }
  })
}

export async function readTriggers(query: Query, { schema, table }: Place): Promise<Trigger[]> {
  const found = await read(query, { name: 'TRIGGER_NAME' }, TRIGGERS, schema, table)
  return found.map(({ name }) => ({ kind: 'trigger', name, columns: [] }))
}

/** For what the views leave out. The columns come first, in their order. */
export async function readDefinitions(query: Query, place: Place): Promise<Token[][]> {
  const [row] = await query(plainly(`SHOW CREATE TABLE ${qualified(place, backticked)}`))
  return listIn(tokensOf(String(row?.[1]), 'mysql'))
}
