// Walks through filters and SQL expressions, to find the encrypted columns in them.
import { isRecord } from '../../arguments.js'
import { refusal, type Use } from '../refusals.js'
import { type Column, checkIsDefined } from './columns.js'
import { conditionOf, rewriteCondition } from './conditions.js'
import { entriesOf, isAttribute, type Model, Op, type Where } from './internals.js'
import { type Names, pathTo, splitName } from './names.js'

const AGGREGATES = /^(min|max|sum|avg|total|.*_agg|.*arrayagg|group_concat)$/i
const EXPRESSION = 'an SQL expression'
/** Sequelize writes no SQL for it. */
const NO_CONDITION = { [Op.notIn]: [] }

/** The clauses of a statement that belong to one of its tables, `own`. */
export class Clauses {
  constructor(
    readonly names: Names,
    readonly own: Model = names.main,
  ) {}

  /** The name in `col()`, or that of one of `Model.getAttributes()`. */
  referenceIn(node: unknown): string | undefined {
    if (isAttribute(node)) return `${node.Model.name}.${node.field}`
    const { Col } = this.names.sequelize.Sequelize.Utils
    return node instanceof Col ? [node.col].flat().join('.') : undefined
  }

  columnIn(node: unknown): Column | undefined {
    if (isAttribute(node)) return this.names.columnOf(node.Model, node.field)
    const reference = this.referenceIn(node)
    return reference === undefined ? undefined : this.names.find(reference, this.own)
  }

  /** For a name that may go on into a JSON document. */
  checkPath(path: string, use: Use): void {
    const { names, own } = this
    const [first = '', second = ''] = path.split(/->|#>|::|[.[]/).map((part) => part.trim())
    const start = second && names.modelAt(first) ? `${first}.${second}` : first
    const column = names.find(start, own) ?? names.find(path, own)
    if (column) throw refusal(column.title, use)
  }

  /** Refuses an encrypted column anywhere in `node`, unless it is counted or tested for NULL. */
  checkExpression(node: unknown, use: Use = EXPRESSION): void {
    const { sequelize } = this.names
    const { Cast, Fn, Json, Literal, Where } = sequelize.Sequelize.Utils
    const column = this.columnIn(node)
    if (column) throw refusal(column.title, use)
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
    if (/^count$/i.test(name) && args.length === 1 && this.referenceIn(args[0])) return
    let use = outerUse
    if (AGGREGATES.test(name)) use = 'an aggregate'
    else if (/distinct/i.test(name)) use = 'grouping or DISTINCT'
    for (const argument of args) this.#checkArgument(argument, use)
  }

  /** There, Sequelize takes a plain object for a filter, and SQL takes a table for its row. */
  #checkArgument(argument: unknown, use: Use): void {
    const inRow = this.names.findInRow(this.referenceIn(argument) ?? '')
    if (inRow) throw refusal(inRow.title, use)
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
    const { sequelize } = this.names
    if (Array.isArray(filter)) return filter.map((item) => this.#rewrite(item, Op.and, only))
    if (filter instanceof sequelize.Sequelize.Utils.Where) return this.#rewriteWhere(filter, only)
    if (!isRecord(filter)) {
      this.checkExpression(filter, only)
      return filter
    }
    const copy = new Map<string | symbol, unknown>()
    for (const entry of entriesOf(filter, sequelize)) {
      for (const [key, value] of this.#rewriteEntry(...entry, only)) {
        if (!copy.has(key)) copy.set(key, value)
        else copy.set(key, { [joiner]: [copy.get(key), value] })
      }
    }
    return Object.fromEntries(copy)
  }

  #rewriteEntry(
    key: string | symbol,
    value: unknown,
    only: Use | undefined,
  ): [string | symbol, unknown][] {
    if (key === Op.and || key === Op.or || key === Op.not)
      return [[key, this.#rewrite(value, key === Op.or ? Op.or : Op.and, only)]]
    const column = typeof key === 'string' ? this.#columnAt(key, only) : undefined
    if (column === undefined || typeof key !== 'string') {
      this.#checkOperand({ [key]: value }, only)
      return [[key, value]]
    }
    const { index, condition } = rewriteCondition(this.names.sequelize, column, value, only)
    const keyFor = (name: string): string =>
      isNested(key) ? `$${pathTo(splitName(key.slice(1, -1))[0], name)}$` : name
    if (index === undefined) return [[keyFor(column.name), condition]]
    // The old key stays: a subquery gets the model's scope again, and it must still override that.
    return [
      [key, NO_CONDITION],
      [keyFor(index), condition],
    ]
  }

  /** Nor may it be an index's own column, since a rotation gives one value several tokens. */
  #checkOperand(operand: unknown, only: Use | undefined): void {
    const use = only ?? 'a comparison with another column'
    this.checkExpression(operand, use)
    if (only === undefined && typeof operand === 'object')
      new Clauses(this.names.forIndexes(), this.own).checkExpression(operand, use)
  }

  #columnAt(key: string, only: Use | undefined): Column | undefined {
    if (isNested(key)) return this.names.find(key.slice(1, -1), this.own)
    if (key.includes('.')) {
      const [first = ''] = key.split('.')
      if (!this.own.rawAttributes[first] || this.names.columnOf(this.own, first))
        this.checkPath(key, EXPRESSION)
      return undefined
    }
    if (only) return this.names.selected.get(key) ?? this.names.find(key, this.own)
    const [, name] = splitName(key)
    checkIsDefined(this.own, name)
    return this.names.columnOf(this.own, name)
  }

  #rewriteWhere(where: Where, only: Use | undefined): unknown {
    const { sequelize } = this.names
    const column = this.columnIn(where.attribute)
    if (column === undefined) {
      this.checkExpression(where.attribute, only)
      this.#checkOperand(where.logic, only)
      return where
    }
    const { index, condition } = rewriteCondition(sequelize, column, conditionOf(where), only)
    const [table] = splitName(this.referenceIn(where.attribute) ?? '')
    const { Col, Where } = sequelize.Sequelize.Utils
    return new Where(new Col(pathTo(table.replaceAll('.', '->'), index ?? column.name)), condition)
  }
}

/** As in `$posts.author.email$`. */
function isNested(key: string): boolean {
  return key.startsWith('$') && key.endsWith('$')
}
