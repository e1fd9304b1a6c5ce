import { readFlag, readName, readOptions } from '../../arguments.js'
import type { Keyring } from '../../keyring/door.js'
import { doorOf } from '../../keyring/door.js'
import type { SuiteReference } from '../../suites/suite.js'
import { COLUMN_OPTIONS, type ColumnOptions, readNames } from '../column-options.js'
import { withStore } from '../store/store.js'
import { Binding, type BindingOptions } from './binding.js'
import { walkAll } from './coverage.js'
import { type FailureOptions, Failures } from './failures.js'
import { type IndexOptions, readIndexColumn } from './index-column.js'
import { JournalWriter } from './journal.js'
import { type MigrateReport, Run } from './run.js'
import { openTarget } from './target.js'
import { readWalk, WALK_OPTIONS, type WalkOptions } from './walk.js'

export interface MigrateOptions extends ColumnOptions, BindingOptions, WalkOptions, FailureOptions {
  keyring: Keyring
  /** What the envelopes are bound to now, if that is to change. */
  from?: BindingOptions | undefined
  /** Default: the keyring's. Name 6 for a deterministic field. */
  suite?: SuiteReference | undefined
  /** A blind index to fill in the same update. */
  index?: IndexOptions | undefined
  /** A file for the old values. Required for sources that cannot prove their key. */
  journal?: string | undefined
  dryRun?: boolean | undefined
  /** Encrypts even the plaintext values that look like ciphertext. */
  confirmPlaintext?: boolean | undefined
  /** Goes on even when nearly every row fails. */
  keepGoing?: boolean | undefined
}

const OPTIONS = [
  ...COLUMN_OPTIONS,
  ...WALK_OPTIONS,
  'keyring',
  'context',
  'bindRow',
  'from',
  'suite',
  'index',
  'journal',
  'dryRun',
  'confirmPlaintext',
  'keepGoing',
  'onFailure',
]

/**
 * Brings every row of a column to the keyring's key and suite, while the application keeps writing.
 * A row that fails is left as it is: check `failed` in the report. It is always safe to run again.
 *
 * @example
 * await migrate({ db, table: 'users', column: 'ssn', keyring, context: 'users.ssn' })
 */
export async function migrate(options: MigrateOptions): Promise<MigrateReport> {
  const given = readOptions(options, OPTIONS)
  const { keyring } = options
  const door = doorOf(keyring)
  const { id } = door.suiteFor(given.suite)
  const suite = given.suite === undefined ? undefined : id
  const binding = new Binding(given)
  const oldBinding =
    given.from === undefined
      ? undefined
      : new Binding(readOptions(given.from, ['context', 'bindRow'], 'from'), 'from.')
  const index = readIndexColumn(given.index, keyring, given.context)
  const names = readNames(given, index?.name)
  const walk = readWalk(given)
  const failures = new Failures(given)
  const [dryRun, keepGoing] = [
    readFlag(given.dryRun, 'dryRun'),
    readFlag(given.keepGoing, 'keepGoing'),
  ]
  const confirmPlaintext = readFlag(given.confirmPlaintext, 'confirmPlaintext')
  const journalPath = given.journal === undefined ? undefined : readName(given.journal, 'journal')

  return withStore(given.db, dryRun ? 'read' : 'write', async (store) => {
    const target = await openTarget(store, names)
    const { table, place } = target
    binding.check(table.keys)
    oldBinding?.check(table.keys)
    const conversion = {
      door,
      column: target.value,
      suite,
      binding,
      oldBinding,
      checkIndex: index?.checker(target.index),
      confirmPlaintext,
    }
    const journal =
      journalPath === undefined || dryRun
        ? undefined
        : await JournalWriter.open(journalPath, keyring, names)
    try {
      const run = new Run({ table, place, conversion, journal, failures, dryRun, keepGoing })
      await walkAll(store, table, walk, run)
      return run.report
    } finally {
      await journal?.close()
    }
  })
}
