// A SELECT: which of its results are encrypted, its filters and joins, and its order and groups.
import { isRecord } from '../../arguments.js'
import type { Use } from '../guard.js'
import { positionsIn } from '../sql-text.js'
import { Clauses } from './filters.js'
import {
  type Association,
  definingClass,
  type Include,
  isAttribute,
  type Model,
  type Options,
} from './internals.js'
import { Names, pathTo, splitName } from './names.js'
import type { Results } from './results.js'
import { columnOf, columnsOf, type Guarded, needsScope } from './schema.js'

const DIRECTION = /^(asc|desc|((asc|desc) )?nulls (first|last))$/i

function noteAttributes(clauses: Clauses, attributes: unknown, path: string): void {
  const { names, own } = clauses
  const beside = new Map<string, string>()
  const added: [string, string][] = []
  const needed: string[] = []
  function select(key: string, column: Guarded, isOwn: boolean): void {
    names.selected.set(key, column)
    if (column.index) return
    if (!isOwn && column.isBound) throw column.apartFromRow("another table's list of attributes")
    if (!isOwn) return
    names.beside.set(key, beside)
    needed.push(...column.needs.all.map(({ name }) => name))
  }

  for (const attribute of Array.isArray(attributes) ? attributes : ['*']) {
    const [source, alias] = Array.isArray(attribute) ? attribute : [attribute]
    const reference = typeof source === 'string' ? source : clauses.referenceIn(source)
    if (reference === undefined) {
      clauses.checkExpression(source)
      names.selected.delete(pathTo(path, alias))
      continue
    }
    const [table, name] = splitName(reference)
    const isOwn = table === '' || table === (path || names.mainAlias)
    const ownNames = name === '*' ? Object.keys(own.fieldRawAttributesMap) : [name]
    for (const one of isOwn ? ownNames : []) beside.set(one, pathTo(path, alias ?? one))
    if (name === '*') {
      const everyTable = typeof source === 'string' ? [own] : names.tables.map(({ model }) => model)
      for (const model of table ? [names.modelAt(table) ?? own] : everyTable)
        for (const column of columnsOf(model))
          select(pathTo(path, column.name), column, isOwn && model === own)
      continue
    }
    const column = names.find(reference, own)
    if (column === undefined) names.selected.delete(pathTo(path, alias ?? name))
    // SQLite answers with the column's own spelling.
    for (const key of column ? [alias ?? name, alias ?? column.name] : [])
      select(
        pathTo(path, key),
        column as Guarded,
        isOwn && columnsOf(own).includes(column as Guarded),
      )
  }

  for (const name of needed) {
    if (beside.has(name)) continue
    const alias = `everseal_${added.length}`
    added.push([name, alias])
    beside.set(name, pathTo(path, alias))
  }
  if (added.length > 0) names.added.set(path, added)
}

function noteIncludes(names: Names, includes: Include[] | undefined, parent: string): void {
  for (const { as, model, attributes, include, separate } of includes ?? []) {
    if (separate) continue
    noteAttributes(new Clauses(names, model), attributes, pathTo(parent, as))
    noteIncludes(names, include, pathTo(parent, as))
  }
}

function withAdded({ added }: Names, path: string, { attributes }: Options): Options {
  const more = added.get(path)
  return more ? { attributes: [...(attributes as unknown[]), ...more] } : {}
}

/** Copies them, since instances keep the originals for `reload()`. */
function rewriteInclude(names: Names, include: Include, parent: unknown, above: string): Include {
  if (include.separate) {
    // It gets a statement of its own, narrowed to its parents' rows. This refuses it before the first one is sent.
    if (!needsScope(include.model)) rewriteSelect(include.model, include)
    return include
  }
  const clauses = new Clauses(names, include.model)
  const path = pathTo(above, include.as)
  const copy: Include = { ...include, parent, ...withAdded(names, path, include) }
  if (include.where) copy.where = clauses.rewriteFilter(include.where)
  if (include.on) copy.on = clauses.rewriteFilter(include.on)
  if (include.through?.model) copy.through = rewriteInclude(names, include.through, copy, path)
  if (include.include) {
    copy.include = include.include.map((child) =>
      child._pseudo && copy.through ? copy.through : rewriteInclude(names, child, copy, path),
    )
  }
  return copy
}

/** Where a step of `[Post, 'author', 'email', 'DESC']` leads, if it names an include. */
function modelAfter(step: unknown, from: Model): Model | undefined {
  if (typeof step === 'string') return from.associations[step]?.target
  if (typeof step === 'function') return step as unknown as Model
  return isRecord(step) ? (step.model as Model) : (step as Association | undefined)?.target
}

