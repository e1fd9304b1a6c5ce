// A table's layout, from PostgreSQL's catalogue. Types, operators and collations are named with their
// schemas: by search_path, a citext key could be sorted as citext and compared as text.
import { invalidArgument } from '../../../errors.js'
import { type Dialect, quoted } from '../dialect.js'
import {
  cellAsHex,
  KEY_AS_HEX,
  type Layout,
  pickColumns,
  type SqlColumn,
  type SqlKey,
  unusableColumn,
  unusableKey,
} from '../layout.js'
import { postgresRemains } from '../remains.js'
import type { Limitation, TableName, TableOptions } from '../rows.js'
import { filterOf } from '../where.js'

import { bindBytes, bindText, match, selectBytes, selectText, type Typed } from './values.js'

interface Attribute extends Typed {
  readonly keyPosition: number
  readonly modifier: number
  /** The rest is of the primary key's index: the type that its operators take, unless they take any. */
  readonly operandType: string | null
  readonly collation: string | null
  /** In the order of B-tree strategies. */
  readonly operators: [string, string, string, string, string] | null
}

interface Relation {
  readonly database: string
  readonly schema: string
  readonly table: string
  readonly isFiltered: boolean
  readonly isInherited: boolean
  readonly isPart: boolean
  readonly isReplica: boolean
}

const inSchema = (namespace: string, name: string): string =>
  `${namespace}::regnamespace::text || '.' || quote_ident(${name})`

const RELATION = `
  SELECT current_database() AS database, nspname AS schema, relname AS table,
    row_security_active(pg_class.oid) AS "isFiltered",
    relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = pg_class.oid) AS "isInherited",
    EXISTS (SELECT FROM pg_inherits WHERE inhrelid = pg_class.oid) AS "isPart",
    pg_is_in_recovery() AS "isReplica"
  FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE pg_class.oid = to_regclass($1)`

const ATTRIBUTES = `
  WITH RECURSIVE typed AS (
    SELECT attname, attnum, format_type(atttypid, atttypmod) AS declared, atttypid AS base, atttypmod AS modifier
    FROM pg_attribute WHERE attrelid = to_regclass($1) AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attname, attnum, declared, typbasetype, typtypmod
    FROM typed JOIN pg_type ON pg_type.oid = base WHERE typtype = 'd'
  ), keyed AS (
    SELECT indkey[i] AS attnum, i + 1 AS place, indcollation[i] AS collated, opcfamily, opcintype
    FROM pg_index, generate_series(0, indnkeyatts - 1) AS i, pg_opclass
    WHERE indrelid = to_regclass($1) AND indisprimary AND pg_opclass.oid = indclass[i]
  )
  SELECT attname AS name, coalesce(place, 0) AS "keyPosition", declared, typname AS base, modifier,
    ${inSchema('typnamespace', 'typname')} AS "qualifiedBase",
    format('OPERATOR(%s.=)', coalesce((SELECT oprnamespace::regnamespace::text FROM pg_operator
      WHERE oprname = '=' AND oprleft = base AND oprright = base AND oprnamespace = typnamespace), 'pg_catalog')) AS equality,
    (SELECT ${inSchema('o.typnamespace', 'o.typname')} FROM pg_type AS o
      WHERE o.oid = opcintype AND o.typtype <> 'p') AS "operandType",
    (SELECT ${inSchema('collnamespace', 'collname')} FROM pg_collation WHERE oid = collated) AS collation,
    (SELECT json_agg(format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) ORDER BY amopstrategy)
      FROM pg_amop JOIN pg_operator ON pg_operator.oid = amopopr
      WHERE amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype) AS operators
  FROM typed JOIN pg_type ON pg_type.oid = base AND typtype <> 'd' LEFT JOIN keyed USING (attnum)
  ORDER BY attnum`

const TEXT_TYPES = ['text', 'varchar', 'bpchar', 'citext']
const BINDABLE_TYPES = [...TEXT_TYPES, 'int2', 'int4', 'int8', 'numeric', 'uuid', 'bytea']
/** A length modifier includes the four bytes of the value's own header. */
const MODIFIER_OFFSET = 4

