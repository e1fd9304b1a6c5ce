// What identify prints.
import type { Match } from '../../legacy/identify/identify.js'
import { escapeControls, formatJson } from '../terminal.js'
import type { Recipe } from './recipe.js'
import type { Samples } from './samples.js'

export interface Report {
  readonly samples: Samples
  readonly matches: readonly (Match & Partial<Recipe>)[]
  /** What to conclude, or to try next. */
  readonly notes: readonly string[]
}

/** Beyond these, formats that a sample merely could be are only named. */
const MOST_SHAPES = 5

function describeRows({ rows, values }: Samples): string[] {
  if (rows === undefined) return []
  const { seen, nulls, empty, envelopes, unusable, isWhole } = rows
  const where = isWhole ? `all ${seen} rows` : `${seen} rows from across the table`
  const others = Object.entries({ empty, 'too large or ill-formed': unusable }).filter(
    ([, count]) => count > 0,
  )
  const skipped = [['NULL', nulls], ['everseal envelopes', envelopes], ...others]
  const counts = skipped.map(([name, count]) => `${name}: ${count}`).join(', ')
  return [`Looked at ${where} (${counts}), and sampled ${values.length}.`]
}

function describeMatch(match: Report['matches'][number], count: number): string[] {
  const { format, confidence, samples, hasMarker, givesKnown, flags, config, steps = [] } = match
  const shape = hasMarker ? 'has its marker' : 'the shape fits'
  const known = givesKnown ? ', and gives the known value' : ''
  const details = [
    flags,
    config,
    ...steps,
    ...match.warnings.map(({ message }) => `Warning: ${message}`),
  ]
  return [
    `${format}: ${confidence === 'shape' ? shape : confidence}, ${samples.length} of ${count}${known}`,
    ...details.filter(Boolean).map((line) => `  ${line}`),
  ]
}

export function asText({ samples, matches, notes }: Report): string {
  const { values, envelopes, rows } = samples
  const unlikely = matches.filter(
    (match, i) => i >= MOST_SHAPES && match.secretIndex === undefined && !match.hasMarker,
  )
  const lines = [
    ...describeRows(samples),
    ...matches.flatMap((match) =>
      unlikely.includes(match) ? [] : describeMatch(match, values.length),
    ),
  ]
  if (unlikely.length > 0)
    lines.push(`Less likely: ${unlikely.map(({ format }) => format).join(', ')}`)
  if (envelopes > 0 && rows === undefined)
    lines.push(`everseal envelopes: ${envelopes} of ${values.length}`)
  return [...lines, ...notes].map(escapeControls).join('\n')
}

export function asJson({ samples: { values, envelopes, rows }, matches, notes }: Report): string {
  const shown = matches.map(({ reader: _, ...match }) => match)
  return formatJson({ samples: values.length, envelopes, rows, matches: shown, notes })
}
