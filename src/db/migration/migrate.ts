// migrate: brings every row to the keyring's key and its column's settings.
import { readCallback, readFlag, readInteger, readName, readOptions } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Keyring } from '../../keyring/door.js'
import type { SuiteReference } from '../../suites/suite.js'
import { isServerConnection } from '../store/adopt.js'
import type { PrimaryKey, TableOptions } from '../store/rows.js'
import { withStore } from '../store/store.js'
import type { BindingOptions } from './binding.js'
import { type Caveat, caveatsOfMigration, listCaveats } from './caveats.js'
import { sealing } from './convert.js'
import { walkAll } from './coverage.js'
import { checkExisting, checkRowKey } from './existing.js'
import type { FailureOptions } from './failures.js'
import { goesForwards, needsJournal } from './guards.js'
import { declaredJob, type Job, singleJob } from './job.js'
import { JournalWriter } from './journal.js'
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
import { type Guard, Run } from './run.js'
import { checkSideEffects } from './side-effects.js'
import { type MigrateReport, Tally } from './tally.js'
import { openTargets } from './target.js'
import { toPlaintext } from './to-plaintext.js'
import { readWalks, WALK_OPTIONS, type WalkOptions } from './walk.js'

export interface LockOptions {
  /** How long a locked row is waited for, before it is reported as `LOCKED`. Default 10 seconds. */
  lockTimeoutMs?: number | undefined
  /** Called when the wait for a locked row begins. */
  onWait?: ((row: { table: string; key: PrimaryKey }) => void) | undefined
}

interface CommonOptions extends WalkOptions, WhereOptions, FailureOptions, LockOptions {
  /** A file for the old values. Required for sources that cannot prove their key. */
  journal?: string | undefined
  dryRun?: boolean | undefined
  /** Takes values for plaintext even if they look like ciphertext, or like mojibake. */
  confirmPlaintext?: boolean | undefined
  /** Goes on even when nearly every row fails, or none of the envelopes sampled beforehand opens. */
  keepGoing?: boolean | undefined
  /** Decrypts the columns for good, instead of encrypting them. */
  toPlaintext?: boolean | undefined
  /** Consents to moving rows to a key whose id says that it is the older. */
  allowOlderKey?: boolean | undefined
  /** Consents to foreign keys and generated columns that overwrite other data. `plan` names them. */
  allowSideEffects?: boolean | undefined
}

export interface MigrateOptions extends ColumnOptions, BindingOptions, CommonOptions {
  keyring: Keyring
  /** What the envelopes are bound to now, if that is to change. */
  from?: BindingOptions | undefined
  /** Default: the keyring's. Name 6 for a deterministic field. */
  suite?: SuiteReference | undefined
  /** A blind index to fill in the same update. */
  index?: IndexOptions | undefined
  /** Consents to making a deterministic column randomised, or a randomised one deterministic. */
  allowDeterminismChange?: boolean | undefined
}

export interface MigrateColumnsOptions extends DeclaredOptions, CommonOptions {
  /** Replaces tokens that the declared settings did not make, rather than fail their rows. */
  rebuildIndexes?: boolean | undefined
}

export interface MigrateColumnsReport {
  columns: MigrateReport[]
  /** Summed over the columns. */
  migrated: number
  failed: number
  dryRun: boolean
  /** Those of all the columns. */
  caveats: Caveat[]
}

export const LOCK_OPTIONS = ['lockTimeoutMs', 'onWait']
const SEALING = ['allowOlderKey', 'rebuildIndexes', 'suite', 'allowDeterminismChange']
const COMMON = [
  ...WALK_OPTIONS,
  ...LOCK_OPTIONS,
  ...['where', 'journal', 'dryRun', 'keepGoing', 'onFailure'],
  ...['toPlaintext', 'confirmPlaintext', 'allowOlderKey', 'allowSideEffects'],
]
const FOR_ONE = [
  ...COLUMN_OPTIONS,
  'keyring',
  'context',
  'bindRow',
  'from',
  'suite',
  'index',
  'allowDeterminismChange',
]
const FOR_DECLARED = [...DECLARED_OPTIONS, 'rebuildIndexes']

export function readLockOptions(given: Given): (table: string) => TableOptions {
  const { lockTimeoutMs: timeout = 10_000 } = given
  const lockTimeoutMs = readInteger(timeout, 'lockTimeoutMs', 1, 2 ** 31 - 1)
  const onWait = readCallback(given.onWait as LockOptions['onWait'], 'onWait')
  return (table) => ({ lockTimeoutMs, onWait: (key) => onWait?.({ table, key }) })
}

