// What PostgreSQL's catalogue says of one table, with its partitions, and of all that store rows.

import type { KeyCandidate } from '../sql/layout.js'
import type { ForeignKey, Trigger } from '../sql/schema.js'
import { type Query, qualified } from '../sql/statements.js'
import type { Place, Relation, TableName } from '../store.js'

interface BaseType {
  readonly name: string
  /** The `typname` of its type beneath any domains. */
  readonly base: string
  readonly isBuiltIn: boolean
}

export interface Attribute extends BaseType {
  readonly declared: string
  readonly qualifiedBase: string
  readonly modifier: number
  /** The base type's own operator. */
  readonly equality: string
  readonly isDomain: boolean
  readonly isNotNull: boolean
  readonly isTypeNotNull: boolean
  readonly hasTypeDefault: boolean
  readonly isIdentity: boolean
  readonly isGenerated: boolean
  readonly isInherited: boolean
  /** Its default, or what generates it. */
  readonly expression: string | null
  /** Null for the database's own. */
  readonly collation: string | null
  readonly isLenient: boolean | null
}

export interface CatalogueRelation<C = BaseType> {
  readonly place: Place
  readonly oid: string
  readonly kind: string
  /** Changes whenever it is replaced or altered. */
  readonly version: string
  readonly columns: readonly C[]
  readonly encoding: string
  /** For a partition, the table at the top. */
  readonly partOf: Relation['partOf'] | null
  readonly isPart: boolean
  readonly isInherited: boolean
  readonly isPopulated: boolean
  readonly isOthers: boolean
  readonly isPermitted: boolean
  readonly isFiltered: boolean
}

export interface IndexPart {
  readonly name: string
  /** The type that its operators take, unless they take any. */
  readonly operandType: string | null
  readonly collation: string | null
  readonly isDescending: boolean
  readonly swapsNulls: boolean
  /** In the order of B-tree strategies. */
  readonly operators: [string, string, string, string, string] | null
}

interface CatalogueIndex extends KeyCandidate {
  /** Its plain columns. */
  readonly parts: readonly IndexPart[]
  /** An exclusion constraint counts too. */
  readonly isUnique: boolean
  /** Whether it is a unique index of the table itself, with no expression. */
  readonly isPlainUnique: boolean
  readonly isBtree: boolean
  readonly isUnfinished: boolean
  readonly hasOwnRules: boolean
  readonly expressions: string | null
  readonly predicate: string | null
}

export interface CatalogueTable extends CatalogueRelation<Attribute> {
  readonly indexes: readonly CatalogueIndex[]
}

export interface Constraint extends Omit<ForeignKey, 'drop'> {
  readonly kind: 'c' | 'f'
  readonly schema: string
  readonly expression: string
  readonly isInherited: boolean
}

const SELF = 'to_regclass($1)'
const FAMILY = `(SELECT ${SELF} UNION SELECT relid FROM pg_partition_tree(${SELF}))`

const namesOf = (relation: string, numbers: string): string => `ARRAY(
  SELECT attname FROM unnest(${numbers}) WITH ORDINALITY AS listed(attnum, place)
  JOIN pg_attribute USING (attnum) WHERE attrelid = ${relation} ORDER BY place)`

const inSchema = (namespace: string, name: string): string =>
  `${namespace}::regnamespace::text || '.' || quote_ident(${name})`

/** `which` compares a relation's oid. `more` selects further fields of each column, from `a` and `typed`. */
const relations = (which: string, more = ''): string => `
  WITH RECURSIVE layers AS (
    SELECT attrelid, attnum, atttypid AS base, atttypmod AS modifier, false AS required
    FROM pg_catalog.pg_attribute WHERE attrelid ${which} AND attnum > 0 AND NOT attisdropped
    UNION ALL
    SELECT attrelid, attnum, typbasetype, typtypmod, required OR typnotnull
    FROM layers JOIN pg_catalog.pg_type ON pg_type.oid = base WHERE typtype = 'd'
  ), typed AS (
    SELECT layers.*, typname, typnamespace
    FROM layers JOIN pg_catalog.pg_type ON pg_type.oid = base WHERE typtype <> 'd'
  ), attributes AS (
    SELECT attrelid, json_agg(described ORDER BY attnum) AS columns
    FROM typed JOIN pg_catalog.pg_attribute AS a USING (attrelid, attnum),
      LATERAL (SELECT attname AS name, typed.typname AS base,
        typed.typnamespace = 'pg_catalog'::regnamespace AS "isBuiltIn"${more}) AS described
    GROUP BY attrelid
  )
  SELECT json_build_object('database', current_database(), 'schema', nspname, 'table', relname) AS place,
    c.oid::text, relkind AS kind, coalesce(columns, '[]') AS columns,
    concat_ws(' ', c.oid, relfilenode, c.xmin, n.xmin, (SELECT string_agg(a.xmin::text, ' ' ORDER BY attnum)
      FROM pg_catalog.pg_attribute AS a WHERE a.attrelid = c.oid AND attnum > 0)) AS version,
    current_setting('server_encoding') AS encoding,
    (SELECT json_build_object('schema', rn.nspname, 'table', r.relname)
      FROM pg_catalog.pg_class AS r JOIN pg_catalog.pg_namespace AS rn ON rn.oid = r.relnamespace
      WHERE c.relispartition AND r.oid = pg_partition_root(c.oid)) AS "partOf",
    EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhrelid = c.oid) AS "isPart",
    relkind = 'r' AND EXISTS (SELECT FROM pg_catalog.pg_inherits WHERE inhparent = c.oid) AS "isInherited",
    relispopulated AS "isPopulated",
    pg_is_other_temp_schema(n.oid) AS "isOthers",
    has_schema_privilege(n.oid, 'USAGE') AND has_table_privilege(c.oid, 'SELECT') AS "isPermitted",
    row_security_active(c.oid) AS "isFiltered"
  FROM pg_catalog.pg_class AS c JOIN pg_catalog.pg_namespace AS n ON n.oid = relnamespace
    LEFT JOIN attributes ON attrelid = c.oid
  WHERE c.oid ${which}`

