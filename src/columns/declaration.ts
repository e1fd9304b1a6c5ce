// Reads a declaration of encrypted columns into typed fields, and into what the jobs work from.

import { isRecord, readChoice, readFlag, readInteger, readName, readOptions } from '../arguments.js'
import type { ContextPart, Output } from '../envelope/index.js'
import { invalidArgument, located } from '../errors.js'
import { type Door, doorOf, type Keyring, type LegacyReader } from '../keyring/door.js'
import {
  type BlindIndex,
  type BlindIndexOptions,
  blindIndexOf,
  INDEX_OPTIONS,
} from './blind-index.js'
import { type DocumentField, documentFieldOf, type Place, readPaths } from './document.js'
import { type Field, type FieldOptions, fieldOf, ROW, type RowSettings } from './field.js'
import { type PartColumns, type PartedField, partedFieldOf } from './parts.js'
import { FIELD_OPTIONS, Sealer } from './sealer.js'
import {
  cacheOf,
  forTenant,
  type TenantCache,
  type TenantId,
  type TenantKeyrings,
  withoutTenant,
} from './tenancy.js'
import { LEAF, type TypeName, UNDECLARED, VALUE_TYPES, type ValueOfType } from './value-types.js'

/** The settings of one blind index of a declared column. */
export interface IndexDefinition extends BlindIndexOptions {
  /**
   * The name that the index's key is derived from. The default is `table.index_column`, so after a
   * rename, set it to the old name.
   */
  label?: string | undefined
  /**
   * Says that every row has its token, and that every writer keeps it so. It matters only while the
   * column has legacy readers. Set it when `plan` says so.
   */
  filled?: boolean | undefined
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
   * With `'legacy'`, the field still writes what its first legacy reader reads, so that older
   * versions of the application can run beside it. `migrate` then fills only the indexes. The default
   * is `'envelope'`.
   */
  write?: 'envelope' | 'legacy' | undefined
  /**
   * Names an old, plain column of any type, which this new one replaces. An adapter writes both, and
   * `migrate` fills this one from that.
   */
  from?: string | undefined
  /**
   * With `from`, this says that every row has its value here, and that the application now uses this
   * column. The old one then follows it. Set it when `plan` says so.
   */
  filled?: boolean | undefined
  /** With `from` and the type `date`, this says what an integer in the old column counts since 1970. */
  unixTime?: 'seconds' | 'milliseconds' | undefined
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
  /**
   * Names the plain column that says which tenant a row belongs to. Each value is then encrypted
   * under that tenant's keyset, from the option `tenants`.
   */
  tenant?: string | undefined
  /**
   * Lets an ORM adapter answer `LIKE` and ranges in a read, by decrypting the rows that could match. A
   * query with more than `maxRows` of those fails with LIMIT_EXCEEDED.
   */
  filter?: { maxRows: number } | undefined
}

/** The options of `defineColumns`. */
export interface ColumnsOptions {
  /** What `createTenants` returned, for the columns that have `tenant`. */
  tenants?: TenantKeyrings | undefined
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
export type ColumnField<D> = D extends { tenant: string }
  ? KeyedField<D> & {
      /**
       * Returns the field for one tenant's rows. Only that one encrypts and decrypts. It expires with
       * the tenant's keyring, so ask again for each request.
       *
       * @throws UNKNOWN_KEY if the tenant was never created, and SHREDDED if it was shredded.
       */
      forTenant(id: TenantId): Promise<KeyedField<D>>
    }
  : KeyedField<D>

type KeyedField<D> = D extends { paths: readonly string[] }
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
  options?: ColumnsOptions,
): Columns<T> {
  const { tenants } = readOptions(options, ['tenants']) as ColumnsOptions
  const declaration: Declaration = {
    keyring,
    tenants,
    tables: readTables(doorOf(keyring), tables, tenants),
    withKeyring: (other) => defineColumns(other, tables, options),
  }
  if (tenants !== undefined && ![...declaration.tables.values()].flat().some((one) => one.tenancy))
    throw invalidArgument('The option tenants needs a column that has tenant.')

  const columns = [...declaration.tables].map(([table, declared]) => [
    table,
    frozen(declared.map((column) => [column.name, fieldFor(column)])),
  ])
  // A function, so that there is nothing for a logger to find.
  const hidden = { value: () => declaration }
  return Object.freeze(Object.defineProperty(Object.fromEntries(columns), DECLARATION, hidden))
}

const fields = new WeakMap<DeclaredColumn, object>()

function fieldFor(column: DeclaredColumn): object {
  const known = fields.get(column)
  if (known) return known
  const { typeName, parts, indexes, from, tenancy, maxRows } = column
  const fieldUnder = (keyring: Keyring): object => fieldFor((tenancy as Tenancy).under(keyring))
  const row: RowSettings = { parts, maxRows, tenancy: tenancy && { ...tenancy, fieldUnder } }
  const field = Object.freeze({
    ...methodsOf(column),
    ...{ [ROW]: () => row, type: typeName, indexes: frozen(indexes), ...(from && { from }) },
    ...(tenancy && {
      forTenant: async (id: TenantId) => fieldUnder(await tenancy.tenants.keyring(id)),
    }),
  })
  fields.set(column, field)
  return field
}

