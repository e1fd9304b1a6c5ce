// From the --legacy flags to readers. An old secret is read in every way that the old application
// may have read it.
import { readChoice } from '../arguments.js'
import { EversealError, invalidArgument } from '../errors.js'
import type { LegacyReader } from '../keyring/door.js'
import { isPem } from '../keyring/key-text.js'
import { catalogue } from '../legacy/catalogue.js'
import { decodeText } from '../legacy/engine/blob.js'
import type { Format } from '../legacy/engine/format.js'
import { checkOptions, NO_SECRET, SHARED_OPTIONS } from '../legacy/engine/options.js'
import type { CipherFormat } from '../legacy/formats/index.js'
import { legacyFormats, legacyReader } from '../legacy/legacy-reader.js'
import { equalBytes, utf8 } from '../platform/bytes.js'
import { splitPair } from './flag-values.js'
import type { LegacyFlag } from './flags.js'
import { decodeSavedText } from './input.js'
import {
  type FileRefusal,
  notText,
  parseSecretLine,
  readSecretBytes,
  readVariable,
} from './secrets.js'
import { notify } from './terminal.js'

const FILE_FLAG = '--legacy-secret-file'
const ENCODINGS = ['hex', 'base64', 'latin1', 'raw'] as const
type SecretEncoding = (typeof ENCODINGS)[number]

export interface SecretReading {
  readonly value: string | Uint8Array
  /** The --legacy-secret-encoding that gives it. */
  readonly encoding?: SecretEncoding | undefined
}

export interface OldSecret {
  /** Undefined for one that was typed. */
  readonly source: LegacyFlag | undefined
  /** What the flags ask for, or why that is unclear. */
  readonly asked: SecretReading | FileRefusal
  /** The exact bytes of its file, where those are something else and the flags leave it open. */
  readonly whole?: SecretReading | undefined
}

export function encodingIn(flags: readonly LegacyFlag[]): SecretEncoding | undefined {
  const given = flags.findLast(({ name }) => name === 'secret-encoding')?.value
  const encoding =
    given === undefined ? undefined : readChoice(given, '--legacy-secret-encoding', ENCODINGS)
  if (encoding !== 'raw' || flags.some(({ name }) => name === 'secret-file')) return encoding
  throw invalidArgument(`--legacy-secret-encoding raw is for a ${FILE_FLAG}.`)
}

export function decodeSecret(text: string, encoding: SecretEncoding | undefined): SecretReading {
  if (encoding === undefined || encoding === 'raw') return { value: text }
  const value = decodeText(encoding === 'latin1' ? text : text.trim(), encoding)
  if (value !== undefined) return { value, encoding }
  throw invalidArgument(`The old secret is not valid ${encoding}.`)
}

function lineOf(bytes: Uint8Array): string {
  const advice = 'If the old application used the whole file, pass --legacy-secret-encoding raw.'
  const text = decodeSavedText(bytes)
  if (text === undefined) throw notText(FILE_FLAG, advice)
  return isPem(text)
    ? text
    : parseSecretLine(text, FILE_FLAG, `Leave only the secret in it. ${advice}`)
}

/** Says why a file was not read as a line of text. */
export function onlyWhole({ problem }: FileRefusal): string {
  return `${problem}, so its exact bytes are taken for the secret.`
}

async function fromFile(
  source: LegacyFlag,
  encoding: SecretEncoding | undefined,
): Promise<OldSecret> {
  const bytes = await readSecretBytes(source.value, FILE_FLAG)
  if (decodeSavedText(bytes)?.trim() === '')
    throw invalidArgument(`The file given to ${FILE_FLAG} is empty.`)
  const whole = { value: bytes, encoding: 'raw' } as const
  if (encoding === 'raw') return { source, asked: whole }
  if (encoding !== undefined) return { source, asked: decodeSecret(lineOf(bytes), encoding) }
  try {
    const value = lineOf(bytes)
    return { source, asked: { value }, whole: equalBytes(utf8(value), bytes) ? undefined : whole }
  } catch (error) {
    return { source, asked: error as FileRefusal, whole }
  }
}

export async function readOldSecrets(flags: readonly LegacyFlag[]): Promise<OldSecret[]> {
  const encoding = encodingIn(flags)
  const secrets: OldSecret[] = []
  for (const source of flags) {
    if (source.name === 'secret-file') secrets.push(await fromFile(source, encoding))
    if (source.name !== 'secret-env') continue
    const text = readVariable(source.value, '--legacy-secret-env')
    secrets.push({ source, asked: decodeSecret(text, encoding) })
  }
  return secrets
}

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
  const format = catalogue().FORMATS[formatName as CipherFormat] as unknown as Format | undefined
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
  const format = catalogue().FORMATS[name] as unknown as Format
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
      legacyFormats(),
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
