import { EversealError, invalidArgument } from '../errors.js'
import { type CacheOptions, ExpiringLru } from '../kdf/expiring-lru.js'
import { SingleFlight, type Step } from '../task.js'
import { type HeldSecret, readSecret, type Secret } from './secret.js'

type Resolution = Secret | null | undefined

/**
 * Fetches the secret for a key id, or gives `undefined` if there is none. The id comes from an
 * envelope that is not verified yet: it is 1 to 64 of `A-Z a-z 0-9 _ -`, and nothing more is sure.
 */
export type ResolveKey = (id: string) => Resolution | Promise<Resolution>

const PATIENCE_MS = 10_000

interface Resolved {
  readonly secret: HeldSecret
  /** Whether it has passed a key check. */
  isProven: boolean
}

export class Resolver {
  readonly capacity: number
  readonly #resolve: ResolveKey
  readonly #flights = new SingleFlight<HeldSecret | undefined>(PATIENCE_MS)
  readonly #kept: ExpiringLru<Resolved>
  /** Fetched, and waiting for a derivation to show if they are right. They evict nothing. */
  readonly #onTrial = new Map<string, HeldSecret>()

  constructor(resolve: unknown, cache: CacheOptions) {
    if (typeof resolve !== 'function') throw invalidArgument('resolveKey must be a function.')
    this.capacity = cache.max
    this.#resolve = resolve as ResolveKey
    // Use does not renew an entry, so that a key withdrawn at its source stops working. Nor is a
    // dropped one wiped, as a derivation may still be reading it.
    this.#kept = new ExpiringLru(cache, { renewOnUse: false })
  }

  cached(id: string): HeldSecret | undefined {
    return this.#kept.get(id)?.secret ?? this.#onTrial.get(id)
  }

  /** Keeps a secret that was loaded ahead, with no envelope to test it on. */
  preload(id: string, secret: HeldSecret): void {
    this.#kept.set(id, { secret, isProven: false })
  }

  beginTrial(id: string, secret: HeldSecret): void {
    if (this.#kept.get(id) === undefined) this.#onTrial.set(id, secret)
  }

  /** A secret that has never opened anything is forgotten at its first failure. */
  endTrial(id: string, secret: HeldSecret, isRight: boolean): void {
    const wasNew = this.#onTrial.get(id) === secret && this.#onTrial.delete(id)
    const kept = this.#kept.get(id)
    if (kept?.secret !== secret) {
      if (wasNew && isRight) this.#kept.set(id, { secret, isProven: true })
    } else if (isRight) kept.isProven = true
    else if (!kept.isProven) this.#kept.delete(id)
  }

  fetch(id: string): Step<HeldSecret | undefined> {
    return {
      sync() {
        throw new EversealError(
          'UNKNOWN_KEY',
          `The key "${id}" is not loaded, and a sync call cannot wait for resolveKey. Use the ` +
            `async form, or first await keyring.ready({ keyIds: ['${id}'] }).`,
        )
      },
      async: () => this.#flights.join(id, () => this.#ask(id)),
    }
  }

  wipe(): void {
    for (const { secret } of this.#kept.values()) secret.material.fill(0)
    for (const secret of this.#onTrial.values()) secret.material.fill(0)
    this.#kept.clear()
  }

  async #ask(id: string): Promise<HeldSecret | undefined> {
    let given: Resolution
    try {
      given = await this.#resolve.call(undefined, id)
    } catch (cause) {
      const message = `resolveKey failed for the key "${id}". See this error's cause, and try again.`
      throw new EversealError('UNKNOWN_KEY', message, { cause })
    }
    if (given === undefined || given === null) return undefined
    const secret = readSecret(given, 'The result of resolveKey')
    if (secret.id === undefined || secret.id === id) return secret
    throw invalidArgument(`resolveKey was asked for the key "${id}", but gave "${secret.id}".`)
  }
}
