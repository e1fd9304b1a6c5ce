// What several formats share: parts from other columns of the row, IVs that are kept outside the
// value, compression and time limits.
import { isBytes } from '../../arguments.js'
import { EversealError, invalidArgument } from '../../errors.js'
import type { LegacyParts } from '../../keyring/door.js'
import { type Limits, limitExceeded } from '../../limits.js'
import { copyOf, NO_BYTES, utf8 } from '../../platform/bytes.js'
import { inflate } from '../../platform/node/foreign.js'
import { immediately } from '../../task.js'
import { decodeText, isAscii, LegacyBlob } from '../engine/blob.js'
import { type Attempt, explained, type Plain, type Reading } from '../engine/format.js'
import { choice, data, type Option, optional } from '../engine/options.js'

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

/** Unlike `data`, it keeps a string, for a format in which that has several readings. */
export const textOrBytes: Option<string | Uint8Array> = (given, name) =>
  typeof given === 'string' ? given : data(given, name)

export const spelledIv: Option<string | Uint8Array | undefined> = optional(textOrBytes)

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

/** A string completes "It has the shape of the format, but …". */
export type Parsed = Attempt | string | undefined

interface CellFormat {
  /** The parts that a row may bring, each with the reader's option of that name, if it has one. */
  readonly parts?: Readonly<Record<string, unknown>>
  isMarked?(cell: LegacyBlob): boolean
  /** `parts` has the row's value for each, or else the option's. */
  parse(cell: LegacyBlob, parts: LegacyParts): Parsed
}

function takeApart(blob: LegacyBlob): { cell: LegacyBlob; row: LegacyParts } {
  const { value, ...row } = blob.record() ?? {}
  const hasCell = typeof value === 'string' || isBytes(value)
  return hasCell ? { cell: new LegacyBlob(value), row } : { cell: blob, row: {} }
}

/** Reads a blob alone, or a record of it as `value` with parts from other columns. */
export function cellReading({ parts = {}, isMarked, parse }: CellFormat): Reading {
  function examine(blob: LegacyBlob): Parsed {
    const { cell, row } = takeApart(blob)
    for (const [name, part] of Object.entries(row)) {
      if (!Object.hasOwn(parts, name)) return undefined
      if (part === null || part === undefined) return `its part "${name}" is null`
      if (parts[name] !== undefined) return `"${name}" is given both as a part and as an option`
    }
    return parse(cell, { ...parts, ...row })
  }
  return {
    authenticates: true,
    isMarked: (blob) => isMarked?.(takeApart(blob).cell) ?? false,
    ...explained(examine),
  }
}

/** Gives `parse` the bytes of some associated data. A row's id counts as its decimal text. */
export function withAad(given: unknown, parse: (aad: Uint8Array) => Parsed): Parsed {
  if (typeof given === 'bigint' || Number.isSafeInteger(given)) return parse(utf8(String(given)))
  if (given === undefined || typeof given === 'string' || isBytes(given))
    return parse(data(given ?? '', 'The associated data'))
  return 'its associated data is not text, bytes or an integer'
}

/** For a blob that opens with no slow derivation. */
export function quickAttempt(
  ciphertextLength: number,
  open: (limits: Limits) => Plain | undefined,
): Attempt {
  return { cost: 1, ciphertextLength, open: ({ limits }) => immediately(open(limits)) }
}

/** For a blob that is surely of the format, in a variant that no secret would help with. */
export function unsupported(message: string): Attempt {
  return quickAttempt(0, () => {
    throw new EversealError('UNSUPPORTED', message)
  })
}

/** For a writer that stores an empty value as it is, so that nothing vouches for one. */
export const UNSEALED_EMPTY: Attempt = {
  cost: 0,
  ciphertextLength: 0,
  isDowngraded: true,
  open: () => immediately({ bytes: NO_BYTES }),
}

/** The start of a binary blob, even if its hex or base64 is cut short or damaged further on. */
export function leadingBytes(cell: LegacyBlob): Uint8Array | undefined {
  const { text } = cell
  if (text === undefined) return cell.bytes('bytes')
  const start = text.slice(0, Math.min(80, text.length - (text.length % 4)))
  return decodeText(start, 'hex') ?? decodeText(start, 'base64')
}

/** Undefined for damaged data. `room` is for a format whose own framing is inside the result. */
export function decompress(
  bytes: Uint8Array,
  framing: 'zlib' | 'raw',
  limits: Limits,
  room = limits.maxMessageBytes,
): Uint8Array | undefined {
  const inflated = inflate(bytes, room, framing)
  if (inflated !== 'too long') return inflated
  throw limitExceeded(limits, 'maxMessageBytes', 'The decompressed value')
}

export const CLOCK_SKEW_SECONDS = 60

export function expired(format: string, option: string): EversealError {
  const message = `The input is authentic "${format}", but outside its time limit. Drop "${option}" to read it.`
  return new EversealError('AUTH_FAILED', message)
}
