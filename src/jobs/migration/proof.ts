// Whether a scan saw enough to call a key unused. People destroy keys on that.
import type { Inventory, Store, Table } from '../../stores/store.js'
import type { Outwait } from './transactions.js'

const REASONS = {
  PART_OF_TABLE: 'A shard, a range or a filter is only part of the data. Scan all of it.',
  OPEN_TRANSACTION:
    'A transaction that is open may yet commit values under any key. Let it end, or wait longer, and run again.',
  PREPARED_TRANSACTION:
    'A prepared transaction may yet commit values under any key. Commit it or roll it back, and run again.',
  OTHERS_MAY_WRITE: 'Some processes may still write with an old key.',
  COUNT_DIFFERS:
    "Paging found another number of rows than the database counted. The primary key's index may be damaged: rebuild it.",
  EMPTY_TABLE: 'The table is empty. Check that it is the right one, in the right database.',
  KEYS_CHANGED: "The keyring's keys changed during the scan. Scan again.",
  UNREADABLE_ROWS: 'A row that cannot be read may need any key.',
}

/** Why a scan cannot say that any key is unused. */
export interface NoProof {
  /** The reason, for a program to branch on. docs/retire.md explains each. */
  code:
    | keyof typeof REASONS
    | 'PARTITION'
    | 'REPLICA'
    | 'REPLICATION_UNKNOWN'
    | 'TRANSACTIONS_UNKNOWN'
    | 'NO_SNAPSHOT'
    | 'CHANGED'
  /** The reason, in words for a person. */
  message: string
}

export function noProof(code: keyof typeof REASONS, more?: string): NoProof {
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

/** A server that cannot tell is doubted only where that could cost a key. */
async function doubtOfServer(store: Store, isKeyAtStake: boolean): Promise<NoProof | undefined> {
  const doubt = await store.replication()
  return isKeyAtStake || doubt?.code === 'REPLICA' ? doubt : undefined
}

/** Reads each table. If a proof could come of it, they share one snapshot, and `searchRest` runs in it too. */
export async function readForProof(
  store: Store,
  readers: readonly TableReader[],
  { isWhole, outwait, holdsKeyset, searchRest }: ProofOptions,
): Promise<NoProof | undefined> {
  const tables = readers.map(({ table }) => table)
  const known = isWhole
    ? (tables.find(({ limitation }) => limitation)?.limitation ??
      (await doubtOfServer(store, outwait !== undefined && !holdsKeyset)))
    : noProof('PART_OF_TABLE')
  if (known) {
    for (const { read } of readers) await read()
    return known
  }

  const inventory = searchRest && (await store.inventory(tables))
  const places = (inventory?.relations ?? tables).map(({ place }) => place)
  const pending = await outwait?.(store, places)
  async function readAll(): Promise<{ counted: number; seen: number }[]> {
    await inventory?.recheck()
    const all: { counted: number; seen: number }[] = []
    for (const { table, read } of readers)
      all.push({ counted: await table.count({}), seen: await read() })
    const rows = all.reduce((sum, { seen }) => sum + seen, 0)
    if (inventory) await searchRest?.(inventory, rows)
    return all
  }
  const { result: counts, doubt } = await store.snapshot(tables, readAll, inventory)
  await inventory?.recheck()
  if (pending) return pending
  if (doubt) return doubt
  if (counts.some(({ counted, seen }) => counted !== seen)) return noProof('COUNT_DIFFERS')
  return counts.every(({ seen }) => seen === 0) ? noProof('EMPTY_TABLE') : undefined
}
