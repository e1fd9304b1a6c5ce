// A field, which encrypts and decrypts the values of one column.
import { readName, readOptions } from '../../arguments.js'
import type { ContextPart, Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { doorOf, type Encrypted, type Keyring } from '../../keyring/door.js'
import { runSync, type Task } from '../../task.js'
import { FIELD_OPTIONS, Sealer } from './sealer.js'
import { AS_IT_IS } from './value-types.js'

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

export type Nullish = null | undefined

/** All of a field but its reading, which differs for a column with `parts`. */
export interface FieldBase<T, O extends Output> {
  readonly label: string
  readonly output: O
  readonly bindRow: boolean
  readonly deterministic: boolean

  encrypt<V extends T | Nullish>(
    value: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : StoredAs<O>>
  encryptSync<V extends T | Nullish>(value: V, rowKey?: RowKey): V extends Nullish ? V : StoredAs<O>

  /** What a deterministic column holds for `value` under each of the keyring's keys: query with IN. */
  tokens(value: T): StoredAs<O>[]
}

/** Encrypts the values of one column. `null` and `undefined` pass through. */
export interface Field<T = string, O extends Output = 'text'> extends FieldBase<T, O> {
  decrypt<V extends Encrypted | readonly number[] | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : T>
  decryptSync<V extends Encrypted | readonly number[] | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): V extends Nullish ? V : T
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
  const given = readOptions(options, FIELD_OPTIONS)
  return Object.freeze(
    fieldOf(new Sealer(door, readName(label, 'label'), given, AS_IT_IS)),
  ) as never
}

/** Registered, so that an adapter can use a field from either module system's build. */
export const BLIND_SPOT = Symbol.for('everseal.blind-spot.1')
/** Why a column may have rows that the field reads and its tokens do not find. */
export type BlindSpot = 'readers' | 'resolver' | undefined

type Operation = (input: unknown, rowKey: RowKey | undefined) => Task<unknown>

/** A field's methods. For a document, `seal` and `open` go through its leaves. */
export function fieldOf(
  sealer: Sealer,
  seal: Operation = (value, rowKey) => sealer.seal(value, sealer.contextOf(rowKey)),
  open: Operation = (stored, rowKey) => sealer.open(stored, sealer.contextOf(rowKey)),
): object {
  const { door, label, output, bindRow, deterministic } = sealer
  const now = (operation: Operation) => (input: unknown, rowKey?: RowKey) =>
    input == null ? input : runSync(operation(input, rowKey))
  const later = (operation: Operation) => async (input: unknown, rowKey?: RowKey) =>
    input == null ? input : door.run(operation(input, rowKey))

  function tokens(value: unknown): unknown[] {
    if (!deterministic) {
      throw invalidArgument(
        `The field "${label}" cannot be searched. Make it deterministic, or add a blind index.`,
      )
    }
    if (value == null) throw invalidArgument('NULL is stored as it is: query with IS NULL.')
    return door.searchForms(sealer.toSealed(value), label, output)
  }

  const blindSpot: BlindSpot = door.hasReaders
    ? 'readers'
    : door.hasResolver
      ? 'resolver'
      : undefined
  return {
    [BLIND_SPOT]: blindSpot,
    label,
    output,
    bindRow,
    deterministic,
    encrypt: later(seal),
    encryptSync: now(seal),
    decrypt: later(open),
    decryptSync: now(open),
    tokens,
  }
}
