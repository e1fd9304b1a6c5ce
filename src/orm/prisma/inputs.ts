// The forms that Prisma's arguments come in.
import { isBytes, isRecord } from '../../arguments.js'
import type { Stored } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'

export type Input = Record<string, unknown>

/** `undefined`, or `Prisma.skip`, which is known by its method since each client has its own. */
export function isAbsent(value: unknown): boolean {
  return value === undefined || typeof (value as Input | null)?.ifUndefined === 'function'
}

export function entriesOf(input: Input): [string, unknown][] {
  // Prisma would send what toJSON returns, in place of what has been checked and encrypted.
  if (typeof input.toJSON === 'function') {
    throw invalidArgument('A Prisma argument has a toJSON method. Pass plain data.')
  }
  return Object.entries(input).filter(([, value]) => !isAbsent(value))
}

export function listOf(value: unknown): unknown[] {
  if (isAbsent(value)) return []
  return Array.isArray(value) ? value : [value]
}

/** Maps an object, or each in a list. Anything else is left for Prisma to judge. */
export function mapInputs(value: unknown, map: (input: Input) => unknown): unknown {
  if (Array.isArray(value)) return value.map((item) => mapInputs(item, map))
  return isRecord(value) ? map(value) : value
}

/** Maps each property of an object, or of each object in a list. */
export function mapProperties(
  value: unknown,
  map: (name: string, value: unknown) => unknown,
): unknown {
  return mapInputs(value, (input) => {
    const mapped = entriesOf(input).map(([name, item]) => [name, map(name, item)])
    return { ...input, ...Object.fromEntries(mapped) }
  })
}

/** Prisma copies arguments before an extension sees them, and a Map or Set arrives empty. */
export function readTextOrBytes(value: unknown, path: string): Stored {
  if (typeof value === 'string' || isBytes(value)) return value
  throw invalidArgument(`${path} is encrypted, and takes only a string or bytes here.`)
}
