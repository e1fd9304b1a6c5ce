// A table's constraints and dependants in MariaDB and MySQL.
import type { Dialect } from '../dialect.js'
import { failInDatabase } from '../errors.js'
import { cellAsHex, textFromHex } from '../layout.js'
import {
  backticked,
  bindBytes,
  bindText,
  isBinary,
  isShape,
  isText,
  selectText,
} from '../mysql/values.js'
import { aboutTable, isTable } from '../mysql/views.js'
import { formulaOf, listIn, sourceOf, type Token, tokensOf } from '../sql/scanner.js'
import type { ForeignKey, Formula, Index, Schema, SchemaColumn } from '../sql/schema.js'
import type { Place } from '../store.js'
import { evaluator } from './evaluate.js'
import {
  type Described,
  definitionOf,
  hasDefault,
  type KeyPart,
  type OwnCheck,
  retypeStatements,
} from './mysql-alter.js'
import { fromMysqlView, spellerFor, withoutArrayCast } from './mysql-text.js'

const { encode } = cellAsHex('text')
/** How MySQL marks a default that is an expression. */
const COMPUTED = 'DEFAULT_GENERATED'
/** Such as those for a string in utf8mb3, which say nothing of the values. */
const DEPRECATIONS = [1287, 1681]

interface Server {
  readonly query: Dialect['query']
  readonly isMariaDb: boolean
  /** The numbers of the last statement's warnings. */
  warnings(): Promise<number[]>
}

const COLUMNS = {
  from: `COLUMNS LEFT JOIN information_schema.CHARACTER_SETS USING (CHARACTER_SET_NAME)
    WHERE ${isTable()} ORDER BY ORDINAL_POSITION`,
  name: 'COLUMN_NAME',
  type: 'DATA_TYPE',
  fullType: 'COLUMN_TYPE',
  width: 'CHARACTER_MAXIMUM_LENGTH',
  characterBytes: 'MAXLEN',
  collation: 'COLLATION_NAME',
  nullable: 'IS_NULLABLE',
  byDefault: 'COLUMN_DEFAULT',
  extra: 'EXTRA',
  comment: 'COLUMN_COMMENT',
  generatedBy: 'GENERATION_EXPRESSION',
}
const KEY_PARTS = {
  from: `STATISTICS WHERE ${isTable()} ORDER BY INDEX_NAME, SEQ_IN_INDEX`,
  index: 'INDEX_NAME',
  column: 'COLUMN_NAME',
  nonUnique: 'NON_UNIQUE',
  prefix: 'SUB_PART',
  order: 'COLLATION',
  method: 'INDEX_TYPE',
  comment: 'INDEX_COMMENT',
  expression: 'NULL',
  // Older servers lack the column, and skip the comment.
  hiding: "IF(0 /*M!100600 OR IGNORED = 'YES' */, 'IGNORED', NULL)",
}
const REFERENCES = {
  from: `KEY_COLUMN_USAGE AS k JOIN information_schema.REFERENTIAL_CONSTRAINTS AS r
    USING (CONSTRAINT_SCHEMA, CONSTRAINT_NAME, TABLE_NAME, REFERENCED_TABLE_NAME)
    WHERE ${isTable()} OR ${isTable('REFERENCED_TABLE_SCHEMA', 'REFERENCED_TABLE_NAME')}
    ORDER BY CONSTRAINT_NAME, ORDINAL_POSITION`,
  name: 'CONSTRAINT_NAME',
  schema: 'TABLE_SCHEMA',
  table: 'TABLE_NAME',
  column: 'COLUMN_NAME',
  toSchema: 'REFERENCED_TABLE_SCHEMA',
  toTable: 'REFERENCED_TABLE_NAME',
  toColumn: 'REFERENCED_COLUMN_NAME',
  onUpdate: 'UPDATE_RULE',
}
const TRIGGERS = {
  from: `TRIGGERS WHERE ${isTable('EVENT_OBJECT_SCHEMA', 'EVENT_OBJECT_TABLE')}
    AND EVENT_MANIPULATION = 'UPDATE' ORDER BY TRIGGER_NAME`,
  name: 'TRIGGER_NAME',
}
const CHECKS = {
  from: `CHECK_CONSTRAINTS WHERE ${isTable('CONSTRAINT_SCHEMA')}`,
  name: 'CONSTRAINT_NAME',
  level: 'LEVEL',
  sql: 'CHECK_CLAUSE',
}
const SETTINGS = {
  from: `TABLES WHERE ${isTable()}`,
  rowFormat: 'ROW_FORMAT',
  mode: '@@sql_mode',
}

