// A table's layout, from SQLite's catalogue.
import { isBytes } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { copyOf } from '../../platform/bytes.js'
import { fromHex, toHex } from '../../platform/encoding.js'
import { type Dialect, quoted } from '../dialect.js'
import { unstableKey } from '../errors.js'
import { chooseKey, type Index } from '../key-choice.js'
import {
  type Layout,
  pickColumns,
  pickWatched,
  type SqlColumn,
  type SqlKey,
  textFromHex,
  unusableColumn,
} from '../layout.js'
import { sqliteRemains } from '../remains.js'
import { isSameNumber } from '../same-value.js'
import type { Cell, KeyPart, TableName, TableOptions } from '../store.js'
import { filterOf } from '../where.js'
import { spelling } from './spelling.js'

import { isUntyped, match, type Typed } from './values.js'

interface Described extends Typed {
  /** From 1, or 0 outside the primary key. */
  readonly keyPosition: number
  readonly isNullable: boolean
}

interface KeyedColumn extends Described {
  readonly collation?: string | undefined
  readonly isDescending?: boolean
}

interface UniqueIndex extends Index {
  readonly parts: readonly KeyedColumn[]
}

/** Undefined for ill-formed text. */
type DecodeText = (hex: string) => string | undefined

const TABLE = `SELECT base.file, base.name, list.name, list.strict FROM pragma_database_list AS base
  JOIN pragma_table_list AS list ON list.schema = base.name
  WHERE base.name = ? AND list.name = ? COLLATE NOCASE`

const COLUMNS = 'SELECT name, type, pk, "notnull" FROM pragma_table_info(?, ?)'

const UNIQUE_PARTS = `SELECT list.name, list.origin, list.partial, coalesce(part.name, ''), part.coll, part.desc
  FROM pragma_index_list(?, ?) AS list, pragma_index_xinfo(list.name, ?) AS part
  WHERE list."unique" AND part.key ORDER BY list.name, part.seqno`

/** Text comes as hex, since the driver would mend what is ill-formed and so hide a loss. */
function selectExactly(value: string): string {
  return `CASE typeof(${value}) WHEN 'text' THEN hex(${value}) ELSE ${value} END`
}

function collateOf({ collation }: KeyedColumn): string {
  return collation ? ` COLLATE ${quoted(collation)}` : ''
}

function operandOf(column: KeyedColumn): string {
  return `t.${quoted(column.name)}${collateOf(column)}`
}

/** Those on plain columns. A key that is the rowid has no index, and is one here. */
function uniqueIndexesOf(rows: readonly string[][], all: readonly Described[]): UniqueIndex[] {
  const indexes = [...new Set(rows.map(([index = '']) => index))].flatMap((name) => {
    const own = rows.filter(([index]) => index === name)
    const [, origin, partial] = own[0] ?? []
    const parts = own.flatMap(([, , , column, collation, desc]) =>
      all
        .filter((one) => one.name === column)
        .map((one) => ({ ...one, collation, isDescending: desc === '1' })),
    )
    const canPage = partial === '0' && !parts.some(({ isNullable }) => isNullable)
    return parts.length === own.length ? [{ name, isPrimary: origin === 'pk', canPage, parts }] : []
  })
  const rowid = all.filter(({ keyPosition }) => keyPosition > 0)
  if (rowid.length === 0 || indexes.some(({ isPrimary }) => isPrimary)) return indexes
  return [{ name: 'rowid', isPrimary: true, canPage: true, parts: rowid }, ...indexes]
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

function toKey(column: KeyedColumn, decodeText: DecodeText): SqlKey {
  const { name, declared, isDescending = false } = column
  return {
    name,
    isDescending,
    isBindable: true,
    operand: operandOf(column),
    inRow: { operand: `t.${quoted(name)}`, collate: collateOf(column) },
    select: selectExactly(`t.${quoted(name)}`),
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

function toColumn(
  { name, declared }: Described,
  decodeText: DecodeText,
  isStrict: boolean,
  anyType = false,
): SqlColumn {
  // Outside a STRICT table, any column can hold an envelope.
  const isOther = isStrict && /^(INT|INTEGER|REAL)$/i.test(declared)
  if (isOther && !anyType) throw unusableColumn(name, declared)
  const value = isOther ? spelling(`t.${quoted(name)}`) : `t.${quoted(name)}`
  return {
    name,
    output: /BLOB|BINARY/i.test(declared) ? 'bytes' : 'text',
    // SQLite does not enforce a declared length.
    width: Number.POSITIVE_INFINITY,
    isLoose: true,
    isPadded: false,
    ...(isOther && { holds: 'other' }),
    value,
    // The length of text is in characters, and ends at a NUL. That of a blob is known without reading it.
    size: `iif(typeof(${value}) = 'text', length(CAST(${value} AS BLOB)), length(${value}))`,
    select: selectExactly(value),
    keeps: isSameNumber,
    bind: (parameter) => parameter,
    encode: (cell) => cell ?? null,
    decode(selected) {
      if (isBytes(selected)) return copyOf(selected)
      return typeof selected === 'string' ? decodeText(selected) : (selected as Cell)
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

  const [file, schema, table, strict] =
    (await read(TABLE, name.schema ?? 'main', name.table))[0] ?? []
  if (schema === undefined || table === undefined) return undefined
  const all = (await read(COLUMNS, table, schema)).map(
    ([name = '', declared = '', position, notNull]) => ({
      name,
      declared,
      keyPosition: Number(position),
      isNullable: notNull === '0',
    }),
  )
  const indexes = uniqueIndexesOf(await read(UNIQUE_PARTS, table, schema, schema), all)
  const { key, rivalKeys } = chooseKey(table, all, indexes, columnNames)
  const columns = pickColumns(table, all, key, columnNames)

  const source = `${quoted(schema)}.${quoted(table)} AS t`
  const isKeyless = key.parts.map(({ name }) => `t.${quoted(name)} IS NULL`).join(' OR ')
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
    keys: key.parts.map((part) => toKey(part, decodeText)),
    rivalKeys,
    uniqueKeys: indexes.map(({ name, parts }) => ({
      name,
      parts: parts.map((part) => ({
        name: part.name,
        column: `t.${quoted(part.name)}`,
        equals: (other) => `${operandOf(part)} = ${other}`,
      })),
    })),
    columns: [
      ...columns.map((column) => toColumn(column, decodeText, strict === '1', options.anyType)),
      ...pickWatched(table, all, options).map((column) => ({
        ...toColumn(column, decodeText, false),
        isBindable: true,
      })),
    ],
    filter: await filterOf(table, all, columnNames, options.where, { quote: quoted, match }),
    remains: sqliteRemains(`${quoted(schema)}.${quoted(table)}`, place),
    comparesRows: true,
    limitation: undefined,
  }
}
