// Keysets in MongoDB.
import { readName, readOptions } from '../../arguments.js'
import type { Database } from '../../stores/store.js'
import { databaseStore } from './database.js'
import type { KeysetStore } from './store.js'

/** The options of `mongoStore`. */
export interface MongoStoreOptions {
  /** The collection's name. The default is `everseal_keysets`. The first write creates it. */
  collection?: string | undefined
}

/**
 * Keeps keysets in a collection of MongoDB, with a document for each name and tenant. `db` is a URL,
 * or a `Db` of `mongodb`. It may also be a function that returns one, which is called at every read
 * and write.
 *
 * @throws INVALID_ARGUMENT for a bad option.
 * @example
 * const store = mongoStore(() => process.env.DATABASE_URL)
 */
export function mongoStore(
  db: Database | undefined | (() => Database | undefined | Promise<Database | undefined>),
  options?: MongoStoreOptions,
): KeysetStore {
  const { collection = 'everseal_keysets' } = readOptions(options, ['collection'])
  const table = { schema: undefined, table: readName(collection, 'collection') }
  const load = () => import('./mongo-collection.js')
  return databaseStore(db, { kind: 'mongoStore', table, allowReplica: false, load })
}
