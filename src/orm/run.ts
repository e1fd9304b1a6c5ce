// One run of a query. An ORM builds a statement without waiting, and the statement may need a tenant's
// keyset, or rows that must be read first. So the build is given up, and tried again once that is here.
import type { TenantCache } from '../columns/tenancy.js'
import { invalidArgument } from '../errors.js'
import type { Keyring } from '../keyring/door.js'
import { perform, runAsync, runSync, type Step, type Task } from '../task.js'

/** Each may open a connection to the store, and call a key service. */
const LOADS_AT_ONCE = 8

function notCached(): never {
  throw invalidArgument(
    "This query cannot wait, and its tenant's keyring is not in the cache. Await tenants.keyring(id) before it.",
  )
}

/** A step of an ORM that always waits. */
export function onlyAsync<T>(work: () => Promise<T>): Task<T> {
  return perform({ sync: work as () => never, async: work })
}

/** A value for as long as a synchronous call lasts, where an ORM's own code lies between us and our hooks. */
export class Ambient<T> {
  current: T | undefined

  during<R>(value: T, call: () => R): R {
    const outer = this.current
    this.current = value
    try {
      return call()
    } finally {
      this.current = outer
    }
  }
}

export class Run {
  /** A tenant whose keyset failed has the error, for the first value that needs it. */
  readonly #keyrings = new Map<TenantCache, Map<string, Keyring | { error: unknown }>>()
  /** In the order in which a build asks. */
  readonly #answers: unknown[] = []
  /** How many of them the present build has had. */
  #asked = 0
  #isReplaying = false
  #pending: { signal: Error; work: () => Task<unknown> } | undefined;

  /** `build` must send nothing before it has asked for all that it needs. */
  *replay<T>(build: () => T | PromiseLike<T>): Task<T> {
    const attempt = (): T => {
      this.rewind()
      return build() as T
    }
    for (;;) {
      try {
        this.#isReplaying = true
        return yield* perform({ sync: attempt, async: async () => attempt() })
      } catch (error) {
        if (error !== this.#pending?.signal || !this.#pending) throw error
        yield* this.#pending.work()
      } finally {
        this.#isReplaying = false
      }
    }
  }

  /** For an ORM that builds the statement once more, as it sends it. */
  rewind(): void {
    this.#asked = 0
  }

  /** Outside `replay`, this is a refusal. */
  #giveUp(work: () => Task<unknown>): never {
    const signal = invalidArgument(
      'This query must read rows or keysets first, which it cannot do here. Run it by itself, and neither prepared nor as a batch.',
    )
    this.#pending = { signal, work }
    throw signal
  }

  /** What `work` gives. */
  answer<T>(work: () => Task<T>): T {
    const answers = this.#answers
    if (this.#asked < answers.length) return answers[this.#asked++] as T
    return this.#giveUp(function* () {
      answers.push(yield* work())
    })
  }

  #loadedFrom(cache: TenantCache): Map<string, Keyring | { error: unknown }> {
    if (!this.#keyrings.has(cache)) this.#keyrings.set(cache, new Map())
    return this.#keyrings.get(cache) as Map<string, Keyring | { error: unknown }>
  }

  *load(cache: TenantCache, ids: Iterable<string>): Task<void> {
    const loaded = this.#loadedFrom(cache)
    const missing = [...new Set(ids)].filter((id) => !loaded.has(id))
    if (missing.length === 0) return
    const loadOne = (id: string): Step<Keyring> => ({
      sync: () => cache.cached(id) ?? notCached(),
      async: () => cache.loadApart(id),
    })
    function* loadSome(): Task<void> {
      for (let id = missing.pop(); id !== undefined; id = missing.pop()) {
        try {
          loaded.set(id, yield* perform(loadOne(id)))
        } catch (error) {
          loaded.set(id, { error })
        }
      }
    }
    yield* perform<unknown>({
      sync: () => runSync(loadSome()),
      async: () => Promise.all(Array.from({ length: LOADS_AT_ONCE }, () => runAsync(loadSome()))),
    })
  }

  /** For a build, which then has all of these without being given up for each. */
  require(cache: TenantCache, ids: readonly string[]): void {
    if (ids.every((id) => this.#loadedFrom(cache).has(id))) return
    if (this.#isReplaying) this.#giveUp(() => this.load(cache, ids))
    runSync(this.load(cache, ids))
  }

  keyring(cache: TenantCache, id: string): Keyring {
    this.require(cache, [id])
    const loaded = this.#loadedFrom(cache).get(id) as Keyring | { error: unknown }
    if ('error' in loaded) throw loaded.error
    return loaded
  }
}
