// New key pairs for suite 7. This cannot wait for an import, so the web build puts
// platform/web/x-wing-now.ts in place of the loaders.
import { X_WING_SEED_LENGTH } from '../kdf/key-pairs.js'
import { randomBytes } from '../platform/index.js'
import { loadXWing } from '../platform/node/on-demand/loaders.cjs'
import { formatKeyText, type GenerateKeyOptions, readNewId } from './key-text.js'

/**
 * Makes a post-quantum key pair, as text. A service that has only the public key can encrypt, and
 * cannot decrypt.
 *
 * @throws INVALID_ARGUMENT for a bad `id`.
 * @example
 * const { publicKey, privateKey } = generateKeyPair()
 * await decrypt(await encrypt('hello', publicKey), privateKey)
 */
export function generateKeyPair(options?: GenerateKeyOptions): {
  /** This key only encrypts, and need not be kept secret. */
  publicKey: string
  /** This key decrypts, and also encrypts. Keep it secret. */
  privateKey: string
} {
  const id = readNewId(options)
  const seed = randomBytes(X_WING_SEED_LENGTH)
  return {
    publicKey: formatKeyText('evpk', id, loadXWing().getPublicKey(seed)),
    privateKey: formatKeyText('evpr', id, seed),
  }
}
