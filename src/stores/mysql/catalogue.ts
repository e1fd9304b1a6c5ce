// A table's layout, from the catalogue of MariaDB or MySQL.
import { invalidArgument } from '../../errors.js'
import { type Dialect, quoted } from '../dialect.js'
import { garbleTest, HIGH_BYTES } from '../garbled.js'
import { chooseKey, type Index } from '../key-choice.js'
import {
  cellAsHex,
  columnNamed,
  hexOf,
  KEY_AS_HEX,
  type Layout,
  pickColumns,
  pickWatched,
  type SqlColumn,
  type SqlKey,
  textFromHex,
  type UniqueKey,
  unusableColumn,
  unusableKey,
} from '../layout.js'
import { mysqlRemains } from '../remains.js'
import { isSameJson, type TableName, type TableOptions } from '../store.js'
import { filterOf } from '../where.js'
import { jsonEditor } from './json.js'
import { spelling } from './spelling.js'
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
import { aboutTable, isLikeTable, isTable } from './views.js'

interface Described extends Typed {
  readonly isNullable: boolean
  /** Says whether it is generated, or set by every update. */
  readonly extra: string
  readonly isOneByte: boolean
  readonly isJson: boolean
}

interface IndexPart extends Described {
  readonly isDescending: boolean
}

interface UniqueIndex extends Index {
  readonly parts: readonly IndexPart[]
}

export const isMariaDb = (version: string): boolean => version.includes('MariaDB')

/** Compared with a string, a BIGINT would be rounded to a double, and an ENUM would go by its label. */
function castOf({ type, declared }: Described): string | undefined {
  if (/^(tiny|small|medium|big)?int$/.test(type))
    return declared.includes('unsigned') ? 'UNSIGNED' : 'SIGNED'
  if (type === 'decimal') return /^decimal\(\d+,\d+\)/.exec(declared)?.[0]
  if (['date', 'datetime', 'timestamp'].includes(type)) return 'DATETIME(6)'
  return { enum: 'UNSIGNED', year: 'UNSIGNED', time: 'TIME(6)', uuid: 'CHAR', inet6: 'CHAR' }[type]
}

