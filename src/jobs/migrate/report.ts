// What `migrate` says of one column.

import type { TableSchema, UniqueIndex } from '../../stores/store.js'
import type { RowCounter } from '../shared/counter.js'
import {
  type Caveat,
  counted,
  listCaveats,
  type RowFailure,
  type ShreddedCount,
} from '../shared/report.js'
import type { ColumnPlace, ColumnTarget, IndexTarget } from '../shared/target.js'
import { noMatch, type Walk } from '../shared/walk.js'
import { caveatOfEffect, sideEffectsOf } from './guards.js'
import type { ColumnRun } from './run.js'

/** What `migrate` did to one column. */
export interface MigrateReport extends ColumnPlace, ShreddedCount {
  /** The sum of `nulls`, `current`, `migrated`, `failed` and `shredded`. */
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

interface Settings {
  readonly walk: Walk
  readonly schema: TableSchema
  readonly dryRun: boolean
  readonly isToPlaintext: boolean
}

export function reportOf(
  { target, counter, conflicts, isStopped }: ColumnRun,
  settings: Settings,
): MigrateReport {
  const { rows, nulls, current, changed, unproven, plaintext, fromKeys, failures } = counter
  return {
    ...target.place,
    ...{ rows, nulls, current, migrated: changed, unproven, plaintext },
    ...counter.ofTenants,
    fromKeys: [...fromKeys],
    conflicts,
    failed: failures.count,
    failures: failures.listed,
    widthNeeded: counter.widthNeeded,
    stoppedEarly: isStopped,
    dryRun: settings.dryRun,
    caveats: caveatsOf(counter, isStopped, settings),
  }
}

function caveatsOf(
  counter: RowCounter,
  isStopped: boolean,
  { walk, schema, dryRun, isToPlaintext }: Settings,
): Caveat[] {
  const { target, rows, changed, unproven, plaintext, confirmed, fromKeys, widthNeeded } = counter
  const { place, door, typeName, indexes, parts } = target
  const name = `${place.table}.${place.column}`
  const hasDecrypted = isToPlaintext && changed > 0
  const writer = door.keys()[0]?.keyId
  const oldKeys = [...fromKeys].filter((id) => id !== writer).map((id) => `"${id}"`)
  const journalAdvice = dryRun
    ? 'That needs a journal.'
    : 'Check your data before you delete the journal.'
  return listCaveats(
    noMatch(walk, rows),
    oldKeys.length > 0 && {
      code: 'ROTATED',
      message: `Rows ${dryRun ? 'would move' : 'moved'} from the key ${oldKeys.join(', ')} to ${writer ? `"${writer}"` : 'the one listed first'}.`,
    },
    unproven > 0 &&
      !target.from && {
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
    ...counter.caveats,
    widthNeeded !== undefined && {
      code: 'TOO_NARROW',
      message: isStopped
        ? `The rows tried so far need a width of ${widthNeeded} in ${name}, and others may need more. "everseal plan" measures them all.`
        : `Widen the column ${name} to at least ${widthNeeded}.`,
    },
    isStopped && {
      code: 'STOPPED_EARLY',
      message: `The run gave up on ${name}, as nearly every row failed. Fix the cause, or set keepGoing (--keep-going).`,
    },
    target.tenancy &&
      counter.legacy > 0 &&
      !dryRun && {
        code: 'JOURNAL_OUTLIVES',
        message: `A journal keeps the old values of ${name} under the declaration's own keyring, so shredding a tenant does not erase them. Delete it once you have checked your data.`,
      },
    plaintext > 0 &&
      !dryRun &&
      !target.from && { code: 'COPIES_REMAIN', message: walk.target.table.remains },
    hasDecrypted &&
      typeName === 'date' &&
      !target.column.isSchemaless && {
        code: 'DATES_IN_UTC',
        message: `The dates of ${name} are in UTC, and not all of them say so. Change the column's type in a session whose time zone is UTC.`,
      },
    hasDecrypted &&
      indexes.length > 0 && {
        code: 'TOKENS_REMAIN',
        message: `The index columns of ${name} keep their tokens. Drop them once nothing searches by them.`,
      },
    hasDecrypted &&
      parts.length > 0 && {
        code: 'PARTS_REMAIN',
        message: `The rows of ${name} keep their parts, and a plain value that has parts cannot be read. Once no row fails, take parts out of its declaration.`,
      },
    ...sideEffectsOf(schema, target).map(caveatOfEffect),
    // Only a run that is the first to seal some of a column's values changes how they compare.
    ...(unproven > 0 && !isToPlaintext ? caveatsOfComparison(schema, target) : []),
  )
}

/** Whether a unique key on the column `name` keeps out all the rows that `key` did. */
function isHeldBy(schema: TableSchema, name: string, key: UniqueIndex): boolean {
  return uniqueOn(schema, name).some(
    ({ columns, condition }) =>
      (condition === undefined || condition === key.condition) &&
      columns.every((one) => one === name || key.columns.includes(one)),
  )
}

export const uniqueOn = (schema: TableSchema, name: string): readonly UniqueIndex[] =>
  schema.column(name)?.uniqueIndexes ?? []

export function isHeldByTokens(
  schema: TableSchema,
  key: UniqueIndex,
  indexes: readonly IndexTarget[],
): boolean {
  return indexes.some(({ column }) => isHeldBy(schema, column.name, key))
}

const BY_TOKENS = 'Make a blind index of it unique, once every row has its token.'

/** What the database can no longer do for a column once it compares envelopes. */
export function caveatsOfComparison(schema: TableSchema, target: ColumnTarget): Caveat[] {
  const { door, suite, paths, place, from, indexes } = target
  const { deterministic } = door.suiteFor(suite)
  const name = `"${place.table}.${place.column}"`
  const { ignoresCase } = schema.column(from?.name ?? place.column) ?? {}
  const own = uniqueOn(schema, place.column).filter(({ isComputed }) => !(isComputed && paths))
  const old = from ? uniqueOn(schema, from.name) : []
  const isLost = (key: UniqueIndex): boolean => !isHeldByTokens(schema, key, indexes)
  const lenient = [...own, ...old].find(({ isComputed }) => isComputed || ignoresCase)
  const mindsCase = ({ index: { normalize } }: IndexTarget): boolean =>
    !normalize || normalize === 'trim'
  return listCaveats(
    ...(deterministic ? [] : own.filter(isLost)).map((index) => ({
      code: 'NOT_UNIQUE',
      message: `Equal values of ${name} get different envelopes, so "${index.name}" cannot keep them out. ${indexes.length > 0 ? BY_TOKENS : 'Make a blind index of it unique, or declare it deterministic.'}`,
    })),
    ...old.filter(isLost).map(
      (key) =>
        !(deterministic && isHeldBy(schema, place.column, key)) && {
          code: 'NOT_UNIQUE',
          message: `"${key.name}" will go with the column "${from?.name}", and nothing keeps equal values out of ${name}. Make a blind index of it unique first.`,
        },
    ),
    deterministic &&
      ignoresCase && {
        code: 'IGNORES_CASE',
        message: `${name} is compared without regard to case, but "A" and "a" get unrelated envelopes, so searches and uniqueness will mind case. Normalise values before they are written, or use a blind index.`,
      },
    lenient &&
      !deterministic &&
      indexes.length > 0 &&
      indexes.every(mindsCase) && {
        code: 'IGNORES_CASE',
        message: `"${lenient.name}" may take "A" and "a" for the same ${name}, but they get different tokens. To keep such pairs out, give its index normalize: 'lowercase'.`,
      },
  )
}
