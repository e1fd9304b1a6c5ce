// What a server of MariaDB or MySQL may still bring into its tables: open transactions, and replication.
import type { Dialect } from '../dialect.js'
import { textFromHex } from '../layout.js'
import { selectText } from '../mysql/values.js'
import type { OpenTransactions, Place } from '../store.js'
import { whileLocked } from './mysql-locks.js'
import { type Replication, type Searcher, whileOpen } from './searcher.js'

const SEVERAL_CHANNELS = 3079

const SESSIONS = `
  SELECT ${["CONCAT(ID, ' ', trx_started)", "CONCAT('session ', ID, ' of ', USER)", 'DB'].map(selectText).join(', ')}
  FROM information_schema.INNODB_TRX JOIN information_schema.PROCESSLIST ON ID = trx_mysql_thread_id
  WHERE ID <> CONNECTION_ID() LIMIT 100000`

/** It needs no privilege, and answers only while replication runs from a log with the name of our own. */
const IS_FOLLOWING = `SOURCE_POS_WAIT(
  CONCAT(SUBSTRING_INDEX(IFNULL(@@log_bin_basename, 'binlog'), '/', -1), '.000001'), 0, 1) IS NOT NULL`

const IS_WRITABLE =
  "CONCAT(@@read_only) IN ('0', 'OFF') AND CONCAT(@@innodb_read_only) IN ('0', 'OFF')"
const RUNNING_IN_MARIADB =
  "SHOW GLOBAL STATUS WHERE Variable_name = 'Slaves_running' AND Value <> '0'"

const isRunning = (source: object): boolean =>
  Object.entries(source).some(
    ([name, value]) => /_(IO|SQL)_Running$/.test(name) && `${value}` !== 'No',
  )

/** For a statement that this user may not run, or that this server lacks. A lost connection is still an error. */
function ifRefused(error: { sqlState?: string; fatal?: boolean }): undefined {
  if (!error?.sqlState || error.fatal) throw error
}

/** `show` is for a statement that cannot be prepared, and gives its rows by their columns' names. */
export function mysqlServer(
  query: Dialect['query'],
  show: (sql: string) => Promise<object[]>,
  isMariaDb: boolean,
): Pick<Searcher, 'openTransactions' | 'replication'> {
  const run = (sql: string): Promise<unknown[][]> => query({ sql, parameters: [] })
  const isTrue = async (condition: string): Promise<boolean> =>
    Number((await run(`SELECT (${condition}) + 0 LIMIT 1`))[0]?.[0]) === 1

  /** The locks show every transaction that has written. With PROCESS, one that has only read shows too. */
  async function* openTransactions(tables: readonly Place[]): AsyncGenerator<OpenTransactions> {
    const schemas = tables.map(({ schema }) => schema)
    yield* whileOpen(async () => {
      const sessions = ((await run(SESSIONS).catch(ifRefused)) ?? []).map((row) =>
        row.map(textFromHex),
      )
      return sessions.filter(([, , schema = '']) => schemas.includes(schema))
    })
    for (const place of tables) {
      for await (const _ of whileLocked(query, isMariaDb, place)) {
        const prepared = await show('XA RECOVER').catch(ifRefused)
        const names = [`one that has locked rows of ${place.schema}.${place.table}`]
        yield { names, isPrepared: Boolean(prepared?.length) }
      }
    }
  }

  async function replication(): Promise<Replication> {
    if ((await isTrue(IS_WRITABLE).catch(ifRefused)) === false) return 'standby'
    const sources = await show(isMariaDb ? 'SHOW ALL SLAVES STATUS' : 'SHOW REPLICA STATUS').catch(
      ifRefused,
    )
    if (sources?.some(isRunning)) return 'standby'
    if (sources) return sources.length > 0 ? 'has a source' : 'none'
    if (isMariaDb) {
      if ((await run(RUNNING_IN_MARIADB)).length > 0) return 'standby'
      return (await isTrue("@@gtid_slave_pos = ''")) ? 'none' : 'unknown'
    }
    const isFollowing = await isTrue(IS_FOLLOWING).catch(
      (error) => error?.errno === SEVERAL_CHANNELS || ifRefused(error),
    )
    return isFollowing ? 'standby' : 'unknown'
  }

  return { openTransactions, replication }
}
