// What an encrypted column needs of the rest of its row: the key for bindRow, the tenant, and parts.
import { OPEN, ROW, type RowSettings, SEARCH, type Search } from '../columns/field.js'
import type { TenantCache } from '../columns/tenancy.js'
import { formOfCell, type Stored } from '../envelope/index.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { immediately, perform, type Task } from '../task.js'
import { type AnyField, isDocument } from './fields.js'
import type { Family, Named, PlainColumn } from './plain.js'
import type { Run } from './run.js'

export interface Needs<H> {
  readonly family: Family
  /** The table's, whether or not the column needs it. */
  readonly primaryKey: readonly PlainColumn<H>[]
  /** The same with `bindRow`, and otherwise empty. */
  readonly rowKey: readonly PlainColumn<H>[]
  readonly tenant: PlainColumn<H> | undefined
  /** Those two, without which a value can be neither written nor read. */
  readonly bindings: readonly PlainColumn<H>[]
  /** By a reader's name for each. Empty unless the schema has them all, as envelopes need none. */
  readonly parts: readonly (readonly [string, PlainColumn<H>])[]
  /** What a read must bring along. */
  readonly all: readonly PlainColumn<H>[]
}

export interface PlainTable<H> {
  readonly family: Family
  readonly primaryKey: readonly PlainColumn<H>[]
  named(name: string): PlainColumn<H> | undefined
}

/** The row that a value is sealed for. */
export interface Target<H> {
  readonly run: Run
  /** As the row will have it. Undefined if the statement is sure to find no row. */
  readonly textOf: ((plain: PlainColumn<H>) => string) | undefined
}

function decrypt(
  field: AnyField,
  stored: Stored,
  key: string[] | undefined,
  waits: boolean,
): Task<unknown> {
  if (!waits) return immediately(field.decryptSync(stored, key))
  return (
    field[OPEN]?.(stored, key) ??
    perform({
      sync: () => field.decryptSync(stored, key),
      async: async () => field.decrypt(stored, key),
    })
  )
}

export abstract class ColumnInRow<H> implements Named<H> {
  readonly holder: H
  readonly name: string
  readonly title: string
  readonly field: AnyField
  protected readonly search: Search | undefined
  protected readonly settings: RowSettings
  readonly #table: () => PlainTable<H>
  #needs: Needs<H> | undefined

  constructor({ holder, name, title }: Named<H>, field: AnyField, table: () => PlainTable<H>) {
    this.holder = holder
    this.name = name
    this.title = title
    this.field = field
    this.search = field[SEARCH]?.()
    this.settings = field[ROW]?.() ?? { parts: new Map() }
    this.#table = table
  }

  /** An error that begins with what the column is. */
  abstract error(rest: string): EversealError

  #findNeeds({ family, primaryKey, named }: PlainTable<H>): Needs<H> {
    const { parts: names, tenancy } = this.settings
    const rowKey = this.field.bindRow ? primaryKey : []
    if (this.field.bindRow && rowKey.length === 0)
      throw this.error('and bound to its row, so its table needs a plain primary key.')
    const tenant = tenancy && named(tenancy.column)
    if (tenancy && !tenant)
      throw this.error(
        `for the tenant that "${tenancy.column}" names, and the schema has no ordinary column of that name. Add one.`,
      )

    const bindings = [...new Set([...rowKey, ...(tenant ? [tenant] : [])])]
    const unfit = bindings.find(({ kind }) => !kind)
    if (unfit)
      throw this.error(
        `and depends on ${unfit.title}, which must be an integer, a UUID or text, with no transformer.`,
      )
    const found = [...names].map(([part, name]) => [part, named(name)] as const)
    const parts = found.every(([, plain]) => plain) ? (found as [string, PlainColumn<H>][]) : []
    const all = [...new Set([...bindings, ...parts.map(([, plain]) => plain)])]
    return { family, primaryKey, rowKey, tenant, bindings, parts, all }
  }

  /** It throws if the table lacks them. */
  get needs(): Needs<H> {
    this.#needs ??= this.#findNeeds(this.#table())
    return this.#needs
  }

  /** Whether its values depend on their row's key or tenant. */
  get isBound(): boolean {
    return this.field.bindRow || this.settings.tenancy !== undefined
  }

  get tenantCache(): TenantCache {
    return this.settings.tenancy?.cache as TenantCache
  }

  protected fieldOf(run: Run, tenant: string): AnyField {
    return this.settings.tenancy?.fieldUnder(run.keyring(this.tenantCache, tenant)) as AnyField
  }

  /** The field that serves one row, and the key that it takes. */
  protected inRow(
    run: Run,
    textOf: (plain: PlainColumn<H>) => string,
  ): [field: AnyField, rowKey: string[] | undefined] {
    const { tenant, rowKey } = this.needs
    const field = tenant ? this.fieldOf(run, textOf(tenant)) : this.field
    return [field, field.bindRow ? rowKey.map(textOf) : undefined]
  }

  /** For a message, after "is encrypted,". */
  dependence(plain: PlainColumn<H> = this.needs.bindings[0] as PlainColumn<H>): string {
    return this.needs.rowKey.includes(plain) ? 'and bound to its row' : "under its tenant's keyset"
  }

  cannotMove(plain: PlainColumn<H>): EversealError {
    const unless = this.needs.rowKey.includes(plain)
      ? '. Insert a new row instead'
      : ', unless the same update gives the value of every column that is under it'
    return this.error(`${this.dependence(plain)}, so ${plain.title} cannot change${unless}.`)
  }

  /** For a use in which a value would be apart from its row. */
  apartFromRow(use: string): EversealError {
    const cells = this.needs.bindings.map(({ title }) => title).join(' and ')
    return this.error(
      `${this.dependence()}, so it needs ${cells} beside it, which ${use} does not give.`,
    )
  }

  lacksCell(name: string, use: string): EversealError {
    return this.error(`and needs the column "${name}" of its row, which ${use} does not give.`)
  }

  /** `cellOf` gives the row's other cells. An old value may need a reader that is async. */
  open(
    cell: unknown,
    run: Run,
    cellOf: (plain: PlainColumn<H>) => unknown,
    alwaysWaits: boolean,
  ): Task<unknown> {
    const isOld = this.search?.oldForm?.isPlain === false && !formOfCell(cell)
    const waits = alwaysWaits || isOld
    if (this.needs.all.length > 0) return this.#openInRow(cell, run, cellOf, waits)
    return decrypt(this.field, cell as Stored, undefined, waits)
  }

  /** A column at a time. Where it gives undefined, the cell needs `open`. */
  openKnown(cells: () => unknown[]): unknown[] {
    const isAlone = this.needs.all.length === 0 && !isDocument(this.field)
    return (isAlone && this.search?.openKnown(cells())) || []
  }

  #openInRow(
    cell: unknown,
    run: Run,
    cellOf: (plain: PlainColumn<H>) => unknown,
    waits: boolean,
  ): Task<unknown> {
    const textOf = (plain: PlainColumn<H>): string => {
      const text = plain.textOf(cellOf(plain))
      if (text !== undefined) return text
      throw invalidArgument(`It needs the row's ${plain.title}, which is missing, NULL or inexact.`)
    }
    const [field, key] = this.inRow(run, textOf)
    const { parts } = this.needs
    const cells = parts.map(([name, plain]) => [name, cellOf(plain)])
    const stored = (
      parts.length > 0 ? { ...Object.fromEntries(cells), value: cell } : cell
    ) as Stored
    return decrypt(field, stored, key, waits)
  }
}
