// Keysets in a database. The code that speaks to one is loaded at the first call.

import { readFlag, readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Database, TableName } from '../../stores/store.js'
import { ageOf, type Moment, now } from '../service.js'
import type { KeysetTable } from './sql-table.js'
import {
  CLOCK,
  type Clock,
  IN_DATABASE,
  type InDatabase,
  type KeysetStore,
  type StoreRequest,
} from './store.js'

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

const TIME_KEEPS_MS = 1000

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
  const current = async (): Promise<unknown> => (typeof db === 'function' ? db() : db)

  async function use<T>(
    action: 'read' | 'written',
    { signal }: Pick<StoreRequest, 'signal'>,
    work: (keysets: KeysetTable) => Promise<T>,
  ): Promise<T> {
    const connection = await current()
    if (!connection)
      throw invalidArgument("sqlStore's db is missing: is its environment variable set?")
    const { withKeysets } = await import('./sql-table.js')
    return withKeysets({ db: connection, table, action, signal }, work)
  }

  let lastTime: { time: number; at: Moment } | undefined
  const store: KeysetStore = {
    read: (request) =>
      use('read', request, async (keysets) => {
        if (!allowReplica) await keysets.checkNotStandby()
        const { text, time } = await keysets.read(request)
        lastTime = time === undefined ? undefined : { time, at: now() }
        return text
      }),
    swap: (expected, next, request) =>
      use('written', request, (keysets) => keysets.swap(expected, next, request)),
    list: (request) =>
      use('read', request, async (keysets) => {
        if (!allowReplica) await keysets.checkNotStandby()
        return keysets.tenants(request.name)
      }),
  }
  const value: InDatabase = {
    ...table,
    currentDb: current,
    sameTableIn: (other) => sqlStore(other as Database, options),
    locate: async (other, placeOfTable) =>
      (await import('./sql-table.js')).locate(await current(), table, other, placeOfTable),
  }
  // A change has just read the keyset, so it seldom needs a connection to learn the time.
  const clock: Clock = async (request) =>
    lastTime && ageOf(lastTime.at) < TIME_KEEPS_MS
      ? Math.floor(lastTime.time + now().steady - lastTime.at.steady)
      : use('read', request, (keysets) => keysets.now())
  return Object.defineProperties(store, { [IN_DATABASE]: { value }, [CLOCK]: { value: clock } })
}
