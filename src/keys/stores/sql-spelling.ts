// What the table of keysets needs spelt differently in each database.
import { type Dialect, quoted, type Statement } from '../../stores/dialect.js'
import { hexOf, textFromHex } from '../../stores/layout.js'
import { backticked, bindBytes, bindText, selectText } from '../../stores/mysql/values.js'
import type { TableName } from '../../stores/store.js'

export interface Spelling {
  quote(name: string): string
  /** Each column's type. None takes NULL. */
  readonly columns: Readonly<Record<string, string>>
  /** What follows the table's name in CREATE TABLE. */
  readonly definition: string
  /** How text crosses to and from the database. */
  encode(text: string): string
  decode(cell: unknown): unknown
  bindLabel(parameter: string): string
  bindDocument(parameter: string): string
  select(column: string): string
  readonly rowLock: string
  isMissingTable(error: { code?: unknown; errno?: unknown; message?: unknown }): boolean
  /** Finds a row if a table that seems to be missing may only be out of reach. */
  outOfReach(name: TableName): Statement | undefined
}

const same = <T>(value: T): T => value

export const PRIMARY_KEY = 'name, tenant'

function shape(
  label: string,
  document: string,
  more = '',
): Pick<Spelling, 'columns' | 'definition'> {
  const columns = { name: label, tenant: label, document }
  const list = Object.entries(columns).map(([name, type]) => `${name} ${type} NOT NULL`)
  return { columns, definition: `(${list.join(', ')}, PRIMARY KEY (${PRIMARY_KEY}))${more}` }
}

const PLAIN = {
  quote: quoted,
  ...shape('text', 'text'),
  encode: same,
  decode: same,
  bindLabel: same,
  bindDocument: same,
  select: same,
}

/** The search path passes over a schema that the role may not use, without a word. */
const IN_FORBIDDEN_SCHEMA = `
  SELECT 1 FROM pg_class JOIN pg_namespace ON pg_namespace.oid = relnamespace
  WHERE relname = $1 AND NOT has_schema_privilege(relnamespace, 'USAGE')
    AND nspname::text = ANY (regexp_split_to_array(
      replace(replace(current_setting('search_path'), '"', ''), '$user', current_user), ' *, *'))`

const NOT_ATTACHED =
  'SELECT 1 WHERE NOT EXISTS (SELECT 1 FROM pragma_database_list WHERE name = ? COLLATE NOCASE)'

export const SPELLINGS: Readonly<Record<Dialect['family'], Spelling>> = {
  postgres: {
    ...PLAIN,
    rowLock: ' FOR UPDATE',
    isMissingTable: ({ code }) => code === '42P01',
    outOfReach: ({ schema, table }) =>
      schema === undefined ? { sql: IN_FORBIDDEN_SCHEMA, parameters: [table] } : undefined,
  },
  sqlite: {
    ...PLAIN,
    rowLock: '',
    isMissingTable: ({ message }) => String(message).startsWith('no such table'),
    outOfReach: ({ schema = 'main' }) => ({ sql: NOT_ATTACHED, parameters: [schema] }),
  },
  // Even a binary collation ignores trailing spaces, and hex is safe from the connection's character set.
  mysql: {
    quote: backticked,
    ...shape(
      'varbinary(1020)',
      'mediumtext',
      ' ENGINE = InnoDB ROW_FORMAT = DYNAMIC CHARACTER SET utf8mb4',
    ),
    encode: hexOf,
    decode: (cell) => textFromHex(String(cell)),
    bindLabel: bindBytes,
    bindDocument: bindText,
    select: selectText,
    rowLock: ' FOR UPDATE',
    isMissingTable: ({ errno }) => errno === 1146,
    outOfReach: () => undefined,
  },
}

export function sourceOf({ quote }: Spelling, { schema, table }: TableName): string {
  return [schema ?? [], table]
    .flat()
    .map((part) => quote(part))
    .join('.')
}

export function creationOf(spelling: Spelling, name: TableName): string {
  return `CREATE TABLE IF NOT EXISTS ${sourceOf(spelling, name)} ${spelling.definition}`
}
