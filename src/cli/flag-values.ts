import { invalidArgument } from '../errors.js'
import { DEFAULT_LIMITS, type Limits, readLimits } from '../limits.js'
import type { SecretKind } from '../suites/suite.js'
import { BUILT_IN_SUITES } from '../suites/table.js'

export function splitPair(pair: string, flag: string): [name: string, value: string] {
  const at = pair.indexOf('=')
  if (at < 1) throw invalidArgument(`${flag} takes NAME=VALUE.`)
  return [pair.slice(0, at), pair.slice(at + 1)]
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
  return BUILT_IN_SUITES.find(readSuiteFlag(suite), '--suite').secret
}

export function readSuiteFlag(suite: string | undefined): number | string | undefined {
  return suite !== undefined && /^\d+$/.test(suite) ? Number(suite) : suite
}
