import { isBytes } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { copyOf, writeUint } from '../platform/bytes.js'
import { scratch } from '../platform/scratch.js'

/** An integer is bound as its decimal text, so `42`, `42n` and `"42"` agree. */
export type ContextPart = string | number | bigint | Uint8Array

/**
 * What a value is bound to, such as its column and row. It is not stored: the reader must give the
 * same one. A lone part equals a list of one.
 */
export type Context = ContextPart | readonly ContextPart[]

/** A checked context that no longer depends on anything the caller holds. */
export type ContextParts = readonly (string | Uint8Array)[]

const PART_LENGTH_SIZE = 4
const MAX_CONTEXT_SIZE = 2 ** 20
const NO_CONTEXT: ContextParts = []

export function readContext(context: unknown, argument = 'context'): ContextParts {
  if (context === undefined) return NO_CONTEXT
  const given: readonly unknown[] = Array.isArray(context) ? context : [context]
  if (given.length === 0)
    throw invalidArgument(`${argument} is an empty list. Leave it out instead.`)

  const parts: (string | Uint8Array)[] = []
  let size = 0
  for (let i = 0; i < given.length; i++) {
    const part = readPart(given[i])
    if (part === undefined) {
      throw invalidArgument(
        `${given === context ? `${argument}[${i}]` : argument} must be well-formed text, a ` +
          'Uint8Array, a bigint or a safe integer. A row that is not saved yet may have no id.',
      )
    }
    size += PART_LENGTH_SIZE + part.length
    if (size > MAX_CONTEXT_SIZE) throw invalidArgument(`${argument} is over 1 MiB. Bind its hash.`)
    parts.push(part)
  }
  return parts
}

function readPart(part: unknown): string | Uint8Array | undefined {
  if (typeof part === 'string') return part.isWellFormed() ? part : undefined
  if (typeof part === 'bigint' || Number.isSafeInteger(part)) return String(part)
  return isBytes(part) ? copyOf(part) : undefined
}

const aadSpace = scratch(16 * 1024)
const MAX_UTF8_PER_UNIT = 3

/** The first `headerLength` bytes, followed by the context. Good until the next call. */
export function associatedData(
  bytes: Uint8Array,
  headerLength: number,
  context: ContextParts,
): Uint8Array {
  let room = headerLength
  for (const part of context) room += PART_LENGTH_SIZE + part.length * MAX_UTF8_PER_UNIT
  const space = aadSpace(room)

  for (let i = 0; i < headerLength; i++) space.bytes[i] = bytes[i] as number
  let end = headerLength
  for (const part of context) {
    const start = end + PART_LENGTH_SIZE
    let length = part.length
    if (typeof part === 'string') length = space.writeUtf8(part, start)
    else space.bytes.set(part, start)
    writeUint(space.bytes, end, PART_LENGTH_SIZE, length)
    end = start + length
  }
  return space.view(0, end)
}