const IN_MARIADB = { columns: COLUMNS, keyParts: KEY_PARTS, checks: CHECKS }
const IN_MYSQL: typeof IN_MARIADB = {
  columns: {
    ...COLUMNS,
    // Quoted, the empty string and the word NULL are told from no default.
    byDefault: `IF(EXTRA LIKE '%${COMPUTED}%', COLUMN_DEFAULT, QUOTE(COLUMN_DEFAULT))`,
  },
  keyParts: {
    ...KEY_PARTS,
    expression: 'EXPRESSION',
    hiding: "IF(IS_VISIBLE = 'NO', 'INVISIBLE', NULL)",
  },
  checks: {
    ...CHECKS,
    from: `CHECK_CONSTRAINTS JOIN information_schema.TABLE_CONSTRAINTS USING (CONSTRAINT_SCHEMA, CONSTRAINT_NAME)
      WHERE ${isTable()} AND CONSTRAINT_TYPE = 'CHECK' AND ENFORCED = 'YES' ORDER BY CONSTRAINT_NAME`,
    level: 'NULL',
  },
}

type Found<Query> = Record<Exclude<keyof Query, 'from'>, string>

function holdsOf(type: string): SchemaColumn['holds'] {
  if (isText(type)) return 'text'
  if (type === 'json') return 'json'
  return isBinary(type) ? 'bytes' : 'other'
}

function toColumn(column: Described, formulaFor: (shown: string) => Formula): SchemaColumn {
  const { name, type, generatedBy } = column
  return {
    name,
    type: type === 'enum' || type === 'set' ? type : column.fullType,
    holds: holdsOf(type),
    width: isText(type) || isBinary(type) ? Number(column.width) : Number.POSITIVE_INFINITY,
    isPadded: type === 'char' || type === 'binary',
    isRequired: column.nullable === 'NO',
    defaultFrom: hasDefault(column) ? 'column' : undefined,
    ignoresCase: column.collation.endsWith('_ci'),
    isStamped: /on update/i.test(column.extra),
    generatedBy: generatedBy ? formulaFor(generatedBy) : undefined,
    fits:
      generatedBy && isText(type)
        ? formulaFor(`CHAR_LENGTH(${generatedBy}) <= ${column.width}`)
        : undefined,
  }
}

function groupsOf<T>(all: readonly T[], keyOf: (one: T) => string): [T, ...T[]][] {
  const keys = [...new Set(all.map(keyOf))]
  return keys.map((key) => all.filter((one) => keyOf(one) === key) as [T, ...T[]])
}

const has = (tokens: readonly Token[], wanted: string): boolean =>
  tokens.some(({ word }) => word === wanted)

const qualified = (schema: string, table: string): string =>
  `${backticked(schema)}.${backticked(table)}`

function toForeignKeys(
  parts: readonly Found<typeof REFERENCES>[],
  source: string,
  names: readonly string[],
): ForeignKey[] {
  // A foreign key keeps a column's name in whichever case it was typed.
  const spelt = (typed: string): string[] =>
    names.filter((name) => name.toLowerCase() === typed.toLowerCase())
  return groupsOf(parts, (part) => qualified(part.schema, part.table) + part.name).map((own) => {
    const [{ name, schema, table, toSchema, toTable, onUpdate }] = own
    const owner = qualified(schema, table)
    return {
      name,
      table,
      onUpdate,
      from: owner === source ? own.flatMap(({ column }) => spelt(column)) : [],
      to: qualified(toSchema, toTable) === source ? own.flatMap((one) => spelt(one.toColumn)) : [],
      drop: `ALTER TABLE ${owner} DROP FOREIGN KEY ${backticked(name)}`,
    }
  })
}