function methodsOf({ sealer, paths, parts }: DeclaredColumn): object {
  if (paths) return { ...documentFieldOf(sealer, paths), paths: Object.freeze(paths.paths) }
  return parts.size > 0 ? partedFieldOf(sealer, parts) : fieldOf(sealer)
}

function frozen(entries: Iterable<readonly [string, unknown]>): object {
  return Object.freeze(Object.fromEntries(entries))
}

/** The plain column that a declared one replaces. */
export interface OldColumn {
  readonly name: string
  /** Whether it is still the one that the application uses, and so the one to believe. */
  readonly leads: boolean
  readonly unixTime: ColumnDefinition['unixTime']
}

export interface Tenancy {
  /** The plain column that names a row's tenant. */
  readonly column: string
  readonly tenants: TenantKeyrings
  readonly cache: TenantCache
  /** The same column under one tenant's keyring. It has no tenancy. */
  under(keyring: Keyring): DeclaredColumn
}

export interface DeclaredColumn {
  readonly name: string
  readonly from: OldColumn | undefined
  readonly sealer: Sealer
  readonly typeName: TypeName | undefined
  /** Set for a document. */
  readonly paths: Place | undefined
  /** Empty for a column whose legacy values stand alone. */
  readonly parts: PartColumns
  /** By the names of their columns. */
  readonly indexes: ReadonlyMap<string, BlindIndex<Output, unknown>>
  /** From the option `filter`. */
  readonly maxRows: number | undefined
  /** With this, the sealer refuses every value, and so does any index that names no index key. */
  readonly tenancy?: Tenancy
}

interface Declaration {
  readonly keyring: Keyring
  readonly tenants: TenantKeyrings | undefined
  /** By their names as declared, which may begin with a schema. */
  readonly tables: ReadonlyMap<string, readonly DeclaredColumn[]>
  /** The same columns, as `defineColumns` would give them for another keyring. */
  withKeyring(keyring: Keyring): object
}

/** Registered, so that the command can use a declaration from either module system's build. */
export const DECLARATION = Symbol.for('everseal.columns.1')

export function isDeclared(columns: unknown): boolean {
  return isRecord(columns) && DECLARATION in columns
}

export function declarationOf(columns: unknown): Declaration {
  if (isDeclared(columns)) return (columns as { [DECLARATION](): Declaration })[DECLARATION]()
  throw invalidArgument('columns must come from defineColumns(), in this version of everseal.')
}

/** The ids of the index keys that a declaration names. */
export function indexKeysOf(columns: unknown): string[] {
  const all = [...declarationOf(columns).tables.values()].flat()
  return [
    ...new Set(all.flatMap(({ indexes }) => [...indexes.values()].flatMap(({ key }) => key ?? []))),
  ]
}

function entriesOf(given: unknown, argument: string, what: string): [string, unknown][] {
  const entries = isRecord(given) ? Object.entries(given) : []
  if (entries.length > 0)
    return entries.map(([name, value]) => [readName(name, `The name of ${what}`), value])
  throw invalidArgument(`${argument} must be a plain object that names at least ${what}.`)
}

function readTables(
  door: Door,
  given: unknown,
  tenants: TenantKeyrings | undefined,
): Declaration['tables'] {
  const tables = entriesOf(given, 'The declaration', 'a table').map(([table, settings]) => {
    const columns = entriesOf(settings, `The table "${table}"`, 'a column').map(
      ([name, options]) => {
        try {
          return readColumn(door, table, name, options, tenants)
        } catch (error) {
          throw located(`The column "${table}.${name}" is declared wrongly.`, error)
        }
      },
    )
    checkRoles(table, columns)
    return [table, columns] as const
  })
  return new Map(tables)
}

/** A column that is written has one job, and is nobody's part. */
function checkRoles(table: string, columns: readonly DeclaredColumn[]): void {
  const written = columns.flatMap(({ name, indexes, from }) => [
    name,
    ...indexes.keys(),
    ...(from ? [from.name] : []),
  ])
  const repeated = written.find((name, i) => written.indexOf(name) !== i)
  if (repeated !== undefined) {
    throw invalidArgument(
      `The column "${table}.${repeated}" is declared twice. An index needs a column of its own, and from names a plain one.`,
    )
  }
  for (const { name, parts, tenancy } of columns) {
    if (tenancy && written.includes(tenancy.column))
      throw invalidArgument(
        `The column "${table}.${tenancy.column}" names the tenant of "${name}", so it must stay plain.`,
      )
    const overwritten = [...parts.values()].find((column) => written.includes(column))
    if (overwritten === undefined) continue
    throw invalidArgument(
      `The column "${table}.${overwritten}" is a part of "${name}", so it can be neither encrypted nor an index. Migrate "${name}" first, and then take its parts away.`,
    )
  }
}

