// Puts a field behind a TypeORM column.
import type { FindOperator, ValueTransformer } from 'typeorm'
import { isRecord } from '../../arguments.js'
import type { DocumentField } from '../../columns/document.js'
import type { FieldBase } from '../../columns/field.js'
import type { Output, Stored } from '../../envelope/index.js'
import { type AnyField, checkField, forDriver, isDocument } from '../codec.js'
import { checkOperators, isOperator } from './internals.js'

/** Registered, so that either module system's build knows the other's transformers. */
const FIELD = Symbol.for('everseal.typeorm.field.1')

export function fieldOf(transformer: ValueTransformer): AnyField | undefined {
  return (transformer as { [FIELD]?: AnyField })[FIELD]
}

/** The query cache keeps rows as JSON. */
function revived(stored: unknown): unknown {
  const isBuffer = isRecord(stored) && stored.type === 'Buffer' && Array.isArray(stored.data)
  return isBuffer ? Uint8Array.from(stored.data as number[]) : stored
}

/** `transformValue` overwrites an operator's operands, and those of the one inside it. */
function copyOf(operator: FindOperator<unknown>): FindOperator<unknown> {
  const inner = operator.child && { _value: copyOf(operator.child) }
  return Object.assign(Object.create(Object.getPrototypeOf(operator)), operator, inner)
}

/**
 * Makes a TypeORM transformer that encrypts a column with the field. Pass the data source to
 * `protect` too, or queries on the column can give wrong answers.
 *
 * @throws INVALID_ARGUMENT for a field with `bindRow`, since an ORM does not give the row's key.
 * @example
 * const ssn: EntitySchemaColumnOptions = { type: 'text', transformer: encrypted(columns.users.ssn) }
 */
export function encrypted<T>(field: FieldBase<T, Output> | DocumentField): ValueTransformer
export function encrypted(field: unknown): ValueTransformer {
  checkField(field, 'TypeORM')
  checkOperators()
  const transformer = {
    [FIELD]: field,
    to(value: unknown): unknown {
      if (!isOperator(value)) return forDriver(field.encryptSync(value) as Stored)
      // The query builders of TypeORM 0.3 hand over whole operators.
      const copy = copyOf(value)
      copy.transformValue(transformer)
      return copy
    },
    from: (stored: unknown) =>
      field.decryptSync((isDocument(field) ? stored : revived(stored)) as Stored),
  }
  return transformer
}
