// everseal identify
import { EversealError } from '../../errors.js'
import { decodeText } from '../../legacy/engine/blob.js'
import type { IdentifyOptions, Match } from '../../legacy/identify/identify.js'
import { identify as search } from '../../legacy/identify.js'
import { loadEnvFile } from '../env-file.js'
import { EXIT } from '../failure.js'
import { readPartFlags } from '../flag-values.js'
import { decodeSecret, encodingIn, type OldSecret, onlyWhole, readOldSecrets } from '../legacy.js'
import { print } from '../output.js'
import { askHidden, noTerminal } from '../prompt.js'
import { asJson, asText, partsStep, type Report, recipeOf, type TriedSecret } from './report.js'
import {
  fromColumn,
  fromFile,
  type IdentifyFlags,
  isWrapped,
  readKnown,
  type Samples,
} from './samples.js'

/** The readings that the flags ask for come first, so that another is named only where it is needed. */
function readingsOf(secrets: readonly OldSecret[]): TriedSecret[] {
  const asked = secrets.flatMap(({ source, asked }, index) =>
    asked instanceof EversealError ? [] : { ...asked, source, index },
  )
  const wholes = secrets.flatMap(({ source, whole }, index) =>
    whole ? { ...whole, source, index } : [],
  )
  const inLatin1 = asked.flatMap((one): TriedSecret | [] => {
    const hasAccent = typeof one.value === 'string' && /\P{ASCII}/u.test(one.value)
    const value = hasAccent && decodeText(one.value, 'latin1')
    return value ? { ...one, value, encoding: 'latin1' } : []
  })
  return [...asked, ...wholes, ...inLatin1]
}

interface Result {
  readonly samples: Samples
  readonly matches: Match[]
}

async function searchIn(
  samples: Samples,
  tried: readonly TriedSecret[],
  options: IdentifyOptions,
): Promise<Result> {
  const { values, joined } = samples
  const secrets = tried.map(({ value }) => value)
  const among = async (values: Samples['values']): Promise<Result> => ({
    samples: { ...samples, values },
    matches: values.length > 0 ? await search(values, secrets, options) : [],
  })
  const isRead = ({ matches }: Result): boolean => matches.some(({ reader }) => reader)
  // The lines of a wrapped blob may each decrypt too, so the whole is tried before them.
  const early = joined !== undefined && isWrapped(values) ? await among([joined]) : undefined
  if (early && isRead(early)) return early
  const apart = await among(values)
  if (joined === undefined || apart.matches.length > 0) return apart
  const asOne = early ?? (await among([joined]))
  return asOne.matches.length > 0 ? asOne : apart
}

/**
 * With fewer first blocks than this that differ, nothing could have shown that they are data. Values
 * from a file get a reader all the same, as a caller may have only one value to give.
 */
const TELLING_SAMPLES = 3

/** A column is about to be migrated, so it gets no reader that may well drop the start of its values. */
function withoutBlindReader(match: Match): Match {
  const isBlind = match.warnings.some(
    ({ code }) =>
      code === 'iv repeated' ||
      (code === 'iv unconfirmed' && match.samples.length < TELLING_SAMPLES),
  )
  const { allowUnauthenticated: _, ...options } = match.options
  return isBlind ? { ...match, options, confidence: 'shape', reader: undefined } : match
}

async function whyNothingFits(
  { values, joined }: Samples,
  secrets: readonly OldSecret[],
): Promise<string[]> {
  const shapes = await search([...values, ...(joined ? [joined] : [])])
  const marked = shapes.filter(({ hasMarker }) => hasMarker).map(({ format }) => format)
  return [
    marked.length > 0
      ? `The values have the marker of ${marked.join(' or ')}, but do not open. Check the secret, and the settings that the format takes.`
      : 'No known format fits. Check the secret, or try longer values or a known value. Your own decrypt function can become a reader with functionReader().',
    ...secrets.flatMap(({ asked }) => (asked instanceof EversealError ? onlyWhole(asked) : [])),
  ]
}

