// Walks through filters and SQL expressions, to find the guarded columns in them.
import { isRecord } from '../../arguments.js'
import type { Use } from '../guard.js'
import {
  checkTokenFilter,
  type FilterOn,
  isLower,
  isRewritten,
  logicOf,
  readCondition,
  renderPredicate,
} from './conditions.js'
import { entriesOf, isAttribute, type Model, Op, type Where } from './internals.js'
import { type Names, pathTo, splitName } from './names.js'
import { checkIsDefined, columnOf, columnsOf, type Guarded, needsScope } from './schema.js'
import { plainPartsOf, scopeOf } from './scope.js'

const AGGREGATES = /^(min|max|sum|avg|total|.*_agg|.*arrayagg|group_concat)$/i
const EXPRESSION = 'an SQL expression'
/** Sequelize writes no SQL for it. */
const NO_CONDITION = { [Op.notIn]: [] }

/** The clauses of a statement that belong to one of its tables, `own`. */
export class Clauses {
  /** The plain conditions that must hold at the place which is being rewritten. */
  #around: readonly object[] = []
  #isUnderNot = false

  readonly own: Model
  readonly isMain: boolean

  constructor(
    readonly names: Names,
    joined?: Model,
  ) {
    this.own = joined ?? names.main
    this.isMain = joined === undefined
  }

  /** The name in `col()`, or that of one of `Model.getAttributes()`. */
  referenceIn(node: unknown): string | undefined {
    if (isAttribute(node)) return `${node.Model.name}.${node.field}`
    const { Col } = this.names.sequelize.Sequelize.Utils
    return node instanceof Col ? [node.col].flat().join('.') : undefined
  }

  columnIn(node: unknown): Guarded | undefined {
    if (isAttribute(node)) return columnOf(node.Model, node.field)
    const reference = this.referenceIn(node)
    return reference === undefined ? undefined : this.names.find(reference, this.own)
  }

  /** For a name that may go on into a JSON document. */
  checkPath(path: string, use: Use): void {
    const { names, own } = this
    const [first = '', second = ''] = path.split(/->|#>|::|[.[]/).map((part) => part.trim())
    const start = second && names.modelAt(first) ? `${first}.${second}` : first
    const column = names.find(start, own) ?? names.find(path, own)
    if (column) throw column.refusal(use)
  }

  /** Refuses a guarded column anywhere in `node`, unless it is counted or tested for NULL. */
  checkExpression(node: unknown, use: Use = EXPRESSION): void {
    const { sequelize } = this.names
    const { Cast, Fn, Json, Literal, Where } = sequelize.Sequelize.Utils
    const column = this.columnIn(node)
    if (column) throw column.refusal(use)
    if (isAttribute(node)) return
    if (node instanceof Fn) this.#checkCall(node.fn.trim(), node.args, use)
    else if (node instanceof Literal) this.names.checkText(String(node.val))
    else if (node instanceof Cast) this.#checkArgument(node.val, use)
    else if (node instanceof Where) this.#rewriteWhere(node, use)
    else if (node instanceof Json) {
      for (const path of node.path ? [node.path] : Object.keys(node.conditions ?? {}))
        this.checkPath(path, use)
    } else if (Array.isArray(node)) {
      for (const item of node) this.checkExpression(item, use)
    } else if (isRecord(node)) {
      for (const [key, value] of entriesOf(node, sequelize)) {
        if (key === Op.col) this.checkPath(String(value), 'a comparison with another column')
        else this.checkExpression(value, use)
      }
    }
  }

  #checkCall(name: string, args: unknown[], outerUse: Use): void {
    const { Literal } = this.names.sequelize.Sequelize.Utils
    const [first, ...rest] = args
    const isStar = first instanceof Literal && String(first.val).trim() === '*'
    if (/^count$/i.test(name) && rest.length === 0 && (isStar || this.referenceIn(first))) return
    let use = outerUse
    if (AGGREGATES.test(name)) use = 'an aggregate'
    else if (/distinct/i.test(name)) use = 'grouping or DISTINCT'
    for (const argument of args) this.#checkArgument(argument, use)
  }

