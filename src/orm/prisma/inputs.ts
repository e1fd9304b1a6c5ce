// The forms that Prisma's arguments come in.
import { isRecord } from '../../arguments.js'
import { invalidArgument } from '../../errors.js'

export type Input = Record<string, unknown>

/** `undefined`, or `Prisma.skip`, which is known by its method since each client has its own. */
export function isAbsent(value: unknown): boolean {
  return value === undefined || typeof (value as Input | null)?.ifUndefined === 'function'
}

/** Prisma 6 copies `Prisma.skip` as an empty object, which would replace a document. */
export function withSkips(copy: unknown, original: unknown): unknown {
  if (original !== undefined && isAbsent(original)) return original
  const restore = (item: unknown, key: string | number): unknown =>
    withSkips(item, (original as Input | null | undefined)?.[key])
  if (Array.isArray(copy)) return copy.map(restore)
  if (!isRecord(copy)) return copy
  return Object.fromEntries(Object.entries(copy).map(([key, item]) => [key, restore(item, key)]))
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

/** `Prisma.DbNull`, `JsonNull` or `AnyNull`. */
export function isJsonNull(value: unknown): boolean {
  return typeof (value as Input | null | undefined)?._getName === 'function'
}

/** The name of the field that a reference such as `prisma.user.fields.email` stands for. */
export function referencedField(value: unknown): string | undefined {
  const reference = value as { name: string; _toGraphQLInputType?: unknown } | null | undefined
  return typeof reference?._toGraphQLInputType === 'function' ? reference.name : undefined
}
