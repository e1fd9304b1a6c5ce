// Outwaits the writes to a table of MariaDB or MySQL, by asking for a shared lock on each row.
// Whoever may read a table may do that, and every write that is not committed holds its row's lock.
//
// InnoDB keeps a lock that had to be waited for until the statement ends, and a second wait could
// then deadlock the application. So a range of rows is only tried, and only one row is waited for.
import { EversealError } from '../../errors.js'
import { decodeRow, isWithin, keyOrder, selectList } from '../clauses.js'
import { type Condition, type Dialect, statementOf } from '../dialect.js'
import { describe } from '../mysql/catalogue.js'
import { faultOf } from '../mysql/faults.js'
import { backticked } from '../mysql/values.js'
import type { KeyRange, Place, PrimaryKey } from '../store.js'

/** Each statement takes some memory for every page that it passes. */
const MOST_ROWS = 16_384
const WAIT_MS = 1000

/** It yields whenever a row is still locked. */
export async function* whileLocked(
  query: Dialect['query'],
  isMariaDb: boolean,
  place: Place,
): AsyncGenerator<void> {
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
      if (faultOf(error) === 'other') throw error
      return undefined
    } finally {
      // Having no limit of its own, this puts back the session's limits on waiting.
      await send(() => 'DO 0')
    }
  }

  const isFree = (rows: Condition): Promise<unknown> =>
    locking((add) => `SELECT 1 FROM ${rows(add)} AND RAND() < 0`, 'NOWAIT')

  const layout = await describe(query, place, [], {}).catch((error) => {
    if (!(error instanceof EversealError)) throw error
  })
  // A write locks the row itself, which a scan of another index would not notice.
  if (!layout?.source.endsWith('(`PRIMARY`)')) {
    const name = `${backticked(place.schema)}.${backticked(place.table)}`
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
