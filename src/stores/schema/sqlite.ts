// A table's constraints and dependants in SQLite, which keeps most of them only as the text that made them.
import { type Dialect, quoted } from '../dialect.js'
import { failInDatabase } from '../errors.js'
import { formulaOf, listIn, sourceOf, type Token, tokensOf } from '../sql/scanner.js'
import type {
  Check,
  ForeignKey,
  Formula,
  Index,
  Schema,
  SchemaColumn,
  Trigger,
} from '../sql/schema.js'
import type { Place } from '../store.js'
import { evaluator } from './evaluate.js'

type Read = (sql: string, ...parameters: string[]) => Promise<string[][]>

const isSameName = (a: string, b: string | undefined): boolean =>
  a.toLowerCase() === b?.toLowerCase()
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

async function readIndexes(read: Read, place: Place, names: string[]): Promise<Index[]> {
  const { schema, table } = place
  const listed = await read(
    `SELECT list.name, list."unique", made.sql, (SELECT json_group_array(name)
        FROM pragma_index_info(list.name, ?) WHERE name IS NOT NULL)
      FROM pragma_index_list(?, ?) AS list
      LEFT JOIN ${quoted(schema)}.sqlite_schema AS made ON made.name = list.name AND type = 'index'
      ORDER BY 1`,
    schema,
    table,
    schema,
  )
  return listed.map(([name = '', unique, sql = '', columns = '']) => {
    const tokens = tokensOf(sql, 'sqlite')
    const expressions = listIn(tokens)
      .map((part) => part.filter(({ word }) => word !== 'ASC' && word !== 'DESC'))
      .filter((part) => part[0]?.inner || (part.length > 1 && part[1]?.word !== 'COLLATE'))
    return {
      name,
      isUnique: unique === '1',
      parts: (JSON.parse(columns) as string[]).map((column) => ({ column })),
      formulas: [...expressions, after(tokens, 'WHERE')].map((part) => toFormula(part, names)),
    }
  })
}

async function readForeignKeys(read: Read, place: Place, names: string[]): Promise<ForeignKey[]> {
  const { schema, table } = place
  const listed = await read(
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

function toTriggers([name = '', sql = '']: string[], names: readonly string[]): Trigger[] {
  const tokens = tokensOf(sql, 'sqlite')
  const heading = tokens.slice(
    0,
    tokens.findIndex(({ word }) => word === 'ON'),
  )
  if (!heading.some(({ word }) => word === 'UPDATE')) return []
  const { columns } = toFormula(after(after(heading, 'UPDATE'), 'OF'), names)
  return [{ kind: 'trigger', name, columns }]
}

export async function sqliteSchema(query: Dialect['query'], place: Place): Promise<Schema> {
  const { schema, table } = place
  const source = `${quoted(schema)}.${quoted(table)}`
  const read: Read = async (sql, ...parameters) =>
    (await query({ sql, parameters }).catch(failInDatabase)).map((row) =>
      row.map((value) => String(value ?? '')),
    )
  const made = `SELECT name, sql FROM ${quoted(schema)}.sqlite_schema`
  const madeAs = (type: string): Promise<string[][]> =>
    read(`${made} WHERE type = ? AND tbl_name = ? COLLATE NOCASE ORDER BY name`, type, table)

  const tokens = tokensOf((await madeAs('table'))[0]?.[1] ?? '', 'sqlite')
  const isStrict = after(tokens, '(').some(({ word }) => word === 'STRICT')
  // The columns come first, in their order, and then the table's own constraints.
  const definitions = listIn(tokens)
  const described = await read(
    'SELECT name, type, "notnull", dflt_value FROM pragma_table_xinfo(?, ?)',
    table,
    schema,
  )
  const names = described.map(([name]) => String(name))
  const taken = (await read(made)).map(([name]) => name)

  function toColumn(
    [name = '', type = '', notNull, byDefault = '']: string[],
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
      isRequired: notNull === '1',
      defaultFrom: /^(NULL)?$/i.test(byDefault) ? undefined : 'column',
      ignoresCase: isSameName('NOCASE', after(definition, 'COLLATE')[0]?.name),
      isStamped: false,
      generatedBy: generatedBy && toFormula(generatedBy, names),
    }
  }

  function addIndex(column: string): string {
    let name = `${table}_${column}`
    while (taken.some((one) => isSameName(name, one))) name += '_'
    taken.push(name)
    return `CREATE INDEX ${quoted(schema)}.${quoted(name)} ON ${quoted(table)} (${quoted(column)})`
  }

  return {
    columns: described.map(toColumn),
    indexes: await readIndexes(read, place, names),
    foreignKeys: await readForeignKeys(read, place, names),
    triggers: (await madeAs('trigger')).flatMap((trigger) => toTriggers(trigger, names)),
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
    byHand:
      'Rebuild the table with that change: https://www.sqlite.org/lang_altertable.html#otheralter',
  }
}
