// How a table of PostgreSQL is read and written. Types, operators and collations are named with their
// schemas: by search_path, a citext key could be sorted as citext and compared as text.

import { invalidArgument } from '../../errors.js'
import { filterOf } from '../sql/clauses.js'
import {
  cellAsHex,
  garbleTest,
  HIGH_BYTES,
  hexOf,
  KEY_AS_HEX,
  textFromHex,
} from '../sql/encoding.js'
import {
  adviceOnRemains,
  chooseKey,
  columnNamed,
  type Layout,
  namesIn,
  pickColumns,
  pickWatched,
  type SqlColumn,
  type SqlKey,
  unusableColumn,
  unusableKey,
  type Versions,
} from '../sql/layout.js'
import { type Query, qualified, quoted } from '../sql/statements.js'
import { isSameJson, type TableOptions } from '../store.js'
import {
  type Attribute,
  type CatalogueTable,
  FIRES_ON_UPDATE,
  holdsOf,
  type IndexPart,
  TEXT_TYPES,
  widthOf,
} from './catalogue.js'
import {
  asText,
  bindBytes,
  bindText,
  equals,
  match,
  selectBytes,
  selectText,
  withBareEnvelopes,
} from './values.js'

/** One-byte encodings, with the bytes that stand for no character, which the server refuses to convert. */
const UNASSIGNED_BYTES: Readonly<Record<string, number[]>> = {
  LATIN1: [],
  LATIN2: [],
  LATIN9: [],
  WIN1250: [0x81, 0x83, 0x88, 0x90, 0x98],
  WIN1251: [0x98],
  WIN1252: [0x81, 0x8d, 0x8f, 0x90, 0x9d],
}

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

