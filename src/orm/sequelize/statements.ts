// Stands between one Sequelize instance and its SQL generator. Scopes, includes, hooks and validators
// have all had their turn by then, and no option gets round it.

import type { Row, Write } from '../guard.js'
import { isSameName } from '../sql-text.js'
import type { Given, Target } from '../writes.js'
import { renderPredicate } from './conditions.js'
import { Clauses } from './filters.js'
import {
  type Attribute,
  type Attributes,
  isMysql,
  type Model,
  Op,
  type Options,
} from './internals.js'
import { Names } from './names.js'
import { decryptResults, expectResults, returnedBy } from './results.js'
import {
  columnOf,
  type Guarded,
  guardOf,
  hasColumn,
  isProtected,
  isSameTable,
  nameOfIndexField,
  writtenAs,
} from './schema.js'
import { AS_STORED, currentRun, plainPartsOf, replayQueries, scopeOf } from './scope.js'
import { rewriteSelect } from './selects.js'

/** Sequelize makes JSON text itself only where the statement has an attribute of that type. */
function isWrittenAsJson(model: Model, name: string, attributes: Attributes): boolean {
  const { JSON: Json } = model.sequelize.Sequelize.DataTypes
  return Object.entries(attributes ?? {}).some(
    ([key, { field = key, type }]) => field === name && type instanceof Json,
  )
}

function givenBy(model: Model, row: Row): Given<Attribute> {
  function valueFor({ name, holder }: { name: string; holder: Attribute }): unknown {
    const isIt = (key: string): boolean =>
      hasColumn(model, key) ? key === name : key === holder.fieldName || isSameName(key, name)
    const key = Object.keys(row).find(isIt)
    return key === undefined ? undefined : (row[key] ?? null)
  }
  return { valueFor, cellOf: valueFor }
}

function sealInsert(clauses: Clauses, rows: Row[], attributes: Attributes): Row[] {
  const { own } = clauses
  const targets = guardOf(own).rows?.ofInsert(
    currentRun(),
    rows.map((row) => givenBy(own, row)),
  )
  return rows.map((row, i) => sealRow(clauses, row, 'insert', attributes, targets?.[i]))
}

/** `table` may be in another schema than its model's. `computed` has the columns that the database is to work out. */
function sealUpdate(
  clauses: Clauses,
  table: unknown,
  row: Row,
  where: unknown,
  attributes: Attributes,
  computed: readonly string[] = [],
): [sealed: Row, filter: unknown] {
  const { own, names } = clauses
  const given = givenBy(own, { ...row, ...Object.fromEntries(computed.map((name) => [name, {}])) })
  const { target, only } =
    guardOf(own).rows?.ofUpdate(
      scopeOf(own, names.options, plainPartsOf(own, where), true, table),
      given,
    ) ?? {}
  const [sealed, filter] = [
    sealRow(clauses, row, 'update', attributes, target),
    clauses.rewriteFilter(where),
  ]
  if (only === undefined) return [sealed, filter]
  const confined = renderPredicate(own.sequelize, only, ({ name }, test) => ({ [name]: test }))
  return [sealed, { [Op.and]: [filter, confined] }]
}

function sealRow(
  clauses: Clauses,
  row: Row,
  kind: Write,
  attributes: Attributes,
  target?: Target<Attribute>,
): Row {
  const { own } = clauses
  const sealed: Row = {}
  const values = new Map<Guarded, unknown>()
  for (const [name, value] of Object.entries(row)) {
    const column = writtenAs(own, name)
    if (value instanceof own.sequelize.Sequelize.Utils.SequelizeMethod) {
      if (column) throw column.refusal('an SQL expression')
      clauses.checkExpression(value)
    }
    if (column) values.set(column, value ?? null)
    if (!column || column.isPlain) sealed[name] = value
  }
  for (const [{ name, storage }, cell] of guardOf(own).seal(
    (one) => values.get(one),
    kind,
    target,
  )) {
    const isJsonText = storage === 'document' && cell && !isWrittenAsJson(own, name, attributes)
    sealed[name] = isJsonText ? JSON.stringify(cell) : cell
  }
  return sealed
}

function checkAmounts(clauses: Clauses, amounts: Row): void {
  for (const [name, amount] of Object.entries(amounts)) {
    const column = writtenAs(clauses.own, name)
    if (column) throw column.refusal('an SQL expression')
    clauses.checkExpression(amount)
  }
}

/** Checks what an INSERT of sealed `rows` does on a conflict, and gives the options that are to change. */
function rewriteConflict(clauses: Clauses, rows: Row[], options: Options): Options {
  const { own } = clauses
  const guard = guardOf(own)
  const { updateOnDuplicate: names, ignoreDuplicates, upsertKeys, where } = options
  // With a filter this is findCreateFind, which has already looked under every key.
  if (names ? isMysql(own.sequelize) : ignoreDuplicates && !where)
    guard.checkAnyConflict(({ name }) => rows.some((row) => row[name] != null))
  clauses.checkFilter(options.conflictWhere, 'the key of an upsert')
  if (!names) return {}

  const needed = guard.needs((column) => names.some((name) => writtenAs(own, name) === column))
  const following = needed.filter((column) => column.leader !== column).map(({ name }) => name)
  const updateOnDuplicate = [...new Set([...names, ...following])]
  const keys = (upsertKeys ?? [])
    .map(nameOfIndexField)
    .map((name) => columnOf(own, name)?.name ?? name)
  guard.rows?.checkUpsert(keys, ({ name }) =>
    updateOnDuplicate.some((one) => isSameName(one, name)) ? 'as inserted' : undefined,
  )
  if (!upsertKeys || isMysql(own.sequelize)) return { updateOnDuplicate }
  const isChanged = keys.some((name) => guard.named(name))
  return {
    updateOnDuplicate,
    upsertKeys: isChanged ? [...new Set(guard.conflictKeys(keys))] : upsertKeys,
  }
}

