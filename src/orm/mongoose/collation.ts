// The server applies a collation to what is stored, so a token must have been normalised to match it.
import type { Guarded } from './values.js'

export interface Collation {
  readonly strength?: number
  readonly caseLevel?: boolean
  readonly numericOrdering?: boolean
  readonly alternate?: string
}

/** Whether it ignores case. It throws unless `column`, or one of its indexes, ignores as much. */
export function checkCollation(column: Guarded, collation: Collation | undefined): boolean {
  const { strength = 3, caseLevel, numericOrdering, alternate } = collation ?? {}
  if ((column.field.type ?? 'text') !== 'text') return false
  if (numericOrdering || alternate === 'shifted' || (caseLevel && strength < 2))
    throw column.error('so of a collation it can follow only the strength.')
  if (strength > 2 || caseLevel) return false
  const enough: unknown[] = strength < 2 ? ['unaccented'] : ['lowercase', 'unaccented']
  if ([column, ...column.indexes].some(({ index }) => enough.includes(index?.normalize)))
    return true
  throw column.error(
    `so a collation of strength ${strength} needs an index with normalize: '${enough[0]}'.`,
  )
}