function keyCrossing({ name, base, qualifiedBase }: Attribute): Pick<SqlKey, 'select' | 'bind'> {
  const column = `t.${quoted(name)}`
  if (base === 'bytea') return { select: selectBytes(column), bind: bindBytes }
  // JSON spells times one way whatever the session's settings, and keeps the spaces of a char(n).
  if (base === 'timestamptz') {
    return {
      select: selectText(`to_json(${column} AT TIME ZONE 'UTC') #>> '{}'`),
      bind: (parameter) => `(${bindText(parameter)}::timestamp AT TIME ZONE 'UTC')`,
    }
  }
  const isJson = ['date', 'timestamp', 'bpchar'].includes(base)
  return {
    select: selectText(isJson ? `to_json(${column}) #>> '{}'` : `${column}::text`),
    // Not the declared type, whose length could cut a bound and whose domain could refuse one.
    bind: (parameter) => `${bindText(parameter)}::${qualifiedBase}`,
  }
}

function toKey(attribute: Attribute): SqlKey {
  const { name, base, collation, operators } = attribute
  // The text of a float depends on the session's settings, and may be rounded.
  if (base.startsWith('float') || operators?.length !== 5)
    throw unusableKey(name, attribute.declared)
  const type = attribute.operandType ?? attribute.qualifiedBase
  const { select, bind } = keyCrossing(attribute)
  const [less, atMost, equal, atLeast, greater] = operators
  return {
    name,
    isBindable: BINDABLE_TYPES.includes(base),
    operand: `(t.${quoted(name)}::${type}${collation ? ` COLLATE ${collation}` : ''})`,
    operators: { '<': less, '<=': atMost, '=': equal, '>=': atLeast, '>': greater },
    select,
    bind: (parameter) => `${bind(parameter)}::${type}`,
    ...KEY_AS_HEX[base === 'bytea' ? 'bytes' : 'text'],
  }
}

function toColumn({ name, declared, base, modifier }: Attribute): SqlColumn {
  const isText = TEXT_TYPES.includes(base)
  if (!isText && base !== 'bytea') throw unusableColumn(name, declared)
  const output = isText ? 'text' : 'bytes'
  const value = `t.${quoted(name)}${isText ? '::text' : ''}`
  return {
    name,
    output,
    width: modifier > MODIFIER_OFFSET ? modifier - MODIFIER_OFFSET : Number.POSITIVE_INFINITY,
    isLoose: false,
    isPadded: false,
    value: isText ? `${value} COLLATE "C"` : value,
    size: `octet_length(${value})`,
    select: isText ? selectText(value) : selectBytes(value),
    // With no cast, a value that is too long is an error. A cast would cut it.
    bind: isText ? bindText : bindBytes,
    ...cellAsHex(output),
  }
}

function qualified({ schema, table }: TableName): string {
  return schema === undefined ? quoted(table) : `${quoted(schema)}.${quoted(table)}`
}

function limitationOf({ isPart, isReplica }: Relation): Limitation | undefined {
  if (isPart) return 'partition'
  return isReplica ? 'replica' : undefined
}

export async function describe(
  query: Dialect['query'],
  name: TableName,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout | undefined> {
  async function read<T>(sql: string, table: TableName): Promise<T[]> {
    const asJson = `SELECT to_json(found)::text FROM (${sql}) AS found`
    const rows = await query({ sql: asJson, parameters: [qualified(table)] })
    return rows.map(([json]) => JSON.parse(String(json)))
  }

  const [relation] = await read<Relation>(RELATION, name)
  if (relation === undefined) return undefined
  const { database, schema, table } = relation
  if (relation.isInherited) {
    throw invalidArgument(
      `Other tables inherit from "${table}", so its key is not unique. Detach them first.`,
    )
  }
  if (relation.isFiltered) {
    throw invalidArgument(
      `Row-level security could hide rows of "${table}". Connect as a role that bypasses it.`,
    )
  }
  const all = await read<Attribute>(ATTRIBUTES, relation)
  const picked = pickColumns(table, all, columnNames)
  const keys = picked.keys.map(toKey)
  return {
    place: { database, schema, table },
    source: `${qualified(relation)} AS t`,
    keys,
    columns: picked.columns.map(toColumn),
    filter: await filterOf(table, all, columnNames, options.where, {
      quote: quoted,
      match: (column, value) => match(query, column, value),
    }),
    remains: postgresRemains(qualified(relation)),
    // A comparison of rows names one operator for all of its columns.
    comparesRows: new Set(picked.keys.map(({ operators }) => String(operators))).size === 1,
    limitation: limitationOf(relation),
  }
}
