// Asks the database about a table, since Kysely has no schema, and its introspection knows no keys.
// The jobs' readers need rows as arrays and several statements, so this has one statement of its own.
import { listIn, sourceOf, type Token, tokensOf } from '../../stores/sql/scanner.js'
import { qualified, quoted } from '../../stores/sql/statements.js'
import type { TableName } from '../../stores/store.js'
import { type Node, parameter, raw } from './nodes.js'

export type Family = 'postgres' | 'mysql' | 'sqlite'

/** Every statement selects a kind, a name, a detail and a place to sort by. */
type Fact = [kind: string, name: string, detail: string, place: unknown]

export interface Catalogued {
  readonly table: string
  readonly schema: string
  /** Each column's type, in the table's order. */
  readonly types: ReadonlyMap<string, string>
  readonly primaryKey: readonly string[]
  /** The other unique keys. An expression in one is an empty name. */
  readonly uniqueKeys: readonly (readonly string[])[]
  /** Both kinds, by their names. */
  readonly keys: ReadonlyMap<string, readonly string[]>
  /** The columns at either end of a foreign key. */
  readonly linked: readonly string[]
  /** Those that the database fills or computes. */
  readonly filled: readonly string[]
  /** The SQL of its checks, its generated columns, and its indexes' expressions and conditions. */
  readonly formulas: readonly string[]
}

const POSTGRES = `
  with found as (select to_regclass($table::text)::oid as id),
  attributes as (
    select attname::text, attnum, atttypid, atttypmod, attidentity, attgenerated, pg_get_expr(adbin, id) as formula
    from found join pg_attribute on attrelid = id left join pg_attrdef on adrelid = id and adnum = attnum
    where attnum > 0 and not attisdropped),
  indexes as (select pg_index.* from found join pg_index on indrelid = id where indisvalid)
  select 'table' as a, relname::text as b, nspname::text as c, 0 as d
    from found join pg_class on pg_class.oid = id join pg_namespace on pg_namespace.oid = relnamespace
  union all select 'column', attname,
      case typtype when 'd' then format_type(typbasetype, typtypmod) else format_type(atttypid, atttypmod) end, attnum
    from attributes join pg_type on pg_type.oid = atttypid
  union all select 'filled', attname, '', 0 from attributes where attidentity <> '' or formula !~ '^NULL(::|$)'
  union all select case when indisprimary then 'primary' else 'unique' end, coalesce(attname, ''), relname::text, i
    from indexes join pg_class on pg_class.oid = indexrelid cross join generate_series(0, indnkeyatts - 1) as i
    left join attributes on attnum = indkey[i] where indisunique
  union all select 'linked', attname, '', 0 from found, attributes, pg_constraint where contype = 'f'
    and (conrelid = id and attnum = any (conkey) or confrelid = id and attnum = any (confkey))
  union all select 'formula', '', formula, 0 from attributes where attgenerated <> ''
  union all select 'formula', '', concat_ws(', ', pg_get_expr(indexprs, indrelid), pg_get_expr(indpred, indrelid)), 0 from indexes
  union all select 'formula', '', pg_get_expr(conbin, id), 0 from found join pg_constraint on conrelid = id where contype = 'c'`

const IS_TABLE = 'table_schema = coalesce($schema, database()) and table_name = $table'

/** The views have different collations, which a union would not mix. */
function fromView(kind: string, name: string, detail: string, place: string, from: string): string {
  const [a, b, c] = [kind, name, detail].map(
    (one) => `convert(${one} using utf8mb4) collate utf8mb4_bin`,
  )
  return `select ${a} as a, ${b} as b, ${c} as c, ${place} as d from information_schema.${from}`
}

const MYSQL = [
  fromView("'table'", 'table_name', 'table_schema', '0', `tables where ${IS_TABLE}`),
  fromView(
    "'column'",
    'column_name',
    'column_type',
    'ordinal_position',
    `columns where ${IS_TABLE}`,
  ),
  fromView(
    "'filled'",
    'column_name',
    "''",
    '0',
    `columns where ${IS_TABLE}
    and (column_default <> 'NULL' or extra regexp 'increment|update' or generation_expression <> '')`,
  ),
  fromView(
    "if(index_name = 'PRIMARY', 'primary', 'unique')",
    "ifnull(column_name, '')",
    'index_name',
    'seq_in_index',
    `statistics where ${IS_TABLE} and non_unique = 0`,
  ),
  fromView(
    "'linked'",
    'column_name',
    "''",
    '0',
    `key_column_usage where ${IS_TABLE} and referenced_table_name is not null`,
  ),
  fromView(
    "'linked'",
    'referenced_column_name',
    "''",
    '0',
    `key_column_usage
    where table_schema = coalesce($schema, database()) and referenced_table_schema = table_schema and referenced_table_name = $table`,
  ),
  fromView("'formula'", "''", 'generation_expression', '0', `columns where ${IS_TABLE}`),
  // MariaDB has no index on an expression, and skips the comment.
  fromView(
    "'formula'",
    "''",
    "concat('' /*!80013 , expression */)",
    '0',
    `statistics where ${IS_TABLE}`,
  ),
  fromView(
    "'formula'",
    "''",
    'check_clause',
    '0',
    `table_constraints natural join information_schema.check_constraints
    where ${IS_TABLE} and constraint_schema = coalesce($schema, database()) and constraint_type = 'CHECK'`,
  ),
].join(' union all ')

