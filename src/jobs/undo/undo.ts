// undo: restores the values that a migration saved in its journal.

import { readCallback, readFlag, readName, readOptions } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import type { Door, Keyring } from '../../keyring/door.js'
import { withStore } from '../../stores/open.js'
import type { PrimaryKey, Store } from '../../stores/store.js'
import { type JournalBatch, readJournal } from '../migrate/journal.js'
import { declaredJob, type Job, singleJob } from '../shared/job.js'
import {
  COLUMN_OPTIONS,
  type ColumnOptions,
  DECLARED_OPTIONS,
  type DeclaredOptions,
  type Given,
  isDeclaredCall,
  LOCK_OPTIONS,
  type LockOptions,
  readLockOptions,
} from '../shared/options.js'
import { hasEnvelope } from '../shared/pieces.js'
import {
  type Caveat,
  counted,
  type FailureOptions,
  listCaveats,
  readFailureOptions,
  sumOf,
} from '../shared/report.js'
import { type ColumnPlace, limitsIn } from '../shared/target.js'
import { type ColumnUndo, Restorer } from './restorer.js'

interface CommonOptions extends FailureOptions, LockOptions {
  /** The path of the journal that `migrate` wrote. */
  journal: string
  /** Does everything except write, and reports what would happen. The default is false. */
  dryRun?: boolean | undefined
  /**
   * Is called with the primary key of each row that is left because it has changed since the
   * migration. With declared columns, it is also told which column.
   */
  onChanged?: ((key: PrimaryKey, place?: ColumnPlace) => void) | undefined
}

/** The options of `undo` for one column that has no declaration. */
export interface UndoOptions extends ColumnOptions, CommonOptions {
  /** A keyring that holds the key which wrote the journal. */
  keyring: Keyring
}

/** The options of `undo` for declared columns. */
export interface UndoColumnsOptions extends DeclaredOptions, CommonOptions {}

interface JournalState {
  /**
   * How many batches of the journal are incomplete, as after a crash or a partial copy. A crash
   * leaves the rows of such a batch unwritten.
   */
  unfinishedBatches: number
  /** How many batches of the journal did not decrypt, so that their rows could not be restored. */
  damagedBatches: number
  /** Whether nothing failed, and rows were restored or held their old values already. */
  succeeded: boolean
  /** Whether this was a dry run, which wrote nothing. */
  dryRun: boolean
  /** Warnings that the counts alone do not show. Read them before you rely on the result. */
  caveats: Caveat[]
}

/** What `undo` did to one column. */
export interface UndoReport extends ColumnUndo, JournalState {}

/** What `undo` did to the declared columns. */
export interface UndoColumnsReport extends JournalState {
  /** A report for each column. */
  columns: ColumnUndo[]
  /** How many values were restored in all the columns, or would be in a dry run. */
  restored: number
  /** How many values in all the columns could not be restored. */
  failed: number
}

const COMMON = [...LOCK_OPTIONS, 'journal', 'dryRun', 'onFailure', 'onChanged']

/**
 * Puts back the values that `migrate` saved in a journal. A value that has changed since the
 * migration is left as it is. Check `succeeded` in the report.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a journal that belongs to other columns.
 * @throws DATABASE_ERROR if the database cannot be reached, and the errors of `keyring.decrypt` if
 * none of the journal can be read.
 * @example
 * const { succeeded } = await undo({ db, columns, journal: 'shop.journal' })
 */
export function undo(options: UndoColumnsOptions): Promise<UndoColumnsReport>
/**
 * Puts back the values of one column that `migrate` saved in a journal. A value that has changed
 * since the migration is left as it is. Check `succeeded` in the report.
 *
 * @throws INVALID_ARGUMENT for a bad option, or a journal that belongs to other columns.
 * @throws DATABASE_ERROR if the database cannot be reached, and the errors of `keyring.decrypt` if
 * none of the journal can be read.
 */
