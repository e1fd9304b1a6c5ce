import { decodeParams } from '../kdf/cost.js'
import { derivation } from '../kdf/derivation.js'
import type { KeyCache } from '../kdf/key-cache.js'
import { ROOT_LENGTH } from '../kdf/schedule.js'
import { toBase64Url } from '../platform/encoding.js'
import type { WorkingSuite } from '../suites/suite.js'
import { perform, type Task } from '../task.js'
import type { HeldSecret } from './secret.js'

/** Whether a root may expire from the cache, or stays for the keyring's life. */
export type Retention = 'keep' | 'pin'

/** The root of one secret under one set of KDF parameters. For a key, that is the key itself. */
export class RootSource {
  readonly #secret: HeldSecret
  readonly #suite: WorkingSuite
  readonly #params: Uint8Array
  readonly #cache: KeyCache
  readonly #name: string | undefined

  /** The cost in `params` has been checked against the ceilings. */
  constructor(secret: HeldSecret, suite: WorkingSuite, params: Uint8Array, cache: KeyCache) {
    this.#secret = secret
    this.#suite = suite
    this.#params = params
    this.#cache = cache
    this.#name = suite.passwordKdf && `${secret.fingerprint} ${suite.kdf} ${toBase64Url(params)}`
  }

  /** The root if it costs nothing. It is lent: use it before waiting for anything. */
  known(): Uint8Array | undefined {
    if (this.#secret.pair !== undefined) return undefined
    return this.#name === undefined ? this.#secret.material : this.#cache.roots.get(this.#name)
  }

  *obtain(): Task<Uint8Array> {
    if (this.#secret.pair !== undefined) return yield* this.#secret.pair.decapsulate(this.#params)
    const kdf = this.#suite.passwordKdf
    const known = this.known()
    if (known !== undefined || kdf === undefined) return known as Uint8Array
    const { cost, salt } = decodeParams(kdf, this.#params)
    const input = { password: this.#secret.material, salt, length: ROOT_LENGTH }
    return yield* perform(this.#cache.shared(this.#name as string, derivation(kdf, input, cost)))
  }

  /** Caches a root that has proved right. */
  remember(root: Uint8Array, retention: Retention): void {
    if (this.#name !== undefined) this.#cache.roots[retention](this.#name, root)
  }
}
