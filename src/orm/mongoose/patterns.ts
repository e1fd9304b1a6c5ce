// Reads a regular expression as a LIKE pattern. Users' text often ends up in one, and running any
// expression over plaintext could block the application for ever.
import { types } from 'node:util'
import { bsonTypeOf } from '../../stores/mongodb/bson.js'
import type { Condition, Filter } from '../predicate.js'
import type { Guarded } from './values.js'

export const isPattern = (value: unknown): boolean =>
  types.isRegExp(value) || bsonTypeOf(value) === 'BSONRegExp'

/** Anchors around literals, escaped punctuation, `.` and `.*`. */
const SIMPLE = /^(\^?)((?:[^\\^$*+?()[\]{}|.]|\\[^\p{L}\p{N}]|\.\*?)*)(\$?)$/u

function partsOf(pattern: unknown): [source: string, flags: string] {
  // The driver sends no other flag of a RegExp, and sends g as s.
  if (types.isRegExp(pattern))
    return [pattern.source, pattern.flags.replace(/[^gim]/g, '').replace('g', 's')]
  const bson = pattern as { pattern: string; options: string }
  return isPattern(pattern) ? [bson.pattern, bson.options] : [String(pattern), '']
}

/** An empty RegExp has the source `(?:)`, and `RegExp.escape` and its like write characters in hex. */
const simplified = (source: string): string =>
  source.replace(/^\(\?:\)$|\\x([\da-fA-F]{2})|\\./gs, (token, hex: string | undefined) => {
    if (hex) return String.fromCharCode(Number.parseInt(hex, 16)).replace(/[^\p{L}\p{N}]/u, '\\$&')
    return token === '(?:)' ? '' : token === '\\n' ? '\n' : token
  })

export function matching(column: Guarded, pattern: unknown, options: unknown = ''): Condition {
  const [source, ownFlags] = partsOf(pattern)
  const flags = `${ownFlags}${options}`
  const [, start, body, end] = SIMPLE.exec(simplified(source)) ?? []
  if (
    body === undefined ||
    /[^imsu]/.test(flags) ||
    (body.includes('\n') && !flags.includes('s'))
  ) {
    if (!column.hasFilter) throw column.refusal('LIKE or another pattern')
    throw column.error(
      'so a regular expression on it can have only text, ^, $, . and .* in it, and the flags i, m and s.',
    )
  }
  const like = (dot: string): Condition => {
    const text = body.replace(/\.\*?|\\?./gsu, (token) =>
      token === '.*' ? '%' : token === '.' ? dot : `\\${token.replace(/^\\/, '')}`,
    )
    return column.like(`${start ? '' : '%'}${text}${end ? '' : '%'}`, flags.includes('i'))
  }
  // In a look-up, a dot counts as itself, as it is meant in an address.
  const [lookUp, condition] = [like('.'), like('_')]
  if (lookUp.op !== 'filter' || condition.op !== 'filter') return lookUp
  const [crossesLines, anchorsLines] = [flags.includes('s'), flags.includes('m')]
  if (crossesLines && anchorsLines && (start || end))
    throw column.error('so a regular expression on it cannot have anchors with both m and s.')

  const test: Filter['test'] = (value, fold) => {
    const passes = (text: unknown): boolean => condition.test(text, fold)
    if (typeof value !== 'string' || !value.includes('\n')) return passes(value)
    // $ also matches before a last line break.
    const trimmed = value.replace(/\n$/, '')
    if (crossesLines) return passes(value) || passes(trimmed)
    const lines = trimmed.split('\n')
    if (!start && end && trimmed !== value && passes('')) return true
    const isAnchored = (i: number): boolean =>
      (!start || i === 0) && (!end || i === lines.length - 1)
    return lines.some((line, i) => (anchorsLines || isAnchored(i)) && passes(line))
  }
  return { ...condition, test }
}
