import { invalidArgument } from '../../errors.js'
import { NO_BYTES, utf8 } from '../../platform/bytes.js'
import { fromHex, fromUtf8, toHex } from '../../platform/encoding.js'
import {
  type Change,
  type Dialect,
  type Fault,
  inTransaction,
  type KeyColumn,
  type Names,
  qualified,
  quoted,
  type Shape,
  shapeOf,
  unusableType,
  type ValueColumn,
} from './dialect.js'
import { RowStatements } from './one-by-one.js'

/** One connection of `mysql2/promise`. */
export interface MysqlClient {
  query(sql: string): Promise<unknown>
  execute(statement: object, parameters: unknown[]): Promise<[unknown, unknown]>
}

interface Column {
  readonly name: string
  readonly keyPosition: number
  readonly type: string
  readonly fullType: string
  readonly width: number
  readonly charset: string
  readonly collation: string
}

const PACKET_TOO_LARGE = 1153
const PACKET_OVERHEAD = 1024
const ROW_FAULTS = [PACKET_TOO_LARGE, 1048, 1062, 1264, 1366, 1406, 1451, 1452, 1644, 3819, 4025]
const BUSY_FAULTS = [1020, 1213]
const LOCK_FAULTS = [1205, 3572]

const backticked = (name: string): string => quoted(name, '`')
const isText = (type: string): boolean => /^((var)?char|(tiny|medium|long)?text)$/.test(type)
const isBinary = (type: string): boolean => /^(varbinary|(tiny|medium|long)?blob)$/.test(type)

// Text travels as the hex of its UTF-8, past whatever character set the connection has.
const selectText = (sql: string): string => `HEX(CONVERT(${sql} USING utf8mb4))`
const bindText = (parameter: string): string => `CONVERT(UNHEX(${parameter}) USING utf8mb4)`
const encodeText = (text: unknown): string => toHex(utf8(text as string)).toUpperCase()
const decodeText = (hex: unknown): string => fromUtf8(fromHex(String(hex)) ?? NO_BYTES) ?? ''

/** Compared with a string, a BIGINT would be rounded to a double. */
function castOf({ type, fullType }: Column): string | undefined {
  if (/^(tiny|small|medium|big)?int$/.test(type))
    return fullType.includes('unsigned') ? 'UNSIGNED' : 'SIGNED'
  if (type === 'decimal') return /^decimal\(\d+,\d+\)/.exec(fullType)?.[0]
  if (['date', 'datetime', 'timestamp'].includes(type)) return 'DATETIME(6)'
  return {
    year: 'UNSIGNED',
    time: 'TIME(6)',
    uuid: 'CHAR',
    inet6: 'CHAR',
  }[type]
}

function toKey(column: Column): KeyColumn {
  const { type, charset, collation } = column
  const name = backticked(column.name)
  if (isText(type)) {
    const bind = (parameter: string): string =>
      `CONVERT(${bindText(parameter)} USING ${backticked(charset)}) COLLATE ${backticked(collation)}`
    return {
      name,
      isBindable: true,
      select: selectText(`t.${name}`),
      bind,
      encode: encodeText,
      decode: decodeText,
    }
  }
  if (isBinary(type) || type === 'binary') {
    return {
      name,
      isBindable: true,
      select: `HEX(t.${name})`,
      bind: (parameter) => `UNHEX(${parameter})`,
      encode: (part) => (part as { hex: string }).hex,
      decode: (hex) => ({ hex: String(hex).toLowerCase() }),
    }
  }
  const cast = castOf(column)
  if (cast === undefined) throw unusableType('key', column.name, type)
  return {
    name,
    isBindable: !cast.includes('TIME'),
    // Adding zero drops the zeros of ZEROFILL, as drivers do.
    select: `CAST(t.${name}${cast.endsWith('SIGNED') ? ' + 0' : ''} AS CHAR)`,
    bind: (parameter) => `CAST(${parameter} AS ${cast})`,
    encode: (part) => part,
    decode: String,
  }
}

/** HEX gives NULL for a result over max_allowed_packet, which must not pass for a NULL value. */
function orUnreadable(name: string, hex: string): string {
  return `IF(t.${name} IS NULL, NULL, IFNULL(${hex}, 'too large'))`
}

function toValue({ name: given, type, width }: Column, role: string): ValueColumn {
  const name = backticked(given)
  const common = { name, width, size: `LENGTH(t.${name})` }
  if (isText(type)) {
    return {
      ...common,
      output: 'text',
      select: orUnreadable(name, selectText(`t.${name}`)),
      bind: bindText,
      encode: (cell) => (cell == null ? null : encodeText(cell)),
      decode(hex) {
        const bytes = hex === null ? null : fromHex(String(hex))
        return bytes && fromUtf8(bytes)
      },
    }
  }
  // BINARY(n) pads with zeros. That suits tokens, which all have one length.
  if (!isBinary(type) && !(type === 'binary' && role === 'index'))
    throw unusableType(role, given, type)
  return {
    ...common,
    output: 'bytes',
    select: orUnreadable(name, `HEX(t.${name})`),
    bind: (parameter) => `UNHEX(${parameter})`,
    encode: (cell) => (cell == null ? null : toHex(cell as Uint8Array).toUpperCase()),
    decode: (hex) => (hex === null ? null : fromHex(String(hex))),
  }
}

