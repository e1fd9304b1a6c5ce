// What the formats of libraries and SDKs share: a tag on every blob, and parts from the same row.
import { isBytes } from '../../arguments.js'
import { EversealError } from '../../errors.js'
import type { LegacyParts } from '../../keyring/door.js'
import type { Limits } from '../../limits.js'
import { utf8 } from '../../platform/bytes.js'
import { immediately } from '../../task.js'
import { LegacyBlob } from '../engine/blob.js'
import { type Attempt, explained, type Plain, type Reading } from '../engine/format.js'
import { data } from '../engine/options.js'
import { decodeText } from '../engine/text.js'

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

/** The start of a binary blob, even if its hex or base64 is cut short or damaged further on. */
export function leadingBytes(cell: LegacyBlob): Uint8Array | undefined {
  const { text } = cell
  if (text === undefined) return cell.bytes('bytes')
  const start = text.slice(0, Math.min(80, text.length - (text.length % 4)))
  return decodeText(start, 'hex') ?? decodeText(start, 'base64')
}
