// The two ways in which a public key sends a fresh root to its private key.
import { invalidArgument } from '../errors.js'
import { equalBytes, NO_BYTES } from '../platform/bytes.js'
import { platform, type RsaKey, randomBytes } from '../platform/index.js'
import { immediately, perform, type Task } from '../task.js'
import { ROOT_LENGTH } from './schedule.js'

export const X_WING_PUBLIC_LENGTH = 1216
export const X_WING_SEED_LENGTH = 32
export const X_WING_PARAMS_LENGTH = 1120
export const RSA_MODULUS_BITS = { min: 2048, max: 8192 }

export interface KeyPair {
  readonly isPrivate: boolean
  publicKey(): Task<Uint8Array>
  encapsulate(): Task<{ root: Uint8Array; params: Uint8Array }>
  /** Gives a random root for parameters that do not decode, so that they look like any wrong key. */
  decapsulate(params: Uint8Array): Task<Uint8Array>
}

/** `key` is a public key or a private seed. */
export function xWingPair(key: Uint8Array): KeyPair {
  const isPrivate = key.length === X_WING_SEED_LENGTH
  let known = isPrivate ? undefined : key

  function* publicKey(): Task<Uint8Array> {
    const kem = yield* perform(platform.xWing)
    known ??= kem.getPublicKey(key)
    return known
  }

  return {
    isPrivate,
    publicKey,
    *encapsulate() {
      const recipient = yield* publicKey()
      try {
        const { cipherText, sharedSecret } = platform.xWing.sync().encapsulate(recipient)
        return { root: sharedSecret, params: cipherText }
      } catch {
        throw invalidArgument('The public key is not a valid one. Take it from generateKeyPair().')
      }
    },
    *decapsulate(params) {
      const kem = yield* perform(platform.xWing)
      try {
        return kem.decapsulate(params, key)
      } catch {
        return randomBytes(ROOT_LENGTH)
      }
    },
  }
}

export function rsaPair(key: RsaKey): KeyPair {
  // PEM has no checksum, so a private key proves once that it reads what it writes.
  let isProven = !key.isPrivate
  return {
    isPrivate: key.isPrivate,
    publicKey: () => immediately(key.modulus),
    *encapsulate() {
      const root = randomBytes(ROOT_LENGTH)
      const params = yield* perform(key.wrap(root))
      isProven ||=
        params !== undefined && equalBytes(root, (yield* perform(key.unwrap(params))) ?? NO_BYTES)
      if (params === undefined || !isProven)
        throw invalidArgument('The RSA key is damaged. Copy it again.')
      return { root, params }
    },
    *decapsulate(params) {
      // Drawn first, so that a failure takes no extra step.
      const fallback = randomBytes(ROOT_LENGTH)
      const root =
        params.length === key.modulus.length ? yield* perform(key.unwrap(params)) : undefined
      return root?.length === ROOT_LENGTH ? root : fallback
    },
  }
}
