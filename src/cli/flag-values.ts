// Reads the values of flags that several commands share.
import { invalidArgument } from '../errors.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../limits.js'
import type { SecretKind } from '../suites/registry.js'
import { BUILT_IN_SUITES, findSuite } from '../suites/registry.js'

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
