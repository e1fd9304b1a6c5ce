// From the user's `db`, which is a URL or a driver's object, to its engine and a store.
import type { EventEmitter } from 'node:events'
import { types } from 'node:util'
import { isRecord } from '../arguments.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { isMongo, Server } from './mongodb/server.js'
import { MongoStore } from './mongodb/store.js'
import { openMysql, watchMysql } from './mysql/connect.js'
import { type MysqlClient, mysql } from './mysql/dialect.js'
import { openPostgres, watchPostgres } from './postgres/connect.js'
import { type PostgresClient, postgres } from './postgres/dialect.js'
import { type Connection, type Lease, type Waits, waitFor, withGrace } from './sql/connection.js'
import type { Dialect } from './sql/dialect.js'
import { databaseError, rethrowAfter } from './sql/errors.js'
import { SqlStore } from './sql/store.js'
import { checkClear } from './sql/url.js'
import { openSqlite } from './sqlite/connect.js'
import { type SqliteClient, sqlite } from './sqlite/dialect.js'
import type { Store } from './store.js'

interface Pooled extends EventEmitter {
  release(isBroken?: boolean): void
  /** mysql2's. */
  destroy?(): void
  readonly connection?: { readonly stream?: { destroy(): void } }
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
    'db must be a URL, a Db of mongodb, or a connection or pool of pg, PGlite, mysql2 or better-sqlite3. Pass the ' +
      "driver's own object: a wrapper or proxy could spread a transaction over several connections.",
  )
}

const lastJobs = new WeakMap<object, Promise<void>>()

/** Jobs on one connection take turns, or each would end the other's transactions. */
async function inTurn<Client>(
  client: Client,
  connection: object,
  waits: Waits,
): Promise<Lease<Client>> {
  const previous = lastJobs.get(connection) ?? Promise.resolve()
  let finish = (): void => {}
  lastJobs.set(
    connection,
    new Promise((resolve) => {
      finish = resolve
    }),
  )
  await waitFor(previous, waits).catch((error) => {
    previous.then(finish)
    throw error
  })
  return { client, isShared: true, release: async () => finish() }
}

/** An answer may still be on its way, so nobody else must get this connection. */
function discard(client: Pooled): void {
  if (client.destroy) client.destroy()
  else client.release(true)
  // The drivers may only half close it, and wait for the server to do the rest.
  client.connection?.stream?.destroy()
}

async function checkedOut<Client>(
  taking: Promise<Pooled>,
  isKnown: (given: unknown) => given is Client,
  waits: Waits,
): Promise<Lease<Client>> {
  const ignore = (): void => {}
  const client = await waitFor(taking, waits).catch((error) => {
    taking.then((late) => late.release()).catch(ignore)
    throw error
  })
  if (!isKnown(client)) {
    client?.release?.()
    throw notOneConnection()
  }
  client.on('error', ignore)
  const release = async (): Promise<void> =>
    waits.signal?.aborted ? discard(client) : client.off('error', ignore).release()
  return { client, isShared: false, release }
}

function start<Client>(
  dialect: (lease: Lease<Client>) => Promise<Dialect>,
  lease: Lease<Client>,
): Promise<Dialect> {
  return dialect(lease).catch(rethrowAfter(lease.release))
}

/**
 * Takes a caller's connection only if it is known to be one connection. Behind a mere `query` there
 * may be a pool, where the application's writes would land in transactions that nobody ends.
 */
async function adopt(given: object, waits: Waits): Promise<Dialect> {
  const call = <T>(method: string): T => Reflect.get(given, method).call(given)
  const onPostgres = (lease: Lease<PostgresClient>): Promise<Dialect> =>
    start(postgres, watchPostgres(lease, waits))
  const onMysql = (lease: Lease<MysqlClient>): Promise<Dialect> =>
    start(mysql, watchMysql(lease, waits))
  // These two run each transaction alone, so jobs need not take turns.
  const alongside = { isShared: true, release: async () => {} }
  if (isSqlite(given)) return start(sqlite, { client: given, ...alongside })
  if (isPglite(given)) return start(postgres, { client: given, ...alongside })
  if (isPgClient(given)) return onPostgres(await inTurn(given, given, waits))
  if (isMysqlConnection(given)) return onMysql(await inTurn(given, given.connection, waits))
  if (isInstanceWith(given, ['promise', 'query'])) return adopt(call('promise'), waits)
  if (isInstanceWith(given, ['getConnection', 'query']))
    return onMysql(await checkedOut(call('getConnection'), isMysqlConnection, waits))
  if (isInstanceWith(given, ['connect', 'query']) && 'totalCount' in given)
    return onPostgres(await checkedOut(call('connect'), isPgClient, waits))
  throw notOneConnection()
}

interface ConnectOptions extends Waits {
  /** Ends the message of a failure. */
  readonly advice?: string
}

function open(url: string, isReadOnly: boolean, waits: Waits): Promise<Connection> {
  if (/^(sqlite|file):/.test(url)) return openSqlite(url, isReadOnly)
  if (!/^(postgres(ql)?|mysql|mariadb):\/\//.test(url)) {
    throw invalidArgument(
      'db must begin with postgres://, mysql://, mariadb://, mongodb://, mongodb+srv://, sqlite: or file:',
    )
  }
  checkClear(url)
  return url.startsWith('postgres') ? openPostgres(url, waits) : openMysql(url, waits)
}

export async function connect(
  db: unknown,
  isReadOnly: boolean,
  { advice, ...waits }: ConnectOptions = {},
): Promise<Connection> {
  if (!db || (typeof db !== 'string' && typeof db !== 'object')) {
    throw invalidArgument('db must be a database URL or a connection.')
  }
  if (isMongo(db)) throw invalidArgument('db is MongoDB. Keep keysets there with mongoStore.')
  try {
    if (typeof db === 'string') return await open(db.trim(), isReadOnly, waits)
    return { dialect: await adopt(db, waits), schema: undefined }
  } catch (error) {
    throw databaseError(error, typeof db === 'string' ? db : undefined, advice)
  }
}

async function openStore(
  db: unknown,
  isReadOnly: boolean,
  waits: Waits,
): Promise<[Store, { close(): Promise<void> }]> {
  if (isMongo(db))
    return Server.open(db, waits).then((server) => [new MongoStore(db, server), server])
  const connection = await connect(db, isReadOnly, waits)
  return [new SqlStore(db, connection, isServerConnection(db)), connection.dialect]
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
  const [store, held] = await openStore(db, access === 'read', waits).catch(
    rethrowAfter(async () => checkCut()),
  )
  try {
    return await use(store).finally(checkCut)
  } finally {
    await held.close()
  }
}
