// A table's layout, from the catalogue of MariaDB or MySQL.
import { invalidArgument } from '../../../errors.js'
import type { Dialect } from '../dialect.js'
import {
  cellAsHex,
  KEY_AS_HEX,
  type Layout,
  pickColumns,
  type SqlColumn,
  type SqlKey,
  textFromHex,
  unusableColumn,
  unusableKey,
} from '../layout.js'
import { mysqlRemains } from '../remains.js'
import type { TableName, TableOptions } from '../rows.js'
import { filterOf } from '../where.js'

import {
  backticked,
  bindBytes,
  bindCollated,
  bindText,
  isBinary,
  isText,
  match,
  selectText,
  type Typed,
} from './values.js'

interface Described extends Typed {
  readonly keyPosition: number
}

/** Compared with a string, a BIGINT would be rounded to a double, and an ENUM would go by its label. */
function castOf({ type, declared }: Described): string | undefined {
  if (/^(tiny|small|medium|big)?int$/.test(type))
    return declared.includes('unsigned') ? 'UNSIGNED' : 'SIGNED'
  if (type === 'decimal') return /^decimal\(\d+,\d+\)/.exec(declared)?.[0]
  if (['date', 'datetime', 'timestamp'].includes(type)) return 'DATETIME(6)'
  return { enum: 'UNSIGNED', year: 'UNSIGNED', time: 'TIME(6)', uuid: 'CHAR', inet6: 'CHAR' }[type]
}

function toKey(column: Described): SqlKey {
  const { name, type } = column
  const operand = `t.${backticked(name)}`
  const common = { name, operand, isBindable: true }
  if (isText(type)) {
    const bind = (parameter: string): string => bindCollated(column, parameter)
    return { ...common, select: selectText(operand), bind, ...KEY_AS_HEX.text }
  }
  if (isBinary(type))
    return { ...common, select: `HEX(${operand})`, bind: bindBytes, ...KEY_AS_HEX.bytes }

  const cast = castOf(column)
  if (cast === undefined) throw unusableKey(name, type)
  return {
    ...common,
    isBindable: !cast.includes('TIME') && type !== 'enum',
    // Adding zero drops the zeros of ZEROFILL, as drivers do, and gives an ENUM's position.
    select: selectText(cast.endsWith('SIGNED') ? `${operand} + 0` : operand),
    bind: (parameter) => `CAST(${bindText(parameter)} AS ${cast})`,
    ...KEY_AS_HEX.text,
  }
}

function toColumn({ name, type, width }: Described): SqlColumn {
  if (!isText(type) && !isBinary(type)) throw unusableColumn(name, type)
  const output = isText(type) ? 'text' : 'bytes'
  const value = `t.${backticked(name)}`
  const hex = output === 'text' ? selectText(value) : `HEX(${value})`
  return {
    name,
    output,
    width,
    isLoose: false,
    isPadded: type === 'binary',
    value: output === 'text' ? `CONVERT(${value} USING utf8mb4)` : value,
    size: `LENGTH(${value})`,
    // HEX gives NULL for a result over max_allowed_packet, which must not pass for a NULL value.
    select: `IF(${value} IS NULL, NULL, IFNULL(${hex}, 'too large'))`,
    bind: output === 'text' ? bindText : bindBytes,
    ...cellAsHex(output),
  }
}

const IS_TABLE = `TABLE_SCHEMA = COALESCE(${bindText('?')}, DATABASE()) AND TABLE_NAME = ${bindText('?')}`
const catalogue = (view: string, fields: string[], condition = 'TRUE'): string =>
  `SELECT ${fields.map((field) => selectText(`IFNULL(${field}, '')`)).join(', ')}
    FROM information_schema.${view} WHERE ${IS_TABLE} AND ${condition}`

const TABLE = catalogue('TABLES', [
  'TABLE_SCHEMA',
  'TABLE_NAME',
  'TABLE_TYPE',
  'ENGINE',
  '(SELECT TRANSACTIONS FROM information_schema.ENGINES AS e WHERE e.ENGINE = TABLES.ENGINE)',
  'VERSION()',
])
const COLUMNS = catalogue('COLUMNS', [
  'COLUMN_NAME',
  'DATA_TYPE',
  'COLUMN_TYPE',
  'CHARACTER_MAXIMUM_LENGTH',
  'CHARACTER_SET_NAME',
  'COLLATION_NAME',
])
const PRIMARY_KEY = catalogue(
  'STATISTICS',
  ['COLUMN_NAME', 'SEQ_IN_INDEX', 'SUB_PART'],
  "INDEX_NAME = 'PRIMARY'",
)

export async function describe(
  query: Dialect['query'],
  name: TableName,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout | undefined> {
  const parameters = [name.schema, name.table].map(cellAsHex('text').encode)
  const read = async (sql: string): Promise<(string | undefined)[][]> =>
    (await query({ sql, parameters })).map((row) => row.map(textFromHex))

  const [schema, table, kind, engine, canRollBack, version] = (await read(TABLE))[0] ?? []
  if (schema === undefined || table === undefined) return undefined
  if (kind === 'SYSTEM VERSIONED') {
    throw invalidArgument(
      `The history of "${table}" would keep its old values. Drop its system versioning first.`,
    )
  }
  const keyParts = await read(PRIMARY_KEY)
  if (keyParts.some(([, , prefix]) => prefix !== '')) {
    throw invalidArgument(
      `The primary key of "${table}" covers only a prefix, so it cannot be paged by.`,
    )
  }
  const positions = new Map(keyParts as [string, string][])
  const all = (await read(COLUMNS)).map(
    ([name = '', type = '', declared = '', width, charset = '', collation = '']) => ({
      name,
      type,
      charset,
      collation,
      declared,
      width: Number(width),
      keyPosition: Number(positions.get(name) ?? 0),
    }),
  )
  const { keys, columns } = pickColumns(table, all, columnNames)
  const place = { database: schema, schema, table }
  return {
    place,
    // A scan of a small table would lock rows that are not being written.
    source: `${backticked(schema)}.${backticked(table)} AS t FORCE INDEX (PRIMARY)`,
    keys: keys.map(toKey),
    columns: columns.map(toColumn),
    filter: await filterOf(table, all, columnNames, options.where, {
      quote: backticked,
      match: (column, value) => match(query, column, value),
    }),
    remains: mysqlRemains(
      `${backticked(schema)}.${backticked(table)}`,
      place,
      String(version).includes('MariaDB'),
    ),
    comparesRows: false,
    // Engines that pass rows on from other servers have transactions, but no snapshots.
    limitation: engine === 'InnoDB' ? undefined : 'no snapshots',
    writeRefusal:
      canRollBack === 'YES'
        ? undefined
        : `The table's engine, ${engine}, cannot roll a bad write back. Convert it to InnoDB.`,
  }
}
