// What is to be done to which columns, before any database has been asked. A declaration and the
// options for one column both become a `Job` here, so that nothing else need tell them apart.

import { readFlag, readName, readOptions, readSignal } from '../../arguments.js'
import { type BlindIndex, blindIndexOf } from '../../columns/blind-index.js'
import { type DeclaredColumn, declarationOf, type OldColumn } from '../../columns/declaration.js'
import type { Place } from '../../columns/document.js'
import type { OldForm } from '../../columns/old-form.js'
import type { PartColumns } from '../../columns/parts.js'
import { AS_IT_IS, type TypeName, type ValueType } from '../../columns/value-types.js'
import { type Context, type ContextParts, type Output, readContext } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { type Door, doorOf, type Keyring } from '../../keyring/door.js'
import type { KeyColumn, PrimaryKey, TableName, Where } from '../../stores/store.js'
import { type Given, readRange, readWhere } from './options.js'
import { type TenantChoice, TenantKeys } from './tenants.js'

interface IndexJob {
  readonly name: string
  /** Whether a token that no key made may be replaced. */
  readonly mayRebuild: boolean
  /** A declared index has its own output. Any other takes that of its column. */
  indexFor(output: Output): BlindIndex<Output, unknown>
}

export interface TenancyJob {
  /** Of the column that says whose a row is. */
  readonly name: string
  readonly keys: TenantKeys
  /** The declaration's own keyring, which has the index keys. */
  readonly shared: Door
  /** As for a new tenant. What it seals must never be stored. */
  readonly standIn: Door
  under(keyring: Keyring): ColumnJob
}

export interface ColumnJob {
  readonly name: string
  /** With the column's own readers. */
  readonly door: Door
  /** Undefined where only keys are to be checked, and not tags. */
  readonly binding: Binding | undefined
  readonly oldBinding: Binding | undefined
  /** Undefined for the keyring's own, keeping each envelope's determinism. */
  readonly suite: number | undefined
  /** Whether searches compare what a field would write, so that a value has only one right envelope. */
  readonly deterministic: boolean
  /** Undefined for whatever the column holds. */
  readonly output: Output | undefined
  /** Undefined to keep each envelope's padding. */
  readonly pad: number | undefined
  readonly type: ValueType
  readonly typeName: TypeName | undefined
  /** What an envelope holds for a value. It throws for a value of another type. */
  toSealed(value: unknown): unknown
  /** Set for a document. */
  readonly paths: Place | undefined
  readonly parts: PartColumns
  readonly indexes: readonly IndexJob[]
  /** Set while the application still writes a legacy form, which rows may then keep. */
  readonly oldForm: OldForm | undefined
  readonly from: OldColumn | undefined
  /** With this, `door` refuses every value. `keyRows` gives the column under each row's tenant. */
  readonly tenancy?: TenancyJob | undefined
}

export interface TableJob {
  /** As the caller spelt it. */
  readonly name: TableName
  readonly where: Where | undefined
  readonly columns: readonly ColumnJob[]
}

export interface Job {
  readonly door: Door
  readonly tables: readonly TableJob[]
  /** Whether `where` or `range` leaves some of the declared tables or rows out. */
  readonly isFiltered: boolean
  readonly tenantKeys?: TenantKeys | undefined
}

/** Says what a column's values are tied to. */
export interface BindingOptions {
  /**
   * The context that the application encrypts with, which is a field's label, or `null` for none.
   */
  context: Context | null
  /** Whether each value is also tied to its row's primary key. The default is false. */
  bindRow?: boolean | undefined
}

export class Binding {
  readonly bindRow: boolean
  readonly #parts: ContextParts

  constructor({ context, bindRow }: Readonly<Record<string, unknown>>, prefix = '') {
    if (context === undefined)
      throw invalidArgument(`${prefix}context must be given, or be null for none.`)
    this.#parts = readContext(context ?? undefined, `${prefix}context`)
    this.bindRow = readFlag(bindRow, `${prefix}bindRow`)
  }

  get context(): Context | null {
    return this.#parts.length > 0 ? this.#parts : null
  }

  check(keys: readonly KeyColumn[]): void {
    const unfit = keys.find((key) => this.bindRow && !key.isBindable)
    if (unfit === undefined) return
    throw invalidArgument(
      `Values cannot be bound to the key column "${unfit.name}": an application could not spell it ` +
        'the same way. Only integers, UUIDs, text and bytes can be bound.',
    )
  }

