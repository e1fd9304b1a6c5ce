// Reads everything that `createKeyring` is given, apart from its secrets.
import { isRecord, readCallback, readInteger, readList, readOptions } from '../arguments.js'
import { invalidArgument } from '../errors.js'
import { type CacheOptions, DEFAULT_CACHE } from '../kdf/expiring-lru.js'
import { KeyCache } from '../kdf/key-cache.js'
import { DEFAULT_LIMITS, readLimits } from '../limits.js'
import { isCustomRow, suitesWith } from '../suites/custom.js'
import { findSuite } from '../suites/registry.js'
import type { CoreSettings } from './core.js'
import { type ResolveKey, Resolver } from './keys/resolver.js'
import { type ClaimBlob, COMBINE, type Combine, type LegacyReader } from './legacy-hook.js'

export interface Settings extends CoreSettings {
  readonly cacheOptions: CacheOptions
  readonly readers: readonly Reader[]
}

type Reader = LegacyReader & { readonly [COMBINE]: Combine }

const LONGEST_TIMER_MS = 2 ** 31 - 1

export function readSettings(given: Readonly<Record<string, unknown>>): Settings {
  const cache = readCacheOptions(given.cache)
  const limits = readLimits(given.limits, DEFAULT_LIMITS)
  const accept = readList(given.accept, 'accept')
  if (given.accept !== undefined && accept.length === 0)
    throw invalidArgument('accept must list at least one suite.')
  const rowsInPassing = [given.suite, ...accept].filter(isCustomRow)
  const suites = suitesWith([...readList(given.suites, 'suites'), ...rowsInPassing])
  const accepted = accept.map((suite, i) => findSuite(suites, suite, `accept[${i}]`))

  const resolveKey = readCallback(given.resolveKey as ResolveKey | undefined, 'resolveKey')
  if (resolveKey === undefined && given.resolveTimeoutMs !== undefined)
    throw invalidArgument('resolveTimeoutMs applies to resolveKey, and there is none.')
  const { resolveTimeoutMs = 10_000 } = given
  const timeoutMs = readInteger(resolveTimeoutMs, 'resolveTimeoutMs', 1, LONGEST_TIMER_MS)

  const readers = readReaders(given.legacy)
  return {
    suites,
    limits,
    accepted: accepted.length > 0 ? new Set(accepted) : undefined,
    // They are judged again whenever the secrets change, so nothing of the caller's is held.
    suite: given.suite === undefined ? undefined : findSuite(suites, given.suite, 'suite').id,
    cost: isRecord(given.cost) ? { ...given.cost } : given.cost,
    cache: new KeyCache(cache),
    cacheOptions: cache,
    retention: 'pin',
    readers,
    legacy: combine(readers),
    resolver: resolveKey && new Resolver({ resolveKey, timeoutMs, cache, limits }),
  }
}

function readCacheOptions(options: unknown): CacheOptions {
  const given = readOptions(options, ['max', 'ttlMs'], 'cache')
  const { max = DEFAULT_CACHE.max, ttlMs = DEFAULT_CACHE.ttlMs } = given
  return {
    max: readInteger(max, 'cache.max', 1, 2 ** 23),
    ttlMs: readInteger(ttlMs, 'cache.ttlMs', 1, Number.MAX_SAFE_INTEGER),
  }
}

export function readReaders(given: unknown, argument = 'legacy'): Reader[] {
  return readList(given, argument).map((reader, index) => {
    if (isRecord(reader) && COMBINE in reader) return reader as unknown as Reader
    throw invalidArgument(
      `${argument}[${index}] must be a reader from everseal/legacy, such as legacyReader() gives.`,
    )
  })
}

export function combine(readers: readonly Reader[]): ClaimBlob | undefined {
  return readers[0]?.[COMBINE](readers)
}
