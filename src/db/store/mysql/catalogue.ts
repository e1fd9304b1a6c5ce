// A table's layout, from the catalogue of MariaDB or MySQL.
import { invalidArgument } from '../../../errors.js'
import { type Dialect, quoted } from '../dialect.js'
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
import type { TableName } from '../rows.js'

interface Described {
  readonly name: string
  readonly keyPosition: number
  readonly type: string
  readonly fullType: string
  readonly width: number
  readonly charset: string
  readonly collation: string
}

export const backticked = (name: string): string => quoted(name, '`')
const isText = (type: string): boolean => /^((var)?char|(tiny|medium|long)?text)$/.test(type)
const isBinary = (type: string): boolean => /^((var)?binary|(tiny|medium|long)?blob)$/.test(type)

const bindBytes = (parameter: string): string => `UNHEX(${parameter})`
const selectText = (sql: string): string => `HEX(CONVERT(${sql} USING utf8mb4))`
const bindText = (parameter: string): string => `CONVERT(UNHEX(${parameter}) USING utf8mb4)`

/** Compared with a string, a BIGINT would be rounded to a double, and an ENUM would go by its label. */
function castOf({ type, fullType }: Described): string | undefined {
  if (/^(tiny|small|medium|big)?int$/.test(type))
    return fullType.includes('unsigned') ? 'UNSIGNED' : 'SIGNED'
  if (type === 'decimal') return /^decimal\(\d+,\d+\)/.exec(fullType)?.[0]
  if (['date', 'datetime', 'timestamp'].includes(type)) return 'DATETIME(6)'
  return { enum: 'UNSIGNED', year: 'UNSIGNED', time: 'TIME(6)', uuid: 'CHAR', inet6: 'CHAR' }[type]
}

function toKey(column: Described): SqlKey {
  const { name, type, charset, collation } = column
  const operand = `t.${backticked(name)}`
  const common = { name, operand, isBindable: true }
  if (isText(type)) {
    const bind = (parameter: string): string =>
      `CONVERT(${bindText(parameter)} USING ${backticked(charset)}) COLLATE ${backticked(collation)}`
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
): Promise<Layout | undefined> {
  const parameters = [name.schema, name.table].map(cellAsHex('text').encode)
  const read = async (sql: string): Promise<(string | undefined)[][]> =>
    (await query({ sql, parameters })).map((row) => row.map(textFromHex))

  const [schema, table, kind, engine, canRollBack] = (await read(TABLE))[0] ?? []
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
    ([name = '', type = '', fullType = '', width, charset = '', collation = '']) => ({
      name,
      type,
      charset,
      collation,
      fullType,
      width: Number(width),
      keyPosition: Number(positions.get(name) ?? 0),
    }),
  )
  const { keys, columns } = pickColumns(table, all, columnNames)
  return {
    place: { database: schema, schema, table },
    // A scan of a small table would lock rows that are not being written.
    source: `${backticked(schema)}.${backticked(table)} AS t FORCE INDEX (PRIMARY)`,
    keys: keys.map(toKey),
    columns: columns.map(toColumn),
    comparesRows: false,
    // Engines that pass rows on from other servers have transactions, but no snapshots.
    limitation: engine === 'InnoDB' ? undefined : 'no snapshots',
    writeRefusal:
      canRollBack === 'YES'
        ? undefined
        : `The table's engine, ${engine}, cannot roll a bad write back. Convert it to InnoDB.`,
  }
}
