// Signs that a migration was asked for by mistake. Each stops it before the rows in question are
// written: a guard looks at each batch, and a check looks at the table before the first write.
import { formOf } from '../../envelope/index.js'
import { advised, type EversealError, invalidArgument } from '../../errors.js'
import type { Row, SideEffect, Table, TableSchema } from '../../stores/store.js'
import type { Task } from '../../task.js'
import type { Source } from '../shared/counter.js'
import { Binding } from '../shared/job.js'
import { isKeyless, keyRows } from '../shared/keyed.js'
import { piecesOf } from '../shared/pieces.js'
import { openPiece } from '../shared/read.js'
import { asProblem, type Caveat } from '../shared/report.js'
import type { ColumnTarget } from '../shared/target.js'

/** Throws to stop the run before a batch with values from these sources is written. */
export type Guard = (sources: readonly Source[], target: ColumnTarget) => void

export const needsJournal: Guard = (sources) => {
  if (!sources.some(({ isUnproven }) => isUnproven)) return
  throw advised(
    'INVALID_ARGUMENT',
    sources.some(({ isMismatch }) => isMismatch)
      ? 'Some envelopes differ from the old column, and would be overwritten.'
      : 'Some rows are plaintext, or in a format that cannot prove that its secret is right.',
    { remedy: 'give journal', text: 'Give a journal file, so that converting them can be undone.' },
  )
}

const AGES = [['old', 'older', 'previous', 'prev'], ['current'], ['new', 'newer', 'next']]

const DATE = /(?<!\d)(20\d\d)(?:[-_]?q?(\d\d?)(?:[-_]?(\d\d?))?)?(?!\d)/i
const VERSION = /(?<=^|[-_])v(\d+)$/i

/** An id as its wording and its age, where it has a date, a version, or a word such as "old". */
function ageOf(id: string): [wording: string, age: number[]] | undefined {
  const words = id.toLowerCase().split(/[-_]/)
  const age = AGES.findIndex((names) => words.some((word) => names.includes(word)))
  if (age >= 0) return [words.filter((word) => !AGES[age]?.includes(word)).join(), [age]]
  // Other numbers stay in the wording: the 1 of "q1-2025" does not make it older than "q4-2024".
  const [date, version] = [DATE.exec(id)?.slice(1) ?? [], VERSION.exec(id)?.slice(1) ?? []]
  const parts = [...date, ...version].map(Number)
  return parts.length > 0 ? [id.replace(DATE, '#').replace(VERSION, '@'), parts] : undefined
}

/** A key has no date, so only names that say so can show which of two is the older. */
export function isOlder(id: string, than: string): boolean {
  const [a, b] = [ageOf(id), ageOf(than)]
  if (a === undefined || b === undefined || a[0] !== b[0]) return false
  // A part that one of them lacks gives NaN, and so decides nothing.
  return (a[1].map((part, i) => part - (b[1][i] as number)).find(Boolean) ?? 0) < 0
}

export const goesForwards: Guard = (sources, { door }) => {
  const writer = door.keys()[0]?.keyId
  const ids = [...new Set(sources.map(({ keyId }) => keyId))]
  const newer = writer && ids.find((id) => id && isOlder(writer, id))
  if (!newer) return
  throw advised(
    'INVALID_ARGUMENT',
    `Rows would move from the key "${newer}" back to "${writer}", which is listed first and by its name is the older.`,
    {
      remedy: 'allow older key',
      text: 'List the newer key first, or to go back on purpose, set allowOlderKey.',
    },
  )
}

// A job's settings can differ from the application's. The envelopes that it has written show that.

const SAMPLE_SIZE = 40
/** Otherwise each of a table's many ranges would read all of its plaintext rows. */
const REACH_FOR_RANGE = 10_000

interface CheckOptions {
  readonly isRange: boolean
  readonly keepGoing: boolean
  readonly allowDeterminismChange: boolean
}

/** Throws if a column's envelopes contradict its settings. Where only its other rows would, it gives a guard. */
export type ColumnCheck = (
  table: Table,
  target: ColumnTarget,
  options: CheckOptions,
) => Promise<Guard[]>

/** Undefined for a failure that says nothing of the settings, such as a missing key. */
type Kind = 'deterministic' | 'randomised' | 'other context' | undefined

function* sample(target: ColumnTarget, row: Row): Task<Kind> {
  try {
    const pieces = piecesOf(target, row)
    const piece = pieces.find(({ stored }) => formOf(stored) !== undefined)
    if (piece === undefined) return undefined
    const { contents } = (yield* openPiece(target, row.key, piece)).opening
    contents.plaintext.fill(0)
    return (
      contents.envelope && (contents.envelope.suite.deterministic ? 'deterministic' : 'randomised')
    )
  } catch (error) {
    return asProblem(error).code === 'AUTH_FAILED' ? 'other context' : undefined
  }
}

async function sampleColumn(
  table: Table,
  target: ColumnTarget,
  { isRange }: CheckOptions,
): Promise<[Row[], Kind[]]> {
  const rows = await table.sampleEnvelopes(target.position, SAMPLE_SIZE, {
    asLeaves: target.paths !== undefined,
    reach: isRange ? REACH_FOR_RANGE : undefined,
  })
  const kinds = (await keyRows(target, rows)).map((own, i) =>
    isKeyless(own) ? undefined : own.door.run(sample(own, rows[i] as Row)),
  )
  return [rows, await Promise.all(kinds)]
}

