// What a server of MariaDB or MySQL may still bring into its tables: open transactions, and replication.
import type { Dialect } from '../dialect.js'
import { hexOf, textFromHex } from '../layout.js'
import { faultOf } from '../mysql/faults.js'
import { backticked, bindText, selectText } from '../mysql/values.js'
import type { Place } from '../rows.js'
import { type OpenTransactions, type Replication, type Searcher, whileOpen } from './searcher.js'

const NEEDS_PRIVILEGE = 1227
const NEEDS_XA_PRIVILEGE = 1401
const SEVERAL_CHANNELS = 3079

/** A row that was waited for stays locked until its statement ends, so each covers only so many. */
const ROWS_AT_ONCE = 10_000
const FIRST_WAIT_MS = 1000
const LONGEST_WAIT_MS = 8000

const SESSIONS = `
  SELECT ${["CONCAT(ID, ' ', trx_started)", "CONCAT('session ', ID, ' of ', USER)", 'DB'].map(selectText).join(', ')}
  FROM information_schema.INNODB_TRX JOIN information_schema.PROCESSLIST ON ID = trx_mysql_thread_id
  WHERE ID <> CONNECTION_ID() LIMIT 100000`

const FIRST_KEY_COLUMN = `
  SELECT ${selectText('COLUMN_NAME')} FROM information_schema.STATISTICS
  WHERE TABLE_SCHEMA = ${bindText('?')} AND TABLE_NAME = ${bindText('?')}
    AND INDEX_NAME = 'PRIMARY' AND SEQ_IN_INDEX = 1 LIMIT 1`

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

const ignoring =
  (...errnos: number[]) =>
  (error: { errno?: number }): undefined => {
    if (!errnos.includes(error?.errno ?? 0)) throw error
  }

/** `show` does not prepare its statement, which would fix a variable's type. Its rows have their columns' names. */
export function mysqlServer(
  query: Dialect['query'],
  show: (sql: string) => Promise<object[]>,
): Pick<Searcher, 'openTransactions' | 'replication'> {
  const run = (sql: string, waitMs?: number): Promise<unknown[][]> =>
    query({ sql, parameters: [] }, waitMs)

  async function read(sql: string, ...texts: string[]): Promise<string[][]> {
    const rows = await query({ sql, parameters: texts.map(hexOf) })
    return rows.map((row) => row.map((hex) => textFromHex(hex) ?? ''))
  }

  const isTrue = async (condition: string): Promise<boolean> =>
    Number((await run(`SELECT (${condition}) + 0 LIMIT 1`))[0]?.[0]) === 1

  /** It matches no row, and at this isolation level lets go of each lock as soon as it has it. */
  async function getsEveryLock(rows: string, waitMs: number): Promise<boolean> {
    try {
      await run('SET TRANSACTION ISOLATION LEVEL READ COMMITTED', waitMs)
      await run(`SELECT 1 FROM ${rows} AND RAND() < 0 LIMIT 1 LOCK IN SHARE MODE`, waitMs)
      return true
    } catch (error) {
      if (faultOf(error) === 'other') throw error
      return false
    } finally {
      // Having no limit of its own, this puts back the session's limits on waiting.
      await run('DO 0')
    }
  }

  /** The parts leave no gap whatever the key's type, since one bound ends a part and begins the next. */
  async function* partsOf({ schema, table }: Place): AsyncGenerator<string> {
    const name = `${backticked(schema)}.${backticked(table)}`
    const [[column] = []] = await read(FIRST_KEY_COLUMN, schema, table)
    // A write locks the row itself, which a scan of another index would not notice.
    if (column === undefined) return yield `${name} USE INDEX () WHERE TRUE`
    const key = backticked(column)
    await run('SET @everseal_to = NULL')
    for (let after = 'TRUE'; ; after = `${key} > @everseal_from`) {
      const rest = `${name} FORCE INDEX (PRIMARY) WHERE ${after}`
      await show('SET @everseal_from = @everseal_to')
      await show(
        `SELECT ${key} INTO @everseal_to FROM ${rest} ORDER BY ${key} LIMIT ${ROWS_AT_ONCE}, 1`,
      )
      if ((await show('SELECT 1 FROM DUAL WHERE @everseal_to <=> @everseal_from')).length > 0)
        return yield rest
      yield `${rest} AND ${key} <= @everseal_to`
    }
  }

  /**
   * Whoever may read a table may wait for the locks on its rows, and every write that is not
   * committed holds one. With PROCESS, a transaction that has only read so far shows too.
   */
  async function* openTransactions(tables: readonly Place[]): AsyncGenerator<OpenTransactions> {
    const schemas = tables.map(({ schema }) => schema)
    yield* whileOpen(async () => {
      const sessions = (await read(SESSIONS).catch(ignoring(NEEDS_PRIVILEGE))) ?? []
      return sessions.filter(([, , schema = '']) => schemas.includes(schema))
    })
    for (const place of tables) {
      for await (const rows of partsOf(place)) {
        let waitMs = FIRST_WAIT_MS
        while (!(await getsEveryLock(rows, waitMs))) {
          const prepared = await show('XA RECOVER').catch(
            ignoring(NEEDS_PRIVILEGE, NEEDS_XA_PRIVILEGE),
          )
          const names = [`one that has locked rows of ${place.schema}.${place.table}`]
          yield { names, isPrepared: Boolean(prepared?.length) }
          waitMs = Math.min(2 * waitMs, LONGEST_WAIT_MS)
        }
      }
    }
  }

  async function replication(): Promise<Replication> {
    if (!(await isTrue(IS_WRITABLE))) return 'standby'
    const isMariaDb = await isTrue("@@version LIKE '%MariaDB%'")
    const status = isMariaDb ? 'SHOW ALL SLAVES STATUS' : 'SHOW REPLICA STATUS'
    const sources = await show(status).catch(ignoring(NEEDS_PRIVILEGE))
    if (sources?.some(isRunning)) return 'standby'
    if (sources) return sources.length > 0 ? 'has a source' : 'none'
    if (!isMariaDb)
      return ((await isTrue(IS_FOLLOWING).catch(ignoring(SEVERAL_CHANNELS))) ?? true)
        ? 'standby'
        : 'unknown'
    if ((await run(RUNNING_IN_MARIADB)).length > 0) return 'standby'
    return (await isTrue("@@gtid_slave_pos = ''")) ? 'none' : 'unknown'
  }

  return { openTransactions, replication }
}