const FIRST_USER_OID = 16_384

// Partitioned tables and composite types store nothing, but a change to them hides what others store.
const ALL_RELATIONS = `${relations(`>= ${FIRST_USER_OID}`)}
  AND relkind IN ('r', 'm', 'f', 'p', 'c') ORDER BY nspname, relname`

// Spelling an expression locks its table, so only one table is described so fully.
const TABLE = relations(
  `= ${SELF}`,
  `, format_type(atttypid, atttypmod) AS declared, modifier,
    ${inSchema('typed.typnamespace', 'typed.typname')} AS "qualifiedBase",
    format('OPERATOR(%s.=)', coalesce((SELECT oprnamespace::regnamespace::text FROM pg_operator
      WHERE oprname = '=' AND oprleft = typed.base AND oprright = typed.base AND oprnamespace = typed.typnamespace), 'pg_catalog')) AS equality,
    own.typtype = 'd' AS "isDomain", attnotnull AS "isNotNull", required AS "isTypeNotNull",
    own.typdefault IS NOT NULL AS "hasTypeDefault", attidentity <> '' AS "isIdentity",
    attgenerated <> '' AS "isGenerated", attinhcount > 0 AS "isInherited",
    pg_get_expr(adbin, adrelid) AS expression, NOT collisdeterministic AS "isLenient",
    collnamespace::regnamespace || '.' || quote_ident(nullif(collname, 'default')) AS collation
  FROM pg_type AS own
    LEFT JOIN pg_attrdef ON adrelid = a.attrelid AND adnum = a.attnum
    LEFT JOIN pg_collation ON pg_collation.oid = attcollation
  WHERE own.oid = atttypid`,
)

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

const INDEXES = `
  SELECT relname AS name, coalesce(parts, '[]') AS parts, indisprimary AS "isPrimary",
    indisunique OR indisexclusion AS "isUnique", amname = 'btree' AS "isBtree",
    NOT indisvalid AS "isUnfinished",
    indisexclusion OR to_jsonb(pg_index) @> '{"indnullsnotdistinct": true}' AS "hasOwnRules",
    indrelid = ${SELF} AND indisunique AND indexprs IS NULL AS "isPlainUnique",
    indisvalid AND indimmediate AND indpred IS NULL AND "areFixed" AS "canPage",
    pg_get_expr(indexprs, indrelid) AS expressions, pg_get_expr(indpred, indrelid) AS predicate
  FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid JOIN pg_am ON pg_am.oid = relam,
    LATERAL (SELECT json_agg(part ORDER BY i) AS parts, bool_and("isFixed") AS "areFixed"
      FROM (${INDEX_PARTS}) AS part) AS listed
  WHERE indrelid = ANY (ARRAY${FAMILY}) AND (indrelid = ${SELF} OR NOT relispartition)
  ORDER BY relname`

// A partition has a copy of each constraint of its parent's, which counts only if the parent is not in view.
const CONSTRAINTS = `
  SELECT conname AS name, contype AS kind, nspname AS schema, relname AS table,
    pg_get_expr(conbin, conrelid) AS expression, coninhcount > 0 AS "isInherited",
    CASE WHEN conrelid IN ${FAMILY} THEN ${namesOf('conrelid', 'conkey')} ELSE '{}' END AS from,
    CASE WHEN confrelid IN ${FAMILY} THEN ${namesOf('confrelid', 'confkey')} ELSE '{}' END AS to,
    CASE confupdtype WHEN 'c' THEN 'CASCADE' WHEN 'n' THEN 'SET NULL' WHEN 'd' THEN 'SET DEFAULT'
      ELSE 'NO ACTION' END AS "onUpdate"
  FROM pg_constraint JOIN pg_class ON pg_class.oid = conrelid
  JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE contype IN ('c', 'f') AND (conrelid IN ${FAMILY} OR confrelid IN ${FAMILY})
    AND (coninhcount = 0 OR EXISTS (SELECT FROM pg_inherits WHERE inhrelid = ${SELF}))
  ORDER BY relname, conname`

