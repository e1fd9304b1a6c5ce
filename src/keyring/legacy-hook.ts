// What a keyring asks of its readers for older formats. everseal/legacy holds all of their code.
import { isRecord, readList } from '../arguments.js'
import type { Stored } from '../envelope/stored.js'
import { invalidArgument } from '../errors.js'
import type { KeyCache } from '../kdf/cache.js'
import type { Limits } from '../limits.js'
import type { Task } from '../task.js'

/**
 * Decrypts one older format. Make one with `everseal/legacy`, and list it in the `legacy` option of
 * a keyring or a column.
 */
export interface LegacyReader {
  /** The format's name, which `open` and `scan` report. */
  readonly format: string
}

/** A legacy value whose pieces are stored apart, such as `{ iv, ciphertext }`. */
export type LegacyParts = Readonly<Record<string, unknown>>

/** Every reader has this method, which puts a list of readers to work together. */
export const COMBINE = Symbol.for('everseal.legacy.combine')
export type Combine = (readers: readonly LegacyReader[]) => ClaimBlob

/**
 * Undefined if no reader knows the blob. It does no cryptography, and copies what it needs. Readers
 * that almost know it say in `nearMisses` what is amiss.
 */
export type ClaimBlob = (blob: Stored | LegacyParts, nearMisses?: string[]) => Claims | undefined

export interface Claims {
  /** Whether any of the readers would check a tag. */
  readonly hasTag: boolean
  open(tools: LegacyTools): Task<LegacyResult>
  /** Undefined unless a tag proves the blob to be a reader's. */
  openByTag(tools: LegacyTools): Task<LegacyResult | undefined>
}

export interface LegacyTools {
  readonly limits: Limits
  readonly cache: KeyCache
}

export interface LegacyResult {
  readonly kind: 'legacy'
  readonly value: unknown
  /** Whether the value is more than the text or bytes that were encrypted. */
  readonly isParsed: boolean
  readonly format: string
  readonly authenticated: boolean
  /** Whether a wrong secret would certainly have failed. */
  readonly isKeyProven: boolean
}

/** On a reader whose format can still be written, while some processes read nothing else. */
export const WRITER = Symbol.for('everseal.legacy.writer')

export interface LegacyWriter {
  /** Whether a value has only one stored form, which a search can then ask for. */
  readonly deterministic: boolean
  /** Undefined for plaintext, which a column spells by its type. */
  readonly encrypt: ((value: unknown) => Task<Stored>) | undefined
}

export type CombinableReader = LegacyReader & {
  readonly [COMBINE]: Combine
  readonly [WRITER]?: LegacyWriter
}

export function readReaders(given: unknown, argument = 'legacy'): CombinableReader[] {
  return readList(given, argument).map((reader, index) => {
    if (isRecord(reader) && COMBINE in reader) return reader as unknown as CombinableReader
    throw invalidArgument(
      `${argument}[${index}] must be a reader from everseal/legacy, such as legacyReader() gives.`,
    )
  })
}

export function combine(readers: readonly CombinableReader[]): ClaimBlob | undefined {
  return readers[0]?.[COMBINE](readers)
}
