// scan: counts what the columns hold, and proves a key unused.

import { readOptions, readSignal } from '../../arguments.js'
import type { Keyring } from '../../keyring/door.js'
import { withStore } from '../../stores/open.js'
import type { Store } from '../../stores/store.js'
import { OTHER_ROWS } from '../retire/other-rows.js'
import {
  doubtOfWriters,
  type NoProof,
  noProof,
  readForProof,
  readTransactionWait,
  TRANSACTION_OPTIONS,
  type TransactionOptions,
} from '../retire/proof.js'
import { RETIRE_CAVEATS, Retirement, type RetireReport } from '../retire/retire.js'
import { RetiringTenants } from '../retire/retiring-tenants.js'
import { type BindingOptions, declaredJob, type Job, singleJob } from '../shared/job.js'
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  DECLARED_OPTIONS,
  type DeclaredOptions,
  type Given,
  type IndexOptions,
  isDeclaredCall,
  type WhereOptions,
} from '../shared/options.js'
import {
  type Caveat,
  type FailureOptions,
  INDEX_NOT_NAMED,
  listCaveats,
  readFailureOptions,
  sumOf,
} from '../shared/report.js'
import { openTargets } from '../shared/target.js'
import type { TenantKeys } from '../shared/tenants.js'
import {
  noMatch,
  readWalks,
  WALK_OPTIONS,
  type Walk,
  type WalkOptions,
  withoutTableInProgress,
} from '../shared/walk.js'
import { type ColumnScan, ColumnScanner, type OnTenantKey } from './column-scan.js'

/**
 * The options of `scan` for one column that has no declaration. Without a `context`, it checks
 * which key wrote each envelope, but not that the value is intact.
 */
export interface ScanOptions
  extends ColumnOptions,
    Partial<BindingOptions>,
    WalkOptions,
    WhereOptions,
    TransactionOptions,
    FailureOptions {
  /** The keyring to read the values with. */
  keyring: Keyring
  /** The column's blind index, so that the keys of its tokens are counted too. */
  index?: IndexOptions | undefined
}

/** The options of `scan` for declared columns. */
export interface ScanColumnsOptions
  extends DeclaredOptions,
    WalkOptions,
    WhereOptions,
    TransactionOptions,
    FailureOptions {
  /**
   * A key that you want to destroy, by its id or as `keys[N]`. The whole database is then searched
   * for anything that still needs it.
   */
  retire?: string | undefined
}

interface Verdict {
  /**
   * The keyring's old secrets that no scanned row needed. It is empty if `noProof` is set. Before
   * you destroy a key, scan with `retire`, which also searches the other columns.
   */
  unusedKeys: {
    /** The secret's position in the keyring's `keys`. */
    keyIndex: number
    /** The secret's id, if it has one. */
    keyId: string | undefined
  }[]
  /** If the scan cannot prove that any key is unused, this says why. */
  noProof: NoProof | undefined
  /** Warnings that the counts alone do not show. Read them before you rely on the result. */
  caveats: Caveat[]
}

/** What `scan` found in one column. */
export interface ScanReport extends ColumnScan, Verdict {
  /** Whether each envelope was checked to be intact, which needs the option `context`. */
  verified: boolean
}

/** What `scan` found in the declared columns. */
export interface ScanColumnsReport extends Verdict {
  /** A report for each column. */
  columns: ColumnScan[]
  /** How many readable values in all the columns `migrate` would rewrite. */
  stale: number
  /** How many values in all the columns could not be read. */
  unreadable: number
  /** Whether the key is still needed. It is present only with the option `retire`. */
  retire?: RetireReport
}

const COMMON = [...WALK_OPTIONS, ...TRANSACTION_OPTIONS, 'where', 'onFailure']
const FOR_DECLARED = [...DECLARED_OPTIONS, ...COMMON, 'retire']
const FOR_ONE = [...COLUMN_OPTIONS, 'keyring', 'context', 'bindRow', 'index', ...COMMON]

