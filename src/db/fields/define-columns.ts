// Turns a declaration of encrypted columns into typed fields.
import type { ContextPart, Output } from '../../envelope/index.js'
import { doorOf, type Keyring, type LegacyReader } from '../../keyring/door.js'
import type { BlindIndex, BlindIndexOptions } from './blind-index.js'
import { DECLARATION, type Declaration, type DeclaredColumn, readTables } from './declaration.js'
import { type DocumentField, documentFieldOf } from './document.js'
import { type Field, type FieldOptions, fieldOf } from './field.js'
import { type PartedField, partedFieldOf } from './parted-field.js'
import type { TypeName, ValueOfType } from './value-types.js'

export interface IndexDefinition extends BlindIndexOptions {
  /** Default: the table's name, a dot, and the name of the index's own column. */
  label?: string | undefined
}

export interface ColumnDefinition extends FieldOptions {
  /** What every value is bound to. Default `table.column`: set it to the old one after a rename. */
  label?: string | undefined
  /** What the values are. Only such values are taken, and plaintext and legacy rows are read as such. */
  type?: TypeName | undefined
  /** Blind indexes, by the names of the columns that hold their tokens. */
  indexes?: Readonly<Record<string, IndexDefinition>> | undefined
  /** Readers for this column alone, beside the keyring's. */
  legacy?: readonly LegacyReader[] | undefined
  /**
   * Other columns that its legacy values need, by the reader's name for each: `{ iv: 'ssn_iv' }`.
   * Readers then get `{ value, iv }`, and so must the field's `decrypt`.
   */
  parts?: Readonly<Record<string, string>> | undefined
  /** Encrypts only these leaves of a JSON document. `*` stands for any one name or position. */
  paths?: readonly string[] | undefined
}

/** From table names, which may begin with a schema, to their encrypted columns. */
export type TableDefinitions = Readonly<Record<string, Readonly<Record<string, ColumnDefinition>>>>

type OutputOf<D> = D extends { output: infer O extends Output } ? O : 'text'
type ValueOf<D, Otherwise> = D extends { type: infer T extends TypeName }
  ? ValueOfType[T]
  : Otherwise

type ValueField<D> = D extends { parts: infer P extends object }
  ? PartedField<ValueOf<D, string>, OutputOf<D>, keyof P>
  : Field<ValueOf<D, string>, OutputOf<D>>

/** The field of a declared column. */
export type ColumnField<D> = D extends { paths: readonly string[] }
  ? DocumentField
  : ValueField<D> & {
      readonly type: D extends { type: infer T } ? T : undefined
      readonly indexes: D extends { indexes: infer I }
        ? { readonly [Name in keyof I]: BlindIndex<OutputOf<I[Name]>, ValueOf<D, ContextPart>> }
        : Record<never, never>
    }

/** What `defineColumns` returns: a field for each column of each table. */
export type Columns<T = Record<string, Record<string, unknown>>> = {
  readonly [Table in keyof T]: { readonly [Name in keyof T[Table]]: ColumnField<T[Table][Name]> }
}

/**
 * Declares the encrypted columns once, for the application and for `plan`, `migrate` and `scan`.
 *
 * @throws INVALID_ARGUMENT, naming the column, for a setting that is unknown or cannot work.
 * @example
 * export default defineColumns(keyring, {
 *   users: { ssn: { bindRow: true }, born: { type: 'date' } },
 * })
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
