// The entry point everseal/kysely.
import type { Kysely, KyselyPlugin, QueryExecutor } from 'kysely'
import { readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { unsupportedVersion } from './fields.js'
import type { Family } from './kysely/catalogue.js'
import { GuardedExecutor, inOrder, probe } from './kysely/executor.js'
import { identifier, parameter, raw } from './kysely/nodes.js'
import { Tables } from './kysely/tables.js'
import type { ColumnNames, EncryptedTables, PlainTables, ProtectOptions } from './kysely/types.js'

export type { ColumnNames, EncryptedTables, PlainTables, ProtectOptions }

/** By how a dialect spells a name and a parameter, as it need not extend one of Kysely's own. */
const FAMILIES: Record<string, Family> = {
  '"a" $1': 'postgres',
  '`a` ?': 'mysql',
  '"a" ?': 'sqlite',
}

function familyOf(executor: QueryExecutor): Family {
  const sample = probe(raw(['', ' ', ''], identifier('a'), parameter(null)))
  const family = FAMILIES[executor.compileQuery(sample, { queryId: 'everseal' }).sql]
  if (family) return family
  throw invalidArgument('db must have a dialect for PostgreSQL, MySQL or SQLite.')
}

const NO_PLUGIN: KyselyPlugin = {
  transformQuery: ({ node }) => node,
  transformResult: async ({ result }) => result,
}

/**
 * Returns a Kysely instance that encrypts and decrypts the declared columns, and fills their blind
 * indexes. A query on one then gives the answer that it would on plaintext, or fails with
 * INVALID_ARGUMENT before it is sent. It shares the connections of `db`, which stays unprotected. A
 * statement that is text from start to finish is not encrypted or checked.
 *
 * @throws INVALID_ARGUMENT for an unsupported database or version of Kysely. A table that cannot
 * work fails the first query on it.
 * @example
 * const db = protect(new Kysely<Database>({ dialect }), columns)
 */
export function protect<
  DB,
  C extends EncryptedTables,
  const N extends ColumnNames = Record<never, never>,
>(db: Kysely<DB>, columns: C, options?: ProtectOptions<N>): Kysely<PlainTables<DB, C, N>> {
  const { names } = readOptions(options, ['names'])
  if (typeof db?.withPlugin !== 'function' || typeof db.getExecutor !== 'function')
    throw invalidArgument('db must be a Kysely instance.')
  const executor = db.getExecutor()
  const tables = new Tables(familyOf(executor), columns, names)
  const { isTransaction } = db
  const guarded = new GuardedExecutor(
    isTransaction ? executor : inOrder(executor),
    tables,
    isTransaction,
  )

  // Only Kysely can copy an instance, and it gives the copy whichever executor `withPlugin` returns.
  const copy = db.withPlugin(NO_PLUGIN)
  if (copy.getExecutor() !== executor) copy.getExecutor().withPlugin = () => guarded
  const result = copy.withPlugin(NO_PLUGIN)
  if (result.getExecutor() !== guarded) throw unsupportedVersion('Kysely', 'kysely 0.28 or 0.29')
  return result as never
}
