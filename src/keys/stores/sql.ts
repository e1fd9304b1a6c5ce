// Keysets in a database. The code that speaks to one is loaded at the first call.

import { readFlag, readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Database, TableName } from '../../stores/store.js'
import { databaseStore } from './database.js'
import type { KeysetStore } from './store.js'

/** The options of `sqlStore`. */
export interface SqlStoreOptions {
  /**
   * The table's name, which may begin with a schema. The default is `everseal_keysets`. The first
   * write creates the table.
   */
  table?: string | undefined
  /**
   * Reads from a server that is read-only or replicates from another. Set it only if the keyset's
   * table cannot lag there, as on a primary that takes other tables from elsewhere.
   */
  allowReplica?: boolean | undefined
}

type Given = Database | undefined

function readTable(given: unknown): TableName {
  const [, schema, table] =
    (typeof given === 'string' && /^(?:([^.\0]+)\.)?([^.\0]+)$/.exec(given)) || []
  if (table === undefined) throw invalidArgument('table must be a name, or "schema.name".')
  return { schema, table }
}

/**
 * Keeps keysets in a table of PostgreSQL, MySQL, MariaDB or SQLite, with a row for each name and
 * tenant. `db` is a URL, a pool of `pg` or `mysql2`, PGlite, or a database of better-sqlite3. It may
 * also be a function that returns one, which is called at every read and write.
 *
 * A write waits for the disk even if the session has turned off `synchronous_commit` or
 * `synchronous`. A missing permission, or a row that row-level security could hide, is an error and
 * never a missing keyset. The empty string stands for no name or no tenant.
 *
 * @throws INVALID_ARGUMENT for a bad option.
 * @example
 * const store = sqlStore(() => process.env.DATABASE_URL)
 */
export function sqlStore(
  db: Given | (() => Given | Promise<Given>),
  options?: SqlStoreOptions,
): KeysetStore {
  const given = readOptions(options, ['table', 'allowReplica'])
  const table = readTable(given.table ?? 'everseal_keysets')
  const allowReplica = readFlag(given.allowReplica, 'allowReplica')
  const load = () => import('./sql-table.js')
  return databaseStore(db, { kind: 'sqlStore', table, allowReplica, load })
}