function toKey(column: IndexPart): SqlKey {
  const { name, type, isDescending } = column
  const operand = `t.${backticked(name)}`
  const common = { name, operand, isDescending, isBindable: true }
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

function toColumn(described: Described, anyType = false): SqlColumn {
  const { name, type, charset, isJson, isOneByte } = described
  const isOther = !isText(type) && !isBinary(type) && !isJson
  if (isOther && !anyType) throw unusableColumn(name, type)
  const output = isBinary(type) ? 'bytes' : 'text'
  const column = `t.${backticked(name)}`
  const value = output === 'text' ? spelling(column, type) : column
  // A byte that stands for no character would be read as a question mark.
  const hex = isOneByte
    ? `IF(HEX(CONVERT(${value} USING ${backticked(charset)})) = HEX(${column}), HEX(${value}), NULL)`
    : `HEX(${value})`
  // A zero date passes IS NULL, and a vector cannot be compared.
  const isNull = `${isOther ? `LENGTH(${column})` : column} IS NULL`
  return {
    name,
    output,
    width: isOther || type === 'json' ? Number.POSITIVE_INFINITY : described.width,
    isLoose: false,
    isPadded: type === 'binary',
    lacksZones: true,
    whyUnreadable:
      "The value is ill-formed text, or too large for MySQL's max_allowed_packet. Make it valid text, or raise that.",
    ...(isOther && { holds: 'other' }),
    ...(isJson && { holds: 'json' }),
    // MySQL's own type reformats. MariaDB's is text.
    ...(type === 'json' && { keeps: isSameJson, edit: jsonEditor(column) }),
    value,
    size: `LENGTH(${isText(type) && !charset.startsWith('utf8') ? value : column})`,
    // HEX gives NULL for a result over max_allowed_packet, which must not pass for a NULL value.
    select: `IF(${isNull}, NULL, IFNULL(${hex}, 'unreadable'))`,
    bind: output === 'text' ? bindText : bindBytes,
    ...cellAsHex(output),
  }
}

function toWatched(described: Described): SqlColumn {
  const column = toColumn(described, true)
  const isExact = /^((tiny|small|medium|big)?int|decimal|uuid)$/.test(described.type)
  return { ...column, isBindable: isExact || column.holds === undefined }
}

async function garbleTestOf(
  query: Dialect['query'],
  { isOneByte, charset }: Described,
): Promise<Pick<SqlColumn, 'isGarbled'>> {
  if (!isOneByte) return {}
  const sql = `SELECT ${selectText(`CONVERT(UNHEX(?) USING ${backticked(charset)})`)}`
  const [row] = await query({ sql, parameters: [hexOf(HIGH_BYTES)] })
  return { isGarbled: garbleTest(textFromHex(row?.[0]) ?? '', HIGH_BYTES) }
}

function toUniquePart({ name, type, charset, collation }: Described): UniqueKey['parts'][number] {
  const column = `t.${backticked(name)}`
  const collated = (other: string): string =>
    `CONVERT(${other} USING ${backticked(charset)}) COLLATE ${backticked(collation)}`
  return {
    name,
    column,
    equals: (other) => `${column} = ${isText(type) ? collated(other) : other}`,
  }
}

const catalogue = (view: string, fields: string[], rest: string): string =>
  `SELECT ${fields.map((field) => selectText(`IFNULL(${field}, '')`)).join(', ')}
    FROM information_schema.${view} ${rest}`

const TABLE = catalogue(
  'TABLES',
  [
    'TABLE_SCHEMA',
    'TABLE_NAME',
    'TABLE_TYPE',
    'ENGINE',
    '(SELECT TRANSACTIONS FROM information_schema.ENGINES AS e WHERE e.ENGINE = TABLES.ENGINE)',
    'VERSION()',
    isTable(),
  ],
  `WHERE ${isLikeTable()}`,
)
const COLUMNS = catalogue(
  'COLUMNS',
  [
    'COLUMN_NAME',
    'DATA_TYPE',
    'COLUMN_TYPE',
    'CHARACTER_MAXIMUM_LENGTH',
    'CHARACTER_SET_NAME',
    'COLLATION_NAME',
    'IS_NULLABLE',
    'EXTRA',
    '(SELECT MAXLEN FROM information_schema.CHARACTER_SETS AS s WHERE s.CHARACTER_SET_NAME = COLUMNS.CHARACTER_SET_NAME)',
  ],
  `WHERE ${isTable()} ORDER BY ORDINAL_POSITION`,
)
const UNIQUE_PARTS = catalogue(
  'STATISTICS',
  ['INDEX_NAME', 'COLUMN_NAME', 'SUB_PART', 'INDEX_TYPE', 'COLLATION'],
  `WHERE ${isTable()} AND NON_UNIQUE = 0 ORDER BY INDEX_NAME, SEQ_IN_INDEX`,
)
const MARIADB_CHECKS = catalogue(
  'CHECK_CONSTRAINTS',
  ['CHECK_CLAUSE'],
  `WHERE ${isTable('CONSTRAINT_SCHEMA')}`,
)
const NO_SUCH_INDEX = 1176

type Read = (sql: string) => Promise<(string | undefined)[][]>

async function readColumns(read: Read, version: string): Promise<Described[]> {
  // MariaDB's JSON is a text column with this check, whose quotes depend on the session.
  const checks = isMariaDb(version) ? (await read(MARIADB_CHECKS)).flat() : []
  const isChecked = (name: string): boolean =>
    [backticked(name), quoted(name), name].some((spelt) => checks.includes(`json_valid(${spelt})`))
  return (await read(COLUMNS)).map(
    ([
      name = '',
      type = '',
      declared = '',
      width,
      charset = '',
      collation = '',
      nullable,
      extra = '',
      bytesEach,
    ]) => ({
      name,
      type,
      declared,
      width: Number(width),
      charset,
      collation,
      extra,
      isNullable: nullable === 'YES',
      isOneByte: isText(type) && bytesEach === '1',
      isJson: type === 'json' || (isText(type) && isChecked(name)),
    }),
  )
}

/** Those on whole columns. `isUsable` tells an index that the server has been told to ignore. */
async function readUniqueIndexes(
  read: Read,
  table: string,
  all: readonly Described[],
  isUsable: (index: string) => Promise<boolean>,
): Promise<UniqueIndex[]> {
  const rows = await read(UNIQUE_PARTS)
  const names = new Set(rows.map(([index = '']) => index))
  const indexes: UniqueIndex[] = []
  for (const name of names) {
    const own = rows.filter(([index]) => index === name)
    const isPrimary = name === 'PRIMARY'
    if (own.some(([, column, prefix]) => column === '' || prefix !== '')) {
      if (!isPrimary) continue
      throw invalidArgument(
        `The primary key of "${table}" covers only a prefix, so it cannot be paged by.`,
      )
    }
    const parts = own.map(([, column = '', , , order]) => ({
      ...columnNamed(table, all, column),
      isDescending: order === 'D',
    }))
    const canPage =
      !names.has('PRIMARY') &&
      own.every(([, , , kind]) => kind === 'BTREE') &&
      !parts.some(
        ({ isNullable, extra }) => isNullable || /(VIRTUAL|STORED) GENERATED/.test(extra),
      ) &&
      (await isUsable(name))
    indexes.push({ name, isPrimary, canPage, parts })
  }
  return indexes
}

export async function describe(
  query: Dialect['query'],
  name: TableName,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout | undefined> {
  const readerOf =
    (wanted: TableName): Read =>
    async (sql) =>
      (await query(aboutTable(sql, wanted))).map((row) => row.map(textFromHex))

  const alike = await readerOf(name)(TABLE)
  const found = alike.length === 1 ? alike[0] : alike.find((row) => row.at(-1) === '1')
  const [schema, table, kind, engine, canRollBack, version = ''] = found ?? []
  if (schema === undefined || table === undefined) return undefined
  const read = readerOf({ schema, table })
  if (kind === 'SYSTEM VERSIONED') {
    throw invalidArgument(
      `The history of "${table}" would keep its old values. Drop its system versioning first.`,
    )
  }
  const qualified = `${backticked(schema)}.${backticked(table)}`
  const through = (index: string): string => `${qualified} AS t FORCE INDEX (${backticked(index)})`
  const isUsable = (index: string): Promise<boolean> =>
    query({ sql: `SELECT 1 FROM ${through(index)} LIMIT 0`, parameters: [] }).then(
      () => true,
      (error) => (error?.errno === NO_SUCH_INDEX ? false : Promise.reject(error)),
    )
  const all = await readColumns(read, version)
  const indexes = await readUniqueIndexes(read, table, all, isUsable)
  const { key, rivalKeys } = chooseKey(table, all, indexes, columnNames)
  const columns: SqlColumn[] = []
  for (const column of pickColumns(table, all, key, columnNames))
    columns.push({ ...toColumn(column, options.anyType), ...(await garbleTestOf(query, column)) })
  columns.push(...pickWatched(table, all, options).map(toWatched))

  const place = { database: schema, schema, table }
  return {
    place,
    // A scan of a small table would lock rows that are not being written.
    source: through(key.name),
    unhintedSource: `${qualified} AS t`,
    keys: key.parts.map(toKey),
    rivalKeys,
    uniqueKeys: indexes.map((index) => ({
      name: index.name,
      parts: index.parts.map(toUniquePart),
    })),
    selfUpdating: all.filter(({ extra }) => /on update/i.test(extra)).map(({ name }) => name),
    columns,
    filter: await filterOf(table, all, columnNames, options.where, {
      quote: backticked,
      match: (column, value) => match(query, column, value),
    }),
    remains: mysqlRemains(qualified, place, columnNames, isMariaDb(version)),
    comparesRows: false,
    seeksByOr: true,
    // Engines that pass rows on from other servers have transactions, but no snapshots.
    limitation: engine === 'InnoDB' ? undefined : 'NO_SNAPSHOT',
    writeRefusal:
      canRollBack === 'YES'
        ? undefined
        : `The table's engine, ${engine}, cannot roll a bad write back. Convert it to InnoDB.`,
  }
}
