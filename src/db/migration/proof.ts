// Whether a scan saw enough to call a key unused. People destroy keys on that.
import type { Limitation } from '../store/rows.js'
import type { Store } from '../store/store.js'
import type { Table } from '../store/table.js'

const REASONS = {
  PART_OF_TABLE: 'A shard or a range is only part of the table. Scan all of it.',
  PARTITION: 'The table is only a part of another. Scan its parent.',
  REPLICA: 'The server is a standby, which may lag behind. Scan the primary.',
  NO_SNAPSHOT: "The table's engine cannot show all rows as of one moment. Convert it to InnoDB.",
  CHANGED:
    'No snapshot could be held on this connection, and the data may have changed. Scan when ' +
    'nothing writes, or pass a pool or a URL (with SQLite, a URL of a database in WAL mode).',
  COUNT_DIFFERS:
    "Paging found another number of rows than count(*) did. The primary key's index may be damaged: rebuild it.",
  EMPTY_TABLE: 'The table is empty. Check that it is the right one, in the right database.',
  KEYS_CHANGED: "The keyring's keys changed during the scan. Scan again.",
  UNREADABLE_ROWS: 'A row that cannot be read may need any key.',
}

/** Why a scan cannot say that any key is unused. */
export interface NoProof {
  code: keyof typeof REASONS
  message: string
}

const BY_LIMITATION: Record<Limitation, NoProof['code']> = {
  partition: 'PARTITION',
  replica: 'REPLICA',
  'no snapshots': 'NO_SNAPSHOT',
}

export function noProof(code: NoProof['code']): NoProof {
  return { code, message: REASONS[code] }
}

/** `read` walks the table and counts its rows. It gets a snapshot only if a proof could come of it. */
export async function readForProof(
  store: Store,
  table: Table,
  isWhole: boolean,
  read: () => Promise<number>,
): Promise<NoProof | undefined> {
  const known = isWhole ? table.limitation && BY_LIMITATION[table.limitation] : 'PART_OF_TABLE'
  if (known) return read().then(() => noProof(known))

  const { result, isConsistent } = await store.snapshot([table], async () => ({
    counted: await table.count({}),
    seen: await read(),
  }))
  if (!isConsistent) return noProof('CHANGED')
  if (result.seen !== result.counted) return noProof('COUNT_DIFFERS')
  return result.seen === 0 ? noProof('EMPTY_TABLE') : undefined
}
