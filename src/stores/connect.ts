// From a URL or a caller's connection to a dialect.
import { invalidArgument } from '../errors.js'
import { adopt } from './adopt.js'
import type { Connection } from './driver.js'
import { databaseError } from './errors.js'
import { openMysql } from './mysql/open.js'
import { openPostgres } from './postgres/open.js'
import { openSqlite } from './sqlite/open.js'
import type { Waits } from './waits.js'

/**
 * A URL (`postgres://`, `mysql://`, `mariadb://`, `sqlite:PATH` or `file:PATH`), a client or pool
 * of `pg` or `mysql2`, PGlite, or a database of better-sqlite3. An object that you pass is left
 * open.
 */
export type Database = string | object

interface ConnectOptions extends Waits {
  /** Ends the message of a failure. */
  readonly advice?: string
}

function open(url: string, isReadOnly: boolean, waits: Waits): Promise<Connection> {
  if (/^(sqlite|file):/.test(url)) return openSqlite(url, isReadOnly)
  if (!/^(postgres(ql)?|mysql|mariadb):\/\//.test(url)) {
    throw invalidArgument('db must begin with postgres://, mysql://, mariadb://, sqlite: or file:')
  }
  // A stray delimiter would move part of the password into the host, where errors would quote it,
  // or hide the parameters that follow it.
  const afterHost = url.slice(url.indexOf('//') + 2).replace(/^[^/?#]*/, '')
  if (/[@#]/.test(afterHost)) {
    throw invalidArgument(
      'db is not a clear URL. Percent-encode any / ? # or @ in its password and options.',
    )
  }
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
  try {
    if (typeof db === 'string') return await open(db.trim(), isReadOnly, waits)
    return { dialect: await adopt(db, waits), schema: undefined }
  } catch (error) {
    throw databaseError(error, typeof db === 'string' ? db : undefined, advice)
  }
}
