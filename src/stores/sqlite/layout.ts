// How a table of SQLite is read and written, where a column's type is only a leaning.

import { isBytes } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import { copyOf } from '../../platform/bytes.js'
import { fromHex, toHex } from '../../platform/encoding.js'
import {
  filterOf,
  INTEGER,
  NUMBER,
  type Wanted,
  wantedBytes,
  withBooleansAsDigits,
} from '../sql/clauses.js'
import { textFromHex } from '../sql/encoding.js'
import { unstableKey } from '../sql/errors.js'
import {
  adviceOnRemains,
  chooseKey,
  type KeyCandidate,
  type Layout,
  pickColumns,
  pickWatched,
  type SqlColumn,
  type SqlKey,
  unusableColumn,
} from '../sql/layout.js'
import { type Condition, plainly, type Query, qualified, quoted } from '../sql/statements.js'
import type { Cell, KeyPart, Place, TableOptions } from '../store.js'
import type { CatalogueColumn, CatalogueIndex, CatalogueTable } from './catalogue.js'

interface KeyedColumn extends CatalogueColumn {
  readonly collation?: string | undefined
  readonly isDescending?: boolean
}

interface UniqueIndex extends KeyCandidate {
  readonly parts: readonly KeyedColumn[]
}

/** Undefined for ill-formed text. */
type DecodeText = (hex: string) => string | undefined

/** Such a column keeps text and numbers apart. Any other turns one into the other. */
const isUntyped = (declared: string): boolean => /^(|.*BLOB.*|ANY)$/i.test(declared)

function asInteger(given: string): bigint | undefined {
  const text = withBooleansAsDigits(given)
  const value = INTEGER.test(text) ? BigInt(text) : undefined
  return value !== undefined && BigInt.asIntN(64, value) === value ? value : undefined
}

function asNumber(text: string): bigint | number | undefined {
  return asInteger(text) ?? (NUMBER.test(text) ? Number(text) : undefined)
}

/** All that the value could be stored as. */
function spellingsOf({ declared }: CatalogueColumn, value: Wanted): unknown[] {
  const isBinary = isUntyped(declared) || /BINARY|UUID/i.test(declared)
  if (typeof value !== 'string') return isBinary ? [value] : []
  if (/INT|BOOL/i.test(declared)) return [asInteger(value)]
  if (/REAL|FLOA|DOUB|DEC|NUM(ERIC|BER)/i.test(declared)) return [asNumber(value)]
  return [
    value,
    isBinary ? wantedBytes(value) : undefined,
    isUntyped(declared) ? asNumber(value) : undefined,
  ]
}

function match(column: CatalogueColumn, value: Wanted): Condition | undefined {
  const spellings = spellingsOf(column, value).filter((one) => one !== undefined)
  if (spellings.length === 0) return undefined
  return (add) => `t.${quoted(column.name)} IN (${spellings.map((one) => add(one)).join(', ')})`
}

/** `column` is an expression. A REAL stays a number, as SQLite spells one with too few digits or too many. */
function asText(column: string): string {
  return `CASE typeof(${column}) WHEN 'real' THEN ${column} ELSE CAST(${column} AS TEXT) END`
}

/** Whether SQLite turned text into a number that is spelt the same way. */
function isSameNumber(given: Cell, stored: Cell): boolean {
  if (typeof stored === 'bigint') return given === String(stored)
  return typeof stored === 'number' && (given === String(stored) || given === `${stored}.0`)
}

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
function uniqueIndexesOf(
  listed: readonly CatalogueIndex[],
  all: readonly CatalogueColumn[],
): UniqueIndex[] {
  const indexes = listed.flatMap(({ name, isUnique, isPrimary, isPartial, parts: own }) => {
    const parts = own.flatMap((part) =>
      all.filter((one) => one.name === part.name).map((one) => ({ ...part, ...one })),
    )
    const canPage = !isPartial && !parts.some(({ isNullable }) => isNullable)
    return isUnique && parts.length === own.length ? [{ name, isPrimary, canPage, parts }] : []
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

function encodeKeyPart(part: KeyPart): unknown {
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
    encode: encodeKeyPart,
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
  { name, declared }: CatalogueColumn,
  decodeText: DecodeText,
  isStrict: boolean,
  anyType = false,
): SqlColumn {
  // Outside a STRICT table, any column can hold an envelope.
  const isOther = isStrict && /^(INT|INTEGER|REAL)$/i.test(declared)
  if (isOther && !anyType) throw unusableColumn(name, declared)
  const value = isOther ? asText(`t.${quoted(name)}`) : `t.${quoted(name)}`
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

export async function layoutOf(
  query: Query,
  described: CatalogueTable,
  columnNames: readonly string[],
  options: TableOptions,
): Promise<Layout> {
  const { place, isStrict } = described
  const { table } = place
  const all = described.columns.filter(({ isGenerated, isArgument }) => !isGenerated && !isArgument)
  const indexes = uniqueIndexesOf(described.indexes, all)
  const { key, rivalKeys } = chooseKey(table, all, indexes, columnNames)
  const columns = pickColumns(table, all, key, columnNames)

  const source = `${qualified(place)} AS t`
  const isKeyless = key.parts.map(({ name }) => `t.${quoted(name)} IS NULL`).join(' OR ')
  if ((await query(plainly(`SELECT 1 FROM ${source} WHERE ${isKeyless} LIMIT 1`))).length > 0) {
    throw invalidArgument(
      `Some rows of "${table}" have NULL in their primary key. Give them a key.`,
    )
  }
  const decodeText = textDecoder(String(await query(plainly('PRAGMA encoding'))))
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
      ...columns.map((column) => toColumn(column, decodeText, isStrict, options.anyType)),
      ...pickWatched(table, all, options).map((column) => ({
        ...toColumn(column, decodeText, false),
        isBindable: true,
      })),
    ],
    filter: await filterOf(table, all, columnNames, options.where, { quote: quoted, match }),
    remains: remainsOf(qualified(place), place),
    comparesRows: true,
    limitation: undefined,
  }
}

/** `table` is quoted, with its schema. */
function remainsOf(table: string, { schema }: Place): string {
  return adviceOnRemains(
    "The old values may still be in the file's free pages, in its write-ahead log, and in the " +
      "planner's statistics. Run these while nothing else uses the database. The second copies " +
      'the whole file.',
    [
      `ANALYZE ${table}`,
      `VACUUM ${quoted(schema)}`,
      `PRAGMA ${quoted(schema)}.wal_checkpoint(TRUNCATE)`,
    ],
    "No statement clears copies of the file, replicas, backups, or the disk's freed blocks. " +
      'Replace those, or let them expire.',
  )
}
