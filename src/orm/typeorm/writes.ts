// Checks an insert or an update, and adds its blind indexes. The transformer encrypts the values.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { type EversealError, invalidArgument } from '../../errors.js'
import { forDriver } from '../codec.js'
import { checkFits, loneIndex, refusal } from '../refusals.js'
import { Token, valueIn } from './changes.js'
import { type EncryptedColumn, encryptedColumns, opaqueColumns, uniqueColumns } from './columns.js'
import {
  type Builder,
  type Column,
  type ExpressionMap,
  isOperator,
  metadataOf,
  sourceOf,
} from './internals.js'
import { withValueAt } from './paths.js'

type Upsert = ExpressionMap['onUpdate']

const indexColumns = ({ indexes }: EncryptedColumn): Column[] => indexes.map(({ column }) => column)

function indexAlone({ name, indexes }: EncryptedColumn): EversealError {
  return loneIndex(indexes.map(({ column }) => column.propertyPath).join(' or '), name)
}

const isMysql = (builder: Builder): boolean => /mysql|mariadb/.test(sourceOf(builder).options.type)

/** TypeORM encrypts a value as it makes the SQL, so this encrypts it once more to learn its length. */
function checkLength(builder: Builder, row: ObjectLiteral, encrypted: EncryptedColumn): void {
  const { driver } = sourceOf(builder)
  const { column, name } = encrypted
  const type = `${driver.normalizeType(column)}(${driver.getColumnLength(column)})`
  checkFits(name, type, driver.preparePersistentValue(valueIn(row, column), column))
}

function withTokens(
  row: ObjectLiteral,
  encrypted: EncryptedColumn,
  indexes = encrypted.indexes,
): ObjectLiteral {
  const value = valueIn(row, encrypted.column)
  if (typeof value === 'function' || isOperator(value))
    throw refusal(encrypted.name, 'an SQL expression')
  return indexes.reduce((result, { column, index }) => {
    const token = forDriver(index.token(encrypted.plain(value)) ?? null)
    return withValueAt(result, column.propertyPath, new Token(token))
  }, row)
}

function forUpdate(builder: Builder, metadata: EntityMetadata): Partial<ExpressionMap> {
  const given: ObjectLiteral = builder.expressionMap.valuesSet ?? {}
  // TypeORM writes inherited properties too.
  const defined: ObjectLiteral = {}
  for (const key in given) if (given[key] !== undefined) defined[key] = given[key]
  // Inside an embedded entity, TypeORM writes undefined as NULL.
  const written = builder
    .createPropertyPath(metadata, defined)
    .flatMap((path) => metadata.findColumnsWithPropertyPath(path))
    .filter(({ isUpdate }) => isUpdate)

  let row = defined
  for (const encrypted of encryptedColumns(metadata)) {
    if (written.includes(encrypted.column)) {
      // An embedded entity that is set to null takes its tokens with it, and must stay null.
      const isCleared = (column: Column) =>
        written.includes(column) &&
        [column, encrypted.column].every((each) => valueIn(given, each) == null)
      const indexes = encrypted.indexes.filter(({ column }) => !isCleared(column))
      row = withTokens(row, encrypted, indexes)
    } else if (indexColumns(encrypted).some((column) => written.includes(column))) {
      throw indexAlone(encrypted)
    }
  }
  return row === defined ? {} : { valuesSet: row }
}

/** SQLite and MySQL ignore the case of a column's name, where the checks below do not. */
function checkSpelling(upsert: Upsert, metadata: EntityMetadata): void {
  const names = [upsert.overwrite ?? [], upsert.columns ?? [], upsert.conflict ?? []].flat()
  for (const name of names.filter((name) => !metadata.findColumnWithDatabaseName(name))) {
    const meant = opaqueColumns(metadata).find(
      ({ column }) => column.databaseName.toLowerCase() === name.toLowerCase(),
    )
    if (meant === undefined) continue
    throw invalidArgument(
      `An upsert must name the column ${meant.name} exactly, as "${meant.column.databaseName}".`,
    )
  }
}