const TAGS_UNCHECKED: Caveat = {
  code: 'TAGS_UNCHECKED',
  message:
    'The scan found the key of each envelope, but did not check that the value decrypts. For that, give the context, or say that there is none.',
}

const ONLY_DECLARED: Caveat = {
  code: 'ONLY_DECLARED',
  message:
    'Only the declared columns were read. Before you destroy a key, scan with retire (--retire), which searches the rest.',
}

/**
 * Scans the declared columns, and searches the rest of the database for anything that still needs
 * the key in `retire`. It writes nothing.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a table that it cannot work on.
 * @throws DATABASE_ERROR if the database cannot be reached, or refuses a statement.
 * @example
 * const { retire } = await scan({ db, columns, retire: 'v1' })
 * if (retire.proved) console.log('Nothing in this database needs the key.')
 */
export function scan(
  options: ScanColumnsOptions & { retire: string },
): Promise<ScanColumnsReport & { retire: RetireReport }>
/**
 * Counts the rows of every declared column by key, suite and format. It writes nothing, and reports
 * the rows that it cannot read.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a table that it cannot work on.
 * @throws DATABASE_ERROR if the database cannot be reached, or refuses a statement.
 * @example
 * const { stale, unreadable } = await scan({ db, columns })
 */
export function scan(options: ScanColumnsOptions): Promise<ScanColumnsReport>
/**
 * Counts the rows of one column by key, suite and format. It writes nothing, and reports the rows
 * that it cannot read.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a table that it cannot work on.
 * @throws DATABASE_ERROR if the database cannot be reached, or refuses a statement.
 * @example
 * await scan({ db, table: 'users', column: 'ssn', keyring, context: 'users.ssn' })
 */
export function scan(options: ScanOptions): Promise<ScanReport>
export async function scan(options: unknown): Promise<unknown> {
  if (isDeclaredCall(options)) {
    const given = readOptions(options, FOR_DECLARED)
    const report = await scanJob(declaredJob(given), given)
    const hasUnsearchedKeys = report.unusedKeys.length > (report.retire?.proved ? 1 : 0)
    const caveats = listCaveats(
      ...report.caveats,
      hasUnsearchedKeys && ONLY_DECLARED,
      ...(report.retire ? RETIRE_CAVEATS : []),
    )
    return { ...report, caveats }
  }
  const given = readOptions(options, FOR_ONE)
  const verified = given.context !== undefined || Boolean(given.bindRow || given.index)
  const { columns, unusedKeys, noProof, caveats } = await scanJob(
    singleJob(given, verified),
    withoutTableInProgress(given),
  )
  return {
    ...columns[0],
    verified,
    unusedKeys,
    noProof,
    caveats: listCaveats(
      ...caveats,
      unusedKeys.length > 0 && INDEX_NOT_NAMED,
      !verified && TAGS_UNCHECKED,
    ),
  }
}

/**
 * The proof of `scan({ retire })`, for a caller that has itself waited until no process writes with
 * the key. `holdsKeyset` says that the keyset is certainly stored in this database.
 */
export async function proveUnused(
  options: ScanColumnsOptions & { retire: string },
  holdsKeyset: boolean,
): Promise<RetireReport> {
  const given = readOptions(options, FOR_DECLARED)
  return (await scanJob(declaredJob(given), given, { holdsKeyset })).retire as RetireReport
}

/** The same for one key of each of many tenants, in one scan. No other tenant's keys are asked for. */
export async function proveUnusedByTenants(
  options: ScanColumnsOptions,
  keyIds: ReadonlyMap<string, string>,
  holdsKeyset: boolean,
): Promise<(tenant: string) => RetireReport> {
  const given = readOptions(options, FOR_DECLARED)
  const job = declaredJob(given, {
    takes: (tenant) => tenant !== undefined && keyIds.has(tenant),
    // Someone may have disabled the key without a proof.
    asIf: new Map([...keyIds].map(([tenant, keyId]) => [tenant, { change: 'enable', keyId }])),
  })
  const keys = new RetiringTenants(job.tenantKeys as TenantKeys, keyIds)
  await keys.prepare()
  const retirement = new Retirement(job, given, keys)
  const { noProof } = await scanJob(job, given, { holdsKeyset, retirement, onTenantKey: keys.see })
  return (tenant) => retirement.verdict(tenant, keys.knownOf(tenant), noProof)
}

