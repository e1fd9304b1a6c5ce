// The operator that finds a value by its tokens.
import { FindOperator } from 'typeorm'
import type { FieldBase } from '../../columns/field.js'
import type { Output, Stored } from '../../envelope/index.js'
import { checkField, forDriver } from '../codec.js'

/** Registered, so that either module system's build knows the other's operators. */
const LABEL = Symbol.for('everseal.typeorm.tokens.1')

class InTokens<T> extends FindOperator<T> {
  readonly [LABEL]: string

  constructor(label: string, tokens: Stored[]) {
    super('in', tokens as T, true, true)
    this[LABEL] = label
  }

  /** TypeORM runs operands through the transformer, which would encrypt these a second time. */
  override transformValue(): void {}
}

/**
 * Makes a condition that finds a value in a deterministic column, under each of the keyring's keys.
 * With `protect`, you need it only if the column has legacy readers or its keyring has
 * `resolveKey`. It does not find rows that are not migrated yet.
 *
 * @throws INVALID_ARGUMENT if the field is not deterministic, or the value is `null`.
 * @example
 * await users.findBy({ email: matches(columns.users.email, 'ada@example.com') })
 */
export function matches<T>(field: FieldBase<T, Output>, value: NoInfer<T>): FindOperator<T> {
  checkField(field, 'TypeORM')
  return new InTokens<T>(field.label, field.tokens(value).map(forDriver))
}

/** The label of the field whose tokens an operator holds, if `matches` made it. */
export function labelOfTokens(operator: FindOperator<unknown>): string | undefined {
  return (operator as { [LABEL]?: string })[LABEL]
}
