// The forms that Prisma's arguments come in.
import { isRecord } from '../../arguments.js'

export type Input = Record<string, unknown>

/** `undefined`, or `Prisma.skip`, which is known by its method since each client has its own. */
export function isAbsent(value: unknown): boolean {
  return value === undefined || typeof (value as Input | null)?.ifUndefined === 'function'
}

/** What Prisma takes as one value, and does not look into. */
function isScalar(value: object): boolean {
  const isBuiltIn = /^\[object (Date|Decimal)\]$/.test(Object.prototype.toString.call(value))
  return (
    isBuiltIn ||
    ArrayBuffer.isView(value) ||
    isAbsent(value) ||
    isJsonNull(value) ||
    referencedField(value) !== undefined
  )
}

/**
 * A copy of arguments as Prisma would send them, in plain objects and arrays. It applies `toJSON`,
 * so that what is checked and encrypted is what is stored.
 */
export function asPlain(value: unknown): unknown {
  if (Array.isArray(value)) return value.map(asPlain)
  if (typeof value !== 'object' || value === null || isScalar(value)) return value
  const { toJSON } = value as Input
  if (typeof toJSON === 'function') return asPlain(JSON.parse(JSON.stringify(value) ?? 'null'))
  const entries: [string, unknown][] = []
  for (const key in value) entries.push([key, asPlain((value as Input)[key])])
  return Object.fromEntries(entries)
}

export function entriesOf(input: Input): [string, unknown][] {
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

/** What `Prisma.DbNull` is sent as. Each client has an object of its own for it, which we cannot reach. */
export const DB_NULL = {
  _getName: () => 'DbNull',
  toJSON: () => ({ $type: 'Enum', value: 'DbNull' }),
}

/** The name of the field that a reference such as `prisma.user.fields.email` stands for. */
export function referencedField(value: unknown): string | undefined {
  const reference = value as { name: string; _toGraphQLInputType?: unknown } | null | undefined
  return typeof reference?._toGraphQLInputType === 'function' ? reference.name : undefined
}

/** The same arguments, with more conditions that their `where` must meet. */
export function withConditions(args: Input, conditions: readonly Input[]): Input {
  const where = isRecord(args.where) ? args.where : {}
  return { ...args, where: { ...where, AND: [...listOf(where.AND), ...conditions] } }
}
