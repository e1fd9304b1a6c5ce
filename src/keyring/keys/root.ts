import { derivation } from '../../kdf/derivation.js'
import type { KeyCache } from '../../kdf/key-cache.js'
import { decodeParams } from '../../kdf/password-kdfs.js'
import { ROOT_LENGTH } from '../../kdf/schedule.js'
import { copyOf } from '../../platform/bytes.js'
import { toBase64Url } from '../../platform/encoding.js'
import type { WorkingSuite } from '../../suites/suite.js'
import type { Task } from '../../task.js'
import type { HeldSecret } from '../secrets/secret.js'

/** The root of one secret under one set of KDF parameters. For a key, that is the key itself. */
export interface RootSource {
  readonly secret: HeldSecret
  /** Whether it can be had without a slow step. */
  readonly isAtHand: boolean
  /** Gives a copy, for the caller to wipe. */
  obtain(): Task<Uint8Array>
  /** Caches a root that has proved right: until it expires, or pinned for the keyring's life. */
  remember(root: Uint8Array, retention: 'keep' | 'pin'): void
}

/** The cost in `params` has been checked against the ceilings. */
export function rootSource(
  secret: HeldSecret,
  suite: WorkingSuite,
  params: Uint8Array,
  cache: KeyCache,
): RootSource {
  const { material, pair } = secret
  const kdf = suite.passwordKdf
  const name = kdf ? `${secret.fingerprint()} ${suite.kdf} ${toBase64Url(params)}` : ''
  return {
    secret,
    isAtHand: kdf ? cache.roots.has(name) : pair === undefined,
    *obtain() {
      if (pair !== undefined) return yield* pair.decapsulate(params)
      if (kdf === undefined) return copyOf(material)
      const { cost, salt } = decodeParams(kdf, params)
      const input = { password: material, salt, length: ROOT_LENGTH }
      return cache.roots.get(name) ?? (yield* cache.derive(name, derivation(kdf, input, cost)))
    },
    remember(root, retention) {
      if (kdf !== undefined) cache.roots[retention](name, root)
    },
  }
}
