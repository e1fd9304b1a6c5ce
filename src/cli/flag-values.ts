// Reads the values of flags that several commands share.
import { invalidArgument } from '../errors.js'
import type { WhereOptions } from '../jobs/shared/options.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../limits.js'
import { BUILT_IN_SUITES, findSuite, type SecretKind } from '../suites/registry.js'

export function splitPair(pair: string, flag: string): [name: string, value: string] {
  const at = pair.indexOf('=')
  if (at < 1) throw invalidArgument(`${flag} takes NAME=VALUE.`)
  return [pair.slice(0, at), pair.slice(at + 1)]
}

/** The columns that hold other parts of the values in `column`, by the parts' names. */
export function readPartFlags(
  pairs: readonly string[] | undefined,
  column: string,
): Record<string, string> | undefined {
  const entries = pairs?.map((pair) => splitPair(pair, '--part'))
  if (entries?.some(([part, name]) => part === 'value' || name === column))
    throw invalidArgument('--column is the part "value". --part is for the others, such as iv.')
  return entries && Object.fromEntries(entries)
}

export function readLimitFlags(pairs: readonly string[] = []): Limits {
  const entries = pairs.map((pair) => splitPair(pair, '--limit'))
  return readLimits(
    Object.fromEntries(entries.map(([name, value]) => [name, Number(value)])),
    DEFAULT_LIMITS,
  )
}

/** Undefined where no suite is named, or where a configured keyring may have suites of its own. */
export function kindOfSuite({
  suite,
  config,
}: {
  suite?: string
  config?: string
}): SecretKind | undefined {
  if (suite === undefined || config !== undefined) return undefined
  return findSuite(BUILT_IN_SUITES, readSuiteFlag(suite), '--suite').secret
}

export function readSuiteFlag(suite: string | undefined): number | string | undefined {
  return suite !== undefined && /^\d+$/.test(suite) ? Number(suite) : suite
}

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