const IS_TABLE = `TABLE_SCHEMA = COALESCE(${bindText('?')}, DATABASE()) AND TABLE_NAME = ${bindText('?')}`
const catalogue = (view: string, fields: string[], condition = 'TRUE'): string =>
  `SELECT ${fields.map(selectText).join(', ')} FROM information_schema.${view} WHERE ${IS_TABLE} AND ${condition}`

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
const VERSIONED = catalogue('TABLES', ['TABLE_TYPE'], "TABLE_TYPE = 'SYSTEM VERSIONED'")
const TRANSACTIONLESS = catalogue(
  'TABLES',
  ['ENGINE'],
  "ENGINE IN (SELECT ENGINE FROM information_schema.ENGINES WHERE TRANSACTIONS <> 'YES')",
)

export async function mysql(client: MysqlClient, release: () => Promise<void>): Promise<Dialect> {
  async function execute(sql: string, parameters: unknown[]): Promise<unknown> {
    const statement = { sql, rowsAsArray: true, nestTables: false, namedPlaceholders: false }
    return (await client.execute(statement, parameters))[0]
  }
  const query = execute as Dialect['query']

  // In a zone with summer time, one spelling of a TIMESTAMP key could mean two moments.
  // Without autocommit, every page would be read from the snapshot of the first.
  await client.query(
    'SET @everseal_time_zone = @@session.time_zone, @everseal_autocommit = @@autocommit',
  )
  await client.query("SET time_zone = '+00:00', autocommit = 1")
  const packetLimit = Number((await query('SELECT @@max_allowed_packet', []))[0]?.[0])

  let unsafeEngine: string | undefined

  async function describe(names: Names): Promise<Shape | undefined> {
    const where = [
      names.schema === undefined ? null : encodeText(names.schema),
      encodeText(names.table),
    ]
    const read = async (sql: string): Promise<string[][]> =>
      (await query(sql, where)).map((row) => row.map(decodeText))
    const rows = await read(COLUMNS)
    if (rows.length === 0) return undefined
    if ((await read(VERSIONED)).length > 0) {
      throw invalidArgument(
        `The history of "${names.table}" would keep its old values. Drop its system versioning first.`,
      )
    }
    const keyParts = await read(PRIMARY_KEY)
    if (keyParts.some(([, , prefix]) => prefix !== '')) {
      throw invalidArgument(
        `The primary key of "${names.table}" covers only a prefix, so it cannot be paged by.`,
      )
    }
    const positions = new Map(keyParts as [string, string][])
    unsafeEngine = (await read(TRANSACTIONLESS))[0]?.[0]
    const columns = rows.map(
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
    const table = qualified(names, '`')
    return shapeOf(table, columns, names, toKey, toValue)
  }

  async function swap(shape: Shape, changes: readonly Change[]): Promise<boolean[]> {
    if (unsafeEngine !== undefined) {
      throw invalidArgument(
        `The table's engine, ${unsafeEngine}, cannot roll a bad write back. Convert it to InnoDB.`,
      )
    }
    const statements = new RowStatements(shape, `${shape.value.select} = ?`)
    const written: boolean[] = []
    await inTransaction(client, async () => {
      for (const change of changes) {
        const parameters = statements.updateParameters(change)
        // The server would answer a packet over its limit by dropping the connection.
        if (parameters.join().length + PACKET_OVERHEAD > packetLimit) {
          throw Object.assign(new Error(), {
            errno: PACKET_TOO_LARGE,
            code: 'over max_allowed_packet',
          })
        }
        if (changes.length > 1)
          await query(`${statements.readBack} FOR UPDATE NOWAIT`, statements.keyParameters(change))
        const result = (await execute(statements.update, parameters)) as {
          affectedRows: number
        }
        written.push(result.affectedRows > 0)
        if (result.affectedRows === 0) continue
        statements.checkStored(
          change,
          (await query(statements.readBack, statements.keyParameters(change)))[0],
        )
      }
    })
    return written
  }

  function faultOf(error: unknown): Fault {
    const errno = Number((error as { errno?: unknown })?.errno)
    if (LOCK_FAULTS.includes(errno)) return 'locked'
    if (BUSY_FAULTS.includes(errno)) return 'busy'
    return ROW_FAULTS.includes(errno) ? 'row' : 'other'
  }

  async function close(): Promise<void> {
    await client
      .query('SET time_zone = @everseal_time_zone, autocommit = @everseal_autocommit')
      .catch(() => {})
    await release()
  }

  return { comparesRows: false, parameter: () => '?', query, describe, swap, faultOf, close }
}
