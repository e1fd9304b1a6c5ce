// What an INSERT or UPDATE stores: ciphertext and tokens, in place of the application's values.
import type { Row, Write } from '../guard.js'
import type { Clauses } from './filters.js'
import { type Attributes, isMysql, type Model, type Options } from './internals.js'
import { columnOf, type Guarded, guardOf, nameOfIndexField } from './schema.js'

/** Sequelize makes JSON text itself only where the statement has an attribute of that type. */
function isWrittenAsJson(model: Model, name: string, attributes: Attributes): boolean {
  const { JSON: Json } = model.sequelize.Sequelize.DataTypes
  return Object.entries(attributes ?? {}).some(
    ([key, { field = key, type }]) => field === name && type instanceof Json,
  )
}

export function sealRow(clauses: Clauses, row: Row, kind: Write, attributes?: Attributes): Row {
  const { own } = clauses
  const sealed: Row = {}
  const values = new Map<Guarded, unknown>()
  for (const [name, value] of Object.entries(row)) {
    const column = columnOf(own, name)
    if (value instanceof own.sequelize.Sequelize.Utils.SequelizeMethod) {
      if (column) throw column.refusal('an SQL expression')
      clauses.checkExpression(value)
    }
    if (column) values.set(column, value ?? null)
    else sealed[name] = value
  }
  for (const [{ name, storage }, cell] of guardOf(own).seal((one) => values.get(one), kind)) {
    const isJsonText = storage === 'document' && cell && !isWrittenAsJson(own, name, attributes)
    sealed[name] = isJsonText ? JSON.stringify(cell) : cell
  }
  return sealed
}

export function checkAmounts(clauses: Clauses, amounts: Row): void {
  for (const [name, amount] of Object.entries(amounts)) {
    const column = columnOf(clauses.own, name)
    if (column) throw column.refusal('an SQL expression')
    clauses.checkExpression(amount)
  }
}

function conflictKeysOf(model: Model, options: Options): string[] | 'any' {
  const { updateOnDuplicate, ignoreDuplicates, upsertKeys = [], where } = options
  if (updateOnDuplicate && !isMysql(model.sequelize))
    return upsertKeys.flatMap((key) => columnOf(model, nameOfIndexField(key))?.name ?? [])
  // With a filter this is findCreateFind, which has already looked under every key.
  return updateOnDuplicate || (ignoreDuplicates && !where) ? 'any' : []
}

/** Checks what an INSERT of sealed `rows` does on a conflict, and gives the options that are to change. */
export function rewriteConflict(clauses: Clauses, rows: Row[], options: Options): Options {
  const { own } = clauses
  const guard = guardOf(own)
  guard.checkConflict(conflictKeysOf(own, options), ({ name }) =>
    rows.some((row) => row[name] != null),
  )
  clauses.checkFilter(options.conflictWhere, 'the key of an upsert')
  const { updateOnDuplicate: names } = options
  if (!names) return {}
  const needed = guard.needs((column) => names.some((name) => columnOf(own, name) === column))
  const indexes = needed.filter(({ index }) => index).map(({ name }) => name)
  return { updateOnDuplicate: [...new Set([...names, ...indexes])] }
}
