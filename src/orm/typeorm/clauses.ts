// Refuses a query in which any clause asks of an encrypted column what ciphertext cannot answer.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { type EversealError, invalidArgument } from '../../errors.js'
import { type GuardedColumn, isUse, type Use } from '../guard.js'
import { type Mention, misusedColumn, type NamedTable, positionsIn } from '../sql-text.js'
import { type Builder, metadataOf, sourceOf, valueIn } from './internals.js'
import { returnedNames, selectedColumns, sqlOf } from './results.js'
import { guardOf } from './schema.js'
import { TOKENS_PARAMETER } from './scope.js'
import { referredTo } from './text.js'

type Place = Use | 'a condition' | 'the select list' | 'a subquery'
type Piece = readonly [place: Place, sql: string]

const NEW_NAME = /\bAS\s+["`]?(\w+)["`]?\s*$/i
const AGGREGATE = /\b(SUM|AVG|MIN|MAX|\w+_AGG|GROUP_CONCAT)\s*\(/i

function refusalIn([place, sql]: Piece, column: GuardedColumn): EversealError {
  if (column.index) return column.refusal(isUse(place) ? place : 'an SQL expression')
  const refuse = (rest: string) => column.error(`so ${rest}`)
  switch (place) {
    case 'a condition':
      return refuse(
        "a condition in SQL can only test it for NULL, or compare it with a parameter, as in where('user.email = :email').",
      )
    case 'a subquery':
      return refuse('a subquery cannot select or compare it. Join its entity instead.')
    case 'the select list':
      if (/\bDISTINCT\b/i.test(sql)) return column.refusal('grouping or DISTINCT')
      if (AGGREGATE.test(sql)) return column.refusal('an aggregate')
      return refuse(
        "it cannot be used for an SQL expression. Select it as it is, as in addSelect('alias.property', 'name').",
      )
    default:
      return column.refusal(place)
  }
}

/** The selections that TypeORM passes on as SQL, which are neither an entity nor a property of one. */
function selectedSql({ expressionMap: { aliases, selects } }: Builder): string[] {
  const isEntityOrProperty = (selection: string) =>
    aliases.some(
      (alias) =>
        selection === alias.name ||
        (alias.hasMetadata &&
          selection.startsWith(`${alias.name}.`) &&
          alias.metadata.findColumnWithPropertyPathStrict(selection.slice(alias.name.length + 1))),
    )
  return selects.map(({ selection }) => selection).filter((text) => !isEntityOrProperty(text))
}

/** The values that are given as `() => sql`. */
function writtenSql(builder: Builder): string[] {
  const rows: ObjectLiteral[] = [builder.expressionMap.valuesSet ?? []].flat()
  const columns = metadataOf(builder)?.columns ?? []
  return rows
    .flatMap((row) => columns.map((column) => valueIn(row, column)))
    .flatMap((value) => (typeof value === 'function' ? [String(value())] : []))
}

interface Grouping {
  /** The terms that are no encrypted column. */
  readonly plain: string[]
  /** What stands for the others. */
  readonly keys: string[]
  /** Those of the others that an index stands for, as TypeORM selects them. */
  readonly replaced: string[]
}

export function groupingOf(builder: Builder): Grouping {
  const grouping: Grouping = { plain: [], keys: [], replaced: [] }
  const terms = builder.expressionMap.groupBys.flatMap((one) =>
    /[(']/.test(one) ? one : one.split(','),
  )
  for (const term of terms.map((one) => one.trim())) {
    const [alias = '', property] = term.replace(/["`]/g, '').split('.')
    const [column, nameOf] = (property && referredTo(builder, term)) || []
    if (column && nameOf) {
      const key = column.groupedAs()
      grouping.keys.push(nameOf(key))
      if (key !== column) grouping.replaced.push(sqlOf(builder, alias, column.holder))
    } else grouping.plain.push(term)
  }
  return grouping
}

