// What a server of MariaDB or MySQL may still bring into its tables: open transactions, and replication.

import { EversealError } from '../../errors.js'
import { decodeRow, isWithin, keyOrder, selectList } from '../sql/clauses.js'
import { textFromHex } from '../sql/encoding.js'
import { type Replication, type Searcher, whileOpen } from '../sql/inventory.js'
import { type Condition, plainly, qualified, statementOf } from '../sql/statements.js'
import type { KeyRange, OpenTransactions, Place, PrimaryKey } from '../store.js'
import { readTable, type Server } from './catalogue.js'
import { layoutOf } from './layout.js'
import { backticked, selectText } from './values.js'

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
export function activityOf(
  server: Server,
  show: (sql: string) => Promise<object[]>,
): Pick<Searcher, 'openTransactions' | 'replication'> {
  const { query, isMariaDb } = server
  const run = (sql: string): Promise<unknown[][]> => query(plainly(sql))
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
      for await (const _ of whileLocked(server, place)) {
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

/** Each statement takes some memory for every page that it passes. */
const MOST_ROWS = 16_384
const WAIT_MS = 1000

/**
 * Yields while a row of the table is locked, as every write that is not committed holds its row's lock.
 * It asks for a shared lock on each, which anyone may do who may read the table.
 *
 * InnoDB keeps a lock that had to be waited for until the statement ends, and a second wait could
 * then deadlock the application. So a range of rows is only tried, and only one row is waited for.
 */
async function* whileLocked(server: Server, place: Place): AsyncGenerator<void> {
  const { query, isMariaDb } = server
  const share = isMariaDb ? 'LOCK IN SHARE MODE' : 'FOR SHARE'
  const send = (sql: Condition, waitMs?: number): Promise<unknown[][]> =>
    query(
      statementOf(() => '?', sql),
      waitMs,
    )

  /** Undefined if it did not get a lock. At this isolation level, it keeps none on a row that does not match. */
  async function locking(
    select: Condition,
    orElse: 'NOWAIT' | '',
  ): Promise<unknown[][] | undefined> {
    try {
      await send(() => 'SET TRANSACTION ISOLATION LEVEL READ COMMITTED', WAIT_MS)
      return await send((add) => `${select(add)} LIMIT 1 ${share} ${orElse}`, WAIT_MS)
    } catch (error) {
      if (server.faultOf(error) === 'other') throw error
      return undefined
    } finally {
      // Having no limit of its own, this puts back the session's limits on waiting.
      await send(() => 'DO 0')
    }
  }

  const isFree = (rows: Condition): Promise<unknown> =>
    locking((add) => `SELECT 1 FROM ${rows(add)} AND RAND() < 0`, 'NOWAIT')

  const table = await readTable(server, place)
  // A write locks the row itself, which a scan of another index would not notice.
  const layout = table?.indexes.some(([{ index }]) => index === 'PRIMARY')
    ? await layoutOf(server, table, [], {}).catch((error) => {
        if (!(error instanceof EversealError)) throw error
      })
    : undefined
  if (!layout) {
    const name = qualified(place, backticked)
    while (!(await isFree(() => `${name} USE INDEX () WHERE TRUE`))) yield
    return
  }

  const rowsIn =
    (range: KeyRange): Condition =>
    (add) =>
      `${layout.source} WHERE ${isWithin(layout, range, add)}`
  const keysAfter =
    (after: PrimaryKey | undefined): Condition =>
    (add) =>
      `SELECT ${selectList(layout)} FROM ${rowsIn({ after })(add)} ORDER BY ${keyOrder(layout)}`
  const keyIn = ([row]: unknown[][]): PrimaryKey | undefined => row && decodeRow(layout, row).key

  for (let after: PrimaryKey | undefined, rows = MOST_ROWS; ; ) {
    const next = keysAfter(after)
    const last = await (rows === 1
      ? locking(next, '')
      : send((add) => `${next(add)} LIMIT ${rows - 1}, 1`))
    const through = last && keyIn(last)
    if (last === undefined) yield
    else if (rows > 1 && !(await isFree(rowsIn({ after, through })))) rows = Math.ceil(rows / 4)
    else if (through === undefined) return
    else [after, rows] = [through, Math.min(2 * rows, MOST_ROWS)]
  }
}
