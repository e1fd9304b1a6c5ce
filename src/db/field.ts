import { readFlag, readName, readOptions } from '../arguments.js'
import {
  type Context,
  type ContextPart,
  type Output,
  readContext,
  readOutput,
  readPad,
} from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { doorOf, type Encrypted, type EncryptOptions, type Keyring } from '../keyring/door.js'
import { DETERMINISTIC_SUITE } from '../suites/registry.js'

/** A row's primary key: one part, or one for each column in the key's order. */
export type RowKey = ContextPart | readonly ContextPart[]

export type StoredAs<O extends Output> = O extends 'bytes' ? Uint8Array : string

export interface FieldOptions<O extends Output = Output> {
  /** `'text'` (default) for a text column, `'bytes'` for a binary one. */
  output?: O | undefined
  /** Binds each value to its row too. Every call then needs the row's key. */
  bindRow?: boolean | undefined
  /** Writes suite 6, so that `tokens` can find a value. Equal values then look equal. */
  deterministic?: boolean | undefined
  pad?: number | undefined
}

type Nullish = null | undefined

/** Encrypts the values of one column. `null` and `undefined` pass through. */
export interface Field<T = string, O extends Output = 'text'> {
  readonly label: string
  readonly output: O
  readonly bindRow: boolean
  readonly deterministic: boolean

  encrypt<V extends T | Nullish>(
    value: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : StoredAs<O>>
  encryptSync<V extends T | Nullish>(value: V, rowKey?: RowKey): V extends Nullish ? V : StoredAs<O>
  decrypt<V extends Encrypted | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : T>
  decryptSync<V extends Encrypted | Nullish>(stored: V, rowKey?: RowKey): V extends Nullish ? V : T

  /** What a deterministic column holds for `value` under each of the keyring's keys: query with IN. */
  tokens(value: T): StoredAs<O>[]
}

/**
 * A codec for one column. The label is its context: choose it once, and keep it through any rename.
 *
 * @example
 * const ssn = createField(keyring, 'users.ssn', { bindRow: true })
 * ssn.decryptSync(ssn.encryptSync('078-05-1120', id), id)
 */
export function createField<T = string, O extends Output = 'text'>(
  keyring: Keyring,
  label: string,
  options?: FieldOptions<O>,
): Field<T, O> {
  const door = doorOf(keyring)
  readName(label, 'label')
  const given = readOptions(options, ['output', 'bindRow', 'deterministic', 'pad'])
  const bindRow = readFlag(given.bindRow, 'bindRow')
  const deterministic = readFlag(given.deterministic, 'deterministic')
  const [output, pad] = [readOutput(given.output), readPad(given.pad)]
  if (deterministic && (bindRow || pad !== undefined)) {
    throw invalidArgument(
      'A deterministic field takes neither bindRow nor pad. Use a blind index instead.',
    )
  }

  function contextOf(rowKey: RowKey | undefined): Context {
    if (bindRow === (rowKey === undefined)) {
      const problem = bindRow
        ? "is bound to its row: pass the row's key"
        : 'has no bindRow: leave the key out'
      throw invalidArgument(`The field "${label}" ${problem}.`)
    }
    return bindRow ? [label, ...readContext(rowKey, 'rowKey')] : label
  }

  function writing(rowKey: RowKey | undefined): EncryptOptions {
    const context = contextOf(rowKey)
    // A field says for itself whether it is deterministic, whatever the keyring usually writes.
    if (deterministic) return { context, output, suite: DETERMINISTIC_SUITE }
    const suite = door.suiteFor().deterministic ? door.randomisedSuite() : undefined
    return { context, output, suite, pad }
  }

  function encryptSync(value: unknown, rowKey?: RowKey): unknown {
    return value == null ? value : keyring.encryptSync(value, writing(rowKey))
  }

  function decryptSync(stored: Encrypted | Nullish, rowKey?: RowKey): unknown {
    return stored == null ? stored : keyring.decryptSync(stored, { context: contextOf(rowKey) })
  }

  async function encrypt(value: unknown, rowKey?: RowKey): Promise<unknown> {
    return value == null ? value : keyring.encrypt(value, writing(rowKey))
  }

  async function decrypt(stored: Encrypted | Nullish, rowKey?: RowKey): Promise<unknown> {
    return stored == null ? stored : keyring.decrypt(stored, { context: contextOf(rowKey) })
  }

  function tokens(value: unknown): unknown[] {
    if (!deterministic) {
      throw invalidArgument(
        `The field "${label}" cannot be searched. Make it deterministic, or add a blind index.`,
      )
    }
    if (value == null) throw invalidArgument('NULL is stored as it is: query with IS NULL.')
    return door.searchForms(value, label, output)
  }

  const field = {
    label,
    output,
    bindRow,
    deterministic,
    encrypt,
    encryptSync,
    decrypt,
    decryptSync,
    tokens,
  }
  return Object.freeze(field) as Field<T, O>
}
