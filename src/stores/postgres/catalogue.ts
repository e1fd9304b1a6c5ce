// A table's layout, from PostgreSQL's catalogue. Types, operators and collations are named with their
// schemas: by search_path, a citext key could be sorted as citext and compared as text.
import { invalidArgument } from '../../errors.js'
import { type Dialect, quoted } from '../dialect.js'
import { garbleTest, HIGH_BYTES } from '../garbled.js'
import { chooseKey, type Index, namesIn } from '../key-choice.js'
import {
  cellAsHex,
  columnNamed,
  hexOf,
  KEY_AS_HEX,
  type Layout,
  pickColumns,
  pickWatched,
  type SqlColumn,
  type SqlKey,
  textFromHex,
  unusableColumn,
  unusableKey,
} from '../layout.js'
import { postgresRemains } from '../remains.js'
import { isSameJson, type TableName, type TableOptions } from '../store.js'
import { filterOf } from '../where.js'
import { readObjects, WITH_BASE_TYPES, widthOfText } from './attributes.js'
import { spelling } from './spelling.js'
import {
  bindBytes,
  bindText,
  equals,
  match,
  selectBytes,
  selectText,
  type Typed,
  withBareEnvelopes,
} from './values.js'
import { describeVersions } from './versions.js'

interface Attribute extends Typed {
  readonly modifier: number
}

interface IndexPart {
  readonly name: string
  /** The type that its operators take, unless they take any. */
  readonly operandType: string | null
  readonly collation: string | null
  readonly isDescending: boolean
  readonly swapsNulls: boolean
  /** In the order of B-tree strategies. */
  readonly operators: [string, string, string, string, string] | null
}

interface UniqueIndex extends Index {
  readonly parts: readonly IndexPart[]
  readonly predicate: string | null
}

interface Relation {
  readonly encoding: string
  readonly database: string
  readonly schema: string
  readonly table: string
  readonly isFiltered: boolean
  readonly isInherited: boolean
  readonly isPart: boolean
}

const inSchema = (namespace: string, name: string): string =>
  `${namespace}::regnamespace::text || '.' || quote_ident(${name})`

const RELATION = `
  SELECT current_database() AS database, nspname AS schema, relname AS table,
    current_setting('server_encoding') AS encoding,
    row_security_active(pg_class.oid) AS "isFiltered",
    relkind = 'r' AND EXISTS (SELECT FROM pg_inherits WHERE inhparent = pg_class.oid) AS "isInherited",
    EXISTS (SELECT FROM pg_inherits WHERE inhrelid = pg_class.oid) AS "isPart"
  FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE pg_class.oid = to_regclass($1)`

const ATTRIBUTES = `${WITH_BASE_TYPES}
  SELECT attname AS name, format_type(atttypid, atttypmod) AS declared, typname AS base, modifier,
    ${inSchema('typnamespace', 'typname')} AS "qualifiedBase",
    format('OPERATOR(%s.=)', coalesce((SELECT oprnamespace::regnamespace::text FROM pg_operator
      WHERE oprname = '=' AND oprleft = base AND oprright = base AND oprnamespace = typnamespace), 'pg_catalog')) AS equality
  FROM typed JOIN pg_type ON pg_type.oid = base
  ORDER BY attnum`

