// Takes a caller's connection only if it is known to be one connection. Behind a mere `query` there
// may be a pool, where the application's writes would land in transactions that nobody ends.
import type { EventEmitter } from 'node:events'
import { types } from 'node:util'
import { isRecord } from '../../arguments.js'
import { type EversealError, invalidArgument } from '../../errors.js'
import type { Dialect, Lease } from './dialect.js'
import { rethrowAfter } from './errors.js'
import { type MysqlClient, mysql } from './mysql/dialect.js'
import { type PostgresClient, postgres } from './postgres/dialect.js'
import { type SqliteClient, sqlite } from './sqlite/dialect.js'

interface Pooled extends EventEmitter {
  release(): void
}

/** A program may hold several copies of a driver, so this goes by features and not by class. */
function isInstanceWith(given: unknown, methods: string[], ownField?: string): boolean {
  if (typeof given !== 'object' || given === null || types.isProxy(given) || isRecord(given))
    return false
  const isMethod = (name: string): boolean => typeof Reflect.get(given, name) === 'function'
  return methods.every(isMethod) && (ownField === undefined || Object.hasOwn(given, ownField))
}

const isSqlite = (given: unknown): given is SqliteClient =>
  isInstanceWith(given, ['pragma', 'prepare', 'transaction'])
const isPgClient = (given: unknown): given is PostgresClient =>
  isInstanceWith(given, ['query', 'escapeIdentifier'], 'connectionParameters')
const isPglite = (given: unknown): given is PostgresClient =>
  isInstanceWith(given, ['query', 'transaction', 'execProtocol'])
const isMysqlConnection = (given: unknown): given is MysqlClient =>
  isInstanceWith(given, ['execute', 'beginTransaction', 'unprepare'], 'connection')

/** One connection of `pg` or `mysql2`, as opposed to a pool or an embedded database. */
export function isServerConnection(given: unknown): boolean {
  return isPgClient(given) || isInstanceWith(given, ['execute', 'beginTransaction', 'unprepare'])
}

/** For an embedded database, which can tell without a statement. */
export function isInTransaction(given: unknown): boolean {
  if (isSqlite(given)) return given.inTransaction
  return isPglite(given) && given.isInTransaction?.() === true
}

function notOneConnection(): EversealError {
  return invalidArgument(
    'db must be a URL, or a connection or pool of pg, PGlite, mysql2 or better-sqlite3. Pass the ' +
      "driver's own object: a wrapper or proxy could spread a transaction over several connections.",
  )
}

const lastJobs = new WeakMap<object, Promise<void>>()

/** Jobs on one connection take turns, or each would end the other's transactions. */
async function inTurn<Client>(client: Client, connection: object): Promise<Lease<Client>> {
  const previous = lastJobs.get(connection)
  let finish = (): void => {}
  lastJobs.set(
    connection,
    new Promise((resolve) => {
      finish = resolve
    }),
  )
  await previous
  return { client, isShared: true, release: async () => finish() }
}

async function checkedOut<Client>(
  client: Pooled,
  isKnown: (given: unknown) => given is Client,
): Promise<Lease<Client>> {
  if (!isKnown(client)) {
    client?.release?.()
    throw notOneConnection()
  }
  const ignore = (): void => {}
  client.on('error', ignore)
  return { client, isShared: false, release: async () => client.off('error', ignore).release() }
}

function start<Client>(
  dialect: (lease: Lease<Client>) => Promise<Dialect>,
  lease: Lease<Client>,
): Promise<Dialect> {
  return dialect(lease).catch(rethrowAfter(lease.release))
}

export async function adopt(given: object): Promise<Dialect> {
  const call = <T>(method: string): T => Reflect.get(given, method).call(given)
  // These two run each transaction alone, so jobs need not take turns.
  const alongside = { isShared: true, release: async () => {} }
  if (isSqlite(given)) return start(sqlite, { client: given, ...alongside })
  if (isPglite(given)) return start(postgres, { client: given, ...alongside })
  if (isPgClient(given)) return start(postgres, await inTurn(given, given))
  if (isMysqlConnection(given)) return start(mysql, await inTurn(given, given.connection))
  if (isInstanceWith(given, ['promise', 'query'])) return adopt(call('promise'))
  if (isInstanceWith(given, ['getConnection', 'query']))
    return start(mysql, await checkedOut(await call<Pooled>('getConnection'), isMysqlConnection))
  if (isInstanceWith(given, ['connect', 'query']) && 'totalCount' in given)
    return start(postgres, await checkedOut(await call<Pooled>('connect'), isPgClient))
  throw notOneConnection()
}
