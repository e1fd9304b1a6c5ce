// Has the guard seal the rows of an insert or an update, and check what an upsert does.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { invalidArgument } from '../../errors.js'
import type { Cells, TableGuard } from '../guard.js'
import { Run } from '../run.js'
import { isSameName } from '../sql-text.js'
import type { Given } from '../writes.js'
import { Cell } from './changes.js'
import {
  type Builder,
  type Column,
  type ExpressionMap,
  isMysql,
  isOperator,
  metadataOf,
  sourceOf,
  valueIn,
  withValueAt,
} from './internals.js'
import { type Guarded, guardOf, plainOf } from './schema.js'
import { conditionsOf, runs, scopeAt } from './scope.js'
import { sqlFor } from './tokens.js'

type Upsert = ExpressionMap['onUpdate']

/** What a row gives to a column that is written, after its other transformers. */
function givenTo(column: Guarded, row: ObjectLiteral): unknown {
  const value = valueIn(row, column.holder)
  if (column.leader !== column) return value
  if (typeof value === 'function' || isOperator(value)) throw column.refusal('an SQL expression')
  return plainOf(column, value)
}

function withCells(row: ObjectLiteral, cells: Cells<Column>): ObjectLiteral {
  let result = row
  for (const [{ holder }, cell] of cells) {
    // An embedded entity that is set to null takes its cells with it, and must stay null.
    const parents = holder.embeddedMetadata?.parentPropertyNames ?? []
    const isCleared = parents.reduce((node, key) => (node == null ? node : node[key]), row) === null
    if (cell === null && isCleared) continue
    const [path, value] = [holder.propertyPath, new Cell(cell)]
    // One copy of the row is enough. An assignment could reach a setter of the entity.
    if (result === row || path.includes('.')) result = withValueAt(result, path, value)
    else
      Object.defineProperty(result, path, {
        value,
        enumerable: true,
        writable: true,
        configurable: true,
      })
  }
  return result
}

function forUpdate(builder: Builder, metadata: EntityMetadata): Partial<ExpressionMap> {
  const given: ObjectLiteral = builder.expressionMap.valuesSet ?? {}
  // TypeORM writes inherited properties too.
  const row: ObjectLiteral = {}
  for (const key in given) if (given[key] !== undefined) row[key] = given[key]
  const written = builder
    .createPropertyPath(metadata, row)
    .flatMap((path) => metadata.findColumnsWithPropertyPath(path))
    .filter(({ isUpdate }) => isUpdate)
  // Inside an embedded entity, TypeORM writes undefined as NULL.
  const values: Given<Column> = {
    valueFor: (column) =>
      written.includes(column.holder) ? (givenTo(column, row) ?? null) : undefined,
    cellOf: ({ holder }) => (written.includes(holder) ? (valueIn(row, holder) ?? null) : undefined),
  }
  const guard = guardOf(metadata)
  const where = guard.rows && `${conditionsOf(builder)} AND `
  const { target, only } =
    guard.rows?.ofUpdate(
      scopeAt(builder, metadata, '', [`${where}1`, where?.length ?? 0]),
      values,
    ) ?? {}
  const cells = guard.seal(values.valueFor, 'update', target)
  if (cells.size === 0 && !only) return {}
  const valuesSet = withCells(row, cells)
  if (!only) return { valuesSet }
  const [sql] = sqlFor(metadata, only)
  const condition = where?.replace(/^ WHERE /, '') + sql(({ name }) => builder.escape(name))
  return { valuesSet, wheres: [{ type: 'simple', condition }] }
}

/** SQLite and MySQL ignore the case of a column's name, where the checks on an upsert do not. */
function checkSpelling(upsert: Upsert, metadata: EntityMetadata): void {
  const names = [upsert.overwrite ?? [], upsert.columns ?? [], upsert.conflict ?? []].flat()
  for (const name of names.filter((name) => !metadata.findColumnWithDatabaseName(name))) {
    const meant = guardOf(metadata).written.find((column) => isSameName(column.name, name))
    if (meant)
      throw invalidArgument(
        `An upsert must name the column ${meant.title} exactly, as "${meant.name}".`,
      )
  }
}

