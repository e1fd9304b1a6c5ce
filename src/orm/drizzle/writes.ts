// Gives each written value its blind indexes, and refuses a value that would not be encrypted.
import {
  type Column,
  is,
  isSQLWrapper,
  Param,
  Placeholder,
  type SQL,
  sql,
  type Table,
} from 'drizzle-orm'
import { MySqlColumn } from 'drizzle-orm/mysql-core'
import { forDriver } from '../codec.js'
import { checkFits, loneIndex, refusal } from '../refusals.js'
import {
  type Dialect,
  fieldOf,
  nameOf,
  type Row,
  sketchOf,
  titleOf,
  unwrapped,
} from './internals.js'
import { settle } from './rewriter.js'
import { checkTable } from './schema.js'
import {
  type EncryptedColumn,
  encryptedColumnsOf,
  type IndexColumn,
  indexBeside,
} from './tables.js'

/** What goes into an encrypted column, and into each of its indexes. */
interface Write {
  readonly value: SQL
  token(index: IndexColumn): SQL
}

/** Drizzle wraps a value in a parameter on some paths and versions, and not on others. */
const givenIn = (cell: unknown): unknown => (is(cell, Param) ? cell.value : cell)

export const isNullText = (dialect: Dialect, cell: unknown): boolean =>
  /^\s*(null|default)\s*$/i.test(sketchOf(dialect, unwrapped(cell)))

/** The column, as the encoder of a value that is written to it. */
function encoderOf(column: Column): Column {
  if (!is(column, MySqlColumn)) return column
  function mapToDriverValue(value: unknown): unknown {
    const stored = column.mapToDriverValue(value)
    checkFits(titleOf(column), column.getSQLType(), stored)
    return stored
  }
  return Object.create(column, { mapToDriverValue: { value: mapToDriverValue } })
}

/** `value` may be a placeholder, so the encoders do the work. */
function writeOfValue(column: Column, value: unknown): Write {
  return {
    value: sql`${new Param(value, encoderOf(column))}`,
    token: ({ index }) =>
      sql`${new Param(value, { mapToDriverValue: (given) => forDriver(index.token(given)) })}`,
  }
}

/** How an upsert names a column of the row that it tried to insert. */
const PROPOSED: readonly [RegExp, (name: string) => SQL][] = [
  [/^\s*excluded\.(.+?)\s*$/i, (name) => sql`excluded.${sql.identifier(name)}`],
  [/^\s*values\s*\((.+)\)\s*$/i, (name) => sql`values(${sql.identifier(name)})`],
]

function writeOf(dialect: Dialect, target: EncryptedColumn, cell: unknown): Write {
  const { column, field } = target
  const given = unwrapped(givenIn(cell))
  if (!isSQLWrapper(givenIn(cell)) || is(given, Placeholder))
    return writeOfValue(column, given ?? null)
  if (is(given, Param) && fieldOf(given.encoder) === field) return writeOf(dialect, target, given)
  if (isNullText(dialect, given)) return writeOfValue(column, null)
  if (fieldOf(given) === field) {
    const token = ({ name }: IndexColumn) =>
      settle(sql`${indexBeside(dialect, given as Column, name)[1]}`)
    return { value: settle(sql`${given}`), token }
  }
  const [name, sketch] = [nameOf(dialect, column), sketchOf(dialect, given)]
  const proposed = PROPOSED.find(([pattern]) => pattern.exec(sketch)?.[1] === name)?.[1]
  if (proposed) return { value: proposed(name), token: (index) => proposed(index.name) }
  throw refusal(titleOf(column), 'an SQL expression')
}

/** A copy of `row`. Drizzle would call `$defaultFn` and `$onUpdate` too late for the indexes. */
export function filled(
  dialect: Dialect,
  encrypted: readonly EncryptedColumn[],
  row: Row,
  kind: 'insert' | 'update',
): Row {
  const result = { ...row }
  for (const one of encrypted) {
    const { key, column, indexes } = one
    const supply = (kind === 'insert' && column.defaultFn) || column.onUpdateFn
    const isGiven = givenIn(row[key]) !== undefined
    if (isGiven || supply) {
      const write = writeOf(dialect, one, isGiven ? row[key] : supply?.())
      result[key] = write.value
      for (const index of indexes) result[index.key] = write.token(index)
      continue
    }
    for (const index of indexes) {
      const token = givenIn(row[index.key])
      if (token !== undefined && (token !== null || kind === 'update'))
        throw loneIndex(titleOf(index.column), titleOf(column))
    }
  }
  return result
}

export function fillUpdate(dialect: Dialect, table: Table, set: Row): Row {
  checkTable(dialect, table)
  return filled(dialect, encryptedColumnsOf(dialect, table), set, 'update')
}