function piecesOf(builder: Builder): Piece[] {
  const map = builder.expressionMap
  const isSelect = map.queryType === 'select'
  const at = (place: Place, texts: unknown[]): Piece[] =>
    texts.flatMap((sql) => (typeof sql === 'string' && sql ? [[place, sql] as const] : []))
  // A name from the select list stands for what it selects, whichever column has that name too.
  const selectionOf = (key: string) =>
    map.selects.find(
      ({ aliasName, selection }) =>
        (aliasName ?? NEW_NAME.exec(selection)?.[1]) === key.replace(/["`]/g, ''),
    )?.selection ?? key
  const orderBys = isSelect && map.mainAlias ? map.allOrderBys : map.orderBys
  const isPlainReturning = typeof map.returning === 'string' && returnedNames(map.returning)

  return [
    ...at('the select list', isSelect ? selectedSql(builder) : []),
    ...at('a condition', [
      builder.createWhereClausesExpression(map.wheres),
      builder.createWhereClausesExpression(map.onUpdate?.overwriteCondition ?? []),
      ...[...map.joinAttributes, ...map.havings].map(({ condition }) => condition),
    ]),
    ...at('grouping or DISTINCT', [...groupingOf(builder).plain, ...map.selectDistinctOn]),
    ...at('ordering', Object.keys(orderBys).map(selectionOf)),
    ...at('a subquery', [
      ...map.aliases.map(({ subQuery }) => subQuery),
      ...map.commonTableExpressions.map(({ queryBuilder: inner }) =>
        typeof inner === 'string' ? inner : inner.getQuery(),
      ),
      map.insertFromSelect?.getQuery(),
    ]),
    ...at('an SQL expression', [
      ...writtenSql(builder),
      isPlainReturning ? undefined : map.returning,
      map.onUpdate?.indexPredicate,
      map.onConflict,
    ]),
  ]
}

/** Under another spelling, such as `public.users`, TypeORM knows no entity and runs no transformer. */
function checkTableNames(builder: Builder): void {
  for (const { hasMetadata, tablePath } of builder.expressionMap.aliases) {
    if (hasMetadata || typeof tablePath !== 'string') continue
    const [table, schema] = tablePath.toLowerCase().replace(/["`]/g, '').split('.').reverse()
    const entity = sourceOf(builder).entityMetadatas.find(
      (metadata) =>
        metadata.tableName.toLowerCase() === table &&
        (!schema || !metadata.schema || metadata.schema.toLowerCase() === schema) &&
        guardOf(metadata).encrypted.length > 0,
    )
    if (entity === undefined) continue
    throw invalidArgument(
      `The table ${tablePath} has encrypted columns, so a query must name it by its entity, ${entity.name}.`,
    )
  }
}

/** A column goes by its name, by its property's path, and by the last part of that if no other does. */
function tableOf(metadata: EntityMetadata, ...aliases: string[]): NamedTable {
  const columns = guardOf(metadata).columns.flatMap((column) => {
    const { propertyPath, propertyName } = column.holder
    const isTaken =
      metadata.findColumnWithPropertyPathStrict(propertyName) ??
      metadata.findColumnWithDatabaseName(propertyName)
    const names = [column.name, propertyPath, ...(isTaken ? [] : [propertyName])]
    return names.map((name) => [name, column] as const)
  })
  return { names: [metadata.tableName, ...aliases], columns }
}

/** The aliases that a builder and those around it have. An embedded entity's name qualifies too. */
function tablesOf(builder: Builder | undefined): NamedTable[] {
  if (builder === undefined) return []
  const main = metadataOf(builder)
  const own = builder.expressionMap.aliases.flatMap((alias): NamedTable[] => {
    if (!alias.hasMetadata) return [{ names: [alias.name], columns: [] }]
    const { name, metadata } = alias
    return [
      tableOf(metadata, name, ...(metadata === main ? ['excluded'] : [])),
      { names: metadata.allEmbeddeds.map(({ propertyName }) => propertyName), columns: [] },
    ]
  })
  return [...own, ...tablesOf(builder.parentQueryBuilder)]
}

const entityTables = new WeakMap<readonly EntityMetadata[], NamedTable[]>()

function entitiesOf(builder: Builder): NamedTable[] {
  const { entityMetadatas } = sourceOf(builder)
  const tables = entityTables.get(entityMetadatas) ?? entityMetadatas.map((one) => tableOf(one))
  entityTables.set(entityMetadatas, tables)
  return tables
}

const OUR_OPERATOR = '(NOT )?(IN|LIKE)|> =|<|\\) = LOWER'
const WITH_OUR_TOKENS = new RegExp(`¤ (${OUR_OPERATOR}) \\( : \\. \\. \\. ${TOKENS_PARAMETER}`, 'i')
const isOwn = ({ context }: Mention): boolean => WITH_OUR_TOKENS.test(context)

export function checkClauses(builder: Builder): void {
  checkTableNames(builder)
  const selected = selectedColumns(builder, 'columns')
  const results = { names: [], columns: selected.map(({ key, column }) => [key, column] as const) }
  // TypeORM writes its own conditions and orderings as text, so a document's name must count too.
  const scope = {
    tables: [results, ...tablesOf(builder)],
    others: entitiesOf(builder),
    guardsDocuments: true,
    isOwn,
  }
  for (const piece of piecesOf(builder)) {
    const [place, sql] = piece
    const isByPosition =
      (place === 'ordering' || place === 'grouping or DISTINCT') && positionsIn(sql).length > 0
    const misused =
      (isByPosition && selected[0]?.column) ||
      misusedColumn(sql, { opensStars: place !== 'a subquery', ...scope })
    if (misused) throw refusalIn(piece, misused)
  }
  const alone = selected.find(({ hasRowKey }) => !hasRowKey)
  if (alone && builder.expressionMap.selectDistinct)
    throw alone.column.refusal('grouping or DISTINCT')
}

/**
 * TypeORM 1 counts the distinct rows of what find options select. Beside its row's key, all that
 * counts of an opaque column is whether it is NULL.
 */
export function countable(builder: Builder, selections: string[]): string[] {
  const replacements = new Map<string, string>()
  for (const alias of builder.expressionMap.aliases) {
    if (!alias.hasMetadata) continue
    const keys = alias.metadata.primaryColumns.map((column) => sqlOf(builder, alias.name, column))
    if (keys.length === 0 || !keys.every((key) => selections.includes(key))) continue
    for (const { holder } of guardOf(alias.metadata).columns) {
      const sql = sqlOf(builder, alias.name, holder)
      replacements.set(sql, `CASE WHEN ${sql} IS NOT NULL THEN 1 END`)
    }
  }
  return selections.map((sql) => replacements.get(sql) ?? sql)
}