export async function mysqlSchema(server: Server, place: Place): Promise<Schema> {
  const { query, isMariaDb } = server
  const source = qualified(place.schema, place.table)
  async function read<Query extends Record<'from', string>>(
    wanted: Query,
  ): Promise<Found<Query>[]> {
    const { from, ...fields } = wanted
    const list = Object.values(fields).map((field) => selectText(`IFNULL(${field}, '')`))
    const sql = `SELECT ${list.join(', ')} FROM information_schema.${from}`
    const rows = await query(aboutTable(sql, place)).catch(failInDatabase)
    return rows.map((row) =>
      Object.fromEntries(Object.keys(fields).map((key, i) => [key, textFromHex(row[i])])),
    ) as Found<Query>[]
  }

  const views = isMariaDb ? IN_MARIADB : IN_MYSQL
  const described: Described[] = await read(views.columns)
  const names = described.map(({ name }) => name)
  const describedAs = (name: string): Described => described[names.indexOf(name)] as Described
  const keys = groupsOf<KeyPart>(await read(views.keyParts), ({ index }) => index)
  const [{ rowFormat = '', mode = '' } = {}] = await read(SETTINGS)
  const { literal, respelt } = spellerFor(mode)

  function formulaFor(shown: string): Formula {
    const sql = isMariaDb ? shown : fromMysqlView(shown)
    return { ...formulaOf(sql, 'mysql', names), sql: respelt(withoutArrayCast(sql)) }
  }

  const indexes = keys.map((parts) => ({
    name: parts[0].index,
    isUnique: parts[0].nonUnique === '0',
    parts: parts
      .filter(({ expression }) => !expression)
      .map(({ column, prefix }) => ({ column, prefix: Number(prefix) || undefined })),
    formulas: parts.flatMap(({ expression }) => (expression ? formulaFor(expression) : [])),
  }))

  /** For what the catalogue's views leave out. The columns come first, in their order. */
  async function definitions(): Promise<Token[][]> {
    const statement = { sql: `SHOW CREATE TABLE ${source}`, parameters: [] }
    const [row] = await query(statement).catch(failInDatabase)
    return listIn(tokensOf(String(row?.[1]), 'mysql'))
  }

  /** As SQL. MySQL's view gives a constant bare, and cuts or garbles some. */
  async function defaultOf(column: Described): Promise<string> {
    if (isMariaDb) return respelt(column.byDefault)
    if (column.extra.includes(COMPUTED)) return `(${formulaFor(column.byDefault).sql})`
    const own = (await definitions()).find(([first]) => first?.name === column.name) ?? []
    return respelt(own[own.findIndex(({ word }) => word === 'DEFAULT') + 1]?.source.trim() ?? '')
  }

  async function checks(): Promise<OwnCheck[]> {
    // A column's own check keeps its name when the column is renamed, so only their order pairs them.
    const defined = isMariaDb ? await definitions() : []
    const owners = described.filter((_, i) => has(defined[i] ?? [], 'CHECK'))
    return (await read(views.checks)).map(({ name, level, sql }) => {
      // A column's own check goes only when that column is defined anew.
      const owner = level === 'Column' ? owners.shift() : undefined
      const clause = owner
        ? `MODIFY ${definitionOf({ ...owner, byDefault: respelt(owner.byDefault) }, literal)}`
        : `DROP ${isMariaDb ? 'CONSTRAINT' : 'CHECK'} ${backticked(name)}`
      const drop = owner?.generatedBy ? undefined : `ALTER TABLE ${source} ${clause}`
      return { ...formulaFor(sql), name, owner: owner?.name, drop }
    })
  }

  async function isLongFloat(name: string): Promise<boolean> {
    if (describedAs(name).type !== 'float') return false
    const column = backticked(name)
    const sql = `SELECT 1 FROM ${source} WHERE CAST(CAST(${column} AS CHAR) AS FLOAT) <> ${column} LIMIT 1`
    return (await query({ sql, parameters: [] }).catch(failInDatabase)).length > 0
  }

  return {
    columns: described.map((column) => toColumn(column, formulaFor)),
    indexes,
    foreignKeys: toForeignKeys(await read(REFERENCES), source, names),
    triggers: (await read(TRIGGERS)).map(({ name }) => ({ kind: 'trigger', name, columns: [] })),
    checks,
    evaluate: evaluator(query, {
      parameter: () => '?',
      source,
      table: place.table,
      quote: backticked,
      bind({ column, value, isJson }, add) {
        const hex = add(encode(value))
        if (typeof value !== 'string') return bindBytes(hex)
        if (isJson) return `CAST(${bindText(hex)} AS JSON)`
        const { collation } = describedAs(column)
        if (collation === '') return bindText(hex)
        const charset = backticked(collation.split('_')[0] as string)
        return `CONVERT(${bindText(hex)} USING ${charset}) COLLATE ${backticked(collation)}`
      },
      isOfFormula: (error) => /^(22|HY)/.test(String(Object(error).sqlState)),
      hasWarned: async () => (await server.warnings()).some((code) => !DEPRECATIONS.includes(code)),
    }),
    async blockers(column) {
      const { type } = describedAs(column)
      if (isShape(type)) return ['its spatial type, which needs ST_AsText()']
      if (type === 'vector') return ['its vector type, which has no text of its own']
      // An index cannot have a prefix of an expression, so it takes no text that is much wider.
      if (!isMariaDb) {
        const uses = ({ parts, formulas }: Index): boolean =>
          formulas.some(({ columns }) =>
            [...columns, ...parts.map((part) => part.column)].includes(column),
          )
        return indexes.filter(uses).map(({ name }) => `the index "${name}"`)
      }
      const periods = (await definitions()).filter(([first]) => first?.word === 'PERIOD')
      const isInPeriod =
        formulaOf(sourceOf(periods.flat().flatMap(({ inner = [] }) => inner)), 'mysql', [column])
          .columns.length > 0
      return isInPeriod ? ['the PERIOD that it is a part of'] : []
    },
    async retype(retypings, dropped) {
      const kept = (await checks()).filter(({ drop }) => !dropped.some((one) => one.drop === drop))
      const longFloats: string[] = []
      const defaults = new Map<string, string>()
      for (const { column, keepsDefault } of retypings) {
        if (await isLongFloat(column)) longFloats.push(column)
        const old = describedAs(column)
        if (keepsDefault && hasDefault(old) && holdsOf(old.type) !== 'other')
          defaults.set(column, await defaultOf(old))
      }
      const table = {
        source,
        columns: described,
        keys,
        checks: kept,
        longFloats,
        defaults,
        isMariaDb,
        rowFormat,
        literal,
      }
      return retypeStatements(table, retypings)
    },
    dropDefault(name) {
      const column = describedAs(name)
      const alter = `ALTER TABLE ${source} ALTER COLUMN ${backticked(name)}`
      if (column.nullable === 'NO') return `${alter} DROP DEFAULT`
      // MySQL takes no SET DEFAULT NULL for a text, and after DROP DEFAULT an insert must give a value.
      const extra = column.extra.replace(COMPUTED, '').trim()
      if (extra === column.extra) return `${alter} SET DEFAULT NULL`
      return `ALTER TABLE ${source} MODIFY ${definitionOf({ ...column, byDefault: '', extra }, literal)}`
    },
    addColumn: (column, output, width) =>
      `ALTER TABLE ${source} ADD COLUMN ${backticked(column)} ${output === 'text' ? 'varchar' : 'varbinary'}(${width})`,
    addIndex: (column) => `ALTER TABLE ${source} ADD INDEX (${backticked(column)})`,
    byHand: 'Change that by hand, and plan again.',
  }
}
