// The transformer that puts a field behind a column, and the operator that finds a value by its tokens.
import { FindOperator, type ValueTransformer } from 'typeorm'
import { isRecord } from '../../arguments.js'
import type { DocumentField } from '../../columns/document.js'
import type { FieldBase } from '../../columns/field.js'
import type { Output, Stored } from '../../envelope/index.js'
import { type AnyField, checkField, forDriver, isDocument } from '../fields.js'
import { checkOperators, isOperator } from './internals.js'

/** Registered, so that either module system's build knows the other's transformers. */
const FIELD = Symbol.for('everseal.typeorm.field.1')

export function fieldOf(transformer: ValueTransformer): AnyField | undefined {
  return (transformer as { [FIELD]?: AnyField })[FIELD]
}

const OPENED = Symbol.for('everseal.typeorm.opened.1')

/**
 * For a raw row, where it stands in for a cell that the adapter has decrypted. TypeORM tells the rows
 * of a view apart by the JSON of their cells.
 */
export class Opened {
  readonly #value: unknown
  readonly #cell: unknown

  constructor(value: unknown, cell: unknown) {
    this.#value = value
    this.#cell = cell
  }

  [OPENED](): unknown {
    return this.#value
  }

  toJSON(): unknown {
    return this.#cell
  }
}

/** The query cache keeps rows as JSON. */
export function revived(stored: unknown, field?: AnyField): unknown {
  const isBuffer =
    !(field && isDocument(field)) &&
    isRecord(stored) &&
    stored.type === 'Buffer' &&
    Array.isArray(stored.data)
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
 * @example
 * const ssn: EntitySchemaColumnOptions = { type: 'text', transformer: encrypted(columns.users.ssn) }
 */
export function encrypted<T>(field: FieldBase<T, Output> | DocumentField): ValueTransformer
export function encrypted(field: unknown): ValueTransformer {
  checkField(field)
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
    from(stored: unknown): unknown {
      const isOpened = typeof stored === 'object' && stored !== null && OPENED in stored
      const value = isOpened
        ? (stored as Opened)[OPENED]()
        : field.decryptSync(revived(stored, field) as Stored)
      // A plain binary column gives a Buffer, and a Uint8Array's toString('hex') is no hex.
      return field.type === 'bytes' ? forDriver(value) : value
    },
  }
  return transformer
}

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
  checkField(field)
  return new InTokens<T>(field.label, field.tokens(value).map(forDriver))
}

/** The label of the field whose tokens an operator holds, if `matches` made it. */
export function labelOfTokens(operator: FindOperator<unknown>): string | undefined {
  return (operator as { [LABEL]?: string })[LABEL]
}