  contextOf(key: PrimaryKey, keys: readonly KeyColumn[]): ContextParts {
    if (!this.bindRow) return this.#parts
    return [...this.#parts, ...key.map((part, i) => (keys[i] as KeyColumn).spell(part))]
  }
}

function readSchema({ schema }: Given): string | undefined {
  return schema === undefined ? undefined : readName(schema, 'schema')
}

export function declaredJob(given: Given, choice?: TenantChoice): Job {
  const { keyring, tables, tenants } = declarationOf(given.columns)
  const door = doorOf(keyring)
  const tenantKeys = tenants && new TenantKeys(tenants, choice, readSignal(given.signal))
  const mayRebuild = readFlag(given.rebuildIndexes, 'rebuildIndexes')
  const filters = readWhere(given.where, [...tables.keys()])
  const only = readRange(given.range).table
  if (given.range !== undefined && !tables.has(only ?? ''))
    throw invalidArgument('range must come from splitRanges(), for these columns.')

  function columnOf(declared: DeclaredColumn): ColumnJob {
    const [job, { tenancy }] = [declaredColumn(declared, mayRebuild), declared]
    if (!tenancy || !tenantKeys) return job
    const standIn = tenantKeys.standInFor(tenancy).sealer.door
    const under = (own: Keyring): ColumnJob => declaredColumn(tenancy.under(own), mayRebuild)
    return {
      ...job,
      tenancy: { name: tenancy.column, keys: tenantKeys, shared: door, standIn, under },
    }
  }

  return {
    door,
    tenantKeys,
    isFiltered: given.where !== undefined || only !== undefined,
    tables: [...filters]
      .filter(([table]) => only === undefined || table === only)
      .map(([table, where]) => ({
        name: { schema: table.includes('.') ? undefined : readSchema(given), table },
        where,
        columns: (tables.get(table) ?? []).map(columnOf),
      })),
  }
}

export function withColumns(
  tables: readonly TableJob[],
  isKept: (column: ColumnJob) => unknown,
): TableJob[] {
  return tables
    .map((table) => ({ ...table, columns: table.columns.filter(isKept) }))
    .filter(({ columns }) => columns.length > 0)
}

/** The columns that have tenants, in the rows of those that are chosen. */
export function tenantsJob(given: Given, choice: TenantChoice): Job {
  const job = declaredJob(given, choice)
  return { ...job, tables: withColumns(job.tables, ({ tenancy }) => tenancy) }
}

function declaredColumn(declared: DeclaredColumn, mayRebuild: boolean): ColumnJob {
  const { name, from, sealer, typeName, paths, parts, indexes } = declared
  const { door, label, bindRow, deterministic, output, pad, type } = sealer
  return {
    ...{ name, door, deterministic, output, pad, type, typeName, paths, parts, from },
    oldForm: sealer.writesLegacy ? sealer.oldForm : undefined,
    binding: new Binding({ context: label, bindRow }),
    oldBinding: undefined,
    // A keyring with only `resolveKey` writes no suite, and can still scan and decrypt.
    suite: door.keys().length > 0 ? door.suiteFor(sealer.suite).id : undefined,
    toSealed: (value) => sealer.toSealed(value),
    indexes: [...indexes].map(([name, index]) => ({ name, mayRebuild, indexFor: () => index })),
  }
}

export function readTableName(given: Given): TableName {
  return { schema: readSchema(given), table: readName(given.table, 'table') }
}

/** With `isVerified`, the context must be given. */
export function singleJob(given: Given, isVerified: boolean): Job {
  const door = doorOf(given.keyring)
  const name = readTableName(given)
  if (readRange(given.range).table !== undefined)
    throw invalidArgument('range is of a declared table. Pass it with the same columns.')
  const from =
    given.from === undefined ? undefined : readOptions(given.from, ['context', 'bindRow'], 'from')
  const column: ColumnJob = {
    name: readName(given.column, 'column'),
    door,
    binding: isVerified ? new Binding(given) : undefined,
    oldBinding: from && new Binding(from, 'from.'),
    suite: given.suite === undefined ? undefined : door.suiteFor(given.suite).id,
    deterministic: false,
    output: undefined,
    pad: undefined,
    type: AS_IT_IS,
    typeName: undefined,
    toSealed: (value) => value,
    paths: undefined,
    parts: new Map(),
    oldForm: undefined,
    from: undefined,
    indexes: given.index === undefined ? [] : [readIndex(door, given)],
  }
  if (column.indexes[0]?.name === column.name)
    throw invalidArgument('The index needs a column of its own.')
  const where = readWhere(given.where, [name.table]).get(name.table)
  return { door, isFiltered: where !== undefined, tables: [{ name, where, columns: [column] }] }
}

function readIndex(door: Door, { index, context }: Given): IndexJob {
  const usualLabel = Array.isArray(context) && context.length === 1 ? context[0] : context
  const known = ['column', 'label', 'normalize', 'bytes', 'key', 'rebuild']
  const { column, label = usualLabel, rebuild, ...options } = readOptions(index, known, 'index')
  const scope = readName(label, 'index.label')
  return {
    name: readName(column, 'index.column'),
    mayRebuild: readFlag(rebuild, 'index.rebuild'),
    indexFor: (output) => blindIndexOf(door, scope, { ...options, output }),
  }
}
