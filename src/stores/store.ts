// One connection to a database. All SQL is behind this and `Table`.
import { invalidArgument } from '../errors.js'
import { connect } from './connect.js'
import type { Dialect } from './dialect.js'
import { databaseError, failInDatabase, rethrowAfter, UNCOMMITTED } from './errors.js'
import type { Layout } from './layout.js'
import { withBounds } from './oversize.js'
import type { TableName, TableOptions } from './rows.js'
import type { Schema } from './schema/schema.js'
import { Inventory } from './search/inventory.js'
import type { Searcher } from './search/searcher.js'
import { Table } from './table.js'
import { withGrace } from './waits.js'

export interface Snapshot<T> {
  readonly result: T
  /** Whether all that was read was of one moment. */
  readonly isConsistent: boolean
}

export class Store {
  readonly #dialect: Dialect
  readonly #urlSchema: string | undefined
  readonly #layouts = new WeakMap<Table, Layout>()

  constructor(dialect: Dialect, urlSchema: string | undefined) {
    this.#dialect = dialect
    this.#urlSchema = urlSchema
  }

  /** What a proof must know of the database as a whole. */
  get searcher(): Searcher {
    return this.#dialect.searcher
  }

  /** A dot is part of the name if there is such a table, and otherwise follows a schema. */
  async table(
    { schema, table }: TableName,
    columnNames: readonly string[],
    options: TableOptions = {},
  ): Promise<Table> {
    const usual = this.#urlSchema
    if (schema !== undefined && usual !== undefined && schema !== usual) {
      throw invalidArgument(
        `The schema is given as "${schema}", and as "${usual}" in the URL. Leave one out.`,
      )
    }
    const describe = (name: TableName): Promise<Layout | undefined> =>
      this.#dialect.describe(name, columnNames, options).catch(failInDatabase)
    const dot = schema === undefined ? table.indexOf('.') : -1
    let layout = await describe({ schema: schema ?? usual, table })
    if (layout === undefined && dot > 0)
      layout = await describe({ schema: table.slice(0, dot), table: table.slice(dot + 1) })
    if (layout === undefined)
      throw invalidArgument(
        `There is no table "${table}". Check its case and its schema. ${UNCOMMITTED}`,
      )

    const found = new Table(this.#dialect, withBounds(layout, options), options)
    this.#layouts.set(found, layout)
    return found
  }

  /** A table's constraints and dependants. */
  schema({ place, readWaitMs }: Table): Promise<Schema> {
    return this.#dialect.schema(place, readWaitMs)
  }

  /** Every table of the database, or of the databases that `tables` are in. */
  inventory(tables: readonly Table[]): Promise<Inventory> {
    const schemas = [this.#urlSchema ?? [], ...tables.map(({ place }) => place.schema)].flat()
    return Inventory.take(this.#dialect, schemas)
  }

  /** `work` may only read, and only from `tables` and the `inventory`. */
  async snapshot<T>(
    tables: readonly Table[],
    work: () => Promise<T>,
    inventory?: Inventory,
  ): Promise<Snapshot<T>> {
    const layouts = tables.map((table) => this.#layouts.get(table) as Layout)
    let outcome: Promise<T> | undefined
    const isConsistent = await this.#dialect
      .snapshot([...layouts, ...(inventory?.watched ?? [])], async () => {
        outcome = work()
        await outcome
      })
      .catch(async (error) => {
        // An error of the work's own, such as an abort, is not the database's.
        await outcome
        throw databaseError(error)
      })
    return { result: await (outcome as Promise<T>), isConsistent }
  }

  close(): Promise<void> {
    return this.#dialect.close()
  }
}

/** It is for `use` to stop on `signal`. This only ends a wait that would keep it from doing so. */
export async function withStore<T>(
  db: unknown,
  access: 'read' | 'write',
  use: (store: Store) => Promise<T>,
  signal?: AbortSignal,
): Promise<T> {
  signal?.throwIfAborted()
  const waits = signal ? withGrace(signal) : {}
  // Whatever came of a job that lost its server, even a result, gives way to the signal's reason.
  const checkCut = (): void => waits.signal?.throwIfAborted()
  const { dialect, schema } = await connect(db, access === 'read', waits).catch(
    rethrowAfter(async () => checkCut()),
  )
  const store = new Store(dialect, schema)
  try {
    return await use(store).finally(checkCut)
  } finally {
    await store.close()
  }
}
