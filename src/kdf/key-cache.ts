// The derived-key cache. Its levels are separate LRUs, so that many cheap entries cannot evict an
// expensive one. A dropped key is wiped, which is safe because the cache owns its copies and
// callers use what it lends them before they wait for anything.
import { copyOf } from '../platform/bytes.js'
import { SingleFlight, type Step } from '../task.js'
import { type CacheOptions, ExpiringLru } from './expiring-lru.js'
import type { EpochKey } from './schedule.js'

export interface CacheStats {
  /** Runs of a slow KDF. */
  derivations: number
  /** Reads that found their key in the cache. */
  hits: number
  /** Reads that had to work their key out, whether by one HKDF or by a slow KDF. */
  misses: number
  /** Entries now held: outputs of slow KDFs, data keys, and keys of legacy formats. */
  roots: number
  epochs: number
  legacyKeys: number
}

/** One level of slow KDF outputs. */
class DerivedKeys {
  readonly #entries: ExpiringLru<Uint8Array>
  readonly #pinned = new Map<string, Uint8Array>()

  constructor(options: CacheOptions) {
    this.#entries = new ExpiringLru(options, { renewOnUse: true, onDrop: (key) => key.fill(0) })
  }

  get size(): number {
    return this.#entries.size + this.#pinned.size
  }

  get(name: string): Uint8Array | undefined {
    return this.#pinned.get(name) ?? this.#entries.get(name)
  }

  keep(name: string, key: Uint8Array): void {
    // Copied first: `key` may be this very entry, which is wiped if the lookup finds it expired.
    const copy = copyOf(key)
    if (this.get(name) === undefined) this.#entries.set(name, copy)
    else copy.fill(0)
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

/** Every name begins with the fingerprint of the secret that made the entry. */
export class KeyCache {
  readonly roots: DerivedKeys
  readonly legacyKeys: DerivedKeys
  readonly epochs: ExpiringLru<EpochKey>
  readonly counts = { derivations: 0, hits: 0, misses: 0 }
  readonly #flights = new SingleFlight<Uint8Array>()

  constructor(options: CacheOptions) {
    this.roots = new DerivedKeys(options)
    this.legacyKeys = new DerivedKeys(options)
    this.epochs = new ExpiringLru(options, {
      renewOnUse: true,
      onDrop: ({ dataKey }) => dataKey.fill(0),
    })
  }

  /** Counts a derivation and shares it among concurrent callers. They keep it once it proves right. */
  shared(name: string, derivation: Step<Uint8Array>): Step<Uint8Array> {
    return {
      sync: () => {
        this.counts.derivations++
        return derivation.sync()
      },
      async: () =>
        this.#flights.join(name, () => {
          this.counts.derivations++
          return derivation.async()
        }),
    }
  }

  stats(): CacheStats {
    const { roots, epochs, legacyKeys } = this
    return { ...this.counts, roots: roots.size, epochs: epochs.size, legacyKeys: legacyKeys.size }
  }

  clear(): void {
    this.roots.clear()
    this.legacyKeys.clear()
    this.epochs.clear()
  }
}
