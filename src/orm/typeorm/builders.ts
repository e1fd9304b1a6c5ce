// Every query of TypeORM's comes from a query builder. A protected one is of a subclass made here.
import type { EntityMetadata, ObjectLiteral } from 'typeorm'
import { wrapMethods } from '../freshness.js'
import { checkClauses, countable, groupingOf } from './clauses.js'
import { builderConditions, findConditions } from './filters.js'
import type { Builder } from './internals.js'
import { checkAnswered, withAnswers } from './late.js'
import { loadOpened, rawReader, returnedColumns, selectedColumns } from './results.js'
import { runQuery } from './running.js'
import { textConditions } from './text.js'
import { withTokens } from './tokens.js'
import { preparedWrite } from './writes.js'

type Rows = ObjectLiteral[]

/** The methods that are overridden, each where TypeORM's class has it. */
interface Overridden extends Builder {
  buildWhere(where: ObjectLiteral, entity: EntityMetadata, alias: string, embedded?: string): string
  getPredicates(where: ObjectLiteral): unknown
  getWhereCondition(where: unknown): unknown
  join(...parameters: unknown[]): void
  getQueryAndParameters(): [string, unknown[]]
  loadRawResults(runner: unknown): Promise<Rows>
  getParameters(): ObjectLiteral
  createGroupByExpression(): string
  computeDistinctCountExpression(selections: string[]): string
  executeEntitiesAndRawResults(runner: unknown): Promise<unknown>
  getRawMany(): Promise<Rows>
  getRawAndEntities(): Promise<{ raw: Rows; entities: unknown[] }>
  stream(): Promise<unknown>
  execute(): Promise<Rows | { raw: unknown }>
}
type BuilderClass = new (...parameters: never[]) => Overridden

/** These may give a builder of another class. */
const CONVERSIONS = ['select', 'insert', 'update', 'delete', 'softDelete', 'restore', 'relation']

/** Every query is run by one of these. */
const RUNS = [
  'execute',
  'stream',
  'getRawMany',
  'getRawAndEntities',
  'getCount',
  'getExists',
  'getManyAndCount',
]

function subclassOf(Base: BuilderClass): BuilderClass {
  class Protected extends Base {
    override buildWhere(
      where: ObjectLiteral,
      entity: EntityMetadata,
      alias: string,
      embedded?: string,
    ) {
      return super.buildWhere(
        findConditions(this, where, entity, embedded),
        entity,
        alias,
        embedded,
      )
    }

    override getPredicates(where: ObjectLiteral) {
      return super.getPredicates(builderConditions(this, where))
    }

    override getWhereCondition(where: unknown) {
      const condition = super.getWhereCondition(where)
      return typeof condition === 'string' ? textConditions(this, condition) : condition
    }

    override join(...parameters: unknown[]) {
      super.join(...parameters)
      const joined = this.expressionMap.joinAttributes.at(-1)
      // An earlier `where` may name the alias that this join brings.
      for (const clause of [joined, ...this.expressionMap.wheres])
        if (typeof clause?.condition === 'string')
          clause.condition = textConditions(this, clause.condition)
    }

    /** A group's value is that of any of its rows. */
    override buildEscapedEntityColumnSelects(alias: string, metadata: EntityMetadata) {
      const { replaced } = groupingOf(this)
      return super.buildEscapedEntityColumnSelects(alias, metadata).map((item) => {
        const { selection } = item
        return replaced.includes(selection) ? { ...item, selection: `MIN(${selection})` } : item
      })
    }

    /** Listeners have had their say by now. They, and the caller, keep the objects that they gave. */
    override getQuery() {
      const map: ObjectLiteral = this.expressionMap
      const prepared = preparedWrite(this)
      checkClauses(this)
      const given = Object.fromEntries(Object.keys(prepared).map((key) => [key, map[key]]))
      Object.assign(map, prepared)
      try {
        return withAnswers(this, super.getQuery())
      } finally {
        Object.assign(map, given)
      }
    }

    override getQueryAndParameters() {
      const statement = super.getQueryAndParameters()
      checkAnswered(statement[1])
      return statement
    }

    override loadRawResults(runner: unknown) {
      return loadOpened(this, () => super.loadRawResults(runner))
    }

    override createGroupByExpression() {
      const { plain, keys } = groupingOf(this)
      return keys.length > 0
        ? ` GROUP BY ${[...plain, ...keys].join(', ')}`
        : super.createGroupByExpression()
    }

    override getParameters() {
      const parameters = super.getParameters()
      // A subquery's values may be given to the query around it.
      return this.expressionMap.subQuery ? parameters : withTokens(parameters)
    }

    override computeDistinctCountExpression(selections: string[]) {
      return super.computeDistinctCountExpression(countable(this, selections))
    }

    /** To find a page of joined rows, TypeORM first sorts them in a builder that is not ours. */
    override async executeEntitiesAndRawResults(runner: unknown) {
      const { skip, take } = this.expressionMap
      if (skip || take) checkClauses(this)
      return super.executeEntitiesAndRawResults(runner)
    }

    override async getRawMany() {
      const read = rawReader(this, selectedColumns(this))
      return read(await super.getRawMany())
    }

    /** `getMany` comes through here, and should not pay for rows that it drops. */
    override async getRawAndEntities() {
      const { raw, entities } = await super.getRawAndEntities()
      const columns = selectedColumns(this)
      const read = () => rawReader(this, columns)(raw)
      let plain: Rows | undefined
      return {
        entities,
        get raw() {
          plain ??= read()
          return plain
        },
        set raw(rows) {
          plain = rows
        },
      }
    }

    override async stream() {
      const [selected] = selectedColumns(this)
      if (selected === undefined) return super.stream()
      throw selected.column.error('and stream() cannot decrypt it. Read the rows in pages.')
    }

    override async execute() {
      const isSelect = this.expressionMap.queryType === 'select'
      const read = rawReader(this, isSelect ? selectedColumns(this) : returnedColumns(this))
      const result = await (isSelect
        ? loadOpened(this, () => super.execute() as Promise<Rows>)
        : super.execute())
      if (Array.isArray(result)) return read(result)
      if (Array.isArray(result?.raw)) result.raw = read(result.raw)
      return result
    }
  }

  const [own, inherited]: [ObjectLiteral, ObjectLiteral] = [Protected.prototype, Base.prototype]
  for (const name of Object.getOwnPropertyNames(own)) if (!(name in inherited)) delete own[name]
  wrapMethods(own, RUNS, (call, builder: Overridden) => runQuery(builder, call))
  for (const name of CONVERSIONS) {
    own[name] = function (this: object, ...parameters: unknown[]) {
      return protectBuilder(inherited[name].apply(this, parameters))
    }
  }
  return Protected
}

/** From each of TypeORM's classes, and from each subclass, to the subclass. */
const subclasses = new WeakMap<object, BuilderClass>()

/** Its clones, brackets and subqueries follow, as TypeORM makes them with `this.constructor`. */
export function protectBuilder<B extends object>(builder: B): B {
  const Base = builder.constructor as BuilderClass
  const Protected = subclasses.get(Base) ?? subclassOf(Base)
  subclasses.set(Base, Protected).set(Protected, Protected)
  return Object.setPrototypeOf(builder, Protected.prototype)
}