function toColumn(attribute: Attribute, { encoding }: CatalogueTable, anyType = false): SqlColumn {
  const { name, declared, base } = attribute
  const holds = holdsOf(base)
  const [isBytes, isText, isJson, isOther] = [
    holds === 'bytes',
    holds === 'text',
    holds === 'json',
    holds === 'other',
  ]
  if (isOther && !anyType) throw unusableColumn(name, declared)
  const output = isBytes ? 'bytes' : 'text'
  const column = `t.${quoted(name)}`
  const value = isOther ? asText(column, base) : `${column}${isBytes ? '' : '::text'}`
  // SQL_ASCII holds any bytes, and converting one bad value would fail its whole page.
  const bytes = `convert_to(${value}, '${encoding === 'SQL_ASCII' ? encoding : 'UTF8'}')`
  // With no cast, a value that is too long is an error. A cast would cut it.
  const bind = isBytes ? bindBytes : bindText
  return {
    name,
    output,
    width: widthOf(attribute),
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

function toWatched(attribute: Attribute, relation: CatalogueTable): SqlColumn {
  const column = toColumn(attribute, relation, true)
  return {
    ...column,
    ...(column.holds === 'other' && {
      bind: (parameter) => `${bindText(parameter)}::${attribute.qualifiedBase}`,
    }),
    // Drivers keep the spaces of a char(n).
    ...(attribute.base === 'bpchar' && { select: keyCrossing(attribute).select }),
    isBindable: BINDABLE_TYPES.includes(attribute.base),
  }
}

async function garbleTestOf(
  query: Query,
  { encoding }: CatalogueTable,
): Promise<Pick<SqlColumn, 'isGarbled'>> {
  const unassigned = UNASSIGNED_BYTES[encoding]
  if (unassigned === undefined) return {}
  const bytes = HIGH_BYTES.filter((byte) => !unassigned.includes(byte))
  const sql = `SELECT ${selectBytes(`convert(${bindBytes('$1')}, '${encoding}', 'UTF8')`)}`
  const [row] = await query({ sql, parameters: [hexOf(bytes)] })
  return { isGarbled: garbleTest(textFromHex(row?.[0]) ?? '', bytes) }
}

export async function layoutOf(
  query: Query,
  relation: CatalogueTable,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout> {
  const { place, columns: all } = relation
  const { table } = place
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
  const named = ({ name }: IndexPart): Attribute => columnNamed(table, all, name)
  const indexes = relation.indexes.filter(({ isPlainUnique }) => isPlainUnique)
  const { key, rivalKeys } = chooseKey(table, all, indexes, columnNames)
  const garbling = await garbleTestOf(query, relation)
  return {
    place,
    source: `${qualified(place)} AS t`,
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
      ? await describeVersions(query, qualified(place), namesIn(key))
      : undefined,
    remains: remainsOf(qualified(place)),
    // A comparison of rows names one operator for all of its columns.
    comparesRows: new Set(key.parts.map(({ operators }) => String(operators))).size === 1,
    limitation: relation.isPart ? 'PARTITION' : undefined,
  }
}

/** One transaction may write a row twice, and a vacuumed place is used again, so it takes both. */
const VERSION = 't.xmin::text || t.ctid::text'

/**
 * Which column each name stands for, since a rename changes no row's version. It is NULL unless nothing
 * can alter a row after RETURNING has shown it: no partition, rule or trigger, and no foreign key that
 * passes on a change of anything but the key. Above READ COMMITTED, it could see a stale catalogue.
 */
const shapeOf = (table: string, keyNames: string): string => `(
  SELECT string_agg(concat_ws(' ', attrelid, attnum, atttypid, quote_ident(attname)), ' ' ORDER BY attnum)
  FROM pg_attribute WHERE attnum > 0 AND attrelid = (
    SELECT c.oid FROM pg_class AS c
    WHERE c.oid = to_regclass(${table}) AND relkind = 'r' AND NOT relhassubclass AND NOT relhasrules
      AND has_table_privilege(c.oid, 'SELECT')
      AND current_setting('transaction_isolation') = 'read committed'
      AND NOT EXISTS (SELECT FROM pg_trigger
        WHERE tgrelid = c.oid AND NOT tgisinternal AND tgtype & ${FIRES_ON_UPDATE} <> 0)
      AND NOT EXISTS (SELECT FROM pg_constraint
        JOIN pg_attribute AS referred ON referred.attrelid = confrelid AND referred.attnum = ANY (confkey)
        WHERE confrelid = c.oid AND confupdtype NOT IN ('a', 'r')
          AND NOT ${keyNames}::jsonb ? referred.attname::text)))`

/**
 * Whether a row's version can stand in for reading it again under a lock, and RETURNING for reading it
 * back. `table` is quoted.
 */
async function describeVersions(
  query: Query,
  table: string,
  keyNames: readonly string[],
): Promise<Versions | undefined> {
  const names = hexOf(JSON.stringify(keyNames))
  const sql = `SELECT ${shapeOf('$1', bindText('$2'))}`
  const shape = (await query({ sql, parameters: [table, names] }))[0]?.[0]
  if (typeof shape !== 'string') return undefined
  return {
    select: VERSION,
    stillHold: (add) => `${shapeOf(add(table), bindText(add(names)))} = ${add(shape)}`,
  }
}

/** `table` is quoted, with its schema. */
function remainsOf(table: string): string {
  return adviceOnRemains(
    "The old values are still in the table's dead rows, in its indexes, and in the planner's " +
      'statistics. A plain VACUUM does not erase them. Once every transaction and replication slot ' +
      "has moved past the migration, run these as the database's owner. The first locks the table " +
      'while it copies it.',
    [
      `VACUUM (FULL, ANALYZE) ${table}`,
      'VACUUM FULL pg_catalog.pg_statistic, pg_catalog.pg_statistic_ext_data',
    ],
    'No statement clears the write-ahead log and its archive, replicas that lag or are logical, ' +
      "server logs that recorded the application's statements, backups, or the disk's freed " +
      'blocks. Replace those, or let them expire.',
  )
}