export function undo(options: UndoOptions): Promise<UndoReport>
export async function undo(options: unknown): Promise<unknown> {
  if (isDeclaredCall(options)) {
    const given = readOptions(options, [...DECLARED_OPTIONS, ...COMMON])
    return undoJob(declaredJob(given), given)
  }
  const given = readOptions(options, [...COLUMN_OPTIONS, 'keyring', ...COMMON])
  const onChanged = readCallback(given.onChanged as CommonOptions['onChanged'], 'onChanged')
  const { columns, ...rest } = await undoJob(
    singleJob(given, false),
    { ...given, onChanged: (key: PrimaryKey) => onChanged?.(key) },
    // One column can be pointed at under its new name, and its keyring may lack the application's keys.
    { mayBeRenamed: true, restoresKeyless: true },
  )
  return { ...columns[0], ...rest }
}

async function undoJob(
  { door, tables }: Job,
  given: Given,
  { mayBeRenamed = false, restoresKeyless = false } = {},
): Promise<UndoColumnsReport> {
  const path = readName(given.journal, 'journal')
  const dryRun = readFlag(given.dryRun, 'dryRun')
  const lockOptionsOf = readLockOptions(given)
  const { onFailure } = readFailureOptions(given)
  const onChanged = readCallback(given.onChanged as CommonOptions['onChanged'], 'onChanged')

  const restorers: Restorer[] = []
  const damages: EversealError[] = []
  const remaining: (Caveat | false)[] = []
  const [others, renamed] = [new Set<string>(), new Set<string>()]
  let [unfinishedBatches, ownBatches] = [0, 0]
  await withStore(given.db, dryRun ? 'read' : 'write', async (store) => {
    for (const { name, columns } of tables) {
      const options = { ...lockOptionsOf(name.table), limitsOf: limitsIn(columns) }
      const settings = { store, name, options, dryRun, restoresKeyless, onFailure, onChanged }
      for (const column of columns) restorers.push(await Restorer.open(column, settings))
    }
    const origins = await originsIn(path, door)
    const owners = await findOwners(store, origins, restorers, mayBeRenamed)
    const leaving = new Set(
      origins.flatMap((one) => (one.heldLegacy && owners.get(idOf(one))) || []),
    )
    for (const restorer of leaving) await restorer.checkNotEnforced()
    for await (const record of readJournal(path, door)) {
      if (record === 'unfinished') unfinishedBatches++
      else if (record instanceof EversealError) damages.push(record)
      else {
        const owner = owners.get(idOf(record))
        if (owner === undefined) others.add(nameOf(record))
        else if (isNamed(record, owner)) ownBatches++
        else renamed.add(nameOf(record))
        await owner?.restore(record)
      }
    }
    for (const restorer of dryRun ? [] : leaving)
      remaining.push(await restorer.remainingEnvelopes())
  })

  const columns = restorers.map(({ report }) => report)
  const restored = sumOf(columns, 'restored')
  const unchanged = columns.reduce((sum, one) => sum + one.unchanged + (one.shredded ?? 0), 0)
  const failed = sumOf(columns, 'failed')
  const elsewhere = [...others, ...renamed].join(', and ')
  if (ownBatches === 0 && elsewhere === '' && damages[0] !== undefined) throw damages[0]
  if (ownBatches === 0 && elsewhere !== '' && restored + unchanged + failed === 0)
    throw invalidArgument(`No row matches the journal, which is of ${elsewhere}.`)

  const isInVain = restored === 0 && (unchanged === 0 || sumOf(columns, 'changedSince') > 0)
  return {
    columns,
    restored,
    failed,
    unfinishedBatches,
    damagedBatches: damages.length,
    succeeded: !isInVain && failed + damages.length === 0,
    dryRun,
    caveats: listCaveats(
      restorers.some(({ keyless }) => keyless > 0) && {
        code: 'KEY_MISSING',
        message:
          'Some of the old values need a key that this keyring lacks. The application cannot read them unless it still has that key.',
      },
      isInVain &&
        failed === 0 && {
          code: 'NOTHING_RESTORED',
          message:
            'Nothing was restored. A row that was written or rotated since is left as it is. To decrypt such rows, migrate to plaintext.',
        },
      ...columns.map(
        ({ table, column, changedSince }) =>
          changedSince > 0 && {
            code: 'CHANGED_SINCE',
            message: `Later writes or deletions kept ${counted(changedSince, 'saved value')} of ${table}.${column} from being restored.`,
          },
      ),
      ...remaining,
      damages.length > 0 && {
        code: 'DAMAGED_BATCHES',
        message: `The keyring cannot decrypt ${damages.length} of the journal's batches. Check that it has every key that wrote to the journal, and that the file is intact.`,
      },
      unfinishedBatches > 0 && {
        code: 'UNFINISHED_BATCHES',
        message: `The journal has an incomplete record of ${unfinishedBatches} of its batches. That is harmless after a crash. If the file is a partial copy, undo again with the whole of it.`,
      },
      others.size > 0 && {
        code: 'OTHER_COLUMNS',
        message: `The journal also holds values of ${[...others].join(', and ')}, which were left as they are.`,
      },
    ),
  }
}

