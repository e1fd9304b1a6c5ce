// From the user's `db` to a store.

import { invalidArgument } from '../errors.js'
import { adopt, isServerConnection } from './adopt.js'
import type { Connection } from './driver.js'
import { databaseError, rethrowAfter } from './errors.js'
import { openMysql } from './mysql/open.js'
import { openPostgres } from './postgres/open.js'
import { SqlStore } from './sql/store.js'
import { openSqlite } from './sqlite/open.js'
import type { Store } from './store.js'
import type { Waits } from './waits.js'
import { withGrace } from './waits.js'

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
  const connection = await connect(db, access === 'read', waits).catch(
    rethrowAfter(async () => checkCut()),
  )
  try {
    return await use(new SqlStore(db, connection, isServerConnection(db))).finally(checkCut)
  } finally {
    await connection.dialect.close()
  }
}
