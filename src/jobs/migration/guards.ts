// Signs that a run was asked for by mistake. Each stops it before the rows in question are written.
import { advised } from '../../errors.js'
import type { Source } from './counter.js'
import type { ColumnTarget } from './target.js'

/** Throws to stop the run before a batch with values from these sources is written. */
export type Guard = (sources: readonly Source[], target: ColumnTarget) => void

export const needsJournal: Guard = (sources) => {
  if (!sources.some(({ isUnproven }) => isUnproven)) return
  throw advised(
    'INVALID_ARGUMENT',
    'Some rows are plaintext, or in a format that cannot prove that its secret is right.',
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
