// A table's layout, from SQLite's catalogue.
import { isBytes } from '../../../arguments.js'
import { invalidArgument } from '../../../errors.js'
import { copyOf } from '../../../platform/bytes.js'
import { fromHex, toHex } from '../../../platform/encoding.js'
import { type Dialect, quoted } from '../dialect.js'
import { unstableKey } from '../errors.js'
import { type Layout, pickColumns, type SqlColumn, type SqlKey, textFromHex } from '../layout.js'
import { sqliteRemains } from '../remains.js'
import type { KeyPart, TableName, TableOptions } from '../rows.js'
import { filterOf } from '../where.js'

import { isUntyped, match, type Typed } from './values.js'

interface Described extends Typed {
  readonly keyPosition: number
  readonly collation: string | undefined
}

/** Undefined for ill-formed text. */
type DecodeText = (hex: string) => string | undefined

const TABLE = `SELECT base.file, base.name, list.name FROM pragma_database_list AS base
  JOIN pragma_table_list AS list ON list.schema = base.name
  WHERE base.name = ? AND list.name = ? COLLATE NOCASE`

const KEY_COLLATIONS = `SELECT part.name, part.coll
  FROM pragma_index_list(?, ?) AS list, pragma_index_xinfo(list.name, ?) AS part
  WHERE list.origin = 'pk' AND part.key`

/** Text comes as hex, since the driver would mend what is ill-formed and so hide a loss. */
function selectExactly(name: string): string {
  const value = `t.${quoted(name)}`
  return `CASE typeof(${value}) WHEN 'text' THEN hex(${value}) ELSE ${value} END`
}

function textDecoder(encoding: string): DecodeText {
  if (encoding === 'UTF-8') return textFromHex
  const decoder = new TextDecoder(encoding, { fatal: true, ignoreBOM: true })
  return (hex) => {
    try {
      return decoder.decode(fromHex(hex))
    } catch {
      return undefined
    }
  }
}

function encodeKey(part: KeyPart): unknown {
  if (typeof part === 'string') return part
  if ('hex' in part) return fromHex(part.hex)
  return 'integer' in part ? BigInt(part.integer) : part.real
}

function toKey({ name, declared, collation }: Described, decodeText: DecodeText): SqlKey {
  return {
    name,
    isBindable: true,
    operand: `t.${quoted(name)}${collation ? ` COLLATE ${quoted(collation)}` : ''}`,
    select: selectExactly(name),
    echo: `t.${quoted(name)}`,
    bind: (parameter) => parameter,
    encode: encodeKey,
    decode(value) {
      if (isBytes(value)) return { hex: toHex(value) }
      if (typeof value === 'number') return { real: value }
      if (typeof value === 'bigint')
        return isUntyped(declared) ? { integer: String(value) } : String(value)
      const text = decodeText(String(value))
      if (text === undefined) throw unstableKey()
      return text
    },
  }
}

function toColumn({ name, declared }: Described, decodeText: DecodeText): SqlColumn {
  return {
    name,
    output: /BLOB|BINARY/i.test(declared) ? 'bytes' : 'text',
    // SQLite does not enforce a declared length.
    width: Number.POSITIVE_INFINITY,
    isLoose: true,
    isPadded: false,
    value: `t.${quoted(name)}`,
    size: `length(t.${quoted(name)})`,
    select: selectExactly(name),
    bind: (parameter) => parameter,
    encode: (cell) => cell ?? null,
    decode(value) {
      if (isBytes(value)) return copyOf(value)
      if (typeof value === 'string') return decodeText(value)
      return value === null ? null : undefined
    },
  }
}

export async function describe(
  query: Dialect['query'],
  name: TableName,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout | undefined> {
  const read = async (sql: string, ...parameters: string[]): Promise<string[][]> =>
    (await query({ sql, parameters })).map((row) => row.map(String))

  const [file, schema, table] = (await read(TABLE, name.schema ?? 'main', name.table))[0] ?? []
  if (schema === undefined || table === undefined) return undefined
  const collations = new Map(
    (await read(KEY_COLLATIONS, table, schema, schema)) as [string, string][],
  )
  const all = (await read('SELECT name, type, pk FROM pragma_table_info(?, ?)', table, schema)).map(
    ([name = '', declared = '', position]) => ({
      name,
      declared,
      collation: collations.get(name),
      keyPosition: Number(position),
    }),
  )
  const { keys, columns } = pickColumns(table, all, columnNames)

  const source = `${quoted(schema)}.${quoted(table)} AS t`
  const isKeyless = keys.map((key) => `t.${quoted(key.name)} IS NULL`).join(' OR ')
  if ((await read(`SELECT 1 FROM ${source} WHERE ${isKeyless} LIMIT 1`)).length > 0) {
    throw invalidArgument(
      `Some rows of "${table}" have NULL in their primary key. Give them a key.`,
    )
  }
  const decodeText = textDecoder(String(await read('PRAGMA encoding')))
  const place = { database: file || ':memory:', schema, table }
  return {
    place,
    source,
    keys: keys.map((key) => toKey(key, decodeText)),
    columns: columns.map((column) => toColumn(column, decodeText)),
    filter: await filterOf(table, all, columnNames, options.where, { quote: quoted, match }),
    remains: sqliteRemains(`${quoted(schema)}.${quoted(table)}`, place),
    comparesRows: true,
    limitation: undefined,
  }
}
