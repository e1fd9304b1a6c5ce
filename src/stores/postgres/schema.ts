// A table's constraints and dependants in PostgreSQL, and the statements that alter it.

import { cellAsHex } from '../sql/encoding.js'
import {
  envelopeTest,
  evaluator,
  type Formula,
  formulaOf,
  type Schema,
  type SchemaColumn,
} from '../sql/schema.js'
import { type Query, qualified, quoted } from '../sql/statements.js'
import {
  type Attribute,
  type CatalogueTable,
  type Constraint,
  holdsOf,
  readBlockers,
  readConstraints,
  readTriggers,
  widthOf,
} from './catalogue.js'
import { asText, bindBytes, bindText } from './values.js'

/** What a B-tree entry holds of a value that does not compress, with pages of the usual size. */
const LONGEST_IN_BTREE = 2692

function defaultOf(attribute: Attribute): SchemaColumn['defaultFrom'] {
  const { expression, isGenerated, isIdentity, hasTypeDefault } = attribute
  if (isIdentity || (expression !== null && !isGenerated && !/^NULL(::|$)/.test(expression)))
    return 'column'
  return hasTypeDefault && expression === null ? 'type' : undefined
}

function toColumn(attribute: Attribute, formula: (sql: string) => Formula): SchemaColumn {
  const { name, declared: type, base, expression } = attribute
  const holds = holdsOf(base)
  const width = widthOf(attribute)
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
  const using = holdsOf(base) === 'other' ? ` USING ${asText(column, base)}` : ''
  return [
    `ALTER COLUMN ${column} TYPE ${type}${using}`,
    ...(isTypeNotNull ? [`ALTER COLUMN ${column} SET NOT NULL`] : []),
  ]
}

export async function schemaOf(query: Query, described: CatalogueTable): Promise<Schema> {
  const { place, columns: attributes } = described
  const source = qualified(place)
  const constraints = await readConstraints(query, place)
  const names = attributes.map(({ name }) => name)
  const attributeOf = (name: string): Attribute => attributes[names.indexOf(name)] as Attribute
  const formula = (sql: string): Formula => formulaOf(sql, 'postgres', names)
  const dropOf = ({ schema, table, name, isInherited }: Constraint): string | undefined =>
    isInherited
      ? undefined
      : `ALTER TABLE ${qualified({ schema, table })} DROP CONSTRAINT ${quoted(name)}`

  return {
    columns: attributes.map((attribute) => toColumn(attribute, formula)),
    indexes: described.indexes.map((index) => ({
      name: index.name,
      isUnique: index.isUnique,
      isUnfinished: index.isUnfinished,
      hasOwnRules: index.hasOwnRules,
      parts: index.parts.map(({ name }) => ({ column: name })),
      formulas: [
        ...(index.expressions ? [formula(`ROW(${index.expressions})`)] : []),
        // NOT fails for a predicate that is no longer boolean.
        ...(index.predicate ? [formula(`NOT (${index.predicate})`)] : []),
      ],
      inputs: formula(index.expressions ?? '').columns,
      where: index.predicate ?? undefined,
      longest: index.isBtree ? LONGEST_IN_BTREE : undefined,
    })),
    foreignKeys: constraints
      .filter(({ kind }) => kind === 'f')
      .map((key) => ({ ...key, drop: dropOf(key) })),
    triggers: await readTriggers(query, place),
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
      return readBlockers(query, place, column)
    },
    async retype(retypings) {
      const clauses = retypings.flatMap(({ column }) => retypeClauses(attributeOf(column)))
      return [`ALTER TABLE ${source} ${clauses.join(', ')}`]
    },
    dropDefault: (column) =>
      `ALTER TABLE ${source} ALTER COLUMN ${quoted(column)} DROP ${attributeOf(column).isIdentity ? 'IDENTITY' : 'DEFAULT'}`,
    addColumn(column, output, _, like) {
      const { base, collation } = like ? attributeOf(like) : ({} as Partial<Attribute>)
      const type = output === 'bytes' ? 'bytea' : base === 'citext' ? base : 'text'
      return `ALTER TABLE ${source} ADD COLUMN ${quoted(column)} ${type}${collation ? ` COLLATE ${collation}` : ''}`
    },
    addIndex: (columns, unique) =>
      // A partitioned table can only be indexed under a lock.
      `CREATE ${unique ? 'UNIQUE ' : ''}INDEX${described.kind === 'p' ? '' : ' CONCURRENTLY'} ON ${source} (${columns.map((name) => quoted(name)).join(', ')})${unique?.where ? ` WHERE ${unique.where}` : ''}`,
    isEnvelope: envelopeTest(quoted, {
      text: (first) => first,
      bytes: (first) => `encode(${first}, 'hex')`,
    }),
    // The first holds its lock for a moment, and the second reads the rows without holding up writes.
    addCheck: (name, condition) => [
      `ALTER TABLE ${source} ADD CONSTRAINT ${quoted(name)} CHECK (${condition}) NOT VALID`,
      `ALTER TABLE ${source} VALIDATE CONSTRAINT ${quoted(name)}`,
    ],
    byHand: attributes.some(({ isInherited }) => isInherited)
      ? 'Declare the table that this one is a part of instead.'
      : 'Drop that, plan again, and make it anew afterwards if it still makes sense.',
  }
}
