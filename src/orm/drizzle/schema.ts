// What a table's schema may not ask of an encrypted column.
import { type Column, is, SQL, sql, type Table } from 'drizzle-orm'
import { invalidArgument } from '../../errors.js'
import { isDocument, signatureOf } from '../codec.js'
import { definedTwice, neverUnique, refusal, schemaRefusal } from '../refusals.js'
import { opaqueAmong, refusalOf } from './index-columns.js'
import {
  columnsOf,
  type Dialect,
  fieldOf,
  internalsOf,
  isEncrypted,
  nameOf,
  originalNameOf,
  schemaOf,
  textOf,
  titleOf,
} from './internals.js'
import {
  constraintsOf,
  type EncryptedColumn,
  encryptedColumnsOf,
  piecesOf,
  uniquenessIn,
} from './tables.js'
import { checkText } from './text.js'

function checkColumn({ column, indexes }: EncryptedColumn): void {
  if (internalsOf(column).baseColumn || (column as { dimensions?: number }).dimensions) {
    throw invalidArgument(
      `The column ${titleOf(column)} is an array of encrypted values. Encrypt the whole list, with the type 'json'.`,
    )
  }
  if (column.default != null || column.generated)
    throw refusal(titleOf(column), 'a default in the schema')
  for (const { column: index } of indexes) {
    if (index.default != null || index.generated || index.defaultFn || index.onUpdateFn) {
      throw invalidArgument(
        `The column ${titleOf(index)} is a blind index, which is filled from ${titleOf(column)}. Take its default away.`,
      )
    }
  }
}

function checkKeys(dialect: Dialect, table: Table, encrypted: readonly EncryptedColumn[]): void {
  const { primaryKeys, foreignKeys } = constraintsOf(table)
  const keys = [
    ...Object.values(columnsOf(table)).filter(({ primary }) => primary),
    ...primaryKeys.flatMap(({ columns }) => columns),
    ...foreignKeys.flatMap((key) => key.reference().columns),
  ].map((key) => (key as Column).name)
  const keyed = encrypted.find((one) =>
    [one, ...one.indexes].some(({ column }) => keys.includes(column.name)),
  )
  const column =
    keyed?.column ??
    opaqueAmong(
      dialect,
      foreignKeys.flatMap((key) => key.reference().foreignColumns),
    )
  if (column) throw refusalOf(column, 'a primary or foreign key')
}

/** The database would work these out from ciphertext. */
function checkExpressions(dialect: Dialect, table: Table): void {
  const { checks, indexes, policies = [] } = constraintsOf(table)
  const expressions = [
    ...checks.map(({ value }) => value),
    ...indexes.flatMap(({ config }) => [config.where, ...config.columns.filter(isComputed)]),
    ...policies.flatMap(({ using, withCheck }) => [using, withCheck]),
    ...Object.values(columnsOf(table)).map(({ generated }) =>
      typeof generated?.as === 'function' ? generated.as() : generated?.as,
    ),
  ]
  for (const expression of expressions) {
    const pieces = piecesOf(expression)
    const column = pieces.find(
      (piece, i) =>
        isEncrypted(piece) && !/^\s*is\s+(not\s+)?null\b/i.test(textOf(pieces[i + 1]) ?? ''),
    )
    if (column) throw schemaRefusal(titleOf(column as Column))
    checkText(dialect, typeof expression === 'string' ? sql.raw(expression) : expression, table)
  }
}

/** A column with a length or a direction after it is not, and a document's plain parts can be indexed. */
function isComputed(part: unknown): boolean {
  const pieces = piecesOf(part).filter((piece) => textOf(piece)?.trim() !== '')
  const isPlainUse = (piece: unknown, i: number): boolean => {
    const field = fieldOf(piece)
    return field !== undefined && (i === 0 || isDocument(field))
  }
  return is(part, SQL) && !pieces.some(isPlainUse)
}

/** What a database has been told about its tables. */
interface Known {
  /** By the settings of a table's first column, which all its aliases share. */
  readonly tables: WeakSet<object>
  /** By `schema.table.column`, the signature of its field. Empty for a plain column. */
  readonly columns: Map<string, string>
}

const knownTo = new WeakMap<Dialect, Known>()

/** Through a second table object without the field, plaintext would be written and searched for. */
function checkAgrees(dialect: Dialect, table: Table, { columns: known }: Known): void {
  const columns = Object.values(columnsOf(table)).map((column): [string, string] => {
    const field = fieldOf(column)
    const title = `${originalNameOf(table)}.${nameOf(dialect, column)}`
    const path = `${schemaOf(table)}.${title}`
    const settings = field ? signatureOf(field) : ''
    if ((known.get(path) ?? settings) !== settings)
      throw definedTwice(title, 'another table object')
    return [path, settings]
  })
  for (const [path, settings] of columns) known.set(path, settings)
}

export function checkTable(dialect: Dialect, table: Table): void {
  const [first] = Object.values(columnsOf(table))
  const identity = first && internalsOf(first).config
  const known = knownTo.get(dialect) ?? { tables: new WeakSet(), columns: new Map() }
  knownTo.set(dialect, known)
  if (!identity || known.tables.has(identity)) return
  const encrypted = encryptedColumnsOf(dialect, table)
  encrypted.forEach(checkColumn)
  checkKeys(dialect, table, encrypted)
  const random = encrypted.filter(({ field }) => !field.deterministic).find(uniquenessIn(table))
  if (random) throw neverUnique(titleOf(random.column))
  checkExpressions(dialect, table)
  checkAgrees(dialect, table, known)
  known.tables.add(identity)
}
