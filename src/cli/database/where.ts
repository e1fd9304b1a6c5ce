// From --where to the library's filter.

import { invalidArgument } from '../../errors.js'
import type { WhereOptions } from '../../jobs/shared/options.js'
import { splitPair } from '../flag-values.js'

/** A backslash in front makes NULL mere text. */
function readValue(text: string): string | null {
  if (/^null$/i.test(text)) return null
  return /^\\+null$/i.test(text) ? text.slice(1) : text
}

/** Names of tables may have dots themselves, so the longest that fits is taken. */
function tableIn(name: string, tables: readonly string[]): string | undefined {
  const fitting = tables.filter((table) => name.startsWith(`${table}.`))
  if (fitting.length > 0 || !name.includes('.'))
    return fitting.sort((a, b) => b.length - a.length)[0]
  throw invalidArgument(`--where "${name}" names none of the tables: ${tables.join(', ')}.`)
}

export function readWhereFlags(
  pairs: readonly string[] | undefined,
  tables: readonly string[],
): WhereOptions {
  if (pairs === undefined) return {}
  const conditions = pairs.map((pair) => {
    const [name, text] = splitPair(pair, '--where')
    const table = tableIn(name, tables)
    const column = table === undefined ? name : name.slice(table.length + 1)
    return { table, column, value: readValue(text) }
  })
  const valuesOf = (wanted: string | undefined): Record<string, string | null> =>
    Object.fromEntries(
      conditions
        .filter(({ table }) => table === wanted)
        .map(({ column, value }) => [column, value]),
    )
  const named = conditions.flatMap(({ table }) => table ?? [])
  if (named.length === 0) return { where: valuesOf(undefined) }
  if (named.length < conditions.length)
    throw invalidArgument('Name the table in every --where, or in none.')
  return { where: Object.fromEntries(named.map((table) => [table, valuesOf(table)])) }
}
