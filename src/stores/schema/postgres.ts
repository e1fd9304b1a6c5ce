// A table's constraints and dependants in PostgreSQL, with those of its partitions.
import { type Dialect, quoted } from '../dialect.js'
import { failInDatabase } from '../errors.js'
import { cellAsHex } from '../layout.js'
import { readObjects, WITH_BASE_TYPES, widthOfText } from '../postgres/attributes.js'
import { spelling } from '../postgres/spelling.js'
import { bindBytes, bindText } from '../postgres/values.js'
import { formulaOf } from '../sql/scanner.js'
import type { ForeignKey, Formula, Schema, SchemaColumn, Trigger } from '../sql/schema.js'
import type { Place } from '../store.js'
import { evaluator } from './evaluate.js'

interface Attribute {
  readonly name: string
  readonly type: string
  /** Beneath any domains. */
  readonly base: string
  readonly modifier: number
  readonly isDomain: boolean
  readonly isNotNull: boolean
  readonly isTypeNotNull: boolean
  readonly hasTypeDefault: boolean
  readonly isIdentity: boolean
  readonly isGenerated: boolean
  readonly isInherited: boolean
  readonly expression: string | null
  /** Null for the database's own. */
  readonly collation: string | null
  readonly isLenient: boolean | null
}

interface Constraint extends Omit<ForeignKey, 'drop'> {
  readonly kind: 'c' | 'f'
  readonly schema: string
  readonly expression: string
  readonly isInherited: boolean
}

interface IndexRow {
  readonly name: string
  readonly isUnique: boolean
  readonly isBtree: boolean
  readonly columns: string[]
  readonly expressions: string | null
  readonly predicate: string | null
}

const SELF = 'to_regclass($1)'
const FAMILY = `(SELECT ${SELF} UNION SELECT relid FROM pg_partition_tree(${SELF}))`

const namesOf = (relation: string, numbers: string): string => `ARRAY(
  SELECT attname FROM unnest(${numbers}) WITH ORDINALITY AS listed(attnum, place)
  JOIN pg_attribute USING (attnum) WHERE attrelid = ${relation} ORDER BY place)`

const ATTRIBUTES = `${WITH_BASE_TYPES}
  SELECT attname AS name, format_type(atttypid, atttypmod) AS type, b.typname AS base, modifier,
    own.typtype = 'd' AS "isDomain", attnotnull AS "isNotNull", required AS "isTypeNotNull",
    own.typdefault IS NOT NULL AS "hasTypeDefault", attidentity <> '' AS "isIdentity",
    attgenerated <> '' AS "isGenerated", attinhcount > 0 AS "isInherited",
    pg_get_expr(adbin, adrelid) AS expression, NOT collisdeterministic AS "isLenient",
    collnamespace::regnamespace || '.' || quote_ident(nullif(collname, 'default')) AS collation
  FROM typed JOIN pg_type AS b ON b.oid = base
  JOIN pg_type AS own ON own.oid = atttypid
  LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
  LEFT JOIN pg_collation ON pg_collation.oid = attcollation
  ORDER BY attnum`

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

const INDEXES = `
  SELECT relname AS name, indisunique OR indisexclusion AS "isUnique", amname = 'btree' AS "isBtree",
    ${namesOf('indrelid', '(indkey::int2[])[:indnkeyatts - 1]')} AS columns,
    pg_get_expr(indexprs, indrelid) AS expressions, pg_get_expr(indpred, indrelid) AS predicate
  FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid JOIN pg_am ON pg_am.oid = relam
  WHERE indrelid = ${SELF} OR indrelid IN ${FAMILY} AND NOT relispartition ORDER BY relname`

const FIRES_ON_UPDATE = 16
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

const HOLDS = new Map<string, SchemaColumn['holds']>([
  ['text', 'text'],
  ['varchar', 'text'],
  ['bpchar', 'text'],
  ['citext', 'text'],
  ['bytea', 'bytes'],
  ['json', 'json'],
  ['jsonb', 'json'],
])
/** What a B-tree entry holds of a value that does not compress, with pages of the usual size. */
const LONGEST_IN_BTREE = 2692

function defaultOf(attribute: Attribute): SchemaColumn['defaultFrom'] {
  const { expression, isGenerated, isIdentity, hasTypeDefault } = attribute
  if (isIdentity || (expression !== null && !isGenerated && !/^NULL(::|$)/.test(expression)))
    return 'column'
  return hasTypeDefault && expression === null ? 'type' : undefined
}

