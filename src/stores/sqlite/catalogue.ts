// What SQLite's catalogue says of a connection's tables.

import type { ForeignKey } from '../sql/schema.js'
import { type Query, quoted } from '../sql/statements.js'
import type { Place, TableName } from '../store.js'

export interface CatalogueColumn {
  readonly name: string
  readonly declared: string
  /** From 1, or 0 outside the primary key. */
  readonly keyPosition: number
  readonly isNullable: boolean
  /** As SQL. Empty for none. */
  readonly byDefault: string
  readonly isGenerated: boolean
  /** Whether it is a virtual table's hidden column, which stores nothing. */
  readonly isArgument: boolean
}

export interface CatalogueIndex {
  readonly name: string
  readonly isUnique: boolean
  readonly isPrimary: boolean
  readonly isPartial: boolean
  /** An expression has no name. */
  readonly parts: readonly { name: string | null; collation: string; isDescending: boolean }[]
}

interface ListedTable {
  readonly place: Place
  readonly isStrict: boolean
  readonly hasRowid: boolean
}

export interface CatalogueTable extends ListedTable {
  readonly columns: readonly CatalogueColumn[]
  readonly indexes: readonly CatalogueIndex[]
}

/** A table, an index or a trigger, with the text that made it. */
export type Definition = Record<'type' | 'name' | 'table' | 'sql', string>

/** SQLite ignores the case of ASCII letters alone. */
const folded = (name: string): string => name.replace(/[A-Z]+/g, (run) => run.toLowerCase())

export const isSameName = (a: string, b: string | null | undefined): boolean =>
  typeof b === 'string' && folded(a) === folded(b)

async function read(query: Query, sql: string, ...parameters: string[]): Promise<string[][]> {
  return (await query({ sql, parameters })).map((row) => row.map((value) => String(value ?? '')))
}

async function readList(
  query: Query,
  condition: string,
  ...parameters: string[]
): Promise<ListedTable[]> {
  const sql = `SELECT base.file, list.schema, list.name, list.strict, list.wr
    FROM pragma_table_list AS list JOIN pragma_database_list AS base ON base.name = list.schema
    WHERE ${condition} ORDER BY 2, 3`
  return (await read(query, sql, ...parameters)).map(
    ([file, schema = '', table = '', strict, withoutRowid]) => ({
      place: { database: file || ':memory:', schema, table },
      isStrict: strict === '1',
      hasRowid: withoutRowid !== '1',
    }),
  )
}

/** All that store rows, but for the statistics: their samples may be long gone, and nothing decrypts them. */
export function readTables(query: Query): Promise<ListedTable[]> {
  return readList(query, "list.type <> 'view' AND list.name NOT GLOB 'sqlite_*'")
}

export async function readColumns(
  query: Query,
  { schema, table }: Place,
): Promise<CatalogueColumn[]> {
  const sql = 'SELECT name, type, pk, "notnull", dflt_value, hidden FROM pragma_table_xinfo(?, ?)'
  return (await read(query, sql, table, schema)).map(
    ([name = '', declared = '', position, notNull, byDefault = '', hidden]) => ({
      name,
      declared,
      keyPosition: Number(position),
      isNullable: notNull === '0',
      byDefault,
      isGenerated: Number(hidden) > 1,
      isArgument: hidden === '1',
    }),
  )
}

export async function readIndexes(
  query: Query,
  { schema, table }: Place,
): Promise<CatalogueIndex[]> {
  const sql = `SELECT list.name, list."unique", list.origin, list.partial, part.cid < 0, part.name, part.coll, part.desc
    FROM pragma_index_list(?, ?) AS list, pragma_index_xinfo(list.name, ?) AS part
    WHERE part.key ORDER BY list.name, part.seqno`
  const rows = await read(query, sql, table, schema, schema)
  return [...new Set(rows.map(([name = '']) => name))].map((name) => {
    const own = rows.filter(([index]) => index === name)
    const [, unique, origin, partial] = own[0] ?? []
    const parts = own.map(([, , , , isExpression, column = '', collation = '', descends]) => ({
      name: isExpression === '1' ? null : column,
      collation,
      isDescending: descends === '1',
    }))
    return {
      name,
      isUnique: unique === '1',
      isPrimary: origin === 'pk',
      isPartial: partial === '1',
      parts,
    }
  })
}

export async function readTable(
  query: Query,
  { schema = 'main', table }: TableName,
): Promise<CatalogueTable | undefined> {
  const [found] = await readList(
    query,
    'base.name = ? AND list.name = ? COLLATE NOCASE',
    schema,
    table,
  )
  if (found === undefined) return undefined
  const { place } = found
  return {
    ...found,
    columns: await readColumns(query, place),
    indexes: await readIndexes(query, place),
  }
}

/** All of a schema's, by name. */
export async function readDefinitions(query: Query, schema: string): Promise<Definition[]> {
  const rows = await read(
    query,
    `SELECT type, name, tbl_name, sql FROM ${quoted(schema)}.sqlite_schema ORDER BY name`,
  )
  return rows.map(([type = '', name = '', table = '', sql = '']) => ({ type, name, table, sql }))
}

export async function readForeignKeys(
  query: Query,
  place: Place,
  names: string[],
): Promise<ForeignKey[]> {
  const { schema, table } = place
  const listed = await read(
    query,
    `SELECT made.name, fk."table", on_update, json_group_array("from"), json_group_array("to")
      FROM ${quoted(schema)}.sqlite_schema AS made, pragma_foreign_key_list(made.name, ?) AS fk
      WHERE type = 'table' AND ? COLLATE NOCASE IN (made.name, fk."table") GROUP BY made.name, id`,
    schema,
    table,
  )
  const own = (owner: string, list: string): string[] =>
    names.filter(
      (name) =>
        isSameName(table, owner) && JSON.parse(list).some((one: string) => isSameName(name, one)),
    )
  return listed.map(([owner = '', target = '', onUpdate = '', from = '', to = '']) => ({
    name: JSON.parse(from).join(', '),
    table: owner,
    from: own(owner, from),
    to: own(target, to),
    onUpdate,
    drop: undefined,
  }))
}
