// scan: counts what the columns hold, and proves a key unused.
import { readCallback, readOptions, readSignal } from '../../arguments.js'
import type { Door, Keyring } from '../../keyring/door.js'
import { withStore } from '../../stores/open.js'
import type { Store } from '../../stores/store.js'
import { OTHER_ROWS, OtherRows } from '../retire/other-rows.js'
import { RETIRE_CAVEATS, type RetireReport } from '../retire/report.js'
import { Retirement } from '../retire/retirement.js'
import { RetiringKey } from '../retire/retiring-key.js'
import type { BindingOptions } from './binding.js'
import { type Caveat, INDEX_NOT_NAMED, listCaveats, noMatch } from './caveats.js'
import { type ColumnScan, ColumnScanner } from './census.js'
import type { FailureOptions } from './failures.js'
import { declaredJob, type Job, singleJob, type TableJob } from './job.js'
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  DECLARED_OPTIONS,
  type DeclaredOptions,
  type Given,
  type IndexOptions,
  isDeclaredCall,
  type WhereOptions,
} from './options.js'
import { type NoProof, noProof, type ProofOptions, readForProof } from './proof.js'
import { openTargets } from './target.js'
import { readOutwait, TRANSACTION_OPTIONS, type TransactionOptions } from './transactions.js'
import { readWalks, WALK_OPTIONS, type WalkOptions, withoutTableInProgress } from './walk.js'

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
const FOR_ONE = [...COLUMN_OPTIONS, 'keyring', 'context', 'bindRow', 'index']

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
    const given = readOptions(options, [...DECLARED_OPTIONS, ...COMMON, 'retire'])
    const report = await scanJob(declaredJob(given), given)
    const hasUnsearchedKeys = report.unusedKeys.length > (report.retire?.proved ? 1 : 0)
    const caveats = listCaveats(
      ...report.caveats,
      hasUnsearchedKeys && ONLY_DECLARED,
      ...(report.retire ? RETIRE_CAVEATS : []),
    )
    return { ...report, caveats }
  }
  const given = readOptions(options, [...FOR_ONE, ...COMMON])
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
  const given = readOptions(options, [...DECLARED_OPTIONS, ...COMMON, 'retire'])
  return (await scanJob(declaredJob(given), given, { holdsKeyset })).retire as RetireReport
}

/** The job's tables without their filters, if it is `where` alone that narrows it, and only by rows. */
function unfiltered(tables: readonly TableJob[], given: Given): readonly TableJob[] {
  if (given.where === undefined || given.range !== undefined) return []
  const whole = declaredJob({ ...given, where: undefined }).tables
  return whole.length === tables.length ? whole : []
}

/** A proof shows one moment, and so is worth nothing while a process may still write with the key. */
async function doubtOfWriters(door: Door): Promise<NoProof | undefined> {
  const doubt = (more: string): NoProof => noProof('OTHERS_MAY_WRITE', more)
  return door.keeper?.othersMayWriteUntil().then(
    (until) => until && doubt(`Scan again after ${until.toISOString()}.`),
    (error: Error) => doubt(`The keyset could not be refreshed. ${error.message}`),
  )
}

async function scanJob(
  { door, tables, isFiltered }: Job,
  given: Given,
  rotation?: Pick<ProofOptions, 'holdsKeyset'>,
): Promise<ScanColumnsReport> {
  const ofWriters = given.retire === undefined || rotation ? undefined : await doubtOfWriters(door)
  const keys = door.keys()
  const outwait = readOutwait(given, given.retire !== undefined)
  const hasOldKeys = keys.length > 1
  const walksOver = readWalks(given)
  const onFailure = readCallback(given.onFailure as FailureOptions['onFailure'], 'onFailure')
  const wholeTables = given.retire === undefined ? [] : unfiltered(tables, given)
  const retirement =
    given.retire === undefined
      ? undefined
      : new Retirement(new RetiringKey(door, given.retire, wholeTables.length > 0), given)
  const others = retirement && wholeTables.length > 0 ? new OtherRows(door, retirement) : undefined
  const columns: ColumnScan[] = []
  const ofTables: (Caveat | false)[] = []

  async function scanIn(store: Store): Promise<NoProof | undefined> {
    const walks = await walksOver([
      ...(await openTargets(store, tables)),
      ...(await openTargets(store, wholeTables)),
    ])
    const readers = walks.slice(0, tables.length).map(([target, walk]) => ({
      table: target.table,
      async read(): Promise<number> {
        const scanners = target.columns.map((column) => new ColumnScanner(column, { onFailure }))
        for await (const { rows } of walk.batches(target.table)) {
          for (const scanner of scanners) await scanner.add(rows)
          for (const column of target.columns) await retirement?.searchDeclared(column, rows)
          await others?.seeInside(target, rows)
        }
        columns.push(...scanners.map(({ report }) => report))
        const seen = scanners[0]?.counter.rows ?? 0
        ofTables.push(noMatch(target.job, walk, seen))
        ofTables.push(...scanners.flatMap(({ counter }) => counter.caveats))
        return seen
      },
    }))
    const isWhole = (!isFiltered || !!others) && walks.every(([, walk]) => walk.isWhole)
    if (others && isWhole)
      readers.push(...walks.slice(tables.length).map((whole) => others.readerOf(...whole)))
    return readForProof(store, readers, {
      isWhole,
      outwait: hasOldKeys ? outwait : undefined,
      holdsKeyset: rotation?.holdsKeyset === true,
      searchRest: retirement?.searchRest.bind(retirement),
    })
  }

  // In SQLite, only a connection that may write can wait for a writer.
  let doubt = await withStore(
    given.db,
    hasOldKeys ? 'write' : 'read',
    scanIn,
    readSignal(given.signal),
  )
  const unreadable = columns.reduce((sum, column) => sum + column.unreadable, 0)
  doubt ??= others?.doubt ?? ofWriters
  if (unreadable > 0) doubt ??= noProof('UNREADABLE_ROWS')
  if (door.keys() !== keys) doubt ??= noProof('KEYS_CHANGED')
  const used = new Set(
    columns.flatMap(({ groups, tokens }) => [...groups, ...tokens]).map(({ keyIndex }) => keyIndex),
  )
  const retire = retirement?.report(columns, doubt)
  // Unused by the declared columns is not enough for the key that was asked about.
  if (!retire?.proved)
    for (const { keyIndex } of keys) if (retirement?.key.isAt(keyIndex)) used.add(keyIndex)
  return {
    ...(retire && { retire }),
    columns,
    stale: columns.reduce((sum, column) => sum + column.stale, 0),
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