const INDEX_PARTS = `
  SELECT i, attname AS name, indoption[i] & 1 = 1 AS "isDescending", indoption[i] & 3 IN (1, 2) AS "swapsNulls",
    attnotnull AND attgenerated = '' AND NOT EXISTS (SELECT FROM pg_constraint
      WHERE conrelid = indrelid AND contype = 'n' AND NOT convalidated AND attnum = ANY (conkey)) AS "isFixed",
    (SELECT ${inSchema('o.typnamespace', 'o.typname')} FROM pg_type AS o
      WHERE o.oid = opcintype AND o.typtype <> 'p') AS "operandType",
    (SELECT ${inSchema('collnamespace', 'collname')} FROM pg_collation WHERE oid = indcollation[i]) AS collation,
    (SELECT json_agg(format('OPERATOR(%s.%s)', oprnamespace::regnamespace, oprname) ORDER BY amopstrategy)
      FROM pg_amop JOIN pg_operator ON pg_operator.oid = amopopr
      WHERE amopfamily = opcfamily AND amoplefttype = opcintype AND amoprighttype = opcintype) AS operators
  FROM generate_series(0, indnkeyatts - 1) AS i
    JOIN pg_opclass ON pg_opclass.oid = indclass[i]
    JOIN pg_attribute ON attrelid = indrelid AND attnum = indkey[i]`

const UNIQUE_INDEXES = `
  SELECT relname AS name, indisprimary AS "isPrimary", parts, pg_get_expr(indpred, indrelid) AS predicate,
    indisvalid AND indimmediate AND indpred IS NULL AND "areFixed" AS "canPage"
  FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid,
    LATERAL (SELECT json_agg(part ORDER BY i) AS parts, bool_and("isFixed") AS "areFixed"
      FROM (${INDEX_PARTS}) AS part) AS listed
  WHERE indrelid = to_regclass($1) AND indisunique AND indexprs IS NULL
  ORDER BY relname`

/** One-byte encodings, with the bytes that stand for no character, which the server refuses to convert. */
const UNASSIGNED_BYTES: Readonly<Record<string, number[]>> = {
  LATIN1: [],
  LATIN2: [],
  LATIN9: [],
  WIN1250: [0x81, 0x83, 0x88, 0x90, 0x98],
  WIN1251: [0x98],
  WIN1252: [0x81, 0x8d, 0x8f, 0x90, 0x9d],
}

const JSON_TYPES = ['json', 'jsonb']
const TEXT_TYPES = ['text', 'varchar', 'bpchar', 'citext']
const BINDABLE_TYPES = [...TEXT_TYPES, 'int2', 'int4', 'int8', 'numeric', 'uuid', 'bytea']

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

function toKey(attribute: Attribute, part: IndexPart): SqlKey {
  const { operandType, collation, operators, isDescending, swapsNulls } = part
  const { name, base } = attribute
  // The text of a float depends on the session's settings, and may be rounded.
  if (base.startsWith('float') || operators?.length !== 5)
    throw unusableKey(name, attribute.declared)
  const type = operandType ?? attribute.qualifiedBase
  const { select, bind } = keyCrossing(attribute)
  const [less, atMost, equal, atLeast, greater] = operators
  return {
    name,
    isDescending,
    swapsNulls,
    isBindable: BINDABLE_TYPES.includes(base),
    operand: `(t.${quoted(name)}::${type}${collation ? ` COLLATE ${collation}` : ''})`,
    operators: { '<': less, '<=': atMost, '=': equal, '>=': atLeast, '>': greater },
    select,
    bind: (parameter) => `${bind(parameter)}::${type}`,
    ...KEY_AS_HEX[base === 'bytea' ? 'bytes' : 'text'],
  }
}

