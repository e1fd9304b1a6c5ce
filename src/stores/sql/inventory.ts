// What each SQL engine provides for reading everything that it stores, whatever its tables' keys and types.
import { type Listed, ListedInventory, type Listing as ListingOf } from '../inventory.js'
import type { OpenTransactions, Place } from '../store.js'
import { failInDatabase } from './errors.js'
import type { Layout, SnapshotSource } from './layout.js'
import { plainly, type Query } from './statements.js'

export { type Obstacle, whileOpen } from '../inventory.js'

export interface SqlRelation extends Listed, Pick<Layout, 'source'> {
  /** Where a write to it shows, if not in `source`. */
  readonly changesIn?: string
}

export type Listing = ListingOf<SqlRelation>

/**
 * Whether the server takes rows from another. A `standby` is read-only, or is following one now.
 * One that `has a source` may have stopped following it, or may follow it in some tables only.
 */
export type Replication = 'none' | 'standby' | 'has a source' | 'unknown'

export interface Searcher {
  /** As the store's, but it throws if it cannot tell. */
  openTransactions(tables: readonly Place[]): AsyncGenerator<OpenTransactions>
  replication(): Promise<Replication>
  /** `schemas` are in use. They matter where a schema is a database, and the others are not ours. */
  list(schemas: readonly string[]): Promise<Listing>
  /** As a catalogue's. */
  isolate?<T>(read: () => Promise<T>): Promise<T>
}

export const BATCH_ROWS = 1000
export const BATCH_BYTES = 2 * 2 ** 20

export function sizeOf(cells: readonly (Uint8Array | null)[]): number {
  return cells.reduce((sum, cell) => sum + (cell?.length ?? 0), 0)
}

/** A failure that the database itself would not report. */
export function failure(code: string): Error {
  return Object.assign(new Error(code), { code })
}

export class SqlInventory extends ListedInventory<SqlRelation> {
  static async take(
    query: Query,
    searcher: Searcher,
    schemas: readonly string[],
  ): Promise<SqlInventory> {
    const list = (): Promise<Listing> => searcher.list(schemas)
    const count = async ({ source }: SqlRelation): Promise<number> =>
      Number((await query(plainly(`SELECT count(*) FROM ${source} LIMIT 1`)))[0]?.[0])
    const isolate = searcher.isolate?.bind(searcher)
    return new SqlInventory({ list, count, isolate }, await list().catch(failInDatabase))
  }

  get sources(): SnapshotSource[] {
    return this.relations.map(({ place, source, changesIn }) => ({
      place,
      source: changesIn ?? source,
      limitation: undefined,
    }))
  }
}
