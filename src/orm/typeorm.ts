import { FindOperator, type ValueTransformer } from 'typeorm'
import type { Field } from '../db/fields/field.js'
import type { Output, Stored } from '../envelope/index.js'
import { checkField, forDriver } from './codec.js'

/**
 * A transformer that encrypts a column.
 *
 * @example
 * const columns = { ssn: { type: 'text', transformer: encrypted(ssn) } }
 */
export function encrypted<T>(field: Field<T, Output>): ValueTransformer {
  checkField(field, 'TypeORM')
  return {
    // TypeORM finds changes by comparing two results of this, so a randomised column always looks
    // changed. Reusing a ciphertext would cure that, and show which rows are equal.
    to: (value: T) => forDriver(field.encryptSync(value) as Stored),
    from: (stored: Stored | null) => field.decryptSync(stored),
  }
}

class InTokens<T> extends FindOperator<T> {
  constructor(tokens: Stored[]) {
    super('in', tokens as T, true, true)
  }

  /** TypeORM runs operands through the transformer, which would encrypt these a second time. */
  override transformValue(): void {}
}

/**
 * Equality on a deterministic column, under each of the keyring's keys.
 *
 * @example
 * users.findBy({ email: matches(email, 'ada@example.com') })
 */
export function matches<T>(field: Field<T, Output>, value: NoInfer<T>): FindOperator<T> {
  checkField(field, 'TypeORM')
  return new InTokens<T>(field.tokens(value).map(forDriver))
}
