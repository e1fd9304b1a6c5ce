// Reading everything that a database stores, whatever its tables' keys and types.

import type { Layout } from '../layout.js'
import type { Content, OpenTransactions, Place, Relation } from '../store.js'

/** Why something cannot be seen. */
export type Obstacle =
  | 'no permission'
  | 'hidden tables'
  | 'row security'
  | 'foreign'
  | 'unpopulated'
  | 'temporary'
  | 'no snapshots'
  | 'redefined'
  | 'miscounted'
  | 'failed'

export interface SqlRelation extends Relation, Pick<Layout, 'source'> {
  /** Where a write to it shows, if not in `source`. */
  readonly changesIn?: string
  /** Changes whenever the table is replaced or altered. */
  readonly version: string
  readonly obstacle: Obstacle | undefined
  /** In batches of bounded size, with a cell for each of `columns`. */
  rows(): AsyncIterable<Content[][]>
}

export interface Listing {
  readonly relations: readonly SqlRelation[]
  /** The schemas that may have tables or columns which this user is not shown. */
  readonly partlyHidden?: readonly string[]
}

/**
 * Whether the server takes rows from another. A `standby` is read-only, or is following one now.
 * One that `has a source` may have stopped following it, or may follow it in some tables only.
 */
export type Replication = 'none' | 'standby' | 'has a source' | 'unknown'

export interface Searcher {
  /**
   * Ends when every transaction has ended that was open at its start, and could have written to
   * these tables. Until then it gives those that are left. It throws if it cannot tell.
   */
  openTransactions(tables: readonly Place[]): AsyncGenerator<OpenTransactions>
  replication(): Promise<Replication>
  /** `schemas` are in use. They matter where a schema is a database, and the others are not ours. */
  list(schemas: readonly string[]): Promise<Listing>
  /** Runs the reading of one relation, so that its failure does not end the snapshot. */
  isolate?<T>(read: () => Promise<T>): Promise<T>
}

/** `list` gives an id and a name for each transaction. Those that begin later are not waited for. */
export async function* whileOpen(
  list: () => Promise<unknown[][]>,
  isPrepared = false,
): AsyncGenerator<OpenTransactions> {
  for (let open = await list(); open.length > 0; ) {
    yield { names: open.map(([, name]) => String(name)), isPrepared }
    const ids = new Set((await list()).map(([id]) => id))
    open = open.filter(([id]) => ids.has(id))
  }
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
