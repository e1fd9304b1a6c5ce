// The types of a database whose encrypted columns take and give plain values.
import type { ColumnType, SelectType } from 'kysely'
import type { TypeName, ValueOfType } from '../../columns/value-types.js'

/** What `defineColumns` returned, or some of its tables by the names that they have in the database. */
export type EncryptedTables = Readonly<
  Record<string, Readonly<Record<string, { readonly label: string }>>>
>

/** By table, the names in your queries that stand for encrypted columns of other names. */
export type ColumnNames = Readonly<Record<string, Readonly<Record<string, string>>>>

/** The options of `protect`. */
export interface ProtectOptions<N extends ColumnNames = ColumnNames> {
  /**
   * Lets your queries keep a column's old name once its values have moved to one that has `from`.
   *
   * @example
   * const options: ProtectOptions = { names: { users: { born: 'born_sealed' } } }
   */
  names?: N | undefined
}

type CamelCase<Name> = Name extends `${infer First}_${infer Rest}`
  ? `${First}${Capitalize<CamelCase<Rest> & string>}`
  : Name
type Unqualified<Name> = Name extends `${string}.${infer Table}` ? Table : Name

/** The property of `T` that a name in Kysely's types stands for, or `never`. */
type Named<T, Name> = string extends keyof T
  ? never
  : {
      [Key in keyof T]: Name extends Key | CamelCase<Key | Unqualified<Key>> | Unqualified<Key>
        ? T[Key]
        : never
    }[keyof T]

type NullOf<Column> = Extract<SelectType<Column>, null>

/** The application's own type stays if it is as narrow as the declared one. */
type Retyped<Column, Value> = [NonNullable<SelectType<Column>>] extends [Value]
  ? Column
  : Value | NullOf<Column>

/** It is read as an object, and written as one or as its text. */
type AsJson<Column, Value> = [NonNullable<SelectType<Column>>] extends [string]
  ? ColumnType<
      Value | NullOf<Column>,
      Value | string | NullOf<Column>,
      Value | string | NullOf<Column>
    >
  : Column

type PlainColumn<Column, Field> = [Field] extends [never]
  ? Column
  : Field extends { paths: readonly string[] }
    ? AsJson<Column, Record<string, unknown>>
    : Field extends { type: 'json' }
      ? AsJson<Column, unknown>
      : Field extends { type: infer Name extends TypeName }
        ? Retyped<Column, ValueOfType[Name]>
        : Retyped<Column, string>

type FieldFor<Fields, Names, Name> = [Names] extends [never]
  ? Named<Fields, Name>
  : Named<Fields, Name> | Fields[Named<Names, Name> & keyof Fields]

/** The same tables, in which each encrypted column has the type of its values. */
export type PlainTables<DB, C, N = Record<never, never>> = {
  [Table in keyof DB]: [Named<C, Table>] extends [never]
    ? DB[Table]
    : {
        [Name in keyof DB[Table]]: PlainColumn<
          DB[Table][Name],
          FieldFor<Named<C, Table>, Named<N, Table>, Name>
        >
      }
}
