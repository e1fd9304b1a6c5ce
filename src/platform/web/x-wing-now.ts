// Suite 7 by a static import, which a bundler drops along with generateKeyPair, its only user.
import type { Kem } from '../types.js'
import { ml_kem768_x25519 } from '../x-wing-kem.js'
import { keepXWing } from './index.js'

export function loadXWing(): Kem {
  return keepXWing(ml_kem768_x25519)
}