function toColumn(
  { name, declared, base, modifier }: Attribute,
  { encoding }: Relation,
  anyType = false,
): SqlColumn {
  const [isBytes, isText, isJson] = [
    base === 'bytea',
    TEXT_TYPES.includes(base),
    JSON_TYPES.includes(base),
  ]
  const isOther = !isBytes && !isText && !isJson
  if (isOther && !anyType) throw unusableColumn(name, declared)
  const output = isBytes ? 'bytes' : 'text'
  const column = `t.${quoted(name)}`
  const value = isOther ? spelling(column, base) : `${column}${isBytes ? '' : '::text'}`
  // SQL_ASCII holds any bytes, and converting one bad value would fail its whole page.
  const bytes = `convert_to(${value}, '${encoding === 'SQL_ASCII' ? encoding : 'UTF8'}')`
  // With no cast, a value that is too long is an error. A cast would cut it.
  const bind = isBytes ? bindBytes : bindText
  return {
    name,
    output,
    width: isText ? widthOfText(modifier) : Number.POSITIVE_INFINITY,
    isLoose: false,
    isPadded: false,
    ...(isOther && { holds: 'other' }),
    booleans: ['false', 'true'],
    value: isBytes ? value : `${value} COLLATE "C"`,
    size: `octet_length(${isBytes || encoding === 'UTF8' ? value : bytes})`,
    select: selectBytes(isBytes ? value : bytes),
    bind,
    ...(isJson && { holds: 'json', bind: (parameter) => `${bind(parameter)}::pg_catalog.${base}` }),
    ...(base === 'jsonb' && { keeps: isSameJson }),
    ...cellAsHex(output),
    ...(isText && encoding === 'UTF8' && withBareEnvelopes(value)),
  }
}

function toWatched(attribute: Attribute, relation: Relation): SqlColumn {
  return {
    ...toColumn(attribute, relation, true),
    // Drivers keep the spaces of a char(n).
    ...(attribute.base === 'bpchar' && { select: keyCrossing(attribute).select }),
    isBindable: BINDABLE_TYPES.includes(attribute.base),
  }
}

async function garbleTestOf(
  query: Dialect['query'],
  { encoding }: Relation,
): Promise<Pick<SqlColumn, 'isGarbled'>> {
  const unassigned = UNASSIGNED_BYTES[encoding]
  if (unassigned === undefined) return {}
  const bytes = HIGH_BYTES.filter((byte) => !unassigned.includes(byte))
  const sql = `SELECT ${selectBytes(`convert(${bindBytes('$1')}, '${encoding}', 'UTF8')`)}`
  const [row] = await query({ sql, parameters: [hexOf(bytes)] })
  return { isGarbled: garbleTest(textFromHex(row?.[0]) ?? '', bytes) }
}

function qualified({ schema, table }: TableName): string {
  return schema === undefined ? quoted(table) : `${quoted(schema)}.${quoted(table)}`
}

export async function describe(
  query: Dialect['query'],
  name: TableName,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout | undefined> {
  const read = <T>(sql: string, table: TableName): Promise<T[]> =>
    readObjects(query, sql, [qualified(table)])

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
  const named = ({ name }: IndexPart): Attribute => columnNamed(table, all, name)
  const indexes = await read<UniqueIndex>(UNIQUE_INDEXES, relation)
  const { key, rivalKeys } = chooseKey(table, all, indexes, columnNames)
  const garbling = await garbleTestOf(query, relation)
  return {
    place: { database, schema, table },
    source: `${qualified(relation)} AS t`,
    keys: key.parts.map((part) => toKey(named(part), part)),
    rivalKeys,
    uniqueKeys: indexes.map(({ name, parts, predicate }) => ({
      name,
      predicate,
      parts: parts.map(named).map((part) => ({
        name: part.name,
        column: `t.${quoted(part.name)}`,
        equals: (other) => equals(part, other),
      })),
    })),
    columns: [
      ...pickColumns(table, all, key, columnNames).map((column) => ({
        ...toColumn(column, relation, options.anyType),
        ...garbling,
      })),
      ...pickWatched(table, all, options).map((column) => toWatched(column, relation)),
    ],
    filter: await filterOf(table, all, columnNames, options.where, {
      quote: quoted,
      match: (column, value) => match(query, column, value),
    }),
    versions: options.withVersions
      ? await describeVersions(query, qualified(relation), namesIn(key))
      : undefined,
    remains: postgresRemains(qualified(relation)),
    // A comparison of rows names one operator for all of its columns.
    comparesRows: new Set(key.parts.map(({ operators }) => String(operators))).size === 1,
    limitation: relation.isPart ? 'PARTITION' : undefined,
  }
}