async function notesOn(
  { samples, matches }: Result,
  secrets: readonly OldSecret[],
  flags: IdentifyFlags,
): Promise<string[]> {
  const { values, envelopes, rows } = samples
  if (values.length === (rows ? 0 : envelopes))
    return rows ? ['There is no old value among them.'] : []
  if (matches.length === 0) return whyNothingFits(samples, secrets)
  if (secrets.length === 0) return ['Give --legacy-secret-env or --prompt to find out which.']

  const hasKnown = flags.knownFile !== undefined || flags.knownPrompt
  const row = rows && !flags.knownRow ? ', and name its row with --known-row' : ''
  if (hasKnown && !matches.some(({ givesKnown }) => givesKnown))
    return [
      `No match gives the known value. Give it exactly, with its spaces and accents, in UTF-8 or UTF-16${row}.`,
    ]
  const isOpen = !hasKnown && matches[0]?.confidence !== 'proven'
  const notes = isOpen
    ? [`To confirm a match, give a value that you know with --known-prompt or --known-file${row}.`]
    : []
  if (matches.some(({ options }) => options.parse === 'json'))
    notes.push(
      'With parse, old values come back as objects. If your application expects JSON text, leave it out.',
    )
  return notes
}

function reportOf(
  result: Result,
  notes: string[],
  tried: readonly TriedSecret[],
  { part, column = '' }: IdentifyFlags,
): Report {
  const parts = readPartFlags(part, column)
  const indexOf = (position: number): number => (tried[position] as TriedSecret).index
  const matches = result.matches.map((match) => {
    const recipe = recipeOf(match, tried)
    if (parts) recipe?.steps.push(partsStep(column, parts))
    const secretOptions = Object.entries(match.secretOptions).map(([name, i]) => [name, indexOf(i)])
    const secretIndex = match.secretIndex === undefined ? undefined : indexOf(match.secretIndex)
    return { ...match, secretIndex, secretOptions: Object.fromEntries(secretOptions), ...recipe }
  })
  return { samples: result.samples, matches, notes }
}

export async function identify(file: string | undefined, flags: IdentifyFlags): Promise<void> {
  const { legacyFlags = [], column } = flags
  const isOfDatabase = file === undefined && column !== undefined
  if (isOfDatabase) await loadEnvFile(false)
  const secrets = await readOldSecrets(legacyFlags)
  const samples = await (isOfDatabase ? fromColumn(flags) : fromFile(file, flags))
  if (flags.prompt) {
    const typed = (await askHidden('Old secret', false)) ?? noTerminal()
    secrets.push({ source: undefined, asked: decodeSecret(typed, encodingIn(legacyFlags)) })
  }
  const [known, ...otherwise] = await readKnown(flags, secrets.length > 0)

  const tried = readingsOf(secrets)
  const names = { table: samples.table, column }
  let result = await searchIn(samples, tried, { ...names, known })
  for (const known of otherwise) {
    if (!result.matches.some(({ givesKnown }) => givesKnown))
      result = await searchIn(samples, tried, { ...names, known })
  }
  if (isOfDatabase) result = { samples, matches: result.matches.map(withoutBlindReader) }

  const isFound = result.matches.some(({ reader }) => reader !== undefined || secrets.length === 0)
  const isAllSealed =
    samples.envelopes > 0 && samples.values.length === (samples.rows ? 0 : samples.envelopes)
  if (!isFound && (known !== undefined || !isAllSealed)) process.exitCode = EXIT.data
  const notes = await notesOn(result, secrets, flags)
  if (result.samples.values === samples.values && samples.isCut)
    notes.push(`Only the first ${samples.values.length} values of the input were tried.`)
  const report = reportOf(result, notes, tried, flags)
  await print(flags.json ? asJson(report) : asText(report))
}
