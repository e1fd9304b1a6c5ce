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

export class Resolver {
  readonly #resolve: ResolveKey
  readonly #flights = new SingleFlight<HeldSecret | undefined>()
  readonly #resolved: ExpiringLru<HeldSecret>

  constructor(resolve: unknown, cache: CacheOptions) {
    if (typeof resolve !== 'function') throw invalidArgument('resolveKey must be a function.')
    this.#resolve = resolve as ResolveKey
    // Use does not renew an entry, so that a key withdrawn at its source stops working. Nor is a
    // dropped one wiped, as a derivation may still be reading it.
    this.#resolved = new ExpiringLru(cache, { renewOnUse: false })
  }

  cached(id: string): HeldSecret | undefined {
    return this.#resolved.get(id)
  }

  keep(id: string, secret: HeldSecret): void {
    this.#resolved.set(id, secret)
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
    for (const secret of this.#resolved.values()) secret.material.fill(0)
    this.#resolved.clear()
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
