// From the column values that limit a job to a condition. A value that no row could hold is refused,
// since a job that matches nothing, or the wrong rows, looks like success.
import { isBytes } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { fromHex } from '../platform/encoding.js'
import type { Condition } from './dialect.js'
import { columnNamed } from './layout.js'
import type { Where } from './store.js'

/** Numbers and booleans come as text, as they do from a command line. */
export type Wanted = string | Uint8Array

interface Filterable {
  readonly name: string
  readonly declared: string
}

interface Matcher<C> {
  quote(name: string): string
  /** Undefined if the value is not of the column's type. */
  match(column: C, value: Wanted): Condition | undefined | Promise<Condition | undefined>
}

export const INTEGER = /^[+-]?\d+$/
export const NUMBER = /^[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?$/i

/** For databases that keep booleans as integers. */
export function withBooleansAsDigits(text: string): string {
  return text.replace(/^true$/i, '1').replace(/^false$/i, '0')
}

/** Text stands for bytes if it is hex after `0x` or `\x`. */
export function wantedBytes(value: Wanted): Uint8Array | undefined {
  if (isBytes(value)) return value
  return /^[0\\]x/.test(value) ? fromHex(value.slice(2)) : undefined
}

function toWanted(value: unknown): Wanted | undefined {
  if (isBytes(value)) return value
  if (typeof value === 'string') return /\p{Surrogate}/u.test(value) ? undefined : value
  // A larger integer has been rounded already, perhaps to another row's.
  if (typeof value === 'number')
    return Math.abs(value) <= Number.MAX_SAFE_INTEGER ? String(value) : undefined
  return typeof value === 'bigint' || typeof value === 'boolean' ? String(value) : undefined
}

export async function filterOf<C extends Filterable>(
  table: string,
  all: readonly C[],
  opened: readonly string[],
  where: Where | undefined,
  { quote, match }: Matcher<C>,
): Promise<Condition[]> {
  const filter: Condition[] = []
  for (const [name, value] of Object.entries(where ?? {})) {
    const column = columnNamed(table, all, name)
    if (opened.includes(name)) {
      throw invalidArgument(
        `where cannot name "${name}": the job works on that column, and the value could reach the database's logs.`,
      )
    }
    if (value === null) {
      filter.push(() => `t.${quote(name)} IS NULL`)
      continue
    }
    const wanted = toWanted(value)
    const condition = wanted === undefined ? undefined : await match(column, wanted)
    if (condition === undefined) {
      throw invalidArgument(
        `where gives "${name}" a value that does not fit its type, ${column.declared || 'any'}.`,
      )
    }
    filter.push(condition)
  }
  return filter
}