export const FIRES_ON_UPDATE = 16
const TRIGGERS = `
  SELECT 'trigger' AS kind, tgname AS name, ${namesOf('tgrelid', 'tgattr::int2[]')} AS columns
  FROM pg_trigger
  WHERE tgrelid IN ${FAMILY} AND NOT tgisinternal AND tgenabled <> 'D' AND tgtype & ${FIRES_ON_UPDATE} > 0
  UNION
  SELECT 'rule', rulename, '{}' FROM pg_rewrite WHERE ev_class = ${SELF} AND ev_type = '2' AND ev_enabled <> 'D'
  ORDER BY name`

// ALTER TYPE rebuilds indexes, constraints and statistics, and refuses every other dependant. It
// keeps an index's method and its chosen operator class, so those must suit text.
const BLOCKERS = `
  WITH own AS (SELECT attrelid, attnum FROM pg_attribute WHERE attrelid IN ${FAMILY} AND attname = $2)
  SELECT coalesce(
      (SELECT pg_describe_object('pg_class'::regclass, ev_class, 0) FROM pg_rewrite
        WHERE classid = tableoid AND oid = objid AND ev_type = '1'),
      (SELECT 'generated ' || pg_describe_object('pg_class'::regclass, adrelid, adnum) FROM pg_attrdef
        WHERE classid = tableoid AND oid = objid),
      CASE WHEN objsubid > 0 AND classid = refclassid THEN 'generated ' ELSE '' END
        || pg_describe_object(classid, objid, objsubid)) AS phrase
  FROM pg_depend JOIN own ON refobjid = attrelid AND refobjsubid = attnum
  WHERE refclassid = 'pg_class'::regclass
    AND classid NOT IN ('pg_constraint'::regclass, 'pg_statistic_ext'::regclass)
    AND (classid <> refclassid OR objsubid > 0)
    AND NOT EXISTS (SELECT FROM pg_attrdef WHERE classid = tableoid AND oid = objid AND adnum = attnum)
  UNION
  SELECT 'partition key of ' || partrelid::regclass FROM pg_partitioned_table
  JOIN own ON partrelid = attrelid AND attnum = ANY (partattrs)
  UNION
  SELECT pg_describe_object('pg_class'::regclass, attrelid, attnum) || ', which holds whole rows'
  FROM pg_attribute JOIN pg_class ON pg_class.oid = attrelid AND relkind IN ('r', 'p', 'm')
  WHERE atttypid IN (SELECT unnest(ARRAY[oid, typarray]) FROM pg_type WHERE typrelid = ${SELF})
  UNION
  SELECT 'index ' || indexrelid::regclass || ', whose kind does not suit text'
  FROM pg_index JOIN own ON indrelid = attrelid, generate_series(0, indnkeyatts - 1) AS i, pg_opclass AS used
  WHERE indkey[i] = attnum AND used.oid = indclass[i]
    AND opcintype NOT IN ('text'::regtype, 'bytea'::regtype)
    AND NOT (opcdefault AND EXISTS (SELECT FROM pg_opclass
      WHERE opcmethod = used.opcmethod AND opcdefault AND opcintype = 'text'::regtype))
  ORDER BY phrase`

/** By way of JSON, so that no driver's settings bear on the result. */
async function read<T>(query: Query, sql: string, ...parameters: string[]): Promise<T[]> {
  const rows = await query({
    sql: `SELECT to_json(found)::text FROM (${sql}) AS found`,
    parameters,
  })
  return rows.map(([json]) => JSON.parse(String(json)))
}

export function readRelations(query: Query): Promise<CatalogueRelation[]> {
  return read(query, ALL_RELATIONS)
}

export async function readTable(
  query: Query,
  name: TableName,
): Promise<CatalogueTable | undefined> {
  const [table] = await read<CatalogueRelation<Attribute>>(query, TABLE, qualified(name))
  return table && { ...table, indexes: await read(query, INDEXES, qualified(table.place)) }
}

export function readConstraints(query: Query, place: Place): Promise<Constraint[]> {
  return read(query, CONSTRAINTS, qualified(place))
}

export function readTriggers(query: Query, place: Place): Promise<Trigger[]> {
  return read(query, TRIGGERS, qualified(place))
}

/** What keeps a column's type from being changed. */
export async function readBlockers(query: Query, place: Place, column: string): Promise<string[]> {
  const found = await read<{ phrase: string }>(query, BLOCKERS, qualified(place), column)
  return found.map(({ phrase }) => `the ${phrase}`)
}

export const TEXT_TYPES = ['text', 'varchar', 'bpchar', 'citext']

export function holdsOf(base: string): 'text' | 'bytes' | 'json' | 'other' {
  if (TEXT_TYPES.includes(base)) return 'text'
  if (base === 'bytea') return 'bytes'
  return base === 'json' || base === 'jsonb' ? 'json' : 'other'
}

/** A length modifier includes the four bytes of the value's own header. */
const MODIFIER_OFFSET = 4

/** In characters. */
export function widthOf({ base, modifier }: Attribute): number {
  const isLimited = holdsOf(base) === 'text' && modifier > MODIFIER_OFFSET
  return isLimited ? modifier - MODIFIER_OFFSET : Number.POSITIVE_INFINITY
}
