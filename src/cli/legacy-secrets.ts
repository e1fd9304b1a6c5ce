// The old secrets that the flags name, each in every way that the old application may have read it.
import { readChoice } from '../arguments.js'
import { type EversealError, invalidArgument } from '../errors.js'
import { isPem } from '../keyring/key-text.js'
import { decodeText } from '../legacy/engine/blob.js'
import { equalBytes, utf8 } from '../platform/bytes.js'
import type { LegacyFlag } from './flags.js'
import { decodeSavedText } from './saved-text.js'
import { notText, parseSecretLine, readSecretBytes, readVariable } from './secret-sources.js'

const FILE_FLAG = '--legacy-secret-file'
const ENCODINGS = ['hex', 'base64', 'latin1', 'raw'] as const
export type SecretEncoding = (typeof ENCODINGS)[number]

export interface SecretReading {
  readonly value: string | Uint8Array
  /** The --legacy-secret-encoding that gives it. */
  readonly encoding?: SecretEncoding | undefined
}

export interface OldSecret {
  /** Undefined for one that was typed. */
  readonly source: LegacyFlag | undefined
  /** What the flags ask for, or why that is unclear. */
  readonly asked: SecretReading | EversealError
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
export function onlyWhole({ message }: EversealError): string {
  return `${message.split('. ')[0]}, so its exact bytes are taken for the secret.`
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
    return { source, asked: error as EversealError, whole }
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