/** Gives the upsert with the columns that stand for encrypted ones in its key. */
function withConflictKeys(
  builder: Builder,
  guard: TableGuard<Column>,
  hasValue: (column: Guarded) => boolean,
): Upsert {
  const { onUpdate, onIgnore, onConflict } = builder.expressionMap
  if (!onUpdate && !onIgnore && !onConflict) return onUpdate
  const named = !onIgnore && Array.isArray(onUpdate?.conflict) ? onUpdate.conflict : []
  // MySQL takes any unique key for the conflict, whichever one is named.
  if (named.length === 0 || isMysql(sourceOf(builder))) guard.checkAnyConflict(hasValue)
  return named.length > 0 ? { ...onUpdate, conflict: guard.conflictKeys(named) } : onUpdate
}

function withIndexesOverwritten(upsert: Upsert, metadata: EntityMetadata): Upsert {
  const guard = guardOf(metadata)
  const { overwrite = [], columns = [] } = upsert
  // TypeORM 0.3 sets these to parameters, which pass no transformer.
  const asParameter = guard.written.find(({ name }) => columns.includes(name))
  if (asParameter) throw asParameter.source.refusal('a placeholder')
  const needed = guard.needs(({ name }) => overwrite.includes(name))
  const [first] = needed
  if (first === undefined) return upsert
  if (upsert.skipUpdateIfNoValuesChanged)
    throw first.error('so skipUpdateIfNoValuesChanged cannot compare it. Use save().')
  return { ...upsert, overwrite: [...new Set([...overwrite, ...needed.map(({ name }) => name)])] }
}

function checkRowsOfUpsert({ expressionMap }: Builder, { rows }: TableGuard<Column>): void {
  const { onUpdate, onConflict } = expressionMap
  const [source] = rows?.sources ?? []
  if (source && onConflict) throw source.apartFromRow('a conflict clause in SQL')
  const { conflict, overwrite = [], columns = [] } = onUpdate ?? {}
  rows?.checkUpsert(Array.isArray(conflict) ? conflict : [], ({ name }) => {
    const has = (names: string[]): boolean => names.some((one) => isSameName(one, name))
    return has(columns) ? 'otherwise' : has(overwrite) ? 'as inserted' : undefined
  })
}

function forInsert(builder: Builder, metadata: EntityMetadata): Partial<ExpressionMap> {
  const guard = guardOf(metadata)
  const { valuesSet, insertFromSelect, insertColumns, onUpdate, onIgnore } = builder.expressionMap
  const inserted = builder.getInsertedColumns()
  const written = guard.written.filter(({ holder }) => inserted.includes(holder))
  if (insertFromSelect && written[0]) throw written[0].source.refusal('an SQL expression')

  const rows: ObjectLiteral[] = [valuesSet ?? []].flat()
  const kind = onIgnore ? 'insert or ignore' : 'insert'
  const given = rows.map(
    (row): Given<Column> => ({
      valueFor: (column) => (written.includes(column) ? givenTo(column, row) : undefined),
      cellOf: ({ holder }) => (inserted.includes(holder) ? valueIn(row, holder) : undefined),
    }),
  )
  const targets = guard.rows?.ofInsert(runs.get(builder)?.run ?? new Run(), given)
  const cells = given.map(({ valueFor }, i) => guard.seal(valueFor, kind, targets?.[i]))
  if (onUpdate) checkSpelling(onUpdate, metadata)
  checkRowsOfUpsert(builder, guard)
  const hasValue = (column: Guarded): boolean => cells.some((row) => row.get(column) != null)
  const upsert = withConflictKeys(builder, guard, hasValue)

  const needed = guard.needs((column) => column.leader === column && written.includes(column))
  const more = needed
    .filter((column) => !written.includes(column))
    .map(({ holder }) => holder.propertyPath)
  return {
    valuesSet: valuesSet && rows.map((row, i) => withCells(row, cells[i] as Cells<Column>)),
    insertColumns: insertColumns.length > 0 ? [...insertColumns, ...more] : insertColumns,
    onUpdate: upsert && withIndexesOverwritten(upsert, metadata),
  }
}

/** What is to stand in for parts of the builder's state while it makes its SQL. */
export function preparedWrite(builder: Builder): Partial<ExpressionMap> {
  const metadata = metadataOf(builder)
  if (metadata === undefined || guardOf(metadata).encrypted.length === 0) return {}
  const { queryType } = builder.expressionMap
  runs.get(builder)?.run.rewind()
  if (queryType === 'insert') return forInsert(builder, metadata)
  return queryType === 'update' ? forUpdate(builder, metadata) : {}
}
