// What a value is bound to, and how that enters the associated data.
import { isBytes } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { copyOf, writeUint } from '../platform/bytes.js'
import { allocate, platform, type Workspace } from '../platform/index.js'

/**
 * One part of a context. An integer counts as its decimal text, so `42`, `42n` and `'42'` agree.
 */
export type ContextPart = string | number | bigint | Uint8Array

/**
 * Says where a value belongs, such as its column and row. It is not stored, so the reader must give
 * the same one. A single part is the same as a list of that one part. It may take up to 1 MiB as
 * UTF-8.
 */
export type Context = ContextPart | readonly ContextPart[]

/** A checked context that no longer depends on anything the caller holds. */
export type ContextParts = readonly (string | Uint8Array)[]

const PART_LENGTH_SIZE = 4
const MAX_CONTEXT_SIZE = 2 ** 20
const MAX_UTF8_PER_UNIT = 3
const NO_CONTEXT: ContextParts = []

/** For reading. It measures text in UTF-16 units, as contexts that long have been written. */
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
    if (size > MAX_CONTEXT_SIZE) throw tooLong(argument)
    parts.push(part)
  }
  return parts
}

/** For writing. It measures text in bytes. */
export function readNewContext(context: unknown, argument = 'context'): ContextParts {
  const parts = readContext(context, argument)
  if (roomForContext(parts) <= MAX_CONTEXT_SIZE) return parts
  const sizes = parts.map((part) =>
    typeof part === 'string' ? platform.utf8Length(part) : part.length,
  )
  if (sizes.reduce((sum, size) => sum + PART_LENGTH_SIZE + size, 0) <= MAX_CONTEXT_SIZE)
    return parts
  throw tooLong(argument)
}

function tooLong(argument: string): Error {
  return invalidArgument(`${argument} is over 1 MiB. Bind its hash.`)
}

function readPart(part: unknown): string | Uint8Array | undefined {
  if (typeof part === 'string') return part.isWellFormed() ? part : undefined
  if (typeof part === 'bigint' || Number.isSafeInteger(part)) return String(part)
  return isBytes(part) ? copyOf(part) : undefined
}

/** No less than the context takes in the AAD. */
export function roomForContext(context: ContextParts): number {
  let room = 0
  for (const part of context) room += PART_LENGTH_SIZE + part.length * MAX_UTF8_PER_UNIT
  return room
}

/** Writes the context at `offset`, and returns where it ends. */
export function writeContext(space: Workspace, offset: number, context: ContextParts): number {
  let end = offset
  for (const part of context) {
    const start = end + PART_LENGTH_SIZE
    let length = part.length
    if (typeof part === 'string') length = space.writeUtf8(part, start)
    else space.bytes.set(part, start)
    writeUint(space.bytes, end, PART_LENGTH_SIZE, length)
    end = start + length
  }
  return end
}

/** The header followed by the context. */
export function associatedData(header: Uint8Array, context: ContextParts): Uint8Array {
  const space = allocate(header.length + roomForContext(context))
  space.bytes.set(header)
  return space.view(0, writeContext(space, header.length, context))
}
