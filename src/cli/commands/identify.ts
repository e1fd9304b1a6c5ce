import { isRecord } from '../../arguments.js'
import { isEnvelope } from '../../envelope/inspect.js'
import { invalidArgument } from '../../errors.js'
import { printableText } from '../../legacy/engine/text.js'
import { type Match, identify as search } from '../../legacy/identify.js'
import { checkMessageSize, DEFAULT_LIMITS } from '../../limits.js'
import { utf8 } from '../../platform/bytes.js'
import { EXIT } from '../failure.js'
import type { LegacyFlag } from '../flags.js'
import { openInput, readAll } from '../input.js'
import { readLegacySecrets } from '../legacy-flags.js'
import { print } from '../output.js'
import { askHidden, noTerminal } from '../prompt.js'
import { decodeSavedText, splitLines } from '../saved-text.js'
import { formatJson } from '../terminal.js'

interface Flags {
  legacyFlags?: LegacyFlag[]
  prompt?: boolean
  json?: boolean
}

const MAX_SAMPLES = 100
const MAX_SAMPLE_LENGTH = 2 ** 20

/** A CSV export puts quotes around a value, and doubles those inside it. */
function withoutCsvQuotes(line: string): string {
  const isQuoted = line.length > 1 && line.startsWith('"') && line.endsWith('"')
  return isQuoted ? line.slice(1, -1).replaceAll('""', '"') : line
}

function optionFlags(options: Record<string, unknown>, prefix = ''): string[] {
  return Object.entries(options).flatMap(([name, value]) => {
    if (name === 'allowUnauthenticated') return '--allow-unauthenticated'
    if (isRecord(value)) return optionFlags(value, `${name}.`)
    const pair = `${prefix}${name}=${value}`
    return `--legacy-option ${pair.includes('|') ? `'${pair}'` : pair}`
  })
}

function readerFlags(match: Match, secretIndex: number, given: readonly LegacyFlag[]): string {
  const sources = given.filter(({ name }) => name !== 'secret-encoding')
  const spelling = given.filter(({ name }) => name === 'secret-encoding')
  const source = sources[secretIndex] ?? { name: 'secret-env', value: 'NAME' }
  const secretOptions = Object.entries(match.secretOptions).map(([name, index]) => {
    const variable = sources[index]?.name === 'secret-env' ? sources[index].value : 'NAME'
    return `--legacy-option-env ${name}=${variable}`
  })
  const flags = [
    `--legacy ${match.format}`,
    ...[source, ...spelling].map(({ name, value }) => `--legacy-${name} ${value}`),
    ...optionFlags(match.options),
    ...secretOptions,
  ]
  return flags.join(' ')
}

/** These flags are refused until the variable holds an IV. */
function withIvToGive(flags: string): string[] {
  return [
    'Put the IV in the variable OLD_IV. If it is spelt in hex or base64, set the option ivEncoding too.',
    `${flags} --legacy-option-env iv=OLD_IV --allow-unauthenticated`,
  ]
}

function describe(match: Match, sampleCount: number, given: readonly LegacyFlag[]): string {
  const { format, confidence, samples, secretIndex, reader, options } = match
  const heading = `${format}: ${confidence === 'shape' ? 'the shape fits' : confidence}, ${samples.length} of ${sampleCount}`
  if (secretIndex === undefined) return heading
  const flags = readerFlags(match, secretIndex, given)
  const lines = match.warnings.map(({ message }) => `Warning: ${message}`)
  if (reader !== undefined) lines.unshift(flags)
  else if (options.layout === 'ct') lines.push(...withIvToGive(flags))
  return [heading, ...lines].join('\n  ')
}

export async function identify(
  file: string | undefined,
  { legacyFlags = [], ...flags }: Flags,
): Promise<void> {
  const secrets = await readLegacySecrets(legacyFlags)
  const bytes = await readAll(await openInput(file), ({ length }) =>
    checkMessageSize(length, DEFAULT_LIMITS),
  )
  if (flags.prompt) secrets.push((await askHidden('Old secret', false)) ?? noTerminal())

  const text = printableText(utf8(decodeSavedText(bytes) ?? '\0'))
  const lines = text && splitLines(text).map((line) => withoutCsvQuotes(line.trim()))
  let samples: (string | Uint8Array)[] = lines
    ? lines.filter(Boolean).slice(0, MAX_SAMPLES)
    : [bytes]
  if (bytes.length === 0 || samples.length === 0) throw invalidArgument('The input is empty.')
  if (samples.some(({ length }) => length > MAX_SAMPLE_LENGTH)) {
    throw invalidArgument(
      'A value is over 1 MiB, and each of many settings would have to decrypt it. Give a smaller one.',
    )
  }
  let matches = await search(samples, secrets)
  if (
    matches.length === 0 &&
    text !== undefined &&
    text.length <= MAX_SAMPLE_LENGTH &&
    samples.length > 1
  ) {
    // The lines may be those of one wrapped blob.
    matches = await search([text], secrets)
    if (matches.length > 0) samples = [text]
  }

  const envelopes = samples.filter(isEnvelope).length
  const isFound = matches.some(({ reader }) => reader !== undefined || secrets.length === 0)
  if (!isFound && envelopes === 0) process.exitCode = EXIT.data
  if (flags.json) {
    const shown = matches.map(({ reader: _, ...match }) => match)
    return print(formatJson({ samples: samples.length, envelopes, matches: shown }))
  }
  const report = matches.map((match) => describe(match, samples.length, legacyFlags))
  if (envelopes > 0) report.push(`everseal envelopes: ${envelopes} of ${samples.length}`)
  if (report.length === 0)
    report.push('No known format fits. Check the secret, or try longer values.')
  else if (secrets.length === 0 && matches.length > 0)
    report.push('Give --legacy-secret-env or --prompt to find out which.')
  await print(report.join('\n'))
}
