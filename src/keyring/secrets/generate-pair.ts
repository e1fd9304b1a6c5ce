// New key pairs for suite 7.
import { X_WING_SEED_LENGTH } from '../../kdf/key-pairs.js'
import { randomBytes } from '../../platform/random.js'
import { loadXWing } from '../../platform/x-wing-now.js'
import { formatKeyText, type GenerateKeyOptions, readNewId } from './generate.js'

/** A post-quantum key pair for suite 7, as text. The public key encrypts, and cannot decrypt. */
export function generateKeyPair(options?: GenerateKeyOptions): {
  publicKey: string
  privateKey: string
} {
  const id = readNewId(options)
  const seed = randomBytes(X_WING_SEED_LENGTH)
  return {
    publicKey: formatKeyText('evpk', id, loadXWing().getPublicKey(seed)),
    privateKey: formatKeyText('evpr', id, seed),
  }
}