const GUARDED = Symbol.for('everseal.sequelize.guarded.2')

/** An attribute's own `Model` can't say: models may share a definition, and it names only the last. */
function ownerOf(models: Model[], attributes: Attributes, options: Options): Model | undefined {
  const [first] = Object.values(attributes ?? {})
  if (!first?.Model) return undefined
  // An instance's statement has the model's own attributes, and a bulk statement names its model.
  return models.find((model) => model.rawAttributes === attributes) ?? options.model ?? first.Model
}

/** For calls of the query interface, which may name a table and no model. */
function protectedModelOf(models: Model[], table: unknown): Model | undefined {
  return models.find((model) => isProtected(model) && isSameTable(model.getTableName(), table))
}

export function guardStatements(protectedModel: Model): void {
  const { sequelize } = protectedModel
  const { queryInterface } = sequelize
  const generator = queryInterface.queryGenerator
  if (GUARDED in generator) {
    const known = generator[GUARDED] as Set<Model>
    known.add(protectedModel)
    return
  }
  // Sequelize forgets a model when another takes its name, though the first one still works.
  const guarded = new Set([protectedModel])
  const models = (): Model[] => [...Object.values(sequelize.models), ...guarded]
  Object.defineProperty(generator, GUARDED, { value: guarded })
  decryptResults(sequelize)
  replayQueries(queryInterface)

  /** Undefined where the table has no encrypted column. */
  function beginWrite(
    table: unknown,
    given: Model | undefined,
    options: Options,
  ): Clauses | undefined {
    const model = given ?? protectedModelOf(models(), table)
    if (model === undefined) return undefined
    const names = new Names(model, options, true)
    if (!isProtected(model)) return undefined
    expectResults(sequelize, options, returnedBy(model, options))
    return new Clauses(names)
  }

  const select = generator.selectQuery.bind(generator)
  generator.selectQuery = (table, options = {}, given) => {
    const model = given ?? protectedModelOf(models(), table)
    if (model === undefined || AS_STORED in options) return select(table, options, given)
    const { changes, results } = rewriteSelect(model, options)
    expectResults(sequelize, options, results)
    // The generator leaves notes on these options for the query, so it cannot be given a copy.
    const { include, group, attributes } = options
    try {
      return select(table, Object.assign(options, changes), given)
    } finally {
      if (include) options.include = include
      if (changes.group || changes.attributes) Object.assign(options, { group, attributes })
    }
  }

  const insert = generator.insertQuery.bind(generator)
  generator.insertQuery = (table, row, attributes, options = {}) => {
    const clauses = beginWrite(table, ownerOf(models(), attributes, options), options)
    if (clauses === undefined) return insert(table, row, attributes, options)
    const [sealed] = sealInsert(clauses, [row], attributes) as [Row]
    Object.assign(options, rewriteConflict(clauses, [sealed], options))
    return insert(table, sealed, attributes, options)
  }

  const bulkInsert = generator.bulkInsertQuery.bind(generator)
  generator.bulkInsertQuery = (table, rows, options = {}, attributes) => {
    const clauses = beginWrite(table, ownerOf(models(), attributes, options), options)
    if (clauses === undefined) return bulkInsert(table, rows, options, attributes)
    const sealed = sealInsert(clauses, rows, attributes)
    Object.assign(options, rewriteConflict(clauses, sealed, options))
    return bulkInsert(table, sealed, options, attributes)
  }

  const update = generator.updateQuery.bind(generator)
  generator.updateQuery = (table, row, where, options = {}, attributes) => {
    const clauses = beginWrite(table, ownerOf(models(), attributes, options), options)
    if (clauses === undefined) return update(table, row, where, options, attributes)
    // omitNull spares some columns by their names, which would part a value from its token.
    const omitNull = options.omitNull ?? sequelize.options.omitNull
    const kept = sequelize.Sequelize.Utils.removeNullValuesFromHash(row, omitNull, options)
    options.omitNull = false
    const [sealed, filter] = sealUpdate(clauses, table, kept, where, attributes)
    return update(table, sealed, filter, options, attributes)
  }

  // These two alone do not tell the generator their model.
  for (const name of ['increment', 'decrement'] as const) {
    const original = queryInterface[name].bind(queryInterface)
    queryInterface[name] = (model, table, where, amounts, others, options) =>
      original(model, table, where, amounts, others, { ...options, model })
  }

  const arithmetic = generator.arithmeticQuery.bind(generator)
  generator.arithmeticQuery = (operator, table, where, amounts, others, options = {}) => {
    const clauses = beginWrite(table, options.model, options)
    if (clauses === undefined) return arithmetic(operator, table, where, amounts, others, options)
    checkAmounts(clauses, amounts)
    const [sealed, filter] = sealUpdate(
      clauses,
      table,
      others ?? {},
      where,
      undefined,
      Object.keys(amounts),
    )
    return arithmetic(operator, table, filter, amounts, sealed, options)
  }

  const remove = generator.deleteQuery.bind(generator)
  generator.deleteQuery = (table, where, options = {}, model) => {
    const clauses = beginWrite(table, model, options)
    return remove(table, clauses ? clauses.rewriteFilter(where) : where, options, model)
  }
}
