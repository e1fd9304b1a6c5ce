// The filter that searches the migrated rows alone.
import type { Field } from '../../columns/field.js'
import type { Output } from '../../envelope/index.js'
import { invalidArgument } from '../../errors.js'
import { checkField } from '../codec.js'
import type { Column } from './columns.js'
import type { DeclaredField } from './models.js'

/** Its operand is a function: Prisma's copy of the arguments keeps that, and no JSON input has one. */
export const MATCHES = 'eversealMatches'

type Operand = () => { label: string; value: unknown }

/**
 * Makes a filter that finds a value in a searchable column while ordinary equality is refused,
 * because the column has legacy readers or its keyring has `resolveKey`. It does not find rows that
 * are not migrated yet.
 *
 * @throws INVALID_ARGUMENT if `field` is not a field, or has `bindRow`.
 * @example
 * await prisma.user.findMany({ where: { email: matches(columns.users.email, 'ada@example.com') } })
 */
export function matches<V extends string | Uint8Array>(
  field: DeclaredField | Field<V, Output>,
  value: V,
): { in: V[] } {
  checkField(field, 'Prisma')
  const operand: Operand = () => ({ label: field.label, value })
  // Typed as a filter that the generated client knows.
  return { [MATCHES]: operand } as never
}

export function matchedValue({ field, path }: Column, operand: unknown): unknown {
  const given = typeof operand === 'function' ? (operand as Operand)() : undefined
  if (given?.label === field.label) return given.value
  throw invalidArgument(`matches() must be given the field of ${path}, which it filters.`)
}
