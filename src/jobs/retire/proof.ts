// Whether a scan saw enough to call a key unused. People destroy keys on that.

import { setTimeout as sleep } from 'node:timers/promises'
import { readCallback, readInteger } from '../../arguments.js'
import type { Door } from '../../keyring/door.js'
import type { Inventory, OpenTransactions, Place, Store, Table } from '../../stores/store.js'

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
  UNREADABLE_ROWS: 'A row that cannot be read, or whose token does not match, may need any key.',
}

/** Why a scan cannot say that any key is unused. */
export interface NoProof {
  /** The reason, for a program to branch on. docs/rotation.md explains each. */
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
type SearchRest = (inventory: Inventory, rowsSoFar: number) => Promise<void>

interface ProofOptions {
  /** False for a shard, a range or a filter. */
  readonly isWhole: boolean
  /** Undefined where there is no old key to prove unused. */
  readonly waitForTransactions: TransactionWait | undefined
  /** Whether the keyset is in this database. A replica then has its own, and can harm only that. */
  readonly holdsKeyset: boolean
  readonly searchRest: SearchRest | undefined
}

/** A proof shows one moment, and so is worth nothing while a process may still write with the key. */
export async function doubtOfWriters(door: Door): Promise<NoProof | undefined> {
  const doubt = (more: string): NoProof => noProof('OTHERS_MAY_WRITE', more)
  return door.keeper?.othersMayWriteUntil().then(
    (until) => until && doubt(`Scan again after ${until.toISOString()}.`),
    (error: Error) => doubt(`The keyset could not be refreshed. ${error.message}`),
  )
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
  { isWhole, waitForTransactions, holdsKeyset, searchRest }: ProofOptions,
): Promise<NoProof | undefined> {
  const tables = readers.map(({ table }) => table)
  const known = isWhole
    ? (tables.find(({ limitation }) => limitation)?.limitation ??
      (await doubtOfServer(store, waitForTransactions !== undefined && !holdsKeyset)))
    : noProof('PART_OF_TABLE')
  if (known) {
    for (const { read } of readers) await read()
    return known
  }

  const inventory = searchRest && (await store.inventory(tables))
  const places = (inventory?.relations ?? tables).map(({ place }) => place)
  const pending = await waitForTransactions?.(store, places)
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

export interface TransactionOptions {
  /**
   * Before a proof, the transactions that are open must end. If none of them does for this long,
   * there is no proof. The default is a minute with `retire`, and otherwise a second.
   *
   * In MySQL and MariaDB they are found by taking a shared lock on each row, which is let go at
   * once. A table without a usable primary key needs one pass in which no row is locked.
   */
  transactionTimeoutMs?: number | undefined
  /** Is called with a description of each transaction, when a wait for some has lasted a second. */
  onOpenTransactions?: ((transactions: string[]) => void) | undefined
}

export const TRANSACTION_OPTIONS = ['transactionTimeoutMs', 'onOpenTransactions']

/**
 * Waits for the transactions that are open: no snapshot shows what they have written, and they may
 * commit it at any time. It gives the reason if some are still open, or cannot be seen.
 */
type TransactionWait = (store: Store, tables: readonly Place[]) => Promise<NoProof | undefined>

const MOMENT_MS = 1000
/** A server may renew its list of transactions only after nobody has read it for 100 ms. */
const POLL_MS = 200

function stillOpen({ names, isPrepared }: OpenTransactions): NoProof {
  return noProof(
    isPrepared ? 'PREPARED_TRANSACTION' : 'OPEN_TRANSACTION',
    `Still open: ${names.join('; ')}.`,
  )
}

export function readTransactionWait(
  given: TransactionOptions & { signal?: AbortSignal | undefined },
  isRetiring: boolean,
): TransactionWait {
  const { signal, transactionTimeoutMs = isRetiring ? 60_000 : MOMENT_MS } = given
  const timeoutMs = readInteger(transactionTimeoutMs, 'transactionTimeoutMs', 0, 2 ** 31 - 1)
  const onOpenTransactions = readCallback(given.onOpenTransactions, 'onOpenTransactions')

  return async (store, tables) => {
    const looks = store.openTransactions(tables)
    let wait = { names: '', since: 0, isTold: false }
    try {
      for (;;) {
        const startedAt = performance.now()
        const look = await looks.next()
        signal?.throwIfAborted()
        if (look.done) return look.value
        const { names } = look.value
        if (String(names) !== wait.names)
          wait = { names: String(names), since: startedAt, isTold: false }
        const waitedMs = performance.now() - wait.since
        if (waitedMs >= timeoutMs) return stillOpen(look.value)
        if (waitedMs >= MOMENT_MS && !wait.isTold) onOpenTransactions?.(names)
        wait.isTold = waitedMs >= MOMENT_MS
        await sleep(POLL_MS)
      }
    } finally {
      await looks.return(undefined)
    }
  }
}
