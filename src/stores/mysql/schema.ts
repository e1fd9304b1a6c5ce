// A table's constraints and dependants in MariaDB and MySQL, and the statements that alter it.

import { Buffer } from 'node:buffer'
import { cellAsHex, textFromHex } from '../sql/encoding.js'
import { sourceOf, type Token, tokensOf } from '../sql/scanner.js'
import {
  envelopeTest,
  evaluator,
  type Formula,
  formulaOf,
  type Index,
  type Schema,
  type SchemaColumn,
} from '../sql/schema.js'
import { plainly, qualified } from '../sql/statements.js'
import { definitionOf, hasDefault, hasRoom, type OwnCheck, retypeStatements } from './alter.js'
import {
  type CatalogueColumn,
  type CatalogueTable,
  COMPUTED,
  readChecks,
  readDefinitions,
  readForeignKeys,
  readTriggers,
  type Server,
} from './catalogue.js'
import {
  backticked,
  bindBytes,
  bindCollated,
  bindText,
  isBinary,
  isShape,
  isText,
  selectText,
  stringIn,
  unescaped,
} from './values.js'

/** Such as those for a string in utf8mb3, which say nothing of the values. */
const DEPRECATIONS = [1287, 1681]
/** What MariaDB's views make of a character of four bytes in an expression. */
const LOST_CHARACTER = '????'

/** MySQL's views escape a whole expression as if it were a string, and give each byte as a character. */
function fromMysqlView(shown: string): string {
  return shown
    .replace(/\\./gs, unescaped)
    .replace(
      /[\x80-\xff]+/g,
      (run) => textFromHex(Buffer.from(run, 'latin1').toString('hex')) ?? run,
    )
}

const hasEscapes = (mode: string): boolean => !mode.includes('NO_BACKSLASH_ESCAPES')

function literalIn(mode: string, text: string): string {
  return `'${text.replace(hasEscapes(mode) ? /['\\]/g : /'/g, '$&$&')}'`
}

/** A catalogue's strings have backslash escapes, even for a session that takes none. */
function respeltIn(mode: string, sql: string): string {
  const respell = (token: Token): Token => {
    if (token.inner) return { ...token, inner: token.inner.map(respell) }
    const text = stringIn(token)
    return text === undefined ? token : { ...token, source: `${literalIn(mode, text)} ` }
  }
  return hasEscapes(mode) ? sql : sourceOf(tokensOf(sql, 'mysql').map(respell)).trim()
}

/** Only an index may have `CAST(… AS type ARRAY)`, so this casts the elements one by one. */
function withoutArrayCast(sql: string): string {
  const inner = tokensOf(sql, 'mysql')[1]?.inner ?? []
  const words = inner.map(({ word }) => word)
  const [as, array] = [words.indexOf('AS'), words.lastIndexOf('ARRAY')]
  if (as === -1 || array < as) return sql
  const elements = `JSON_MERGE_PRESERVE('[]', ${sourceOf(inner.slice(0, as))})`
  return `SELECT count(CAST(e.e ${sourceOf(inner.slice(as, array))})) FROM JSON_TABLE(${elements}, '$[*]' COLUMNS (e longtext PATH '$')) AS e`
}

function holdsOf(type: string): SchemaColumn['holds'] {
  if (isText(type)) return 'text'
  if (type === 'json') return 'json'
  return isBinary(type) ? 'bytes' : 'other'
}

function toColumn(column: CatalogueColumn, formulaFor: (shown: string) => Formula): SchemaColumn {
  const { name, type, generatedBy } = column
  return {
    name,
    type: type === 'enum' || type === 'set' ? type : column.declared,
    holds: holdsOf(type),
    width: column.width,
    hasRoom: hasRoom(column),
    isPadded: type === 'char' || type === 'binary',
    isRequired: !column.isNullable,
    defaultFrom: hasDefault(column) ? 'column' : undefined,
    ignoresCase: column.collation.endsWith('_ci'),
    isStamped: column.isStamped,
    generatedBy: generatedBy ? formulaFor(generatedBy) : undefined,
    fits:
      generatedBy && isText(type)
        ? formulaFor(`CHAR_LENGTH(${generatedBy}) <= ${column.width}`)
        : undefined,
  }
}

