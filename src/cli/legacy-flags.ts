// From the --legacy flags to readers.

import { readChoice } from '../arguments.js'
import { EversealError, invalidArgument } from '../errors.js'
import type { LegacyReader } from '../keyring/door.js'
import type { Format } from '../legacy/engine/format.js'
import { checkOptions, NO_SECRET, SHARED_OPTIONS } from '../legacy/engine/options.js'
import { type CipherFormat, FORMATS } from '../legacy/formats/index.js'
import { LEGACY_FORMATS, legacyReader } from '../legacy/legacy-reader.js'
import { splitPair } from './flag-values.js'
import type { LegacyFlag } from './flags.js'
import { type OldSecret, onlyWhole, readOldSecrets } from './legacy-secrets.js'
import { notify } from './notices.js'
import { readVariable } from './secret-sources.js'

/** One group for each --legacy. Flags that come before any belong to the first. */
function groupByFormat(flags: readonly LegacyFlag[]): LegacyFlag[][] {
  const groups: LegacyFlag[][] = [[]]
  for (const flag of flags) {
    const group = groups.at(-1) as LegacyFlag[]
    if (flag.name === 'legacy' && group.some(({ name }) => name === 'legacy')) groups.push([flag])
    else group.push(flag)
  }
  return groups
}

/** A value is text where the option takes text, and otherwise a number or a boolean. */
function typed(format: Format | undefined, name: string, value: string): unknown {
  if (!/^(\d+|true|false)$/.test(value)) return value
  try {
    const check = format?.options[name]
    check?.(value as never, name)
    return check ? value : JSON.parse(value)
  } catch {
    return /^\d/.test(value) ? Number(value) : value === 'true'
  }
}

function readOptionFlags(
  formatName: string,
  group: readonly LegacyFlag[],
): Record<string, unknown> {
  const format = FORMATS[formatName as CipherFormat] as unknown as Format | undefined
  const options: Record<string, unknown> = Object.create(null)
  for (const flag of group) {
    if (flag.name !== 'option' && flag.name !== 'option-env') continue
    const [path, given] = splitPair(flag.value, `--legacy-${flag.name}`)
    if (flag.name === 'option' && (path === format?.secretOption || path.endsWith('secret'))) {
      throw invalidArgument(
        `${path} is a secret, so it cannot be an argument. Use --legacy-option-env.`,
      )
    }
    if (path === 'secret')
      throw invalidArgument('Give the secret with --legacy-secret-env or --legacy-secret-file.')
    const value =
      flag.name === 'option'
        ? typed(format, path, given)
        : readVariable(given, '--legacy-option-env')
    const [outer = '', inner] = path.split(/\.(.*)/s)
    options[outer] = inner === undefined ? value : { ...(options[outer] as object), [inner]: value }
  }
  return options
}

function provesItsKey(name: CipherFormat, options: object): boolean {
  const format = FORMATS[name] as unknown as Format
  const checked = checkOptions({ ...format.options, ...SHARED_OPTIONS }, options, name)
  const { authenticates, caveat } = format.read(NO_SECRET, checked)
  return authenticates && caveat !== 'key unproven'
}

/** Where a tag will tell which is right, a file's line and its exact bytes are both tried. */
function readersFor(
  format: CipherFormat,
  options: object,
  { asked, whole }: OldSecret,
): LegacyReader[] {
  const readings = whole && provesItsKey(format, options) ? [asked, whole] : [asked]
  const results = readings.map((reading) => {
    if (reading instanceof EversealError) return reading
    try {
      return legacyReader(format, { ...options, secret: reading.value } as never)
    } catch (error) {
      if (error instanceof EversealError) return error
      throw error
    }
  })
  const readers = results.filter((one): one is LegacyReader => !(one instanceof EversealError))
  if (readers.length === 0) throw results[0]
  if (asked instanceof EversealError) notify(onlyWhole(asked))
  return readers
}

export async function legacyReadersFrom(
  flags: readonly LegacyFlag[],
  allowUnauthenticated: boolean | undefined,
): Promise<LegacyReader[]> {
  const groups = groupByFormat(flags)
  const secretsOfEach = await Promise.all(groups.map(readOldSecrets))
  const all = secretsOfEach.flat()
  return groups.flatMap((group, index) => {
    const format = readChoice(
      group.find(({ name }) => name === 'legacy')?.value,
      '--legacy',
      LEGACY_FORMATS,
    )
    const options = { allowUnauthenticated, ...readOptionFlags(format, group) }
    // Naming this format is the consent.
    if (format === 'plaintext')
      return legacyReader(format, { ...options, allowUnauthenticated: true })

    const own = secretsOfEach[index] as OldSecret[]
    if (own.length === 0 && group.some(({ name }) => name === 'secret-encoding'))
      throw invalidArgument(`--legacy-secret-encoding needs a secret after --legacy ${format}.`)
    const secrets = own.length > 0 || all.length > 1 ? own : all
    if (secrets.length === 0)
      throw invalidArgument(`--legacy ${format} needs a --legacy-secret-env after it.`)
    return secrets.flatMap((secret) => readersFor(format, options, secret))
  })
}