function checkTerm(clauses: Clauses, term: unknown, use: Use): void {
  const { names } = clauses
  const { Literal } = names.sequelize.Sequelize.Utils
  const [first] = [term].flat()
  const [selected] = names.selected.values()
  if (selected && first instanceof Literal && positionsIn(String(first.val)).length > 0)
    throw selected.refusal(use)

  let joined: Model | undefined
  for (const [position, step] of [term].flat().entries()) {
    const model = joined ?? names.main
    const next = isAttribute(step) ? undefined : modelAfter(step, model)
    // Here a name of the result comes before a column of the table.
    const name = typeof step === 'string' ? step : clauses.referenceIn(step)
    const aliased = joined || next || !name ? undefined : names.selected.get(name)
    if (aliased) throw aliased.refusal(use)
    if (next) joined = next
    else if (typeof step !== 'string') clauses.checkExpression(step, use)
    else if (position === 0 || !DIRECTION.test(step)) {
      const [start = ''] = step.split('.')
      const attribute = model.rawAttributes[start]
      const column = columnOf(model, attribute?.field ?? start)
      if (column) throw column.refusal(use)
      // Sequelize turns an attribute's name into its column's for an order, but not for a group.
      if (!joined && !(attribute && use === 'ordering')) clauses.checkPath(step, use)
    }
  }
}

/** `fn('DISTINCT', …)` looks like a call, but in SQL it applies to every column of the result. */
function isDistinct({ sequelize }: Names, attributes: unknown): boolean {
  const { Fn, Literal } = sequelize.Sequelize.Utils
  const [first] = [attributes].flat(2)
  const text = first instanceof Fn ? first.fn : first instanceof Literal && first.val
  return /^\s*distinct\b(?!\s+on\b)/i.test(String(text))
}

/** Notes the columns of the result, and checks every clause but the filters and joins. */
function checkResult(names: Names, options: Options, groups: unknown[]): void {
  const clauses = new Clauses(names)
  noteAttributes(clauses, options.attributes, '')
  if (options.includeIgnoreAttributes !== false) noteIncludes(names, options.include, '')

  for (const term of [options.order ?? []].flat()) checkTerm(clauses, term, 'ordering')
  for (const term of groups) checkTerm(clauses, term, 'grouping or DISTINCT')
  clauses.checkFilter(options.having, 'grouping or DISTINCT')
  const [column] = names.selected.values()
  if (column && isDistinct(names, options.attributes)) throw column.refusal('grouping or DISTINCT')
}

/** Groups by tokens in place of each encrypted column of the main table, whose value it takes from any row. */
function rewriteGroups(names: Names, { group, attributes }: Options): [plain: unknown[], Options] {
  const { Col, Fn } = names.sequelize.Sequelize.Utils
  const clauses = new Clauses(names)
  const own = columnsOf(names.main)
  function columnIn(node: unknown): Guarded | undefined {
    const column = typeof node === 'string' ? names.find(node, names.main) : clauses.columnIn(node)
    const isJoined = names.tables
      .slice(1)
      .some(({ model }) => definingClass(model) === definingClass(names.main))
    return own.find((one) => one === column && !isJoined)
  }
  const colOf = ({ name }: Guarded): object => new Col(pathTo(names.mainAlias, name))

  const terms = [group ?? []].flat()
  const grouped = terms.flatMap((term) => columnIn(term) ?? [])
  if (grouped.length === 0) return [terms, {}]
  const plain = terms.filter((term) => !columnIn(term))
  const replaced = grouped.filter((column) => column.groupedAs() !== column)
  const selected = [attributes ?? []].flat().map((attribute) => {
    const [source, alias] = Array.isArray(attribute) ? attribute : [attribute]
    const column = replaced.find((one) => one === columnIn(source))
    return column ? [new Fn('min', [colOf(column)]), alias ?? column.name] : attribute
  })
  const keys = grouped.map((column) => colOf(column.groupedAs()))
  return [
    plain,
    { group: [...plain, ...keys], ...(selected.length > 0 && { attributes: selected }) },
  ]
}

/** Gives the options that are to change, and the guarded columns of the result. */
export function rewriteSelect(
  model: Model,
  options: Options,
): { changes: Options; results: Results } {
  const names = new Names(model, options)
  const [plainGroups, changes] = rewriteGroups(names, options)
  checkResult(names, options, plainGroups)

  if (options.where) changes.where = new Clauses(names).rewriteFilter(options.where)
  if (options.include)
    changes.include = options.include.map((one) => rewriteInclude(names, one, one.parent, ''))
  Object.assign(changes, withAdded(names, '', { ...options, ...changes }))

  const selected = [...names.selected]
    .filter(([, { index }]) => !index)
    .map(([key, column]) => ({
      key,
      column,
      keyOf: ({ name }: { name: string }) => names.beside.get(key)?.get(name),
    }))
  const added = [...names.added].flatMap(([path, more]) =>
    more.map(([, alias]) => pathTo(path, alias)),
  )
  return { changes, results: { selected, added } }
}
