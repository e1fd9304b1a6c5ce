// What a report's figures do not say. The command prints these, so its text and its JSON agree.
import type { TableJob } from './job.js'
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
