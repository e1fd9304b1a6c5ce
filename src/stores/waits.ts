// Ends the waits for a server that may never answer.
import { setMaxListeners } from 'node:events'
import { finished } from 'node:stream/promises'
import type { Lease } from './dialect.js'
import type { MysqlClient } from './mysql/dialect.js'
import type { PostgresClient } from './postgres/dialect.js'

export interface Waits {
  /** Ends every wait at once, and cuts the connection unless it is the caller's own. */
  readonly signal?: AbortSignal | undefined
  /** Is shown each wait as it begins. */
  readonly watch?: (answer: Promise<unknown>) => void
}

const GRACE_MS = 2000

const ignore = (): void => {}
/** Not the signal's reason, which could pass for a fault that is worth another try. */
const abandoned = (): Error => new Error('the wait for it was given up')

/** After `stop`, it gives up at the first wait that lasts one or two graces, so a healthy server finishes its batch. */
export function withGrace(stop: AbortSignal): Waits {
  const cut = new AbortController()
  setMaxListeners(0, cut.signal)
  function watch(answer: Promise<unknown>): void {
    let wasStopped = false
    const timer = setInterval(() => {
      if (wasStopped) cut.abort(stop.reason)
      wasStopped = stop.aborted
    }, GRACE_MS)
    answer.catch(ignore).then(() => clearInterval(timer))
  }
  return { signal: cut.signal, watch }
}

export function waitFor<T>(answer: Promise<T>, { signal, watch }: Waits): Promise<T> {
  if (signal === undefined) return answer
  const wait = new Promise<T>((resolve, reject) => {
    const giveUp = (): void => reject(abandoned())
    if (signal.aborted) giveUp()
    signal.addEventListener('abort', giveUp)
    answer.then(resolve, reject).then(() => signal.removeEventListener('abort', giveUp))
  })
  watch?.(wait)
  return wait
}

function ask<T>(send: () => Promise<T>, waits: Waits): Promise<T> {
  return waits.signal?.aborted ? Promise.reject(abandoned()) : waitFor(send(), waits)
}

// The caller's own connection outlives a job that gave up. So what tidies it is still sent, and the
// driver queues that ahead of the caller's next statement.

export function watchPostgres(lease: Lease<PostgresClient>, waits: Waits): Lease<PostgresClient> {
  if (waits.signal === undefined) return lease
  const query: PostgresClient['query'] = (sql, parameters) =>
    sql === 'ROLLBACK'
      ? waitFor(lease.client.query(sql), waits)
      : ask(() => lease.client.query(sql, parameters), waits)
  return { ...lease, client: { query } }
}

export function watchMysql(lease: Lease<MysqlClient>, waits: Waits): Lease<MysqlClient> {
  if (waits.signal === undefined) return lease
  const { client, isShared } = lease
  const { connection } = client
  const streams: Pick<MysqlClient['connection'], 'on' | 'off' | 'query'> = {
    on: connection.on.bind(connection),
    off: connection.off.bind(connection),
    query: (statement) => ({
      stream(options) {
        const rows = connection.query(statement).stream(options)
        waitFor(finished(rows), waits).catch((error) => rows.destroy(error))
        return rows
      },
    }),
  }
  const watched: MysqlClient = {
    connection: streams as MysqlClient['connection'],
    // Only settings and transactions go this way, and several in a row undo them. An empty answer lets
    // those all be sent, and fails any step that reads it.
    query: (sql) =>
      waitFor(client.query(sql), waits).catch((error) => {
        if (isShared && waits.signal?.aborted) return [undefined, undefined]
        throw error
      }),
    execute: (statement, parameters) => ask(() => client.execute(statement, parameters), waits),
    unprepare: (statement) => client.unprepare(statement),
  }
  return { ...lease, client: watched }
}
