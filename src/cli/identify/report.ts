// What identify prints. A match becomes the flags, and the line of a config, that make its reader.
// Neither holds a secret.

import { isRecord } from '../../arguments.js'
import type { Match } from '../../legacy/identify/identify.js'
import type { LegacyFlag } from '../flags.js'
import type { SecretReading } from '../legacy.js'
import { escapeControls, formatJson } from '../terminal.js'
import type { Samples } from './samples.js'

/** One way to read one of the secrets that were given. */
export interface TriedSecret extends SecretReading {
  /** Undefined for one that was typed. */
  readonly source: LegacyFlag | undefined
  /** Its place among those given. */
  readonly index: number
}

export interface Recipe {
  /** Missing where an option takes a secret as bytes, which no flag can give. */
  readonly flags?: string
  readonly config: string
  /** What to do before either works. */
  readonly steps: string[]
}

/** Stands for a secret that is in no variable yet. */
interface Variable {
  readonly name: string
  readonly step?: string
}

function shellWord(word: string): string {
  return /^[\w@%+=:,./-]+$/.test(word) ? word : `'${word.replaceAll("'", "'\\''")}'`
}

function literal(value: unknown): string {
  if (isRecord(value))
    return objectOf(Object.entries(value).map(([name, one]) => [name, literal(one)]))
  const json = JSON.stringify(value)
  return typeof value === 'string' && !/['\\]/.test(json) ? `'${value}'` : json
}

function objectOf(entries: readonly string[][]): string {
  const fields = entries.map(
    ([name = '', code]) => `${/^[a-z_]\w*$/i.test(name) ? name : literal(name)}: ${code}`,
  )
  return `{ ${fields.join(', ')} }`
}

function optionFlags(options: Record<string, unknown>, prefix = ''): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (name === 'allowUnauthenticated') return '--allow-unauthenticated'
    if (isRecord(value)) return optionFlags(value, `${name}.`)
    return `--legacy-option ${shellWord(`${prefix}${name}=${value}`)}`
  })
}

function variableOf({ source, index }: TriedSecret): Variable {
  if (source?.name === 'secret-env') return { name: source.value }
  const name = index === 0 ? 'OLD_SECRET' : `OLD_SECRET_${index + 1}`
  const secret = source ? `the secret from ${source.value}` : 'the secret that you typed'
  return { name, step: `Where ${name} is named, put ${secret} in that variable.` }
}

function codeOf(secret: TriedSecret): [code: string, step?: string | undefined] {
  const { source, encoding } = secret
  if (encoding === 'raw') {
    const step =
      "The secret is the file's exact bytes. In the config, import { readFileSync } from 'node:fs'."
    return [`readFileSync(${literal(source?.value)})`, step]
  }
  const { name, step } = variableOf(secret)
  const text = /^[a-z_]\w*$/i.test(name) ? `process.env.${name}` : `process.env[${literal(name)}]`
  return [encoding ? `${text} && Buffer.from(${text}, '${encoding}')` : text, step]
}

function secretFlags(secret: TriedSecret): string[] {
  const { name, value } = secret.source ?? { name: 'secret-env', value: variableOf(secret).name }
  const encoding = secret.encoding ? [`--legacy-secret-encoding ${secret.encoding}`] : []
  return [`--legacy-${name} ${shellWord(value)}`, ...encoding]
}

function build(match: Match, secret: TriedSecret, others: [string, TriedSecret][]): Recipe {
  const { format, options } = match
  const [code, step] = codeOf(secret)
  const entries = [
    ['secret', `() => ${code}`],
    ...Object.entries(options).map(([name, value]) => [name, literal(value)]),
    ...others.map(([name, other]) => [name, codeOf(other)[0]]),
  ]
  const flags = [
    `--legacy ${format}`,
    ...secretFlags(secret),
    ...optionFlags(options),
    ...others.map(
      ([name, other]) => `--legacy-option-env ${shellWord(`${name}=${variableOf(other).name}`)}`,
    ),
  ]
  const steps = [step, ...others.map(([, other]) => codeOf(other)[1])]
  return {
    ...(others.every(([, { encoding }]) => !encoding) && { flags: flags.join(' ') }),
    config: `legacyReader('${format}', ${objectOf(entries)})`,
    steps: [...new Set(steps.filter((one) => one !== undefined))],
  }
}

const IV_TO_GIVE = { value: '', source: { name: 'secret-env', value: 'OLD_IV' }, index: 0 } as const

/** Undefined for a match that cannot be made into a reader. */
export function recipeOf(match: Match, tried: readonly TriedSecret[]): Recipe | undefined {
  const secret = tried[match.secretIndex ?? -1]
  if (secret === undefined) return undefined
  const others = Object.entries(match.secretOptions).map(([name, index]): [string, TriedSecret] => [
    name,
    tried[index] as TriedSecret,
  ])
  if (match.reader !== undefined) return build(match, secret, others)
  if (match.options.layout !== 'ct' || !match.warnings.some(({ code }) => code === 'iv unknown'))
    return undefined

  // These are refused until the variable holds an IV.
  const consenting = { ...match, options: { ...match.options, allowUnauthenticated: true } }
  const recipe = build(consenting, secret, [...others, ['iv', IV_TO_GIVE]])
  const step =
    'Put the IV in the variable OLD_IV. If it is spelt in hex or base64, set the option ivEncoding too.'
  return { ...recipe, steps: [...recipe.steps, step] }
}

/** How a declaration names the columns that hold a value's other parts. */
export function partsStep(column: string, parts: Record<string, string>): string {
  return `Name the parts in the declaration: ${objectOf([[column, objectOf([['parts', literal(parts)]])]])}`
}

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