async function scanJob(
  job: Job,
  given: Given,
  rotation?: { holdsKeyset: boolean; retirement?: Retirement; onTenantKey?: OnTenantKey },
): Promise<ScanColumnsReport> {
  const { door, tables, isFiltered } = job
  const isRetiring = given.retire !== undefined || rotation !== undefined
  const ofWriters = isRetiring && !rotation ? await doubtOfWriters(door) : undefined
  const keys = door.keys()
  const hasOldKeys = keys.length > 1 || rotation?.retirement !== undefined
  const waitForTransactions = readTransactionWait(given, isRetiring)
  const walksOver = readWalks(given)
  const { onFailure } = readFailureOptions(given)
  const retirement = isRetiring ? (rotation?.retirement ?? new Retirement(job, given)) : undefined
  const others = retirement?.otherRows
  const columns: ColumnScan[] = []
  const ofTables: (Caveat | false)[] = []

  async function scanTable(walk: Walk): Promise<number> {
    const scanners = walk.target.columns.map(
      (column) => new ColumnScanner(column, { onFailure }, rotation?.onTenantKey),
    )
    let seen = 0
    for await (const { rows } of walk.batches()) {
      for (const scanner of scanners) await scanner.add(rows)
      await retirement?.searchDeclared(walk.target, rows)
      seen += rows.length
    }
    columns.push(...scanners.map(({ report }) => report))
    ofTables.push(noMatch(walk, seen), ...scanners.flatMap(({ counter }) => counter.caveats))
    return seen
  }

  async function scanIn(store: Store): Promise<NoProof | undefined> {
    const walks = await walksOver([
      ...(await openTargets(store, tables)),
      ...(await openTargets(store, retirement?.wholeTables ?? [])),
    ])
    const readers = walks
      .slice(0, tables.length)
      .map((walk) => ({ table: walk.target.table, read: () => scanTable(walk) }))
    const isWhole = (!isFiltered || !!others) && walks.every((walk) => walk.isWhole)
    if (others && isWhole)
      readers.push(...walks.slice(tables.length).map((walk) => others.readerOf(walk)))
    return readForProof(store, readers, {
      isWhole,
      waitForTransactions: hasOldKeys ? waitForTransactions : undefined,
      holdsKeyset: rotation?.holdsKeyset === true,
      searchRest: retirement?.searchRest.bind(retirement),
    })
  }

  // Some stores can wait for a writer only if they may write themselves.
  const access = hasOldKeys ? 'write' : 'read'
  let doubt = await withStore(given.db, access, scanIn, readSignal(given.signal))
  const unreadable = sumOf(columns, 'unreadable')
  doubt ??= others?.doubt ?? ofWriters
  if (unreadable > 0) doubt ??= noProof('UNREADABLE_ROWS')
  if (door.keys() !== keys) doubt ??= noProof('KEYS_CHANGED')
  const used = new Set(
    columns.flatMap(({ groups, tokens }) => [...groups, ...tokens]).map(({ keyIndex }) => keyIndex),
  )
  const retire = retirement?.report(columns, doubt)
  // Unused by the declared columns is not enough for the key that was asked about.
  if (!retire?.proved)
    for (const { keyIndex } of keys) if (retirement?.key?.isAt(keyIndex)) used.add(keyIndex)
  return {
    ...(retire && { retire }),
    columns,
    stale: sumOf(columns, 'stale'),
    unreadable,
    unusedKeys: doubt
      ? []
      : structuredClone(keys.slice(1).filter(({ keyIndex }) => !used.has(keyIndex))),
    noProof: doubt,
    caveats: listCaveats(
      ...ofTables,
      others && !doubt && OTHER_ROWS,
      doubt && {
        code: 'NO_PROOF',
        message: `This does not prove any key unused. ${doubt.message}`,
      },
    ),
  }
}
