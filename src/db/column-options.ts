// How a caller names a column, and a range of its rows.
import { isRecord, readName, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import type { Database } from './store/connect.js'
import type { KeyPart, KeyRange, PrimaryKey, TableName } from './store/rows.js'

export interface ColumnOptions {
  db: Database | undefined
  /** Default: the URL's `schema` parameter, or else the connection's own. */
  schema?: string | undefined
  table: string
  column: string
}

export const COLUMN_OPTIONS = ['db', 'schema', 'table', 'column']

export interface Names extends TableName {
  readonly column: string
  readonly indexColumn: string | undefined
}

export function readNames(given: Readonly<Record<string, unknown>>, indexColumn?: string): Names {
  const schema = given.schema === undefined ? undefined : readName(given.schema, 'schema')
  const names = {
    schema,
    table: readName(given.table, 'table'),
    column: readName(given.column, 'column'),
    indexColumn,
  }
  if (indexColumn === names.column) throw invalidArgument('The index needs a column of its own.')
  return names
}

function isKeyPart(part: unknown): part is KeyPart {
  if (!isRecord(part)) return typeof part === 'string'
  const { hex, integer, real } = part
  return typeof hex === 'string' || /^-?\d+$/.test(String(integer)) || typeof real === 'number'
}

export function isKey(key: unknown): key is PrimaryKey {
  return Array.isArray(key) && key.every(isKeyPart)
}

export function readRange(range: unknown): KeyRange {
  const given = readOptions(range, ['after', 'through'], 'range')
  const [after, through] = [given.after, given.through].map((key) => {
    if (key === undefined || isKey(key)) return structuredClone(key)
    throw invalidArgument('range must come from splitRanges().')
  })
  return { after, through }
}