function readParts(given: unknown): PartColumns {
  const parts = given === undefined ? [] : entriesOf(given, 'parts', 'a part')
  if (parts.some(([name]) => name === 'value'))
    throw invalidArgument(
      'No part can be named "value", as that name stands for the encrypted column itself.',
    )
  return new Map(parts.map(([name, column]) => [name, readName(column, `parts.${name}`)]))
}

function readFrom(given: Readonly<Record<string, unknown>>): OldColumn | undefined {
  const isFilled = readFlag(given.filled, 'filled')
  const unixTime =
    given.unixTime === undefined
      ? undefined
      : readChoice(given.unixTime, 'unixTime', ['seconds', 'milliseconds'] as const)
  if (unixTime && (given.from === undefined || given.type !== 'date'))
    throw invalidArgument("unixTime goes with from and type: 'date'.")
  if (given.from === undefined) {
    if (given.filled === undefined) return undefined
    throw invalidArgument('filled goes with from. For a blind index, set it on that index.')
  }
  const unfit = ['legacy', 'write', 'parts', 'paths'].find((name) => given[name] !== undefined)
  if (unfit) throw invalidArgument(`A column with from takes no ${unfit}.`)
  return Object.freeze({ name: readName(given.from, 'from'), leads: !isFilled, unixTime })
}

const COLUMN_OPTIONS = [
  ...['label', 'type', ...FIELD_OPTIONS, 'indexes', 'paths', 'tenant', 'filter'],
  ...['legacy', 'parts', 'write', 'from', 'filled', 'unixTime'],
]
const NOT_FOR_DOCUMENTS = ['type', 'output', 'deterministic', 'indexes', 'parts', 'filter']

function readMaxRows(filter: unknown, type: TypeName | undefined): number | undefined {
  if (filter === undefined) return undefined
  if (type === 'bytes' || type === 'boolean' || type === 'json')
    throw invalidArgument('filter is for text, numbers and dates.')
  const { maxRows } = readOptions(filter, ['maxRows'], 'filter')
  return readInteger(maxRows, 'filter.maxRows', 1, 10_000_000)
}

function readColumn(
  keyringDoor: Door,
  table: string,
  name: string,
  options: unknown,
  tenants: TenantKeyrings | undefined,
): DeclaredColumn {
  const given = readOptions(options, COLUMN_OPTIONS, 'It')
  const label = readName(given.label ?? `${table}.${name}`, 'label')
  const door = keyringDoor.withReaders(given.legacy, 'legacy')
  const behind = (keys: Door): DeclaredColumn => columnBehind(keys, table, name, label, given)
  if (given.tenant === undefined) return behind(door)

  const known = new WeakMap<Keyring, DeclaredColumn>()
  function under(keyring: Keyring): DeclaredColumn {
    if (!known.has(keyring)) known.set(keyring, behind(forTenant(door, keyring)))
    return known.get(keyring) as DeclaredColumn
  }
  const [column, cache] = [readName(given.tenant, 'tenant'), cacheOf(tenants)]
  const tenancy = { column, tenants: tenants as TenantKeyrings, cache, under }
  return { ...behind(withoutTenant(door, label)), tenancy }
}

function columnBehind(
  door: Door,
  table: string,
  name: string,
  label: string,
  given: Readonly<Record<string, unknown>>,
): DeclaredColumn {
  const paths = given.paths === undefined ? undefined : readPaths(given.paths, 'paths')
  const unfit = paths && NOT_FOR_DOCUMENTS.find((option) => given[option] !== undefined)
  if (unfit) throw invalidArgument(`A column with paths takes no ${unfit}.`)

  const typeNames = Object.keys(VALUE_TYPES) as TypeName[]
  const typeName = given.type === undefined ? undefined : readChoice(given.type, 'type', typeNames)
  if (typeName === 'json' && (given.deterministic || given.indexes))
    throw invalidArgument(
      'Equal JSON values can be written in different ways, so they can be neither deterministic nor indexed. Keep what you search by in a column of its own.',
    )
  if (given.write === 'legacy' && given.parts !== undefined)
    throw invalidArgument(
      "A column with parts cannot have write: 'legacy', as only one cell is written.",
    )
  const from = readFrom(given)
  const type = typeName ? VALUE_TYPES[typeName] : paths ? LEAF : UNDECLARED
  const sealer = new Sealer(door, label, given, type)

  const indexes = (
    given.indexes === undefined ? [] : entriesOf(given.indexes, 'indexes', 'a column')
  ).map(([column, settings]) => {
    const index = readOptions(settings, ['label', 'filled', ...INDEX_OPTIONS], `indexes.${column}`)
    if (typeName === 'bytes' && index.normalize !== undefined)
      throw invalidArgument(`indexes.${column} takes no normalize, as that is for text.`)
    const scope = readName(index.label ?? `${table}.${column}`, `indexes.${column}.label`)
    return [column, blindIndexOf(door, scope, index, (value) => sealer.spell(value))] as const
  })
  const parts = readParts(given.parts)
  const maxRows = readMaxRows(given.filter, typeName)
  return { name, from, sealer, typeName, paths, parts, maxRows, indexes: new Map(indexes) }
}
