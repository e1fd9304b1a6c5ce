// Encrypted columns for Sequelize 6.
import type { Model, ModelStatic } from 'sequelize'
import { declareColumns } from './sequelize/columns.js'
import { Clauses } from './sequelize/filters.js'
import { guardStatements } from './sequelize/guard.js'
import { readModel } from './sequelize/internals.js'
import { Names } from './sequelize/names.js'

/**
 * Encrypts some columns of a model, and returns the model. `columns` has their fields, by the names
 * that the database gives them. From then on a query that involves one is right, or it is refused,
 * whichever model of the same Sequelize instance it starts from.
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
  const clauses = new Clauses(new Names(defined))
  for (const { fields } of defined._indexes) clauses.checkExpression(fields)
  return model
}
