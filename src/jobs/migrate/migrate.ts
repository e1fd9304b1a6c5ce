// migrate: brings every row to the keyring's key and its column's settings.

import { readFlag, readName, readOptions, readSignal } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { Keyring } from '../../keyring/door.js'
import { withStore } from '../../stores/open.js'
import type { SideEffect, Store, TableSchema } from '../../stores/store.js'
import type { SuiteReference } from '../../suites/registry.js'
import { type BindingOptions, declaredJob, type Job, singleJob } from '../shared/job.js'
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  DECLARED_OPTIONS,
  type DeclaredOptions,
  type Given,
  type IndexOptions,
  isDeclaredCall,
  LOCK_OPTIONS,
  type LockOptions,
  readLockOptions,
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
import {
  readWalks,
  WALK_OPTIONS,
  type WalkOptions,
  withoutTableInProgress,
} from '../shared/walk.js'
import { sealing } from './convert.js'
import {
  type ColumnCheck,
  checkNotEnforced,
  checkRowKey,
  checkSettings,
  checkSideEffects,
  type Guard,
  goesForwards,
  needsJournal,
  sideEffectsOf,
} from './guards.js'
import { JournalWriter } from './journal.js'
import { type MigrateReport, reportOf } from './report.js'
import { keepsIn, rollingBack, withWayBack } from './roll-back.js'
import { migrateTable } from './run.js'
import { toPlaintext } from './to-plaintext.js'

interface CommonOptions extends WalkOptions, WhereOptions, FailureOptions, LockOptions {
  /**
   * The path of a file in which the old values are saved, encrypted, for `undo`. It is required for
   * plaintext rows, and for legacy formats that cannot prove that their secret is right.
   */
  journal?: string | undefined
  /** Does everything except write, and reports what would happen. The default is false. */
  dryRun?: boolean | undefined
  /**
   * Treats values as plaintext even if they look like ciphertext or like wrongly decoded text. By
   * default such rows are reported and left.
   */
  confirmPlaintext?: boolean | undefined
  /**
   * Carries on even when nearly every row fails, or none of the envelopes that were sampled first
   * can be decrypted. By default the run gives up.
   */
  keepGoing?: boolean | undefined
  /** Decrypts the columns in place, instead of encrypting them. The default is false. */
  toPlaintext?: boolean | undefined
  /**
   * Allows moving rows to a key whose id suggests that it is older, as from `v2` to `v1`. By
   * default that stops the run, since the keys may be listed in the wrong order.
   */
  allowOlderKey?: boolean | undefined
  /**
   * Allows updates that make foreign keys or generated columns overwrite other data. `plan` lists
   * these. By default they stop the run before it writes.
   */
  allowSideEffects?: boolean | undefined
}

/** The options of `migrate` for one column that has no declaration. */
export interface MigrateOptions extends ColumnOptions, BindingOptions, CommonOptions {
  /** The keyring that decrypts the old values, and encrypts the new ones with its first secret. */
  keyring: Keyring
  /** What the envelopes are tied to now, if the migration is to change that. */
  from?: BindingOptions | undefined
  /**
   * The suite to write. The default is the keyring's, except that each envelope stays deterministic
   * or randomised as it was. Pass 6 for a deterministic field.
   */
  suite?: SuiteReference | undefined
  /** A blind index to fill in the same update. */
  index?: IndexOptions | undefined
  /** Allows making a deterministic column randomised, or the reverse. The default is false. */
  allowDeterminismChange?: boolean | undefined
}

/** The options of `migrate` for declared columns. */
export interface MigrateColumnsOptions extends DeclaredOptions, CommonOptions {
  /**
   * Replaces blind index tokens that the declared settings did not make. By default their rows fail
   * with `INDEX_DIFFERS`.
   */
  rebuildIndexes?: boolean | undefined
  /**
   * Turns the envelopes of each column with `write: 'legacy'` back into that form, and brings the old
   * column of each that has `from` and `filled` up to date, which no journal can undo. It leaves all
   * other columns alone. The default is false.
   */
  rollBack?: boolean | undefined
}

/** What `migrate` did to the declared columns. */
export interface MigrateColumnsReport {
  /** A report for each column. */
  columns: MigrateReport[]
  /** How many values were written in all the columns, or would be in a dry run. */
  migrated: number
  /** How many values in all the columns failed, and were left as they are. */
  failed: number
  /** Whether this was a dry run, which wrote nothing. */
  dryRun: boolean
  /** The warnings of all the columns. */
  caveats: Caveat[]
}

const SEALING = ['allowOlderKey', 'rebuildIndexes', 'suite', 'allowDeterminismChange']
const COMMON = [
  ...WALK_OPTIONS,
  ...LOCK_OPTIONS,
  ...['where', 'journal', 'dryRun', 'keepGoing', 'onFailure'],
  ...['toPlaintext', 'confirmPlaintext', 'allowOlderKey', 'allowSideEffects'],
]
const FOR_ONE = [
  ...COLUMN_OPTIONS,
  ...['keyring', 'context', 'bindRow', 'from', 'suite', 'index', 'allowDeterminismChange'],
]
const FOR_DECLARED = [...DECLARED_OPTIONS, 'rebuildIndexes', 'rollBack']

/**
 * Encrypts every row of the declared columns with the current key and suite, while the application
 * keeps writing. It is safe to run again. A value that fails is reported and left as it is, so
 * check `failed` in the report.
 *
 * @throws INVALID_ARGUMENT for a bad option or table, or if it needs a `journal` or an `allow…`
 * option that was not given.
 * @throws DATABASE_ERROR if the database cannot be reached, or a table cannot be read.
 * @example
 * const { failed } = await migrate({ db, columns, journal: 'shop.journal' })
 */
