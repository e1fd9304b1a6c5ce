// The entry point everseal/sequelize.
import type { Model as AnyModel, ModelStatic } from 'sequelize'
import { Clauses } from './sequelize/filters.js'
import { type Model, readModel } from './sequelize/internals.js'
import { Names } from './sequelize/names.js'
import { applyFields, fieldsOf, hasColumn, isProtected, readFields } from './sequelize/schema.js'
import { guardStatements } from './sequelize/statements.js'

/**
 * Encrypts some columns of a Sequelize model, and returns the model. `columns` holds their fields,
 * by their names in the database. A query on one then gives the answer that it would on plaintext,
 * or fails with INVALID_ARGUMENT before it is sent. `sequelize.query` is not checked.
 *
 * @throws INVALID_ARGUMENT for a column that the model lacks, or defines in a way that cannot work.
 * @example
 * const User = protect(sequelize.define('User', { ssn: DataTypes.TEXT }), columns.users)
 */
export function protect<M extends ModelStatic<AnyModel>>(
  model: M,
  columns: Readonly<Record<string, { readonly label: string }>>,
): M {
  const defined = readModel(model)
  const fields = readFields(defined, columns)
  if (!isProtected(defined)) {
    keepProtected(defined)
    concealValuesInErrors(defined)
  }
  applyFields(defined, fields)
  guardStatements(defined)
  const clauses = new Clauses(new Names(defined))
  for (const { fields, where } of defined._indexes) {
    clauses.checkExpression(fields)
    clauses.checkFilter(where, 'an SQL expression')
  }
  return model
}

/**
 * A later `init` replaces the model's attributes, and may bind it to another Sequelize instance.
 * One on a subclass does the same for that class, which needs the fields if it has the same table.
 */
function keepProtected(model: Model): void {
  const { refreshAttributes } = model
  function value(this: Model): void {
    refreshAttributes.call(this)
    const inherited = this.tableName === model.tableName ? [...(fieldsOf(model) ?? [])] : []
    const fields = fieldsOf(this) ?? new Map(inherited.filter(([name]) => hasColumn(this, name)))
    if (fields.size === 0) return
    applyFields(readModel(this), fields)
    guardStatements(this)
  }
  Object.defineProperty(model, 'refreshAttributes', { value, writable: true, configurable: true })
}

type Method = (this: unknown, ...args: unknown[]) => Promise<unknown>

const HOLDERS = ['instance', 'record', 'value', 'values']

/** Code that asks for them by name still gets them. */
function conceal(error: unknown): void {
  if (typeof error !== 'object' || error === null) return
  for (const name of HOLDERS)
    if (Object.hasOwn(error, name)) Reflect.defineProperty(error, name, { enumerable: false })
  for (const inner of [Reflect.get(error, 'errors')].flat()) conceal(inner)
}

function wrap(owner: object, name: string): void {
  const original: Method = Reflect.get(owner, name)
  const value: Method = async function (...args) {
    try {
      return await original.apply(this, args)
    } catch (error) {
      if (/^(Sequelize|AggregateError$)/.test((error as Error | undefined)?.name ?? ''))
        conceal(error)
      throw error
    }
  }
  Object.defineProperty(owner, name, { value, writable: true, configurable: true })
}

/**
 * Sequelize attaches the instance and its values to its errors, which are then logged or sent as
 * JSON. Every method that validates or saves an instance goes through one of these.
 */
function concealValuesInErrors(model: Model): void {
  for (const name of ['validate', 'save']) wrap(Reflect.get(model, 'prototype'), name)
  for (const name of ['upsert', 'bulkCreate']) wrap(model, name)
}
