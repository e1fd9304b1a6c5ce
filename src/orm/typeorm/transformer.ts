import { isDeepStrictEqual } from 'node:util'
import type { ValueTransformer } from 'typeorm'
import { isRecord } from '../../arguments.js'
import type { DocumentField } from '../../db/fields/document.js'
import type { Field } from '../../db/fields/field.js'
import { isEnvelope, type Output, type Stored } from '../../envelope/index.js'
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

/**
 * Without `protect`, TypeORM overwrites an operator's operands with their ciphertexts, and a second
 * use brings those back here. Only the caller tells one from a value that is being written, which
 * must be encrypted whatever it looks like.
 */
function isUsedOperand(field: AnyField, value: unknown): boolean {
  if (!field.deterministic || !isEnvelope(value)) return false
  if (!new Error().stack?.includes('.transformValue ')) return false
  try {
    const again = field.encryptSync(field.decryptSync(value as Stored))
    return isDeepStrictEqual(forDriver(again as Stored), value)
  } catch {
    return false
  }
}

/**
 * A transformer that encrypts a column. Pass its data source to `protect`.
 *
 * @example
 * const columns = { ssn: { type: 'text', transformer: encrypted(ssn) } }
 */
export function encrypted<T>(field: Field<T, Output> | DocumentField): ValueTransformer
export function encrypted(field: unknown): ValueTransformer {
  checkField(field, 'TypeORM')
  checkOperators()
  const transformer = {
    [FIELD]: field,
    to(value: unknown): unknown {
      // TypeORM 0.3 hands over whole operators, where 1 hands over their operands.
      if (isOperator(value)) {
        value.transformValue(transformer)
        return value
      }
      return isUsedOperand(field, value) ? value : forDriver(field.encryptSync(value) as Stored)
    },
    from: (stored: unknown) =>
      field.decryptSync((isDocument(field) ? stored : revived(stored)) as Stored),
  }
  return transformer
}
