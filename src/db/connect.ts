// From a URL or a caller's connection to a dialect.
import type { EventEmitter } from 'node:events'
import { unescape as percentDecoded } from 'node:querystring'
import { EversealError, invalidArgument } from '../errors.js'
import type { Dialect } from './dialects/dialect.js'
import { type MysqlClient, mysql } from './dialects/mysql.js'
import { type PostgresClient, postgres } from './dialects/postgres.js'
import { type SqliteClient, sqlite } from './dialects/sqlite.js'

/**
 * A URL (`postgres://`, `mysql://`, `mariadb://`, `sqlite:PATH`), or your own client or pool of `pg`
 * or `mysql2`, PGlite, or a database of better-sqlite3. Yours is left open.
 */
export type Database = string | object

interface Closable {
  on(event: 'error', listener: () => void): unknown
  end(): Promise<void>
}

interface PooledClient extends PostgresClient, EventEmitter {
  release(): void
}

interface Drivers {
  pg: { Client: new (options: object) => PostgresClient & Closable & { connect(): Promise<void> } }
  'mysql2/promise': { createConnection(options: object): Promise<MysqlClient & Closable> }
  'better-sqlite3': new (path: string, options: object) => SqliteClient & { close(): void }
}

const CONNECT_TIMEOUT_MS = 30_000
const leaveOpen = async (): Promise<void> => {}

async function load<Name extends keyof Drivers>(name: Name): Promise<Drivers[Name]> {
  try {
    return (await import(/* @vite-ignore */ /* webpackIgnore: true */ name)).default
  } catch (cause) {
    const driver = name === 'better-sqlite3' ? `${name}@12` : name.split('/')[0]
    throw new EversealError(
      'UNSUPPORTED',
      `This database needs its driver. Run: npm install ${driver}`,
      { cause },
    )
  }
}

/** A lost connection fails the next statement. Without a listener it would end the process too. */
function closerOf(client: Closable): () => Promise<void> {
  client.on('error', () => {})
  return () => client.end().catch(() => {})
}

async function open(url: string, isReadOnly: boolean): Promise<Dialect> {
  if (url.startsWith('sqlite:')) {
    const Sqlite = await load('better-sqlite3')
    const client = new Sqlite(url.replace(/^sqlite:(\/\/)?/, ''), {
      fileMustExist: true,
      readonly: isReadOnly,
    })
    return sqlite(client, async () => client.close())
  }
  if (!/^(postgres(ql)?|mysql|mariadb):\/\//.test(url)) {
    throw invalidArgument('db must begin with postgres://, mysql://, mariadb:// or sqlite:')
  }
  // A stray delimiter would move part of the password into the host, where errors would quote it.
  const afterHost = url.slice(url.indexOf('//') + 2).replace(/^[^/?#]*/, '')
  if (afterHost.includes('@')) {
    throw invalidArgument(
      'db is not a clear URL. Percent-encode any / ? # or @ in its password and options.',
    )
  }
  if (url.startsWith('postgres')) {
    const { Client } = await load('pg')
    const client = new Client({
      connectionString: url,
      keepAlive: true,
      connectionTimeoutMillis: CONNECT_TIMEOUT_MS,
    })
    const close = closerOf(client)
    await client.connect().catch(rethrowAfter(close))
    return postgres(client, close)
  }
  const client = await (await load('mysql2/promise')).createConnection({
    uri: url,
    connectTimeout: CONNECT_TIMEOUT_MS,
  })
  const close = closerOf(client)
  return mysql(client, close).catch(rethrowAfter(close))
}

function rethrowAfter(close: () => Promise<void>): (error: unknown) => Promise<never> {
  return async (error) => {
    await close()
    throw error
  }
}

async function adopt(given: object): Promise<Dialect> {
  const has = (method: string): boolean =>
    typeof (given as Record<string, unknown>)[method] === 'function'
  if (has('pragma') && has('prepare')) return sqlite(given as SqliteClient, leaveOpen)
  if (has('promise')) return adopt((given as { promise(): object }).promise())
  if (has('getConnection')) {
    const client = await (
      given as { getConnection(): Promise<MysqlClient & { release(): void }> }
    ).getConnection()
    const release = async (): Promise<void> => client.release()
    return mysql(client, release).catch(rethrowAfter(release))
  }
  if (has('execute') && has('beginTransaction')) return mysql(given as MysqlClient, leaveOpen)
  if (has('connect') && 'totalCount' in given) {
    const client = await (given as unknown as { connect(): Promise<PooledClient> }).connect()
    const ignore = (): void => {}
    client.on('error', ignore)
    return postgres(client, async () => client.off('error', ignore).release())
  }
  if (has('query')) return postgres(given as PostgresClient, leaveOpen)
  throw invalidArgument(
    'db must be a URL, or a connection of pg, PGlite, mysql2 or better-sqlite3.',
  )
}

function passwordsIn(url: string): string[] {
  const spelt = [/\/\/[^:/]*:(.*)@/.exec(url)?.[1], /[?&]password=([^&]*)/.exec(url)?.[1]]
  return spelt.flatMap((password) => (password ? [password, percentDecoded(password)] : []))
}

/** The driver's own error is left out: its properties can hold the URL or a row's data. */
export function databaseError(error: unknown, db?: Database): EversealError {
  if (error instanceof EversealError) return error
  const { message, code } = (error ?? {}) as { message?: string; code?: string }
  const passwords = typeof db === 'string' ? passwordsIn(db) : []
  const said = passwords.reduce(
    (text, password) => text.replaceAll(password, '…'),
    message || code || 'no reason given',
  )
  return new EversealError(
    'DATABASE_ERROR',
    `The database failed: ${said}. It is safe to run the same job again.`,
  )
}

export async function connect(db: unknown, isReadOnly: boolean): Promise<Dialect> {
  if (!db || (typeof db !== 'string' && typeof db !== 'object')) {
    throw invalidArgument('db must be a database URL or a connection.')
  }
  try {
    return await (typeof db === 'string' ? open(db.trim(), isReadOnly) : adopt(db))
  } catch (error) {
    throw databaseError(error, db)
  }
}