/** A column that the journal has values of, as it was named then. */
interface Origin extends Pick<JournalBatch, 'schema' | 'table' | 'column' | 'wrotePlaintext'> {
  /** Whether some of its old values have no envelope in them. */
  readonly heldLegacy?: boolean | undefined
}

function idOf({ schema, table, column }: Origin): string {
  return JSON.stringify([schema, table, column])
}

async function originsIn(path: string, door: Door): Promise<Origin[]> {
  const origins = new Map<string, Origin>()
  for await (const record of readJournal(path, door)) {
    if (record === 'unfinished' || record instanceof EversealError) continue
    const { schema, table, column } = record
    const known = origins.get(idOf(record))
    const wrotePlaintext = record.wrotePlaintext || known?.wrotePlaintext
    const heldLegacy =
      known?.heldLegacy || record.entries.some(({ before }) => !hasEnvelope(before[0]))
    origins.set(idOf(record), { schema, table, column, wrotePlaintext, heldLegacy })
  }
  return [...origins.values()]
}

function nameOf({ schema, table, column }: Origin): string {
  return `the column "${column}" of "${table}"${schema === undefined ? '' : ` in "${schema}"`}`
}

/** Version 1 has names as they were typed: with no schema, or with it before the table. */
function isNamed({ table, column }: Origin, { place }: Restorer): boolean {
  return place.column === column && [place.table, `${place.schema}.${place.table}`].includes(table)
}

function isInSchema({ schema }: Origin, { place }: Restorer): boolean {
  return schema === undefined || schema === place.schema
}

/**
 * Finds the column that each origin is now, by `idOf`, as names may have changed. The digest of an
 * envelope guards its row against a wrong guess. Plaintext may be the same in any column, so it
 * follows only a column that has gone, to its one namesake.
 */
async function findOwners(
  store: Store,
  origins: readonly Origin[],
  restorers: readonly Restorer[],
  mayBeRenamed: boolean,
): Promise<Map<string, Restorer>> {
  const owners = new Map<string, Restorer>()
  for (const origin of origins) {
    const exact = restorers.find((one) => isNamed(origin, one) && isInSchema(origin, one))
    if (exact) owners.set(idOf(origin), exact)
  }

  for (const restorer of restorers) {
    const own = origins.filter((one) => owners.get(idOf(one)) === restorer)
    // If the journal has this column with its schema, a namesake is another table's.
    const mayBeMoved = own.every(({ schema }) => schema === undefined)
    const mayBeOwn = (origin: Origin): boolean =>
      isNamed(origin, restorer)
        ? mayBeMoved && restorers.filter((one) => isNamed(origin, one)).length === 1
        : mayBeRenamed &&
          !origin.wrotePlaintext &&
          (isInSchema(origin, restorer) || origins.length === 1)
    const strays = origins.filter((one) => !owners.has(idOf(one)) && mayBeOwn(one))
    const mayBeCopy = own.length === 0 && strays.length === 1
    const former: Origin[] = []
    for (const origin of strays)
      if ((mayBeCopy && !origin.wrotePlaintext) || !(await store.hasColumn(origin, origin.column)))
        former.push(origin)
    if (former.length === 1) owners.set(idOf(former[0] as Origin), restorer)
  }
  return owners
}
