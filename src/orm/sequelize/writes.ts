// What an INSERT or UPDATE stores: ciphertext and tokens, in place of the application's values.
import { forDriver, indexesOf, isDocument } from '../codec.js'
import { checkFits, loneIndex, refusal } from '../refusals.js'
import { type Column, columnOf, indexedBy, nameOfIndexField, uniqueColumnsOf } from './columns.js'
import type { Clauses } from './filters.js'
import {
  type Attribute,
  type Attributes,
  isMysql,
  type Model,
  type Options,
  type Row,
} from './internals.js'

/** Sequelize makes JSON text itself only where the statement has an attribute of that type. */
function isWrittenAsJson(model: Model, name: string, attributes: Attributes): boolean {
  const { JSON: Json } = model.sequelize.Sequelize.DataTypes
  return Object.entries(attributes ?? {}).some(
    ([key, { field = key, type }]) => field === name && type instanceof Json,
  )
}

function cellsFor(
  model: Model,
  { title, name, field }: Column,
  value: unknown,
  attributes: Attributes,
): Row {
  const { Utils } = model.sequelize.Sequelize
  if (value instanceof Utils.SequelizeMethod) throw refusal(title, 'an SQL expression')
  const stored = forDriver(field.encryptSync(value))
  const isJsonText = isDocument(field) && stored && !isWrittenAsJson(model, name, attributes)
  const cells: Row = { [name]: isJsonText ? JSON.stringify(stored) : stored }
  for (const [index, source] of indexesOf(field)) cells[index] = forDriver(source.token(value))
  for (const [column, cell] of isMysql(model.sequelize) ? Object.entries(cells) : []) {
    const { fieldName, type } = model.fieldRawAttributesMap[column] as Attribute
    checkFits(`${model.name}.${fieldName}`, String(type), cell)
  }
  return cells
}

/** `names` are those of the columns that a statement writes. */
function checkIndexes(model: Model, names: string[]): void {
  for (const name of names) {
    const column = indexedBy(model, name)
    if (column && !names.some((other) => columnOf(model, other) === column))
      throw loneIndex(name, column.title)
  }
}

export function sealRow(clauses: Clauses, row: Row, attributes?: Attributes): Row {
  const { own } = clauses
  checkIndexes(own, Object.keys(row))
  const sealed: Row = {}
  for (const [name, value] of Object.entries(row)) {
    const column = columnOf(own, name)
    if (column) Object.assign(sealed, cellsFor(own, column, value ?? null, attributes))
    else if (!indexedBy(own, name)) {
      if (value instanceof own.sequelize.Sequelize.Utils.SequelizeMethod)
        clauses.checkExpression(value)
      sealed[name] = value
    }
  }
  return sealed
}

export function checkAmounts(clauses: Clauses, amounts: Row): void {
  checkIndexes(clauses.own, Object.keys(amounts))
  for (const [name, amount] of Object.entries(amounts)) {
    const column = columnOf(clauses.own, name)
    if (column) throw refusal(column.title, 'an SQL expression')
    clauses.checkExpression(amount)
  }
}

/** The columns on which the database will look for a row that is already there. */
function conflictKeys(model: Model, rows: Row[], options: Options): string[] {
  const { updateOnDuplicate, ignoreDuplicates, upsertKeys = [], where } = options
  if (updateOnDuplicate && !isMysql(model.sequelize)) return upsertKeys.map(nameOfIndexField)
  // With a filter this is findCreateFind, which has already looked under every key.
  if (!updateOnDuplicate && (!ignoreDuplicates || where)) return []
  return uniqueColumnsOf(model).filter((name) => rows.some((row) => row[name] != null))
}

/** Checks what an INSERT of sealed `rows` does on a conflict, and gives the options that are to change. */
export function rewriteConflict(clauses: Clauses, rows: Row[], options: Options): Options {
  const { own } = clauses
  for (const name of conflictKeys(own, rows, options)) {
    const column = columnOf(own, name) ?? indexedBy(own, name)
    if (column) throw refusal(column.title, 'the key of an upsert')
  }
  clauses.checkFilter(options.conflictWhere, 'the key of an upsert')
  const { updateOnDuplicate: names } = options
  if (!names) return {}
  checkIndexes(own, names)
  const indexes = names
    .flatMap((name) => columnOf(own, name) ?? [])
    .flatMap(({ field }) => indexesOf(field).map(([index]) => index))
  return { updateOnDuplicate: [...new Set([...names, ...indexes])] }
}