function checkConflictKey(
  builder: Builder,
  metadata: EntityMetadata,
  encrypted: EncryptedColumn,
): void {
  const { onUpdate, onIgnore, onConflict } = builder.expressionMap
  if (!onUpdate && !onIgnore && !onConflict) return
  const named = Array.isArray(onUpdate?.conflict) ? onUpdate.conflict : []
  // MySQL takes any unique key for the conflict, whichever one is named.
  const isAnyKey = onIgnore || named.length === 0 || isMysql(builder)
  const isKey = (column: Column) =>
    named.includes(column.databaseName) || (isAnyKey && uniqueColumns(metadata).includes(column))
  if ([encrypted.column, ...indexColumns(encrypted)].some(isKey))
    throw refusal(encrypted.name, 'the key of an upsert')
}

function withIndexesOverwritten(upsert: Upsert, encrypted: EncryptedColumn): Upsert {
  const own = encrypted.column.databaseName
  const indexes = indexColumns(encrypted).map(({ databaseName }) => databaseName)
  const { overwrite = [], columns = [] } = upsert
  // TypeORM 0.3 sets these to parameters, which pass no transformer.
  if ([own, ...indexes].some((name) => columns.includes(name)))
    throw refusal(encrypted.name, 'a placeholder')
  if (!overwrite.includes(own)) {
    if (indexes.some((name) => overwrite.includes(name))) throw indexAlone(encrypted)
    return upsert
  }
  if (upsert.skipUpdateIfNoValuesChanged) {
    throw invalidArgument(
      `The column ${encrypted.name} is encrypted, so skipUpdateIfNoValuesChanged cannot compare it. Use save().`,
    )
  }
  return { ...upsert, overwrite: [...new Set([...overwrite, ...indexes])] }
}

function forInsert(builder: Builder, metadata: EntityMetadata): Partial<ExpressionMap> {
  const { valuesSet, insertFromSelect, onIgnore } = builder.expressionMap
  let { insertColumns, onUpdate } = builder.expressionMap
  let rows: ObjectLiteral[] = [valuesSet ?? []].flat()
  const written = builder.getInsertedColumns()
  if (onUpdate) checkSpelling(onUpdate, metadata)

  for (const encrypted of encryptedColumns(metadata)) {
    const indexes = indexColumns(encrypted)
    const isWritten = written.includes(encrypted.column)
    const writtenIndexes = indexes.filter((column) => written.includes(column))
    checkConflictKey(builder, metadata, encrypted)
    if (onUpdate) onUpdate = withIndexesOverwritten(onUpdate, encrypted)
    if (insertFromSelect && (isWritten || writtenIndexes.length > 0))
      throw refusal(encrypted.name, 'an SQL expression')

    rows = rows.map((row) => {
      const hasValue = isWritten && valueIn(row, encrypted.column) !== undefined
      if (!hasValue && writtenIndexes.some((column) => valueIn(row, column) != null))
        throw indexAlone(encrypted)
      return isWritten ? withTokens(row, encrypted) : row
    })
    if (isWritten && onIgnore && isMysql(builder))
      for (const row of rows) checkLength(builder, row, encrypted)
    if (isWritten && insertColumns.length > 0)
      insertColumns = [...insertColumns, ...indexes.map(({ propertyPath }) => propertyPath)]
  }
  return { valuesSet: valuesSet && rows, insertColumns, onUpdate }
}

/** What is to stand in for parts of the builder's state while it makes its SQL. */
export function preparedWrite(builder: Builder): Partial<ExpressionMap> {
  const metadata = metadataOf(builder)
  if (metadata === undefined || encryptedColumns(metadata).length === 0) return {}
  const { queryType } = builder.expressionMap
  if (queryType === 'insert') return forInsert(builder, metadata)
  return queryType === 'update' ? forUpdate(builder, metadata) : {}
}
