// The caches of derived keys, which are bounded in size and in time.
import { LRUCache } from 'lru-cache'
import { copyOf, utf8 } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { platform, randomBytes, type Timer } from '../platform/index.js'
import { perform, type Step, type Task } from '../task.js'
import type { EpochKey } from './schedule.js'

/**
 * The size and lifetime of a keyring's cache of derived keys. Roots from passwords, data keys and
 * legacy keys each have a cache, so that cheap keys cannot push out costly ones. A full cache drops
 * the entry that has gone unused for longest. The root that encrypts, and those that `ready`
 * derived for fixed salts, stay until `destroy`. Concurrent calls share one derivation, and a
 * failure is never cached.
 */
export interface CacheOptions {
  /** The most keys of each kind that are kept. The default is 4,096. */
  max: number
  /** How long a key is kept after its last use, in milliseconds. The default is one hour. */
  ttlMs: number
}

export const DEFAULT_CACHE: CacheOptions = { max: 4096, ttlMs: 3_600_000 }

const SWEEP_INTERVAL_MS = 60_000

interface Behaviour<V> {
  /** Whether using an entry restarts its time. */
  readonly renewOnUse: boolean
  readonly onDrop?: (value: V) => void
}

/** Drops one entry, and shows nothing of it. */
type Holder = () => void

function newHolders({ max, ttlMs }: CacheOptions, renewOnUse: boolean): LRUCache<Holder, Holder> {
  return new LRUCache<Holder, Holder>({
    // `max` would allocate room for every entry up front.
    maxSize: max,
    sizeCalculation: () => 1,
    ttl: ttlMs,
    // Any other resolution relies on a timer, which stands still during synchronous work.
    ttlResolution: 0,
    updateAgeOnGet: renewOnUse,
    dispose: (drop) => drop(),
  })
}

/**
 * An LRU that drops expired entries even when nobody asks for them. lru-cache publishes its keys and
 * values on a diagnostics channel, so it is given only holders: the names and values stay here.
 */
export class ExpiringLru<V> {
  readonly #entries = new Map<string, { value: V; holder: Holder }>()
  readonly #options: CacheOptions
  readonly #behaviour: Behaviour<V>
  /** Made for the first entry. It takes kilobytes, and most of a keyring's caches stay empty. */
  #holders: LRUCache<Holder, Holder> | undefined
  #isSweepPlanned = false

  constructor(options: CacheOptions, behaviour: Behaviour<V>) {
    this.#options = options
    this.#behaviour = behaviour
  }

  get size(): number {
    this.#holders?.purgeStale()
    return this.#entries.size
  }

  get(name: string): V | undefined {
    const entry = this.#entries.get(name)
    return entry && this.#holders?.get(entry.holder) && entry.value
  }

  set(name: string, value: V): void {
    this.#holders ??= newHolders(this.#options, this.#behaviour.renewOnUse)
    const earlier = this.#entries.get(name)
    if (earlier !== undefined) this.#holders.delete(earlier.holder)
    const holder: Holder = () => {
      this.#entries.delete(name)
      this.#behaviour.onDrop?.(value)
    }
    this.#entries.set(name, { value, holder })
    this.#holders.set(holder, holder)
    if (!this.#isSweepPlanned) this.#planSweep(this.#holders.perf.now())
  }

  clear(): void {
    this.#holders?.clear()
  }

  // The timer keeps neither the process nor an abandoned cache alive.
  #planSweep(now: number): void {
    this.#isSweepPlanned = true
    const planned = [new WeakRef(this), now] as const
    const timer: Timer = setTimeout(ExpiringLru.#sweep, SWEEP_INTERVAL_MS, ...planned)
    timer.unref?.()
  }

  static #sweep<V>(reference: WeakRef<ExpiringLru<V>>, plannedAt: number): void {
    const cache = reference.deref()
    if (cache === undefined || cache.#holders === undefined) return
    cache.#isSweepPlanned = false
    const now = cache.#holders.perf.now()
    // A fake timer fires while the clock stands still, so nothing would ever expire.
    const hasTimePassed = now - plannedAt > SWEEP_INTERVAL_MS / 2
    if (cache.size > 0 && hasTimePassed) cache.#planSweep(now)
  }
}

let processKey: Uint8Array | undefined

/** Every entry's name begins with this, so that it serves only the secret that made it. */
export function fingerprint(kind: string, material: Uint8Array): string {
  processKey ??= randomBytes(32)
  return toBase64Url(platform.hmac('sha256', processKey, utf8(`${kind}:`), material))
}

/** One level of slow KDF outputs. Only copies go in and come out. */
class SlowKeys {
  readonly #entries: ExpiringLru<Uint8Array>
  readonly #pinned = new Map<string, Uint8Array>()

  constructor(options: CacheOptions) {
    this.#entries = new ExpiringLru(options, { renewOnUse: true, onDrop: (key) => key.fill(0) })
  }

  get size(): number {
    return this.#entries.size + this.#pinned.size
  }

  has(name: string): boolean {
    return this.#pinned.has(name) || this.#entries.get(name) !== undefined
  }

  get(name: string): Uint8Array | undefined {
    const key = this.#pinned.get(name) ?? this.#entries.get(name)
    return key && copyOf(key)
  }

  keep(name: string, key: Uint8Array): void {
    if (!this.has(name)) this.#entries.set(name, copyOf(key))
  }

  /** Keeps a key until `clear`. */
  pin(name: string, key: Uint8Array): void {
    if (!this.#pinned.has(name)) this.#pinned.set(name, copyOf(key))
  }

  clear(): void {
    this.#entries.clear()
    for (const key of this.#pinned.values()) key.fill(0)
    this.#pinned.clear()
  }
}

/** The callers who want one derivation. The last to leave wipes what the KDF gave. */
interface SharedDerivation {
  callers: number
  result?: Promise<Uint8Array>
  readonly outputs: Uint8Array[]
}

/**
 * Its levels are separate LRUs, so that many cheap entries cannot evict an expensive one. It wipes
 * every key that it drops.
 */
export class KeyCache {
  readonly roots: SlowKeys
  readonly legacyKeys: SlowKeys
  /** It lends its keys: use one before waiting for anything. */
  readonly epochs: ExpiringLru<EpochKey>
  readonly counts = { derivations: 0, hits: 0, misses: 0 }
  readonly #running = new Map<string, SharedDerivation>()

  constructor(options: CacheOptions) {
    this.roots = new SlowKeys(options)
    this.legacyKeys = new SlowKeys(options)
    this.epochs = new ExpiringLru(options, {
      renewOnUse: true,
      onDrop: ({ dataKey }) => dataKey.fill(0),
    })
  }

  /** Concurrent callers share one derivation. Each gets a copy, to keep once it proves right. */
  *derive(name: string, derivation: Step<Uint8Array>): Task<Uint8Array> {
    const run = this.#running.get(name) ?? { callers: 0, outputs: [] }
    const hold = (output: Uint8Array): Uint8Array => {
      run.outputs.push(output)
      return output
    }
    const start = (): Step<Uint8Array> => {
      this.counts.derivations++
      return derivation
    }
    this.#running.set(name, run)
    run.callers++
    try {
      const output = yield* perform({
        sync: () => hold(start().sync()),
        async: () => (run.result ??= start().async().then(hold)),
      })
      return copyOf(output)
    } finally {
      if (--run.callers === 0) {
        this.#running.delete(name)
        for (const output of run.outputs) output.fill(0)
      }
    }
  }

  clear(): void {
    this.roots.clear()
    this.legacyKeys.clear()
    this.epochs.clear()
  }
}