const SQLITE = `
  with found as (select name as own, schema as home from pragma_table_list
    where name = $table collate nocase and schema = coalesce($schema, schema) collate nocase
    order by schema <> 'temp', schema <> 'main' limit 1),
  attributes as (select info.* from found, pragma_table_xinfo(own, home) as info where hidden <> 1)
  select 'table' as a, own as b, home as c, 0 as d from found
  union all select 'column', name, type, cid from attributes
  union all select 'filled', name, '', 0 from attributes where upper(dflt_value) <> 'NULL' or hidden > 1
  union all select 'primary', name, '', pk from attributes where pk > 0
  union all select 'unique', coalesce(part.name, ''), list.name, seqno
    from found, pragma_index_list(own, home) as list, pragma_index_info(list.name, home) as part
    where list."unique" and origin <> 'pk'
  union all select 'linked', link."from", '', 0 from found, pragma_foreign_key_list(own, home) as link
  union all select 'linked', link."to", '', 0 from found, $master as other, pragma_foreign_key_list(other.name, home) as link
    where other.type = 'table' and link."table" = own collate nocase
  union all select 'definition', type, sql, 0 from found, $master where tbl_name = own collate nocase`

export function catalogueQuery(family: Family, name: TableName): Node {
  const values: Record<string, unknown> = {
    table: family === 'postgres' ? qualified(name) : name.table,
    schema: name.schema ?? null,
  }
  const sql = { postgres: POSTGRES, mysql: MYSQL, sqlite: SQLITE }[family]
  const pieces = `/* everseal */ ${sql}`.split(/\$(table|schema|master)/)
  const master = raw([`${quoted(name.schema ?? 'main')}.sqlite_master`])
  const names = pieces.filter((_, i) => i % 2 === 1)
  return raw(
    pieces.filter((_, i) => i % 2 === 0),
    ...names.map((one) => (one === 'master' ? master : parameter(values[one]))),
  )
}

/** SQLite keeps them only in the text that made a table or an index. */
function formulasIn(type: string, definition: string): (readonly Token[])[] {
  const tokens = tokensOf(definition, 'sqlite')
  if (type === 'table') {
    const all = listIn(tokens).flat()
    return all.flatMap(({ word }, i) =>
      /^(CHECK|AS)$/.test(word) ? [all[i + 1]?.inner ?? []] : [],
    )
  }
  if (type !== 'index') return []
  const isComputed = ([first, second]: Token[]): boolean =>
    !!first?.inner || !/^(ASC|DESC|COLLATE)$/.test(second?.word ?? 'ASC')
  const condition = tokens.slice(tokens.findIndex(({ inner }) => inner) + 2)
  return [...listIn(tokens).filter(isComputed), condition]
}

/** Undefined if there is no such table or view. */
export function readCatalogue(rows: readonly unknown[][]): Catalogued | undefined {
  const facts = (rows as Fact[])
    .filter(([, name, detail]) => name !== null && detail !== null)
    .sort((a, b) => Number(a[3]) - Number(b[3]))
  const all = (kind: string): Fact[] => facts.filter(([one]) => one === kind)
  const namesOf = (kind: string): string[] => all(kind).map(([, name]) => name)
  const [found] = all('table')
  if (found === undefined) return undefined
  const keysOf = (kind: string): Map<string, string[]> =>
    new Map(
      all(kind).map(([, , key]) => [
        key,
        all(kind).flatMap(([, name, one]) => (one === key ? [name] : [])),
      ]),
    )
  return {
    table: found[1],
    schema: found[2],
    types: new Map(all('column').map(([, name, type]) => [name, type])),
    primaryKey: namesOf('primary'),
    uniqueKeys: [...keysOf('unique').values()],
    keys: new Map([...keysOf('primary'), ...keysOf('unique')]),
    linked: namesOf('linked'),
    filled: namesOf('filled'),
    formulas: [
      // MySQL's views escape the quotes of strings.
      ...all('formula').map(([, , sql]) => sql.replaceAll("\\'", "'")),
      ...all('definition').flatMap(([, type, sql]) => formulasIn(type, sql).map(sourceOf)),
    ],
  }
}