/** The bindings that a slip of the hand is likely to have missed, each with how to say it. */
function alternativesTo(
  binding: Binding,
  { place }: ColumnTarget,
  table: Table,
): [Binding, string][] {
  const label = `${place.table}.${place.column}`
  const contexts = [
    [binding.context, 'this context'],
    [null, 'no context'],
    [label, `the context "${label}"`],
  ] as const
  const bindRows = table.keys.every(({ isBindable }) => isBindable) ? [true, false] : [false]
  return contexts.flatMap(([context, name]) =>
    bindRows.map((bindRow): [Binding, string] => [
      new Binding({ context, bindRow }),
      `${name}, and ${bindRow ? 'also' : 'not'} to their rows`,
    ]),
  )
}

function otherBinding(finding: string): EversealError {
  return advised(
    'INVALID_ARGUMENT',
    `Nothing was written, as envelopes already in the column are bound to ${finding}.`,
    {
      remedy: 'match binding',
      text: 'Give the context and bindRow that the application uses, or to change them, give "from" too.',
    },
  )
}

function otherDeterminism(existing: string, advice: string): EversealError {
  return advised(
    'INVALID_ARGUMENT',
    `The envelopes already in the column are ${existing}. ${advice}`,
    {
      remedy: 'allow determinism change',
      text: 'If the change is meant, set allowDeterminismChange.',
    },
  )
}

/** A declaration cannot say which key the application passes for a row, so that may differ too. */
export const checkRowKey: ColumnCheck = async (table, target, options) => {
  if (!target.binding?.bindRow || options.keepGoing) return []
  const [, kinds] = await sampleColumn(table, target, options)
  if (!kinds.includes('other context') || kinds.some((kind) => kind && kind !== 'other context'))
    return []
  const { place } = target
  const key = table.keys.map(({ name }) => name).join(', ')
  throw invalidArgument(
    `Nothing was written, as the envelopes already in ${place.table}.${place.column} are not bound to its label and to the key (${key}). ` +
      'The application must pass that key, in that order. To bind them anew, migrate the column alone, with "from". If they are damaged, set keepGoing (--keep-going).',
  )
}

/** For settings that were typed by hand, any of which may be wrong. */
export const checkSettings: ColumnCheck = async (table, target, options) => {
  const { door, binding } = target
  const { deterministic } = door.suiteFor(target.suite)
  if (deterministic && target.suite !== undefined && binding?.bindRow)
    throw invalidArgument(
      'A deterministic column cannot be bound to its rows, as no search would find them.',
    )

  const [rows, kinds] = await sampleColumn(table, target, options)
  const strangers = rows.filter((_, i) => kinds[i] === 'other context')
  for (const [other, name] of binding ? alternativesTo(binding, target, table) : []) {
    for (const row of strangers) {
      if ((await door.run(sample({ ...target, binding: other }, row))) !== 'other context')
        throw otherBinding(name)
    }
  }
  const [wanted, opposite] = deterministic
    ? (['deterministic', 'randomised'] as const)
    : (['randomised', 'deterministic'] as const)
  const isAnyReadable = kinds.includes(wanted) || kinds.includes(opposite)
  if (strangers.length > 0 && !isAnyReadable && !options.keepGoing)
    throw otherBinding('another context, or are damaged')

  if (options.allowDeterminismChange || kinds.includes(wanted) || !kinds.includes(opposite))
    return []
  const contradiction = otherDeterminism(
    opposite,
    deterministic
      ? 'Suite 6 would show which of its values are equal.'
      : 'Without suite 6, searches would miss the rows that this run writes.',
  )
  if (target.suite !== undefined) throw contradiction
  // With no suite named, envelopes keep their determinism.
  return [
    (sources) => {
      if (sources.some(({ kind }) => kind !== 'envelope')) throw contradiction
    },
  ]
}

/** Throws if the database admits only envelopes to a column that is to get something else. */
export async function checkNotEnforced(schema: TableSchema, column: string): Promise<void> {
  const { message, statements = [] } = (await schema.enforcement(column)) ?? {}
  if (message) throw invalidArgument([`Nothing was written. ${message}`, ...statements].join(' '))
}

export function sideEffectsOf(schema: TableSchema, { name, indexes }: ColumnTarget): SideEffect[] {
  return schema.sideEffects([name, ...indexes.map(({ column }) => column.name)])
}

export function caveatOfEffect({ destroys, message }: SideEffect): Caveat {
  return { code: destroys ? 'DESTROYS_DATA' : 'SIDE_EFFECT', message }
}

/** Throws if writing the columns would destroy other data. */
export function checkSideEffects(effects: readonly SideEffect[]): void {
  const harms = effects.filter(({ destroys }) => destroys)
  if (harms.length === 0) return
  const named = [...new Set(harms.map(({ message }) => message))]
  throw advised(
    'INVALID_ARGUMENT',
    `Nothing was written, as that would destroy other data. ${named.join(' ')}`,
    {
      remedy: 'allow side effects',
      text: 'Remove them first, or to accept that, set allowSideEffects.',
    },
  )
}
