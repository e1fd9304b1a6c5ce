// Whether a scan saw enough to call a key unused. People destroy keys on that.
import { failInDatabase } from '../../stores/errors.js'
import type { Limitation } from '../../stores/rows.js'
import type { Inventory } from '../../stores/search/inventory.js'
import type { Store } from '../../stores/store.js'
import type { Table } from '../../stores/table.js'
import type { Outwait } from './transactions.js'

const REASONS = {
  PART_OF_TABLE: 'A shard, a range or a filter is only part of the data. Scan all of it.',
  PARTITION: 'The table is only a part of another. Scan its parent.',
  REPLICA:
    'The server is read-only or takes rows from another, and may lag behind. Scan the primary. If this is the primary now, remove its subscriptions, or run RESET REPLICA ALL.',
  REPLICATION_UNKNOWN:
    'This user cannot see whether the server is a replica. Grant it REPLICATION CLIENT, or in MariaDB REPLICA MONITOR.',
  OPEN_TRANSACTION:
    'A transaction that is open may yet commit values under any key. Let it end, or wait longer, and run again.',
  PREPARED_TRANSACTION:
    'A prepared transaction may yet commit values under any key. Commit it or roll it back, and run again.',
  TRANSACTIONS_UNKNOWN:
    'This connection cannot tell whether a transaction is open, which could yet commit values under any key. It must be able to read pg_locks and pg_stat_activity, to lock rows for reading in MySQL, or to write to a SQLite file.',
  OTHERS_MAY_WRITE: 'Some processes may still write with an old key.',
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
  /** The reason, for a program to branch on. docs/retire.md explains each. */
  code: keyof typeof REASONS
  /** The reason, in words for a person. */
  message: string
}

const BY_LIMITATION: Record<Limitation, NoProof['code']> = {
  partition: 'PARTITION',
  replica: 'REPLICA',
  'no snapshots': 'NO_SNAPSHOT',
}

export function noProof(code: NoProof['code'], more?: string): NoProof {
  return { code, message: more ? `${REASONS[code]} ${more}` : REASONS[code] }
}

export interface TableReader {
  readonly table: Table
  /** Walks the table, and counts its rows. */
  read(): Promise<number>
}

/** Reads the rest of the database, after so many rows of the tables. */
export type SearchRest = (inventory: Inventory, rowsSoFar: number) => Promise<void>

export interface ProofOptions {
  /** False for a shard, a range or a filter. */
  readonly isWhole: boolean
  /** Undefined where there is no old key to prove unused. */
  readonly outwait: Outwait | undefined
  /** Whether the keyset is in this database. A replica then has its own, and can harm only that. */
  readonly holdsKeyset: boolean
  readonly searchRest: SearchRest | undefined
}

async function doubtOfServer(
  store: Store,
  holdsKeyset: boolean,
): Promise<NoProof['code'] | undefined> {
  const replication = await store.searcher.replication().catch(failInDatabase)
  if (replication === 'unknown') return holdsKeyset ? undefined : 'REPLICATION_UNKNOWN'
  return replication === 'none' ? undefined : 'REPLICA'
}

/** Reads each table. If a proof could come of it, they share one snapshot, and `searchRest` runs in it too. */
export async function readForProof(
  store: Store,
  readers: readonly TableReader[],
  { isWhole, outwait, holdsKeyset, searchRest }: ProofOptions,
): Promise<NoProof | undefined> {
  const tables = readers.map(({ table }) => table)
  const limitation = tables.find((table) => table.limitation)?.limitation
  let known = isWhole ? limitation && BY_LIMITATION[limitation] : 'PART_OF_TABLE'
  known ??= outwait && (await doubtOfServer(store, holdsKeyset))
  if (known) {
    for (const { read } of readers) await read()
    return noProof(known)
  }

  const inventory = searchRest && (await store.inventory(tables))
  const places = (inventory?.relations ?? tables).map(({ place }) => place)
  const pending = await outwait?.(store.searcher, places)
  async function readAll(): Promise<{ counted: number; seen: number }[]> {
    await inventory?.recheck()
    const all: { counted: number; seen: number }[] = []
    for (const { table, read } of readers)
      all.push({ counted: await table.count({}), seen: await read() })
    const rows = all.reduce((sum, { seen }) => sum + seen, 0)
    if (inventory) await searchRest?.(inventory, rows)
    return all
  }
  const { result: counts, isConsistent } = await store.snapshot(tables, readAll, inventory)
  await inventory?.recheck()
  if (pending) return pending
  if (!isConsistent) return noProof('CHANGED')
  if (counts.some(({ counted, seen }) => counted !== seen)) return noProof('COUNT_DIFFERS')
  return counts.every(({ seen }) => seen === 0) ? noProof('EMPTY_TABLE') : undefined
}
