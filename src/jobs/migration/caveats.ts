// What a report's figures do not say. The command prints these, so its text and its JSON agree.
import type { Table } from '../../stores/table.js'
import type { TableJob } from './job.js'
import type { MigrateReport, Tally } from './tally.js'
import type { Walk } from './walk.js'

/** A warning about something that a report's counts do not show. */
export interface Caveat {
  /** The kind of warning, for a program to branch on. Later versions may add more. */
  code: string
  /** The warning, in words for a person. */
  message: string
}

/** Leaves out the empty entries, and says nothing twice. */
export function listCaveats(...entries: (Caveat | false | undefined)[]): Caveat[] {
  const caveats = entries.filter((entry) => entry !== false && entry !== undefined)
  return [...new Map(caveats.map((caveat) => [caveat.message, caveat])).values()]
}

export function counted(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`
}

/** A mistyped value in `where` would look like a job well done. A shard or a range may well be empty. */
export function noMatch({ name, where }: TableJob, walk: Walk, rows: number): Caveat | false {
  if (where === undefined || !walk.isWhole || rows > 0) return false
  return {
    code: 'NO_MATCH',
    message: `No row of ${name.table} matches the filter. Check the values in where (--where).`,
  }
}

export const INDEX_NOT_NAMED: Caveat = {
  code: 'INDEX_NOT_NAMED',
  message:
    'If the column has a blind index that was not named here, its tokens may still need an old key. Declare the columns to have them all covered.',
}

export function caveatsOfMigration(
  report: Omit<MigrateReport, 'caveats'>,
  { target: { declared, indexes, parts, door }, confirmed, paths }: Tally,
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
    oldKeys.length > 0 && declared === undefined && INDEX_NOT_NAMED,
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
    ...paths.caveats,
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
      declared?.typeName === 'date' && {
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
