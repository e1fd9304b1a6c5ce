// What differs between SQL databases.

import { retry } from '../../retry.js'
import type { Change, Place, PrimaryKey, TableName, TableOptions } from '../store.js'
import type { Searcher } from './inventory.js'
import type { Layout, SnapshotSource } from './layout.js'
import type { Schema } from './schema.js'
import {
  type Placeholder,
  type Query,
  qualified,
  quoted,
  type Statement,
  type Transaction,
} from './statements.js'

/** Waiting for a lock while holding others could deadlock a transaction of the application's. */
export type LockPolicy = 'wait' | 'give way'

/**
 * `busy` is worth another try, `locked` a wait, and `timeout` a smaller batch. `row` and `duplicate`
 * are faults of a row's data, whose message may quote it.
 */
export type Fault = 'busy' | 'locked' | 'timeout' | 'row' | 'duplicate' | 'other'

/** How long a transaction that gives way still waits, for a lock that it cannot skip. */
export const GIVE_WAY_MS = 20
export const LOCK_POLL_MS = 50
export const LOCK_TIMEOUT_MS = 10_000
const BUSY_TRIES = 6

/** What the catalogue says of one table. */
export interface Description {
  readonly place: Place
  readonly columns: readonly { readonly name: string }[]
  /** How to read and write some of its columns. It throws INVALID_ARGUMENT if they cannot be. */
  layout(columnNames: readonly string[], options: TableOptions): Promise<Layout>
  /** Its constraints and dependants. */
  schema(): Promise<Schema>
}

/** What the table of keysets needs spelt differently in each database. */
export interface KeysetSql {
  quote(name: string): string
  /** Each column's type. None takes NULL. */
  readonly columns: Readonly<Record<'name' | 'tenant' | 'document', string>>
  /** What follows the columns in CREATE TABLE. */
  readonly tableOptions?: string
  /** How text crosses to and from the database. */
  encode(text: string): string
  decode(cell: unknown): unknown
  bindLabel(parameter: string): string
  bindDocument(parameter: string): string
  select(column: string): string
  readonly rowLock: string
  /** The server's time, in milliseconds since 1970. An embedded database has no clock but ours. */
  readonly now?: string
  isMissingTable(error: { code?: unknown; errno?: unknown; message?: unknown }): boolean
  /** Finds a row if a table that seems to be missing may only be out of reach. */
  outOfReach?(name: TableName): Statement | undefined
  /** Finds a row if the database is lost with its connection. */
  readonly isInMemory?: string
}

export interface Dialect {
  readonly family: 'postgres' | 'mysql' | 'sqlite'
  readonly searcher: Searcher
  readonly keysets: KeysetSql
  readonly parameter: Placeholder
  readonly query: Query
  /** Undefined if there is no such table. `waitMs` is as for `query`. */
  describe(name: TableName, waitMs: number): Promise<Description | undefined>
  /** Statements that select these rows' `selectList` if they pass the filter, and lock them if there is a policy. To give way is to skip a locked row. */
  lookUp(layout: Layout, keys: readonly PrimaryKey[], lock?: LockPolicy): Statement[]
  /** Statements that give the columns at `positions` their new cells. They send no other cell. */
  update(layout: Layout, positions: readonly number[], changes: readonly Change[]): Statement[]
  /**
   * The same for a layout with `versions`, in the rows that still have their change's version. For each
   * of those it selects the change's number, from 1, and then the cells as they were stored.
   */
  updateVersions?(
    layout: Layout,
    positions: readonly number[],
    changes: readonly Change[],
  ): Statement
  /**
   * Commits if the work returns, and rolls back if it throws. With a `waitMs` of 0 it gives way.
   * With `isDurable`, the commit waits for the disk even where the session's setting would not.
   */
  transact<T>(transaction: Transaction<T>, waitMs: number, isDurable?: boolean): Promise<T>
  /** Runs `work`, and says whether all that it read of these tables was of one moment. */
  snapshot(layouts: readonly SnapshotSource[], work: () => Promise<void>): Promise<boolean>
  faultOf(error: unknown): Fault
  /** Names a fault without the driver's message. */
  reasonOf(error: unknown): string
  close(): Promise<void>
}

export function patiently<T>(dialect: Dialect, work: () => Promise<T>): Promise<T> {
  return retry(work, {
    ifError: (error) => dialect.faultOf(error) === 'busy',
    pauseMs: (tries) => 50 * 2 ** tries,
    maxTries: BUSY_TRIES,
  })
}

export const KEYSET_KEY = 'name, tenant'

const same = <T>(value: T): T => value

/** For a database that compares text exactly, and takes it as it is. */
export const KEYSETS_AS_TEXT = {
  quote: quoted,
  columns: { name: 'text', tenant: 'text', document: 'text' },
  encode: same,
  decode: same,
  bindLabel: same,
  bindDocument: same,
  select: same,
}

export function creationOf(
  { quote, columns, tableOptions = '' }: KeysetSql,
  name: TableName,
): string {
  const list = Object.entries(columns).map(([column, type]) => `${column} ${type} NOT NULL`)
  return `CREATE TABLE IF NOT EXISTS ${qualified(name, quote)} (${list.join(', ')}, PRIMARY KEY (${KEYSET_KEY}))${tableOptions}`
}
