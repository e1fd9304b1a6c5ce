// The derived-key cache. Its levels are separate LRUs, so that many cheap entries cannot evict an
// expensive one. It wipes every key that it drops.
import { copyOf, utf8 } from '../platform/bytes.js'
import { toBase64Url } from '../platform/encoding.js'
import { platform } from '../platform/index.js'
import { randomBytes } from '../platform/random.js'
import { perform, type Step, type Task } from '../task.js'
import { type CacheOptions, ExpiringLru } from './expiring-lru.js'
import type { EpochKey } from './schedule.js'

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
interface Run {
  callers: number
  result?: Promise<Uint8Array>
  readonly outputs: Uint8Array[]
}

export class KeyCache {
  readonly roots: SlowKeys
  readonly legacyKeys: SlowKeys
  /** It lends its keys: use one before waiting for anything. */
  readonly epochs: ExpiringLru<EpochKey>
  readonly counts = { derivations: 0, hits: 0, misses: 0 }
  readonly #running = new Map<string, Run>()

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
