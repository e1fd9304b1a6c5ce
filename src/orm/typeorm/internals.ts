// The parts of TypeORM that are not public, and the check that they are still there.
import {
  type DataSource,
  type EntityMetadata,
  FindOperator,
  type ObjectLiteral,
  type QueryBuilder,
  type QueryRunner,
} from 'typeorm'
import { unsupportedVersion } from '../fields.js'

export type Column = EntityMetadata['columns'][number]
export type ExpressionMap = QueryBuilder<ObjectLiteral>['expressionMap'] & {
  /** TypeORM 0.3 takes a whole ON CONFLICT clause as text. */
  onConflict?: string
}

/** A query builder of any kind, from the inside. */
export interface Builder {
  /** TypeORM 0.3 calls it `connection`. */
  readonly dataSource?: DataSource
  readonly connection: DataSource
  readonly expressionMap: ExpressionMap
  readonly parentQueryBuilder?: Builder
  queryRunner?: QueryRunner | undefined
  getQuery(): string
  getTableName(path: string): string
  replacePropertyNamesForTheWholeQuery(sql: string): string
  escape(name: string): string
  setParameters(parameters: ObjectLiteral): unknown
  createPropertyPath(metadata: EntityMetadata, values: ObjectLiteral): string[]
  findColumnsForPropertyPath(
    path: string,
  ): [alias: { metadata: EntityMetadata }, root: string[], columns: Column[]]
  createWhereClausesExpression(clauses: ExpressionMap['wheres']): string
  getInsertedColumns(): Column[]
  getReturningColumns(): Column[]
  buildEscapedEntityColumnSelects(alias: string, metadata: EntityMetadata): ExpressionMap['selects']
}

/** Of a builder, or of an entity's metadata. */
export const sourceOf = (owner: Pick<Builder, 'dataSource' | 'connection'>): DataSource =>
  owner.dataSource ?? owner.connection

export const isMysql = ({ options }: DataSource): boolean => /mysql|mariadb/.test(options.type)

export function metadataOf({ expressionMap: { mainAlias } }: Builder): EntityMetadata | undefined {
  return mainAlias?.hasMetadata ? mainAlias.metadata : undefined
}

/** What a row has for a column, even where TypeORM is told otherwise. */
export function valueIn(row: ObjectLiteral, column: Column): unknown {
  return Object.getPrototypeOf(column).getEntityValue.call(column, row)
}

/**
 * Replaces a property, which may be inside embedded entities, and leaves `object` as it is. The
 * result inherits from that, so that an entity's getters still answer.
 */
export function withValueAt(object: ObjectLiteral, path: string, value: unknown): ObjectLiteral {
  const [key = '', ...rest] = path.split('.')
  const changed = rest.length > 0 ? withValueAt(object[key] ?? {}, rest.join('.'), value) : value
  const own = Object.getOwnPropertyDescriptors({ ...object, [key]: changed })
  return Object.create(new Proxy(object, { get: (target, name) => Reflect.get(target, name) }), own)
}

const OPERATOR_KINDS = [Symbol.for('FindOperator'), Symbol.for('EqualOperator')]

/** As TypeORM tells, which holds across two copies of it. */
export function isOperator(value: unknown): value is FindOperator<unknown> {
  return OPERATOR_KINDS.includes((value as ObjectLiteral | undefined)?.['@instanceof'])
}

function requireMethods(owner: object | undefined, names: readonly string[]): void {
  if (names.some((name) => typeof (owner as ObjectLiteral | undefined)?.[name] !== 'function'))
    throw unsupportedVersion('TypeORM', 'the latest 0.3, or 1')
}

export function checkOperators(): void {
  requireMethods(FindOperator?.prototype, ['transformValue'])
}

export function checkInternals(source: DataSource): void {
  requireMethods(source, ['buildMetadatas', 'createEntityManager'])
  requireMethods(source.driver, ['createGeneratedMap', 'prepareHydratedValue'])
  requireMethods(source.createQueryBuilder(), [
    'buildWhere',
    'getPredicates',
    'getWhereCondition',
    'join',
    'createGroupByExpression',
    'createPropertyPath',
    'findColumnsForPropertyPath',
    'createWhereClausesExpression',
    'buildEscapedEntityColumnSelects',
    'executeEntitiesAndRawResults',
    'loadRawResults',
    'getTableName',
    'getReturningColumns',
    'replacePropertyNamesForTheWholeQuery',
  ])
  requireMethods(source.createQueryBuilder().insert(), ['getInsertedColumns'])
}
