// A table's constraints and dependants in SQLite, which keeps most of them only as the text that made them.
import { listIn, sourceOf, type Token, tokensOf } from '../sql/scanner.js'
import {
  type Check,
  envelopeTest,
  evaluator,
  type Formula,
  formulaOf,
  type Index,
  type Schema,
  type SchemaColumn,
  type Trigger,
} from '../sql/schema.js'
import { type Query, qualified, quoted } from '../sql/statements.js'
import {
  type CatalogueColumn,
  type CatalogueIndex,
  type CatalogueTable,
  type Definition,
  isSameName,
  readDefinitions,
  readForeignKeys,
} from './catalogue.js'

const after = (tokens: readonly Token[], word: string): Token[] => {
  const at = tokens.findIndex((token) => token.word === word)
  return at === -1 ? [] : tokens.slice(at + 1)
}

/** A schema may have text in double quotes, which a query of ours may not. */
function withPlainStrings(tokens: readonly Token[], names: readonly string[]): Token[] {
  return tokens.map((token, i) => {
    const { source, name = '', inner } = token
    if (inner) return { ...token, inner: withPlainStrings(inner, names) }
    const isName =
      names.some((one) => isSameName(one, name)) ||
      /^[.(]/.test(tokens[i + 1]?.word ?? '') ||
      tokens[i - 1]?.word === 'COLLATE'
    return source.startsWith('"') && !isName ? { ...token, source: `${quoted(name, "'")} ` } : token
  })
}

const toFormula = (tokens: readonly Token[], names: readonly string[]): Formula =>
  formulaOf(sourceOf(withPlainStrings(tokens, names)).trim(), 'sqlite', names)

const STRICT_TYPES: Readonly<Record<string, SchemaColumn['holds']>> = {
  TEXT: 'text',
  BLOB: 'bytes',
  ANY: 'any',
}

function holdsOf(type: string, isStrict: boolean): SchemaColumn['holds'] {
  if (!isStrict) return /INT/i.test(type) || !/CHAR|CLOB|TEXT|BLOB|^$/i.test(type) ? 'mixed' : 'any'
  return STRICT_TYPES[type.toUpperCase()] ?? 'other'
}

function checksIn(definition: readonly Token[], names: readonly string[]): Check[] {
  return definition.flatMap(({ inner }, i) => {
    if (inner === undefined || definition[i - 1]?.word !== 'CHECK') return []
    const formula = toFormula(inner, names)
    const given = definition[i - 3]?.word === 'CONSTRAINT' ? definition[i - 2]?.name : undefined
    return [{ ...formula, name: given ?? formula.sql, drop: undefined }]
  })
}

function toIndex(
  { name, isUnique, parts }: CatalogueIndex,
  tokens: readonly Token[],
  names: readonly string[],
): Index {
  const expressions = listIn(tokens)
    .map((part) => part.filter(({ word }) => word !== 'ASC' && word !== 'DESC'))
    .filter((part) => part[0]?.inner || (part.length > 1 && part[1]?.word !== 'COLLATE'))
  return {
    name,
    isUnique,
    parts: parts.flatMap((part) => (part.name === null ? [] : { column: part.name })),
    formulas: [...expressions, after(tokens, 'WHERE')].map((part) => toFormula(part, names)),
    inputs: expressions.flatMap((part) => toFormula(part, names).columns),
    where: toFormula(after(tokens, 'WHERE'), names).sql,
  }
}

function toTriggers({ name, sql }: Definition, names: readonly string[]): Trigger[] {
  const tokens = tokensOf(sql, 'sqlite')
  const heading = tokens.slice(
    0,
    tokens.findIndex(({ word }) => word === 'ON'),
  )
  if (!heading.some(({ word }) => word === 'UPDATE')) return []
  const { columns } = toFormula(after(after(heading, 'UPDATE'), 'OF'), names)
  return [{ kind: 'trigger', name, columns }]
}

export async function schemaOf(query: Query, described: CatalogueTable): Promise<Schema> {
  const { place, isStrict, columns, indexes } = described
  const { schema, table } = place
  const source = qualified(place)
  const all = await readDefinitions(query, schema)
  const own = (type: string): Definition[] =>
    all.filter((one) => one.type === type && isSameName(table, one.table))
  const textOf = (type: string, name: string): Token[] =>
    tokensOf(own(type).find((one) => isSameName(name, one.name))?.sql ?? '', 'sqlite')
  // The columns come first, in their order, and then the table's own constraints.
  const definitions = listIn(textOf('table', table))
  const names = columns.map(({ name }) => name)
  const taken = all.map(({ name }) => name)

  function toColumn(
    { name, declared: type, isNullable, byDefault }: CatalogueColumn,
    i: number,
  ): SchemaColumn {
    const definition = definitions[i] ?? []
    const generatedBy = after(definition, 'AS')[0]?.inner
    return {
      name,
      type,
      holds: holdsOf(type, isStrict),
      width: Number.POSITIVE_INFINITY,
      isPadded: false,
      isRequired: !isNullable,
      defaultFrom: /^(NULL)?$/i.test(byDefault) ? undefined : 'column',
      ignoresCase: isSameName('NOCASE', after(definition, 'COLLATE')[0]?.name),
      isStamped: false,
      generatedBy: generatedBy && toFormula(generatedBy, names),
    }
  }

  const addIndex: Schema['addIndex'] = (indexed, unique) => {
    let name = [table, ...indexed].join('_')
    while (taken.some((one) => isSameName(name, one))) name += '_'
    taken.push(name)
    return `CREATE ${unique ? 'UNIQUE ' : ''}INDEX ${quoted(schema)}.${quoted(name)} ON ${quoted(table)} (${indexed.map((one) => quoted(one)).join(', ')})${unique?.where ? ` WHERE ${unique.where}` : ''}`
  }

  return {
    columns: columns.map(toColumn),
    indexes: indexes.map((index) => toIndex(index, textOf('index', index.name), names)),
    foreignKeys: await readForeignKeys(query, place, names),
    triggers: own('trigger').flatMap((trigger) => toTriggers(trigger, names)),
    checks: async () => definitions.flatMap((definition) => checksIn(definition, names)),
    evaluate: evaluator(query, {
      parameter: () => '?',
      source,
      table,
      quote: quoted,
      bind: ({ value }, add) => add(value),
      isOfFormula: (error) => Object(error).code === 'SQLITE_ERROR',
    }),
    blockers: async () => [isStrict ? 'the STRICT table' : "SQLite's ALTER TABLE"],
    retype: async () => [],
    dropDefault: () => undefined,
    addColumn: (column, output) =>
      `ALTER TABLE ${source} ADD COLUMN ${quoted(column)} ${output === 'text' ? 'TEXT' : 'BLOB'}`,
    addIndex,
    isEnvelope: envelopeTest(quoted, {
      text: (first) => first,
      // The hex of NULL is empty here, and NULL must pass.
      bytes: (first) => `nullif(lower(hex(${first})), '')`,
    }),
    addCheck: () => [],
    byHand:
      'Rebuild the table with that change: https://www.sqlite.org/lang_altertable.html#otheralter',
  }
}