/** `warnings` gives the numbers of the last statement's. */
export async function schemaOf(
  server: Server,
  table: CatalogueTable,
  warnings: () => Promise<number[]>,
): Promise<Schema> {
  const { query, isMariaDb } = server
  const { place, columns: described, indexes: keys, rowFormat, mode } = table
  const source = qualified(place, backticked)
  const names = described.map(({ name }) => name)
  const describedAs = (name: string): CatalogueColumn =>
    described[names.indexOf(name)] as CatalogueColumn
  const literal = (text: string): string => literalIn(mode, text)
  const respelt = (sql: string): string => respeltIn(mode, sql)
  const definitions = (): Promise<Token[][]> => readDefinitions(query, place)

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
    inputs: parts.flatMap(({ expression }) => (expression ? formulaFor(expression).columns : [])),
  }))

  /**
   * MariaDB's view has question marks for bytes that are no text, and for characters of four bytes. So
   * the server is asked for a constant's value, which in an empty table it gives only if it may be NULL.
   */
  async function defaultInMariaDb({
    name,
    type,
    byDefault,
  }: CatalogueColumn): Promise<string | undefined> {
    const tokens = tokensOf(byDefault, 'mysql')
    if (tokens.length !== 1 || !stringIn(tokens[0] as Token)?.includes('?'))
      return byDefault.includes(LOST_CHARACTER) ? undefined : respelt(byDefault)
    const value = `DEFAULT(t.${backticked(name)})`
    const select = isBinary(type) ? `HEX(${value})` : selectText(value)
    const sql = `SELECT ${select} FROM (SELECT 1) AS one LEFT JOIN ${source} AS t ON TRUE LIMIT 1`
    const hex = (await query(plainly(sql)))[0]?.[0]
    if (hex == null) return undefined
    return isBinary(type) ? `X'${hex}'` : literal(textFromHex(hex) as string)
  }

  /** As SQL, or undefined if it cannot be read exactly. MySQL's view gives a constant bare, and cuts or garbles some. */
  async function defaultOf(column: CatalogueColumn): Promise<string | undefined> {
    if (isMariaDb) return defaultInMariaDb(column)
    if (column.extra.includes(COMPUTED)) return `(${formulaFor(column.byDefault).sql})`
    const own = (await definitions()).find(([first]) => first?.name === column.name) ?? []
    return respelt(own[own.findIndex(({ word }) => word === 'DEFAULT') + 1]?.source.trim() ?? '')
  }

  /** A column's own check goes only when that column is defined anew, which takes all else of it. */
  async function withoutOwnCheck(column: CatalogueColumn): Promise<string | undefined> {
    const byDefault = await defaultOf(column)
    if (byDefault === undefined || column.generatedBy || column.declared.includes('?'))
      return undefined
    return `MODIFY ${definitionOf({ ...column, byDefault }, literal)}`
  }

  async function checks(): Promise<OwnCheck[]> {
    // A column's own check keeps its name when the column is renamed, so only their order pairs them.
    const defined = isMariaDb ? await definitions() : []
    const owners = described.filter((_, i) => defined[i]?.some(({ word }) => word === 'CHECK'))
    const all: OwnCheck[] = []
    for (const { name, sql, isOfColumn } of await readChecks(server, place)) {
      const owner = isOfColumn ? owners.shift() : undefined
      const clause = owner
        ? await withoutOwnCheck(owner)
        : `DROP ${isMariaDb ? 'CONSTRAINT' : 'CHECK'} ${backticked(name)}`
      const drop = clause && `ALTER TABLE ${source} ${clause}`
      all.push({ ...formulaFor(sql), name, owner: owner?.name, drop })
    }
    return all
  }

  const hasKeptDefault = (column: CatalogueColumn, keepsDefault: boolean): boolean =>
    keepsDefault && hasDefault(column) && holdsOf(column.type) !== 'other'

  async function blockersInMariaDb(name: string, keepsDefault: boolean): Promise<string[]> {
    const column = describedAs(name)
    const periods = (await definitions()).filter(([first]) => first?.word === 'PERIOD')
    const bounds = sourceOf(periods.flat().flatMap(({ inner = [] }) => inner))
    const check = (await checks()).find(({ owner }) => owner === name)
    const isDefaultLost =
      hasKeptDefault(column, keepsDefault) && (await defaultOf(column)) === undefined
    return [
      formulaOf(bounds, 'mysql', [name]).columns.length > 0 && 'the PERIOD that it is a part of',
      isDefaultLost && 'its default, which the server does not show exactly',
      check?.sql.includes(LOST_CHARACTER) && 'its check, which the server does not show exactly',
    ].filter((phrase) => typeof phrase === 'string')
  }

  async function isLongFloat(name: string): Promise<boolean> {
    if (describedAs(name).type !== 'float') return false
    const column = backticked(name)
    const sql = `SELECT 1 FROM ${source} WHERE CAST(CAST(${column} AS CHAR) AS FLOAT) <> ${column} LIMIT 1`
    return (await query(plainly(sql))).length > 0
  }

  return {
    columns: described.map((column) => toColumn(column, formulaFor)),
    indexes,
    foreignKeys: await readForeignKeys(query, table),
    triggers: await readTriggers(query, place),
    checks,
    evaluate: evaluator(query, {
      parameter: () => '?',
      source,
      table: place.table,
      quote: backticked,
      bind({ column, value, isJson }, add) {
        const hex = add(cellAsHex('text').encode(value))
        if (typeof value !== 'string') return bindBytes(hex)
        if (isJson) return `CAST(${bindText(hex)} AS JSON)`
        const own = describedAs(column)
        return own.collation === '' ? bindText(hex) : bindCollated(own, hex)
      },
      isOfFormula: (error) => /^(22|HY)/.test(String(Object(error).sqlState)),
      hasWarned: async () => (await warnings()).some((code) => !DEPRECATIONS.includes(code)),
    }),
    async blockers(column, keepsDefault) {
      const { type } = describedAs(column)
      if (isShape(type)) return ['its spatial type, which needs ST_AsText()']
      if (type === 'vector') return ['its vector type, which has no text of its own']
      if (isMariaDb) return blockersInMariaDb(column, keepsDefault)
      // An index cannot have a prefix of an expression, so it takes no text that is much wider.
      const uses = ({ parts, formulas }: Index): boolean =>
        formulas.some(({ columns }) =>
          [...columns, ...parts.map((part) => part.column)].includes(column),
        )
      return indexes.filter(uses).map(({ name }) => `the index "${name}"`)
    },
    async retype(retypings, dropped) {
      const kept = (await checks()).filter(
        ({ name, sql }) => !dropped.some((one) => one.name === name && one.sql === sql),
      )
      const longFloats: string[] = []
      const defaults = new Map<string, string>()
      for (const { column, keepsDefault } of retypings) {
        if (await isLongFloat(column)) longFloats.push(column)
        const old = describedAs(column)
        if (hasKeptDefault(old, keepsDefault))
          defaults.set(column, (await defaultOf(old)) as string)
      }
      const altered = {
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
      return retypeStatements(altered, retypings)
    },
    dropDefault(name) {
      const column = describedAs(name)
      const alter = `ALTER TABLE ${source} ALTER COLUMN ${backticked(name)}`
      if (!column.isNullable) return `${alter} DROP DEFAULT`
      // MySQL takes no SET DEFAULT NULL for a text, and after DROP DEFAULT an insert must give a value.
      const extra = column.extra.replace(COMPUTED, '').trim()
      if (extra === column.extra) return `${alter} SET DEFAULT NULL`
      return `ALTER TABLE ${source} MODIFY ${definitionOf({ ...column, byDefault: '', extra }, literal)}`
    },
    addColumn(column, output, width, like) {
      const [varying, large] =
        output === 'text' ? ['varchar', 'longtext'] : ['varbinary', 'longblob']
      const type = Number.isFinite(width) ? `${varying}(${width})` : large
      const collate = like ? ` COLLATE ${backticked(describedAs(like).collation)}` : ''
      return `ALTER TABLE ${source} ADD COLUMN ${backticked(column)} ${type}${collate}`
    },
    addIndex: (columns, unique) =>
      `ALTER TABLE ${source} ADD ${unique ? 'UNIQUE ' : ''}INDEX (${columns.map((name) => backticked(name)).join(', ')})`,
    // As bytes, since a check keeps no collation that is sure to go with the session's.
    isEnvelope: envelopeTest(backticked, {
      text: (first) => `CAST(CONVERT(${first} USING utf8mb4) AS BINARY)`,
      bytes: (first) => `CAST(lower(hex(${first})) AS BINARY)`,
    }),
    addCheck: (name, condition) => [
      `ALTER TABLE ${source} ADD CONSTRAINT ${backticked(name)} CHECK (${condition})`,
    ],
    byHand: 'Change that by hand, and plan again.',
  }
}
