// A field, which encrypts and decrypts the values of one column.
import { readName, readOptions } from '../arguments.js'
import { type ContextPart, formOf, type Output, type Stored } from '../envelope/index.js'
import { invalidArgument } from '../errors.js'
import { doorOf, type Encrypted, type Keyring } from '../keyring/door.js'
import { asStep, immediately, runSync, type Task } from '../task.js'
import type { OldForm } from './old-form.js'
import { FIELD_OPTIONS, Sealer } from './sealer.js'
import type { TenantCache } from './tenancy.js'
import { AS_IT_IS } from './value-types.js'

/**
 * A row's primary key, as the database returns it. A composite key is a list in the key's order.
 */
export type RowKey = ContextPart | readonly ContextPart[]

/** What is stored in the database: a string, or bytes with `output: 'bytes'`. */
export type StoredAs<O extends Output> = O extends 'bytes' ? Uint8Array : string

/** The settings of a field. */
export interface FieldOptions<O extends Output = Output> {
  /** Use `'text'`, the default, for a text column, and `'bytes'` for a binary one. */
  output?: O | undefined
  /**
   * Ties each value to its row, so that a copy in another row fails to decrypt. Every call then
   * needs the row's primary key. The default is false.
   */
  bindRow?: boolean | undefined
  /**
   * Gives equal values equal envelopes, so that `tokens` can search for them. Anyone who can read
   * the table then sees which rows are equal. It cannot be combined with `bindRow` or `pad`, and
   * the default is false.
   */
  deterministic?: boolean | undefined
  /**
   * Hides lengths by padding each value to a multiple of this many bytes. By default there is no
   * padding.
   */
  pad?: number | undefined
}

export type Nullish = null | undefined

/** What every field of a single value has, however it decrypts. */
export interface FieldBase<T, O extends Output> {
  /** The context that ties every value to this column. */
  readonly label: string
  /** Whether the field writes text or bytes. */
  readonly output: O
  /** Whether values are tied to their rows, so that every call needs the row's key. */
  readonly bindRow: boolean
  /** Whether equal values give equal envelopes, so that `tokens` can search for them. */
  readonly deterministic: boolean

  /**
   * Encrypts a value for this column. `null` and `undefined` are returned as they are. Pass
   * `rowKey` only if the field has `bindRow`.
   *
   * @throws INVALID_ARGUMENT for a value of the wrong type, or a `rowKey` that is missing or not
   * wanted.
   */
  encrypt<V extends T | Nullish>(
    value: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : StoredAs<O>>
  /**
   * Encrypts a value for this column, without a promise. `null` and `undefined` are returned as
   * they are. Pass `rowKey` only if the field has `bindRow`.
   *
   * @throws INVALID_ARGUMENT for a value of the wrong type, or a `rowKey` that is missing or not
   * wanted.
   */
  encryptSync<V extends T | Nullish>(value: V, rowKey?: RowKey): V extends Nullish ? V : StoredAs<O>

  /**
   * Returns what a deterministic column would hold for this value under each of the keyring's keys.
   * Search for all of them with `IN`. With `write: 'legacy'`, its old forms are among them.
   *
   * @throws INVALID_ARGUMENT if the field is not deterministic, or the value is `null`.
   * @example
   * await db.query('SELECT * FROM users WHERE email = ANY($1)', [email.tokens('ada@example.com')])
   */
  tokens(value: T): StoredAs<O>[]
}

/** Encrypts and decrypts the values of one column. */
export interface Field<T = string, O extends Output = 'text'> extends FieldBase<T, O> {
  /**
   * Decrypts a value from this column. `null` and `undefined` are returned as they are. Pass
   * `rowKey` only if the field has `bindRow`.
   *
   * @throws AUTH_FAILED if the value was changed, or belongs to another column or row. It also
   * throws the other errors of `keyring.decrypt`.
   */
  decrypt<V extends Encrypted | readonly number[] | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): Promise<V extends Nullish ? V : T>
  /**
   * Decrypts a value from this column, without a promise. `null` and `undefined` are returned as
   * they are. Pass `rowKey` only if the field has `bindRow`.
   *
   * @throws AUTH_FAILED if the value was changed, or belongs to another column or row. It also
   * throws the other errors of `keyring.decrypt`.
   */
  decryptSync<V extends Encrypted | readonly number[] | Nullish>(
    stored: V,
    rowKey?: RowKey,
  ): V extends Nullish ? V : T
}

/**
 * Makes a field, which encrypts and decrypts the values of one column. Every value is tied to the
 * label, so choose it once, and keep it even if you rename the column.
 *
 * @throws INVALID_ARGUMENT for a bad label or option.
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
export const SEARCH = Symbol.for('everseal.search.1')

/** What an adapter must know to find every row that a field reads. */
export interface Search {
  /** Whether rows may be under keys that the keyring loads only when it meets them. */
  readonly hasResolver: boolean
  /** Undefined if every row is an envelope. */
  readonly oldForm: OldForm | undefined
  readonly writesLegacy: boolean
  envelopesOf(value: unknown): Stored[]
  /** For a field with neither paths nor bindRow. Where it gives undefined, the cell needs `decrypt`. */
  openKnown(cells: readonly unknown[]): unknown[]
}

/** Holds a declared field's `RowSettings`. Registered, like `SEARCH`. */
export const ROW = Symbol.for('everseal.row.1')

/** What an adapter must know to give a field the other cells of its row. */
export interface RowSettings {
  /** From a reader's name for each part to the column that holds it. */
  readonly parts: ReadonlyMap<string, string>
  readonly tenancy?:
    | { readonly column: string; readonly cache: TenantCache; fieldUnder(keyring: Keyring): object }
    | undefined
  /** From the option `filter`. */
  readonly maxRows?: number | undefined
}

/** Holds the keeper of a field's keyring, for an adapter to wait for. */
export const KEEPER = Symbol.for('everseal.keeper.1')

/** Holds `decrypt` as a task, which waits only where it must. Registered, like `SEARCH`. */
export const OPEN = Symbol.for('everseal.open.1')

type Operation = (input: unknown, rowKey: RowKey | undefined) => Task<unknown>

/** A field's methods. For a document, `seal` and `open` go through its leaves. */
export function fieldOf(
  sealer: Sealer,
  seal: Operation = (value, rowKey) => sealer.seal(value, sealer.contextOf(rowKey)),
  open: Operation = (stored, rowKey) => sealer.open(stored, sealer.contextOf(rowKey)),
): object {
  const { door, label, output, bindRow, deterministic, oldForm, writesLegacy } = sealer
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
    const envelopes = sealer.envelopesOf(value)
    if (!writesLegacy) return envelopes
    if (!oldForm?.isSearchable) {
      throw invalidArgument(
        `The field "${label}" writes a legacy form that is not deterministic, so no search can find it. Add a blind index.`,
      )
    }
    return [...oldForm.formsOf(value).filter((form) => !formOf(form)), ...envelopes]
  }

  const search: Search = {
    hasResolver: door.hasResolver,
    oldForm,
    writesLegacy,
    envelopesOf: (value) => sealer.envelopesOf(value),
    openKnown: (cells) => sealer.openKnown(cells),
  }
  return {
    // A function, so that there is nothing for a logger to find.
    [SEARCH]: () => search,
    [KEEPER]: () => door.keeper,
    [OPEN]: (stored: unknown, rowKey?: RowKey) =>
      stored == null ? immediately(stored) : asStep(open(stored, rowKey), door.run),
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
