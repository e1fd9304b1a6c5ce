// How the views of information_schema are asked about one table.
import type { Statement } from '../dialect.js'
import { cellAsHex } from '../layout.js'
import type { TableName } from '../store.js'
import { bindText } from './values.js'

/** The views compare names without regard to case, even where the server keeps `Users` and `users` apart. */
export function isLikeTable(schema = 'TABLE_SCHEMA', table = 'TABLE_NAME', collate = ''): string {
  return `${schema} = COALESCE(${bindText('?')}, DATABASE())${collate} AND ${table} = ${bindText('?')}${collate}`
}

export function isTable(schema?: string, table?: string): string {
  const isExact = isLikeTable(schema, table, ' COLLATE utf8mb4_bin')
  return `${isLikeTable(schema, table)} AND (@@lower_case_table_names OR ${isExact})`
}

/** For a statement whose only parameters are those of `isTable`. */
export function aboutTable(sql: string, { schema, table }: TableName): Statement {
  const names = [schema, table].map(cellAsHex('text').encode)
  return { sql, parameters: (sql.match(/\?/g) ?? []).map((_, i) => names[i % 2]) }
}
