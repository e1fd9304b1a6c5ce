// Gets from a secret to its root, through the cache where that takes a slow KDF.
import { derivation } from '../../kdf/derivation.js'
import type { KeyCache } from '../../kdf/key-cache.js'
import { decodeParams, type PasswordKdf } from '../../kdf/password-kdfs.js'
import { ROOT_LENGTH } from '../../kdf/schedule.js'
import { copyOf } from '../../platform/bytes.js'
import { toBase64Url } from '../../platform/encoding.js'
import type { WorkingSuite } from '../../suites/suite.js'
import type { Task } from '../../task.js'
import type { HeldSecret } from '../secrets/secret.js'

/** The root of one secret under one set of KDF parameters. For a key, that is the key itself. */
export class RootSource {
  readonly secret: HeldSecret
  /** Whether it can be had without a slow step. */
  readonly isAtHand: boolean
  readonly #kdf: PasswordKdf | undefined
  readonly #params: Uint8Array
  readonly #cache: KeyCache
  readonly #name: string

  /** The cost in `params` has been checked against the ceilings. */
  constructor(secret: HeldSecret, suite: WorkingSuite, params: Uint8Array, cache: KeyCache) {
    this.secret = secret
    this.#kdf = suite.passwordKdf
    this.#params = params
    this.#cache = cache
    this.#name = this.#kdf ? `${secret.fingerprint()} ${suite.kdf} ${toBase64Url(params)}` : ''
    this.isAtHand = this.#kdf ? cache.roots.has(this.#name) : secret.pair === undefined
  }

  /** Gives a copy, for the caller to wipe. */
  *obtain(): Task<Uint8Array> {
    const { material, pair } = this.secret
    const [kdf, cache, name] = [this.#kdf, this.#cache, this.#name]
    if (pair !== undefined) return yield* pair.decapsulate(this.#params)
    if (kdf === undefined) return copyOf(material)
    const cached = cache.roots.get(name)
    if (cached !== undefined) return cached
    const { cost, salt } = decodeParams(kdf, this.#params)
    const input = { password: material, salt, length: ROOT_LENGTH }
    return yield* cache.derive(name, derivation(kdf, input, cost))
  }

  /** Caches a root that has proved right: until it expires, or pinned for the keyring's life. */
  remember(root: Uint8Array, retention: 'keep' | 'pin'): void {
    if (this.#kdf !== undefined) this.#cache.roots[retention](this.#name, root)
  }
}
