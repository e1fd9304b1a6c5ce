// The bounded cache that holds derived keys for a limited time.
import { LRUCache } from 'lru-cache'
import type { Timer } from '../platform/index.js'

/** The size and lifetime of a keyring's cache of derived keys. */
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