  /** There, Sequelize takes a plain object for a filter, and SQL takes a table for its row. */
  #checkArgument(argument: unknown, use: Use): void {
    const inRow = this.names.findInRow(this.referenceIn(argument) ?? '')
    if (inRow) throw inRow.refusal(use)
    if (isRecord(argument) && !isAttribute(argument)) this.checkFilter(argument, use)
    else this.checkExpression(argument, use)
  }

  /** For a filter that is sent as it is, and whose keys Sequelize gives no table. */
  checkFilter(filter: unknown, use: Use): void {
    this.#rewrite(filter, Op.and, use)
  }

  /** Gives a copy that compares tokens. */
  rewriteFilter(filter: unknown): unknown {
    return this.#rewrite(filter, Op.and, undefined)
  }

  #rewrite(filter: unknown, joiner: symbol, only: Use | undefined): unknown {
    const [around, isUnderNot] = [this.#around, this.#isUnderNot]
    this.#isUnderNot ||= joiner === Op.not
    if (needsScope(this.own) && joiner === Op.and && !this.#isUnderNot)
      this.#around = [...around, ...plainPartsOf(this.own, filter)]
    try {
      return this.#rewriteParts(filter, joiner === Op.or ? Op.or : Op.and, only)
    } finally {
      this.#around = around
      this.#isUnderNot = isUnderNot
    }
  }

  #rewriteParts(filter: unknown, joiner: symbol, only: Use | undefined): unknown {
    const { sequelize } = this.names
    if (Array.isArray(filter)) return filter.map((item) => this.#rewrite(item, Op.and, only))
    if (filter instanceof sequelize.Sequelize.Utils.Where) return this.#rewriteWhere(filter, only)
    if (!isRecord(filter)) {
      this.checkExpression(filter, only)
      return filter
    }
    const copy: Record<string | symbol, unknown> = {}
    const moved: object[] = []
    for (const [key, value] of entriesOf(filter, sequelize)) {
      const rewritten = this.#rewriteEntry(key, value, only)
      const isInPlace = Object.hasOwn(rewritten, key)
      // The old key stays: a subquery gets the model's scope again, and it must still override that.
      Object.assign(copy, isInPlace ? rewritten : { [key]: NO_CONDITION })
      if (!isInPlace) moved.push(rewritten)
    }
    if (moved.length === 0) return copy
    const own = joiner in copy ? [{ [joiner]: copy[joiner] }] : []
    return { ...copy, [joiner]: [...own, ...moved] }
  }

  /** Gives a filter with one key. */
  #rewriteEntry(key: string | symbol, value: unknown, only: Use | undefined): object {
    if (isRewritten(value)) return { [key]: value }
    if (key === Op.and || key === Op.or || key === Op.not)
      return { [key]: this.#rewrite(value, key, only) }
    const column = typeof key === 'string' ? this.#columnAt(key, only) : undefined
    // Sequelize ignores the key in `{ email: where(…) }`.
    if (column && value instanceof this.names.sequelize.Sequelize.Utils.Where)
      return { [Op.and]: [this.#rewriteWhere(value, only)] }
    if (!column || isTokenFilter(column, only) || typeof key !== 'string' || value === undefined) {
      if (column) checkTokenFilter(this.names.sequelize, column, value)
      this.checkExpression({ [key]: value }, only ?? 'a comparison with another column')
      return { [key]: value }
    }
    const [table] = splitName(key.slice(1, -1))
    return this.#compare(column, isNested(key) ? table : '', value, only, ({ name }, test) => ({
      [isNested(key) ? `$${pathTo(table, name)}$` : name]: test,
    }))
  }

  #compare(
    column: Guarded,
    table: string,
    given: unknown,
    only: Use | undefined,
    filterOn: FilterOn,
    isLowered = false,
  ): object {
    const { sequelize } = this.names
    const condition = readCondition(sequelize, column, given, only, isLowered)
    const { mainAlias, tables, options, isWrite } = this.names
    const predicate = column.compare(condition, () => {
      const isOwn = table === '' || (table === mainAlias && this.isMain)
      if (isOwn && columnsOf(this.own).includes(column))
        return scopeOf(this.own, options, this.#around, isWrite)
      const model =
        this.names.modelAt(table) ??
        tables.find((one) => columnsOf(one.model).includes(column))?.model
      return scopeOf(model ?? column.holder.Model, options, [], isWrite)
    })
    return renderPredicate(sequelize, predicate, filterOn, isLowered)
  }

  #columnAt(key: string, only: Use | undefined): Guarded | undefined {
    if (isNested(key)) return this.names.find(key.slice(1, -1), this.own)
    if (key.includes('.')) {
      const [first = ''] = key.split('.')
      if (!this.own.rawAttributes[first] || columnOf(this.own, first))
        this.checkPath(key, EXPRESSION)
      return undefined
    }
    if (only) return this.names.selected.get(key) ?? this.names.find(key, this.own)
    const [, name] = splitName(key)
    checkIsDefined(this.own, name)
    return columnOf(this.own, name)
  }

  /** A filter gives keys, and a joined table may have a key of the same name. */
  #aliasFor(column: Guarded): string {
    const { tables, mainAlias } = this.names
    if (!column.hasFilter || !this.isMain || tables.length === 1) return ''
    return tables.find(({ model }) => columnsOf(model).includes(column))?.path || mainAlias
  }

  #rewriteWhere(where: Where, only: Use | undefined): unknown {
    const { Col, Fn, Where } = this.names.sequelize.Sequelize.Utils
    const { attribute } = where
    const lowered = attribute instanceof Fn && isLower(attribute) ? attribute.args[0] : undefined
    const isLowered = this.columnIn(lowered)?.index === undefined && !!this.columnIn(lowered)
    const subject = isLowered ? lowered : attribute
    const column = this.columnIn(subject)
    if (!column || isTokenFilter(column, only)) {
      if (column) checkTokenFilter(this.names.sequelize, column, logicOf(where))
      else this.checkExpression(attribute, only)
      this.checkExpression(where.logic, only ?? 'a comparison with another column')
      return where
    }
    const [table] = splitName(this.referenceIn(subject) ?? '')
    const alias = (table || this.#aliasFor(column)).replaceAll('.', '->')
    const filterOn: FilterOn = ({ name }, test, isOnLower) =>
      new Where(isOnLower ? attribute : new Col(pathTo(alias, name)), test)
    return this.#compare(column, table, logicOf(where), only, filterOn, isLowered)
  }
}

/** In a filter that finds rows, the application may compare an index with tokens of its own. */
const isTokenFilter = ({ index }: Guarded, only: Use | undefined): boolean =>
  index !== undefined && only === undefined

/** As in `$posts.author.email$`. */
function isNested(key: string): boolean {
  return key.startsWith('$') && key.endsWith('$')
}
