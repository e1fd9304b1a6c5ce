// What identify works from: samples from a file or a column, and a value that the user knows.

import { isEnvelope } from '../../envelope/inspect.js'
import { invalidArgument } from '../../errors.js'
import { MAX_SAMPLE_LENGTH, type RowCounts, sampleColumn } from '../../jobs/sample.js'
import type { Encrypted } from '../../keyring/door.js'
import { printableText } from '../../legacy/engine/blob.js'
import { checkMessageSize, DEFAULT_LIMITS } from '../../limits.js'
import { equalBytes, utf8 } from '../../platform/bytes.js'
import type { Where } from '../../stores/store.js'
import { databaseUrl } from '../database/options.js'
import { readPartFlags, readWhereFlags } from '../flag-values.js'
import type { LegacyFlag } from '../flags.js'
import { decodeSavedText, openInput, readAll, splitLines } from '../input.js'
import { askHidden } from '../prompt.js'
import { readSecretBytes } from '../secrets.js'

export interface IdentifyFlags {
  legacyFlags?: LegacyFlag[]
  prompt?: boolean
  knownFile?: string
  knownPrompt?: boolean
  knownRow?: string[]
  db?: string
  schema?: string
  table?: string
  column?: string
  part?: string[]
  json?: boolean
}

const MAX_SAMPLES = 100

export interface Samples {
  readonly values: readonly Encrypted[]
  /** The lines of a file together, as they may be those of one wrapped blob. */
  readonly joined?: string | undefined
  /** Whether a file has more values than these. */
  readonly isCut?: boolean
  readonly envelopes: number
  readonly table: string | undefined
  /** Of a column. */
  readonly rows?: RowCounts & { readonly isWhole: boolean }
}

/** A CSV export puts quotes around a value, and doubles those inside it. */
function withoutCsvQuotes(line: string): string {
  const isQuoted = line.length > 1 && line.startsWith('"') && line.endsWith('"')
  return isQuoted ? line.slice(1, -1).replaceAll('""', '"') : line
}

/** In base64 that has spaces for its pluses, one at either end completes a group of four. */
function trimmed(line: string): string {
  const isSpacedBase64 =
    line.length % 4 === 0 && line.trim().length % 4 !== 0 && /^[\w/ ]{22,}=*$/.test(line)
  return isSpacedBase64 && !/^[\da-f ]+$/i.test(line) ? line : line.trim()
}

/** Whether the lines have the widths at which Ruby, OpenSSL and MIME break base64. */
export function isWrapped(lines: Samples['values']): boolean {
  const widths = new Set(lines.slice(0, -1).map((line) => line.length))
  return widths.size === 1 && [60, 64, 76].some((width) => widths.has(width))
}

export async function fromFile(file: string | undefined, flags: IdentifyFlags): Promise<Samples> {
  if (flags.db ?? flags.schema ?? flags.part ?? flags.knownRow)
    throw invalidArgument('--db, --schema, --part and --known-row do not go with a file.')
  const bytes = await readAll(await openInput(file), ({ length }) =>
    checkMessageSize(length, DEFAULT_LIMITS),
  )
  const text = printableText(utf8(decodeSavedText(bytes) ?? '\0'))
  const lines = text && splitLines(text).map((line) => withoutCsvQuotes(trimmed(line)))
  const all = lines ? lines.filter((line) => line.trim()) : [bytes]
  const values = all.slice(0, MAX_SAMPLES)
  if (text === '' || values.length === 0) throw invalidArgument('The input is empty.')
  if (values.some(({ length }) => length > MAX_SAMPLE_LENGTH)) {
    throw invalidArgument(
      'A value is over 1 MiB, and each of many settings would have to decrypt it. Give a smaller one.',
    )
  }
  const mayBeOne = values.length > 1 && (text as string).length <= MAX_SAMPLE_LENGTH
  const envelopes = values.filter(isEnvelope).length
  const isCut = all.length > MAX_SAMPLES
  return { values, joined: mayBeOne ? text : undefined, isCut, envelopes, table: flags.table }
}

export async function fromColumn(flags: IdentifyFlags): Promise<Samples> {
  const { schema, table = '', column = '', knownRow } = flags
  if (knownRow?.some((pair) => /^[^=]*\./.test(pair)))
    throw invalidArgument('--known-row takes COLUMN=VALUE, without a table.')
  const { samples, rows, isWhole, ...found } = await sampleColumn({
    db: databaseUrl(flags),
    schema,
    table,
    column,
    parts: readPartFlags(flags.part, column) ?? {},
    chosen: knownRow && (readWhereFlags(knownRow, []).where as Where),
  })
  return {
    values: samples,
    envelopes: rows.envelopes,
    table: found.table,
    rows: { ...rows, isWhole },
  }
}

type Known = string | Uint8Array

/** An editor adds a line break, so the file's exact bytes are only the second guess. */
async function knownInFile(path: string): Promise<Known[]> {
  const bytes = await readSecretBytes(path, '--known-file')
  const text = decodeSavedText(bytes)
  if (text === undefined) {
    const end = bytes.findLastIndex((byte) => byte !== 0x0a && byte !== 0x0d) + 1
    return end === bytes.length ? [bytes] : [bytes, bytes.subarray(0, end)]
  }
  let end = text.length
  while (end > 0 && '\r\n'.includes(text.charAt(end - 1))) end--
  if (end === 0) throw invalidArgument('The file given to --known-file is empty.')
  const value = text.slice(0, end)
  return equalBytes(utf8(value), bytes) ? [value] : [value, bytes]
}

/** What the known value may be, the likeliest first, or nothing. It goes to the library, and nowhere else. */
export async function readKnown(flags: IdentifyFlags, hasSecret: boolean): Promise<Known[]> {
  const { knownFile, knownPrompt, knownRow } = flags
  if (knownFile === undefined && !knownPrompt) {
    if (knownRow) throw invalidArgument('--known-row needs --known-file or --known-prompt.')
    return []
  }
  if (!hasSecret) throw invalidArgument('A known value can be checked only with the old secret.')
  if (knownFile !== undefined) return knownInFile(knownFile)
  const typed = await askHidden('Known value', false)
  if (typed !== undefined) return [typed]
  throw invalidArgument('--known-prompt needs a terminal. Use --known-file.')
}
