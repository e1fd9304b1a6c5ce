// What `migrate` says of one column.
import type { Table } from '../../stores/store.js'
import { type Caveat, counted, listCaveats } from './caveats.js'
import type { RowCounter } from './counter.js'
import type { RowFailure } from './failures.js'
import type { ColumnRun } from './run.js'
import type { ColumnPlace } from './target.js'

/** What `migrate` did to one column. */
export interface MigrateReport extends ColumnPlace {
  /** The sum of `nulls`, `current`, `migrated` and `failed`. */
  rows: number
  /** How many rows hold NULL in this column. */
  nulls: number
  /** How many rows needed no change. */
  current: number
  /** How many rows were written, or would be in a dry run. */
  migrated: number
  /** How many migrated rows came from a form that cannot prove that it was read rightly. */
  unproven: number
  /** How many migrated rows were plaintext. */
  plaintext: number
  /** The ids of the keys that the migrated envelopes were under. It lists at most 100. */
  fromKeys: string[]
  /** How many times another writer changed a row first, so that it was read again. */
  conflicts: number
  /** How many rows failed, and were left as they are. */
  failed: number
  /** The first 1,000 rows that failed. `onFailure` is told of them all. */
  failures: RowFailure[]
  /** If any value failed as `TOO_LONG`, this is the column width that the longest of them needs. */
  widthNeeded: number | undefined
  /** Whether the run gave this column up because nearly every row failed. */
  stoppedEarly: boolean
  /** Whether this was a dry run, which wrote nothing. */
  dryRun: boolean
  /** Warnings that the counts alone do not show. Read them before you rely on the result. */
  caveats: Caveat[]
}

export function countsOf(
  { target, counter, conflicts, isStopped }: ColumnRun,
  dryRun: boolean,
): Omit<MigrateReport, 'caveats'> {
  const { rows, nulls, current, changed, unproven, plaintext, fromKeys, failures } = counter
  return {
    ...target.place,
    ...{ rows, nulls, current, migrated: changed, unproven, plaintext },
    fromKeys: [...fromKeys],
    conflicts,
    failed: failures.count,
    failures: failures.listed,
    widthNeeded: counter.widthNeeded,
    stoppedEarly: isStopped,
    dryRun,
  }
}

export function caveatsOfMigration(
  report: Omit<MigrateReport, 'caveats'>,
  { target: { typeName, indexes, parts, door }, confirmed, caveats }: RowCounter,
  table: Table,
  isToPlaintext: boolean,
): Caveat[] {
  const { dryRun, unproven, plaintext, widthNeeded, fromKeys, migrated } = report
  const name = `${report.table}.${report.column}`
  const writer = door.keys()[0]?.keyId
  const oldKeys = fromKeys.filter((id) => id !== writer).map((id) => `"${id}"`)
  const journalAdvice = dryRun
    ? 'That needs a journal.'
    : 'Check your data before you delete the journal.'
  return listCaveats(
    oldKeys.length > 0 && {
      code: 'ROTATED',
      message: `Rows ${dryRun ? 'would move' : 'moved'} from the key ${oldKeys.join(', ')} to ${writer ? `"${writer}"` : 'the one listed first'}.`,
    },
    unproven > 0 && {
      code: 'UNPROVEN',
      message: `${counted(unproven, 'value')} of ${name} came from plaintext, or from a format in which a wrong secret goes unnoticed. ${journalAdvice}`,
    },
    ...Object.entries(confirmed).map(
      ([look, count]) =>
        count > 0 && {
          code: 'CONFIRMED_PLAINTEXT',
          message: `Since plaintext was confirmed, the run ${dryRun ? 'would encrypt' : 'encrypted'} ${counted(count, 'value')} of ${name} that looked like ${look}.`,
        },
    ),
    ...caveats,
    widthNeeded !== undefined && {
      code: 'TOO_NARROW',
      message: report.stoppedEarly
        ? `The rows tried so far need a width of ${widthNeeded} in ${name}, and others may need more. "everseal plan" measures them all.`
        : `Widen the column ${name} to at least ${widthNeeded}.`,
    },
    report.stoppedEarly && {
      code: 'STOPPED_EARLY',
      message: `The run gave up on ${name}, as nearly every row failed. Fix the cause, or set keepGoing (--keep-going).`,
    },
    plaintext > 0 && !dryRun && { code: 'COPIES_REMAIN', message: table.remains },
    isToPlaintext &&
      migrated > 0 &&
      typeName === 'date' && {
        code: 'DATES_IN_UTC',
        message: `The dates of ${name} are in UTC, and not all of them say so. Change the column's type in a session whose time zone is UTC.`,
      },
    isToPlaintext &&
      migrated > 0 &&
      indexes.length > 0 && {
        code: 'TOKENS_REMAIN',
        message: `The index columns of ${name} keep their tokens. Drop them once nothing searches by them.`,
      },
    isToPlaintext &&
      migrated > 0 &&
      parts.length > 0 && {
        code: 'PARTS_REMAIN',
        message: `The rows of ${name} keep their parts, and a plain value that has parts cannot be read. Once no row fails, take parts out of its declaration.`,
      },
  )
}
