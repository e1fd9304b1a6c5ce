import { LRUCache } from 'lru-cache'
import type { Timer } from '../platform/index.js'

export interface CacheOptions {
  /** Entries in each level of the cache. Default 4,096. */
  max: number
  /** How long an entry is kept after its last use. Default one hour. */
  ttlMs: number
}

export const DEFAULT_CACHE: CacheOptions = { max: 4096, ttlMs: 3_600_000 }

const SWEEP_INTERVAL_MS = 60_000

interface Behaviour<V> {
  /** Whether using an entry restarts its time. */
  readonly renewOnUse: boolean
  readonly onDrop?: (value: V) => void
}

/** An LRU that drops expired entries even when nobody asks for them. */
export class ExpiringLru<V extends object> {
  readonly #entries: LRUCache<string, V>
  #sweepPlanned = false

  constructor({ max, ttlMs }: CacheOptions, { renewOnUse, onDrop }: Behaviour<V>) {
    this.#entries = new LRUCache<string, V>({
      // `max` would allocate room for every entry up front.
      maxSize: max,
      sizeCalculation: () => 1,
      ttl: ttlMs,
      // Any other resolution relies on a timer, which stands still during synchronous work.
      ttlResolution: 0,
      updateAgeOnGet: renewOnUse,
      dispose: onDrop,
    })
  }

  get size(): number {
    this.#entries.purgeStale()
    return this.#entries.size
  }

  get(key: string): V | undefined {
    return this.#entries.get(key)
  }

  set(key: string, value: V): void {
    this.#entries.set(key, value)
    this.#planSweep()
  }

  delete(key: string): void {
    this.#entries.delete(key)
  }

  /** Expired entries too. */
  values(): V[] {
    return this.#entries.dump().map(([, entry]) => entry.value)
  }

  clear(): void {
    this.#entries.clear()
  }

  // The timer keeps neither the process nor an abandoned cache alive.
  #planSweep(): void {
    if (this.#sweepPlanned) return
    this.#sweepPlanned = true
    const timer: Timer = setTimeout(ExpiringLru.#sweep, SWEEP_INTERVAL_MS, new WeakRef(this))
    timer.unref?.()
  }

  static #sweep<V extends object>(reference: WeakRef<ExpiringLru<V>>): void {
    const cache = reference.deref()
    if (cache === undefined) return
    cache.#sweepPlanned = false
    if (cache.size > 0) cache.#planSweep()
  }
}
