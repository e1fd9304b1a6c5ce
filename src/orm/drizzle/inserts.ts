// The rows, the select and the conflict clause of an insert.
import { is, SQL } from 'drizzle-orm'
import { invalidArgument } from '../../errors.js'
import { loneIndex, refusal } from '../refusals.js'
import {
  type Dialect,
  encryptedIn,
  fieldOf,
  type InsertConfig,
  isSelectBuilder,
  leavesOf,
  nameOf,
  type Row,
  sketchOf,
  titleOf,
  unproxied,
  unwrapped,
} from './internals.js'
import { checkTable } from './schema.js'
import { adopted } from './selects.js'
import { type EncryptedColumn, encryptedColumnsOf, isIndexOf, uniqueAmong } from './tables.js'
import { filled, isNullText } from './writes.js'

/** Drizzle has already turned PostgreSQL's conflict target into text. */
function checkConflicts(
  dialect: Dialect,
  config: InsertConfig,
  encrypted: EncryptedColumn[],
): void {
  const clauses = [config.onConflict ?? []].flat().map((clause) => sketchOf(dialect, clause))
  const targets = clauses.map(
    (clause) => /^(?: on conflict )?\((.*?)\) (?:where|do) /.exec(clause)?.[1],
  )
  const names = targets.flatMap((target) => target?.split(/[,()]/) ?? [])
  const named = encrypted.find(
    ({ column, indexes }) =>
      names.includes(nameOf(dialect, column)) || indexes.some(({ name }) => names.includes(name)),
  )
  // With no target, any unique key can be the one that conflicts.
  const takesAnyKey = config.ignore || targets.includes(undefined)
  const column = named?.column ?? (takesAnyKey ? uniqueAmong(config.table, encrypted) : undefined)
  if (column) throw refusal(titleOf(column), 'the key of an upsert')
}

function badCopy(title: string): Error {
  return invalidArgument(
    `The column ${title} is encrypted, so an insert from a select can only copy it between columns of the same field, ` +
      'with its blind indexes. Read the rows, and insert their values.',
  )
}

/** The database copies stored values as they are. */
function checkCopy(dialect: Dialect, fields: object, encrypted: EncryptedColumn[]): void {
  const selected = new Map(
    Object.keys(fields).map((key) => [key, leavesOf(unproxied(fields, key))[0]]),
  )
  const isNull = (key: string) => !selected.has(key) || isNullText(dialect, selected.get(key))
  for (const [key, leaf] of selected) {
    const source = encryptedIn(leaf)
    if (source && !encrypted.some((one) => one.key === key)) throw badCopy(titleOf(source))
  }
  for (const { key, column, field, indexes } of encrypted) {
    const source = encryptedIn(selected.get(key))
    const isWhole = source
      ? fieldOf(source) === field &&
        indexes.every((index) =>
          isIndexOf(dialect, source, index.name, unwrapped(selected.get(index.key))),
        )
      : isNull(key) && indexes.every((index) => isNull(index.key))
    if (!isWhole) throw badCopy(titleOf(column))
  }
}

function fillRows(
  dialect: Dialect,
  config: InsertConfig,
  encrypted: EncryptedColumn[],
): InsertConfig {
  const { columnList } = config
  const isListed = ({ key }: { key: string }) => columnList?.includes(key) ?? true
  for (const one of encrypted.filter((other) => !isListed(other))) {
    const index = one.indexes.find(isListed)
    if (index) throw loneIndex(titleOf(index.column), titleOf(one.column))
  }
  const written = encrypted.filter(isListed)
  const indexKeys = written.flatMap(({ indexes }) => indexes.map(({ key }) => key))
  return {
    ...config,
    values: (config.values as Row[]).map((row) => filled(dialect, written, row, 'insert')),
    columnList: columnList && [...new Set([...columnList, ...indexKeys])],
  }
}

export function fillInsert(dialect: Dialect, config: InsertConfig): InsertConfig {
  const { table, values } = config
  checkTable(dialect, table)
  const encrypted = encryptedColumnsOf(dialect, table)
  checkConflicts(dialect, config, encrypted)
  if (isSelectBuilder(values)) {
    checkCopy(dialect, values.config.fields as object, encrypted)
    return { ...config, values: adopted(dialect, values) }
  }
  const [first] = encrypted
  if (!first) return config
  if (config.select || is(values, SQL)) throw badCopy(titleOf(first.column))
  return fillRows(dialect, config, encrypted)
}
