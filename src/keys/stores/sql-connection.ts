// One call's use of a database: outside the application's transactions, and with errors of our own.

import { setTimeout as sleep, setImmediate as yieldTurn } from 'node:timers/promises'
import { invalidArgument } from '../../errors.js'
import { isInTransaction, isServerConnection } from '../../stores/adopt.js'
import { LOCK_POLL_MS } from '../../stores/dialect.js'
import { databaseError, failInDatabase, isTransient } from '../../stores/errors.js'
import { connect } from '../../stores/open.js'
import type { Place, TableName } from '../../stores/store.js'
import { nameInFull } from '../../stores/url.js'
import { serviceError } from '../service.js'
import { KeysetTable } from './sql-table.js'
import type { InDatabase } from './store.js'

interface Call {
  readonly db: unknown
  readonly table: TableName
  readonly action: 'read' | 'written'
  readonly signal: AbortSignal
}

/** How long a lock or a transaction is waited for. It is under the default timeout, so as to say why. */
const PATIENCE_MS = 5000

async function patiently<T>(call: Call, work: (keysets: KeysetTable) => Promise<T>): Promise<T> {
  const { db, table, signal } = call
  const deadline = performance.now() + PATIENCE_MS
  for (; ; await sleep(Math.random() * LOCK_POLL_MS)) {
    // PGlite works in microtasks, so in a new turn no BEGIN of the application's is on its way.
    await yieldTurn()
    signal.throwIfAborted()
    const isLastTry = performance.now() > deadline
    if (isInTransaction(db)) {
      if (!isLastTry) continue
      throw serviceError(
        `The keyset could not be ${call.action}, as db is inside a transaction. Await it outside of that.`,
        true,
      )
    }
    // Even to read, SQLite must be able to roll back what a killed writer left.
    const { dialect, schema } = await connect(db, false, { signal, advice: '' })
    try {
      const name = { ...table, schema: table.schema ?? schema }
      return await work(new KeysetTable(dialect, name, typeof db === 'string'))
    } catch (error) {
      if (isLastTry || !['busy', 'locked'].includes(dialect.faultOf(error))) throw error
    } finally {
      await dialect.close()
    }
  }
}

export async function withKeysets<T>(
  call: Call,
  work: (keysets: KeysetTable) => Promise<T>,
): Promise<T> {
  const { db, table, action, signal } = call
  // Its driver queues statements, so ours could land after a BEGIN, whatever was checked before.
  if (isServerConnection(db)) {
    throw invalidArgument(
      'sqlStore needs a pool or a URL. On a single connection, a refresh in the background could run inside one of your transactions.',
    )
  }
  try {
    return await patiently(call, work)
  } catch (error) {
    signal.throwIfAborted()
    const cause = databaseError(error, typeof db === 'string' ? db.trim() : '', '')
    if (cause.code !== 'DATABASE_ERROR') throw cause
    const message = `The keyset in "${table.table}" could not be ${action}. ${cause.message}`
    throw serviceError(message, isTransient(cause), cause)
  }
}

/** As `InDatabase.locate`, for the keysets that `db` holds in `table`. */
export async function locate(
  db: unknown,
  table: TableName,
  other: unknown,
  { database }: Place,
): ReturnType<InDatabase['locate']> {
  const [own, theirs] = [db, other].map((one) => (typeof one === 'string' ? one.trim() : one))
  // In MariaDB and MySQL a schema is a database of its own, so one `db` reaches several.
  const isMysql = typeof own === 'string' && /^(mysql|mariadb):/.test(own)
  const name = nameInFull(own, isMysql ? table.schema : undefined) || undefined
  if (own !== theirs) return { name, isInside: false }
  const { dialect, schema } = await connect(own, true)
  const describing = dialect.describe({ ...table, schema: table.schema ?? schema }, [])
  const layout = await describing.catch(failInDatabase).finally(dialect.close)
  return { name, isInside: layout?.place.database === database }
}
