// For formats that keep an IV or a salt outside the value: in other columns, or in the writer's code.
import { isBytes } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'
import type { LegacyParts } from '../../keyring/door.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import { LegacyBlob } from '../engine/blob.js'
import { choice, data, type Option, optional } from '../engine/options.js'
import { isAscii } from '../engine/text.js'

/** A blob alone is a row with no other parts. */
export interface Row {
  readonly value: LegacyBlob
  /** Null parts are kept. */
  readonly parts: LegacyParts
}

/** The cell as a blob, if it is one. */
export function cellOf(part: unknown): LegacyBlob | undefined {
  return typeof part === 'string' || isBytes(part) ? new LegacyBlob(part) : undefined
}

/** A string is a near miss. It never names an unknown part, as that might be data. */
export function rowOf(
  blob: LegacyBlob,
  main: string,
  known: readonly string[],
): Row | string | undefined {
  const record = blob.record(main)
  if (record === undefined) return { value: blob, parts: {} }
  const { [main]: cell, ...parts } = record
  const value = cellOf(cell)
  if (value === undefined) return undefined
  if (Object.keys(parts).every((name) => known.includes(name))) return { value, parts }
  return `it has a part other than ${[main, ...known].join(', ')}`
}

/** Throws if one of these options was given. `where` completes "… does not apply". */
export function refuseOptions(options: Record<string, unknown>, where: string): void {
  const name = Object.keys(options).find((one) => options[one] !== undefined)
  if (name !== undefined) throw invalidArgument(`${name} does not apply ${where}. Leave it out.`)
}

type IvEncoding = 'hex' | 'base64' | 'utf8'

export const ivEncoding: Option<IvEncoding | undefined> = optional(choice('hex', 'base64', 'utf8'))

/** Keeps a string, since what it spells depends on `ivEncoding`. */
export const spelledIv: Option<string | Uint8Array | undefined> = optional((given, name) =>
  typeof given === 'string' ? given : data(given, name),
)

/**
 * Text is hex by default, but may be the IV itself. Where the wrong reading would only change some
 * letters of the first block, `encoding` has to say.
 */
export function decodeIv(
  given: unknown,
  encoding: IvEncoding | undefined,
  length: number,
): Uint8Array | undefined {
  if (encoding === 'hex' || encoding === 'base64') return cellOf(given)?.bytes(encoding)
  if (isBytes(given)) return copyOf(given)
  if (typeof given !== 'string') return undefined
  if (encoding === 'utf8') return utf8(given)
  const bytes = new LegacyBlob(given).bytes('hex')
  if (bytes === undefined || bytes.length === length || given.startsWith('\\x')) return bytes
  return given.length === length || (given !== '' && isAscii(bytes)) ? undefined : bytes
}

export const IV_SPELLING = 'bytes, or text that ivEncoding (hex, base64 or utf8) describes'