function toColumn(attribute: Attribute, formula: (sql: string) => Formula): SchemaColumn {
  const { name, type, base, modifier, expression } = attribute
  const holds = HOLDS.get(base) ?? 'other'
  const width = holds === 'text' ? widthOfText(modifier) : Number.POSITIVE_INFINITY
  return {
    name,
    type,
    holds,
    width,
    isPadded: base === 'bpchar',
    isRequired: attribute.isNotNull || attribute.isTypeNotNull,
    defaultFrom: defaultOf(attribute),
    ignoresCase: base === 'citext' || attribute.isLenient === true,
    isStamped: false,
    generatedBy: attribute.isGenerated ? formula(String(expression)) : undefined,
    fits:
      attribute.isGenerated && Number.isFinite(width)
        ? formula(`char_length((${expression})::text) <= ${width}`)
        : undefined,
    domain: attribute.isDomain ? { sql: `${quoted(name)}::${type}`, columns: [name] } : undefined,
  }
}

function retypeClauses(attribute: Attribute): string[] {
  const { name, base, collation, isTypeNotNull } = attribute
  const column = quoted(name)
  const type = base === 'bytea' ? 'bytea' : `text${collation ? ` COLLATE ${collation}` : ''}`
  const using = HOLDS.has(base) ? '' : ` USING ${spelling(column, base)}`
  return [
    `ALTER COLUMN ${column} TYPE ${type}${using}`,
    ...(isTypeNotNull ? [`ALTER COLUMN ${column} SET NOT NULL`] : []),
  ]
}

export async function postgresSchema(query: Dialect['query'], place: Place): Promise<Schema> {
  const source = `${quoted(place.schema)}.${quoted(place.table)}`
  const read = <T>(sql: string, ...more: string[]): Promise<T[]> =>
    readObjects<T>(query, sql, [source, ...more]).catch(failInDatabase)

  const attributes = await read<Attribute>(ATTRIBUTES)
  const constraints = await read<Constraint>(CONSTRAINTS)
  const names = attributes.map(({ name }) => name)
  const attributeOf = (name: string): Attribute => attributes[names.indexOf(name)] as Attribute
  const formula = (sql: string): Formula => formulaOf(sql, 'postgres', names)
  const dropOf = ({ schema, table, name, isInherited }: Constraint): string | undefined =>
    isInherited
      ? undefined
      : `ALTER TABLE ${quoted(schema)}.${quoted(table)} DROP CONSTRAINT ${quoted(name)}`

  return {
    columns: attributes.map((attribute) => toColumn(attribute, formula)),
    indexes: (await read<IndexRow>(INDEXES)).map((index) => ({
      name: index.name,
      isUnique: index.isUnique,
      parts: index.columns.map((column) => ({ column })),
      formulas: [
        ...(index.expressions ? [formula(`ROW(${index.expressions})`)] : []),
        // NOT fails for a predicate that is no longer boolean.
        ...(index.predicate ? [formula(`NOT (${index.predicate})`)] : []),
      ],
      longest: index.isBtree ? LONGEST_IN_BTREE : undefined,
    })),
    foreignKeys: constraints
      .filter(({ kind }) => kind === 'f')
      .map((key) => ({ ...key, drop: dropOf(key) })),
    triggers: await read<Trigger>(TRIGGERS),
    checks: async () =>
      constraints
        .filter(({ kind }) => kind === 'c')
        .map((one) => ({
          name: one.name,
          sql: one.expression,
          columns: one.from,
          drop: dropOf(one),
        })),
    evaluate: evaluator(query, {
      parameter: (position) => `$${position}`,
      source,
      table: place.table,
      quote: quoted,
      bind({ column, value, isJson }, add) {
        const hex = add(cellAsHex('text').encode(value))
        if (typeof value !== 'string') return bindBytes(hex)
        // The collation of convert_from's result is "C", which compares in another way.
        const { base, collation } = attributeOf(column)
        return `(${bindText(hex)}${isJson ? `::${base}` : ` COLLATE ${collation ?? '"default"'}`})`
      },
      isOfFormula: (error) => /^(22|23|42(?!501)|P0|0A)/.test(String(Object(error).code)),
    }),
    async blockers(column) {
      if (attributeOf(column).isInherited) return ['the table that it is a part of']
      const found = await read<{ phrase: string }>(BLOCKERS, column)
      return found.map(({ phrase }) => `the ${phrase}`)
    },
    async retype(retypings) {
      const clauses = retypings.flatMap(({ column }) => retypeClauses(attributeOf(column)))
      return [`ALTER TABLE ${source} ${clauses.join(', ')}`]
    },
    dropDefault: (column) =>
      `ALTER TABLE ${source} ALTER COLUMN ${quoted(column)} DROP ${attributeOf(column).isIdentity ? 'IDENTITY' : 'DEFAULT'}`,
    addColumn: (column, output) =>
      `ALTER TABLE ${source} ADD COLUMN ${quoted(column)} ${output === 'text' ? 'text' : 'bytea'}`,
    addIndex: (column) => `CREATE INDEX ON ${source} (${quoted(column)})`,
    byHand: attributes.some(({ isInherited }) => isInherited)
      ? 'Declare the table that this one is a part of instead.'
      : 'Drop that, plan again, and make it anew afterwards if it still makes sense.',
  }
}