export function migrate(options: MigrateColumnsOptions): Promise<MigrateColumnsReport>
/**
 * Encrypts every row of one column with the current key and suite. The settings must match the
 * application's. A value that fails is reported and left as it is, so check `failed` in the report.
 *
 * @throws INVALID_ARGUMENT for a bad option or table, or if it needs a `journal` or an `allow…`
 * option that was not given.
 * @throws DATABASE_ERROR if the database cannot be reached, or a table cannot be read.
 * @example
 * await migrate({ db, table: 'users', column: 'ssn', keyring, context: 'users.ssn' })
 */
export function migrate(options: MigrateOptions): Promise<MigrateReport>
export async function migrate(options: unknown): Promise<unknown> {
  if (!isDeclaredCall(options)) {
    const given = readOptions(options, [...FOR_ONE, ...COMMON])
    const job = singleJob(given, true)
    const [report] = await migrateJob(job, withoutTableInProgress(given), checkSettings)
    const caveats = report?.caveats.flatMap((caveat) =>
      caveat.code === 'ROTATED' ? [caveat, INDEX_NOT_NAMED] : caveat,
    )
    return { ...report, caveats }
  }
  const given = readOptions(options, [...FOR_DECLARED, ...COMMON])
  return migrateColumns(declaredJob(given), given)
}

export async function migrateColumns(job: Job, given: Given): Promise<MigrateColumnsReport> {
  const columns = await migrateJob(job, given, checkRowKey)
  return {
    columns,
    migrated: sumOf(columns, 'migrated'),
    failed: sumOf(columns, 'failed'),
    dryRun: given.dryRun === true,
    caveats: listCaveats(...columns.flatMap(({ caveats }) => caveats)),
  }
}

async function migrateJob(job: Job, given: Given, check: ColumnCheck): Promise<MigrateReport[]> {
  const flag = (name: string): boolean => readFlag(given[name], name)
  const dryRun = flag('dryRun')
  const keepGoing = flag('keepGoing')
  const isToPlaintext = flag('toPlaintext')
  const pointless = isToPlaintext && SEALING.find((name) => given[name])
  if (pointless)
    throw invalidArgument(`${pointless} is for encrypting, so it does not go with toPlaintext.`)
  const rollBack = flag('rollBack')
  const stray =
    rollBack && ['toPlaintext', 'allowOlderKey', 'confirmPlaintext'].find((name) => given[name])
  if (stray) throw invalidArgument(`${stray} does not go with rollBack.`)
  const [{ door }, tables] = [job, rollBack ? withWayBack(job.tables) : job.tables]
  const journalPath = given.journal === undefined ? undefined : readName(given.journal, 'journal')
  if (!isToPlaintext || journalPath !== undefined) door.suiteFor(given.suite)
  const checking = {
    keepGoing,
    isRange: given.range !== undefined,
    allowDeterminismChange: flag('allowDeterminismChange'),
  }
  const forwards = (isToPlaintext ? toPlaintext : sealing)(flag('confirmPlaintext'))
  const guards: Guard[] = flag('allowOlderKey') ? [] : [goesForwards]
  if (!dryRun && journalPath === undefined) guards.push(needsJournal)
  const allowSideEffects = flag('allowSideEffects')
  const walksOver = readWalks(given)
  const lockOptionsOf = readLockOptions(given)
  const { onFailure } = readFailureOptions(given)

  async function migrateIn(store: Store): Promise<MigrateReport[]> {
    // Whatever can stop the run is looked for in every table, before any of them is written.
    const targets = await openTargets(store, tables, (table) => ({
      ...lockOptionsOf(table),
      withVersions: !dryRun,
      keepsOf: keepsIn(tables.find(({ name }) => name.table === table)?.columns ?? []),
    }))
    const schemas: TableSchema[] = []
    const effects: SideEffect[] = []
    for (const { table, columns } of targets) {
      const schema = await table.schema()
      schemas.push(schema)
      effects.push(...columns.flatMap((column) => sideEffectsOf(schema, column)))
      for (const { name, from } of columns) {
        if (rollBack && from) effects.push(...schema.sideEffects([from.name]))
        else if (rollBack || isToPlaintext) await checkNotEnforced(schema, name)
      }
    }
    if (!allowSideEffects && !dryRun) checkSideEffects(effects)
    for (const { table, columns } of isToPlaintext || rollBack ? [] : targets) {
      for (const column of columns) guards.push(...(await check(table, column, checking)))
    }

    const direction = rollBack ? await rollingBack(targets) : forwards
    // A reader or resolveKey might use the caller's connection, and land in a write's transaction.
    const mayOverlap = !dryRun && !store.isShared
    const journal =
      journalPath === undefined || dryRun ? undefined : await JournalWriter.open(journalPath, door)
    const settings = { direction, guards, journal, dryRun, keepGoing, mayOverlap, onFailure }
    const reports: MigrateReport[] = []
    try {
      for (const [i, walk] of (await walksOver(targets)).entries()) {
        const schema = schemas[i] as TableSchema
        for (const column of await migrateTable(store, walk, settings))
          reports.push(reportOf(column, { walk, schema, dryRun, isToPlaintext }))
      }
    } finally {
      await journal?.close()
    }
    return reports
  }
  return withStore(given.db, dryRun ? 'read' : 'write', migrateIn, readSignal(given.signal))
}