/**
 * Brings every row to the keyring's key and suite, while the application keeps writing. It makes one
 * pass over each table, and one update a row. A value that fails is left as it is: check `failed` in
 * the report. It is always safe to run again.
 *
 * @example
 * const { failed } = await migrate({ db, columns })
 */
export function migrate(options: MigrateColumnsOptions): Promise<MigrateColumnsReport>
/**
 * The same for one column, with its settings spelt out.
 *
 * @example
 * await migrate({ db, table: 'users', column: 'ssn', keyring, context: 'users.ssn' })
 */
export function migrate(options: MigrateOptions): Promise<MigrateReport>
export async function migrate(options: unknown): Promise<unknown> {
  if (!isDeclaredCall(options)) {
    const given = readOptions(options, [...FOR_ONE, ...COMMON])
    return (await migrateJob(singleJob(given, true), given))[0]
  }
  const given = readOptions(options, [...FOR_DECLARED, ...COMMON])
  const columns = await migrateJob(declaredJob(given), given)
  return {
    columns,
    migrated: columns.reduce((sum, { migrated }) => sum + migrated, 0),
    failed: columns.reduce((sum, { failed }) => sum + failed, 0),
    dryRun: given.dryRun === true,
    caveats: listCaveats(...columns.flatMap(({ caveats }) => caveats)),
  }
}

async function migrateJob({ door, tables }: Job, given: Given): Promise<MigrateReport[]> {
  const flag = (name: string): boolean => readFlag(given[name], name)
  const [dryRun, keepGoing, isToPlaintext] = [
    flag('dryRun'),
    flag('keepGoing'),
    flag('toPlaintext'),
  ]
  const pointless = isToPlaintext && SEALING.find((name) => given[name])
  if (pointless)
    throw invalidArgument(`${pointless} is for encrypting, so it does not go with toPlaintext.`)
  const journalPath = given.journal === undefined ? undefined : readName(given.journal, 'journal')
  if (!isToPlaintext || journalPath !== undefined) door.suiteFor(given.suite)
  const leeway = {
    keepGoing,
    isRange: given.range !== undefined,
    allowDeterminismChange: flag('allowDeterminismChange'),
  }
  const direction = (isToPlaintext ? toPlaintext : sealing)(flag('confirmPlaintext'))
  const guards: Guard[] = flag('allowOlderKey') ? [] : [goesForwards]
  if (!dryRun && journalPath === undefined) guards.push(needsJournal)
  const allowSideEffects = flag('allowSideEffects')
  // A reader or resolveKey might use the caller's connection, and land in a write's transaction.
  const mayOverlap = !dryRun && !isServerConnection(given.db)
  const walksOver = readWalks(given)
  const lockOptionsOf = readLockOptions(given)
  const onFailure = readCallback(given.onFailure as FailureOptions['onFailure'], 'onFailure')

  return withStore(given.db, dryRun ? 'read' : 'write', async (store) => {
    // Whatever can stop the run is looked for in every table, before any of them is written.
    const targets = await openTargets(store, tables, (table) => ({
      ...lockOptionsOf(table),
      withVersions: !dryRun,
    }))
    const sideEffects = await checkSideEffects(store, targets, allowSideEffects || dryRun)
    for (const { table, columns } of isToPlaintext ? [] : targets) {
      for (const column of columns) {
        if (column.declared === undefined)
          guards.push(...(await checkExisting(table, column, leeway)))
        else if (column.binding?.bindRow && !keepGoing) await checkRowKey(table, column, leeway)
      }
    }

    const journal =
      journalPath === undefined || dryRun ? undefined : await JournalWriter.open(journalPath, door)
    const reports: MigrateReport[] = []
    try {
      for (const [target, walk] of await walksOver(targets)) {
        const tallies = target.columns.map((column) => new Tally(column, { onFailure }, keepGoing))
        await walkAll(
          store,
          target.table,
          walk,
          new Run(target, tallies, { direction, guards, journal, dryRun, mayOverlap }),
        )
        for (const tally of tallies) {
          const report = tally.report(dryRun)
          reports.push({
            ...report,
            caveats: [
              ...caveatsOfMigration(report, tally, target.table, isToPlaintext),
              ...(sideEffects.get(tally.target) ?? []),
            ],
          })
        }
      }
    } finally {
      await journal?.close()
    }
    return reports
  })
}
