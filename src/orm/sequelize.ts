// Encrypted columns for Sequelize 6.
import type { Model, ModelStatic } from 'sequelize'
import { declareColumns } from './sequelize/columns.js'
import { concealValuesInErrors } from './sequelize/errors.js'
import { Clauses } from './sequelize/filters.js'
import { guardStatements } from './sequelize/guard.js'
import { readModel } from './sequelize/internals.js'
import { Names } from './sequelize/names.js'

/**
 * Encrypts some columns of a Sequelize model, and returns the model. `columns` holds their fields,
 * by their names in the database. A query on one then gives the answer that it would on plaintext,
 * or fails with INVALID_ARGUMENT before it is sent. `sequelize.query` is not checked.
 *
 * @throws INVALID_ARGUMENT for a column that the model lacks, or defines in a way that cannot work.
 * @example
 * const User = protect(sequelize.define('User', { ssn: DataTypes.TEXT }), columns.users)
 */
export function protect<M extends ModelStatic<Model>>(
  model: M,
  columns: Readonly<Record<string, { readonly label: string }>>,
): M {
  const defined = readModel(model)
  declareColumns(defined, columns)
  guardStatements(defined)
  concealValuesInErrors(defined)
  const clauses = new Clauses(new Names(defined))
  for (const { fields, where } of defined._indexes) {
    clauses.checkExpression(fields)
    clauses.checkFilter(where, 'an SQL expression')
  }
  return model
}
