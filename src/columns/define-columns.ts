// Turns a declaration of encrypted columns into typed fields.
import type { ContextPart, Output } from '../envelope/index.js'
import { doorOf, type Keyring, type LegacyReader } from '../keyring/door.js'
import type { BlindIndex, BlindIndexOptions } from './blind-index.js'
import { DECLARATION, type Declaration, type DeclaredColumn, readTables } from './declaration.js'
import { type DocumentField, documentFieldOf } from './document.js'
import { type Field, type FieldOptions, fieldOf } from './field.js'
import { type PartedField, partedFieldOf } from './parted-field.js'
import type { TypeName, ValueOfType } from './value-types.js'

/** The settings of one blind index of a declared column. */
export interface IndexDefinition extends BlindIndexOptions {
  /**
   * The name that the index's key is derived from. The default is `table.index_column`, so after a
   * rename, set it to the old name.
   */
  label?: string | undefined
}

/** The settings of one encrypted column. */
export interface ColumnDefinition extends FieldOptions {
  /**
   * The context that every value is tied to. The default is `table.column`, so after a rename, set
   * it to the old name.
   */
  label?: string | undefined
  /**
   * The type of the column's values. The field refuses to write any other, and reads plaintext and
   * legacy rows as this type.
   */
  type?: TypeName | undefined
  /**
   * Blind indexes for searching the column, by the names of the columns that hold their tokens.
   *
   * @example
   * const phone: ColumnDefinition = { indexes: { phone_index: { normalize: 'numerals' } } }
   */
  indexes?: Readonly<Record<string, IndexDefinition>> | undefined
  /** Readers of older formats for this column alone, in addition to the keyring's. */
  legacy?: readonly LegacyReader[] | undefined
  /**
   * Names other columns that its legacy values need, such as `{ iv: 'ssn_iv' }`. You must then pass
   * `{ value, iv }` to the field's `decrypt`.
   */
  parts?: Readonly<Record<string, string>> | undefined
  /**
   * Encrypts only these places in a JSON document, such as `'smtp.password'`. A `*` stands for any
   * one property name or array position.
   */
  paths?: readonly string[] | undefined
}

/** The encrypted columns of each table. A table's name may begin with a schema. */
export type TableDefinitions = Readonly<Record<string, Readonly<Record<string, ColumnDefinition>>>>

type OutputOf<D> = D extends { output: infer O extends Output } ? O : 'text'
type ValueOf<D, Otherwise> = D extends { type: infer T extends TypeName }
  ? ValueOfType[T]
  : Otherwise

type ValueField<D> = D extends { parts: infer P extends object }
  ? PartedField<ValueOf<D, string>, OutputOf<D>, keyof P>
  : Field<ValueOf<D, string>, OutputOf<D>>

/** The field of a declared column, which encrypts and decrypts its values. */
export type ColumnField<D> = D extends { paths: readonly string[] }
  ? DocumentField
  : ValueField<D> & {
      /** The `type` that the column was declared with, if any. */
      readonly type: D extends { type: infer T } ? T : undefined
      /** The column's blind indexes, by the names of the columns that hold their tokens. */
      readonly indexes: D extends { indexes: infer I }
        ? { readonly [Name in keyof I]: BlindIndex<OutputOf<I[Name]>, ValueOf<D, ContextPart>> }
        : Record<never, never>
    }

/** What `defineColumns` returns: a field for each column of each table. */
export type Columns<T = Record<string, Record<string, unknown>>> = {
  readonly [Table in keyof T]: { readonly [Name in keyof T[Table]]: ColumnField<T[Table][Name]> }
}

/**
 * Declares your encrypted columns once, for the application and for `plan`, `migrate` and `scan`.
 * It returns a field for each column, which encrypts and decrypts its values.
 *
 * @throws INVALID_ARGUMENT for a setting that is unknown or cannot work. The message names the
 * column.
 * @example
 * const columns = defineColumns(keyring, { users: { ssn: {}, born: { type: 'date' } } })
 * const stored = columns.users.ssn.encryptSync('078-05-1120')
 */
export function defineColumns<const T extends TableDefinitions>(
  keyring: Keyring,
  tables: T,
): Columns<T> {
  const declaration: Declaration = { keyring, tables: readTables(doorOf(keyring), tables) }

  function toField({ sealer, typeName, paths, parts, indexes }: DeclaredColumn): object {
    const extras = { type: typeName, indexes: frozen(indexes) }
    if (parts.size > 0) return Object.freeze({ ...partedFieldOf(sealer, parts), ...extras })
    if (paths === undefined) return Object.freeze({ ...fieldOf(sealer), ...extras })
    const names = Object.freeze(paths.paths)
    return Object.freeze({ ...documentFieldOf(sealer, paths), ...extras, paths: names })
  }

  const columns = [...declaration.tables].map(([table, declared]) => [
    table,
    frozen(declared.map((column) => [column.name, toField(column)])),
  ])
  // A function, so that there is nothing for a logger to find.
  const hidden = { value: () => declaration }
  return Object.freeze(Object.defineProperty(Object.fromEntries(columns), DECLARATION, hidden))
}

function frozen(entries: Iterable<readonly [string, unknown]>): object {
  return Object.freeze(Object.fromEntries(entries))
}
