// Suite 7 by a static import, for generateKeyPair alone.
import type { Kem } from '../types.js'
import { ml_kem768_x25519 } from '../x-wing-kem.js'
import { remember } from './x-wing.js'

export function loadXWing(): Kem {
  return remember(ml_kem768_x25519)
}
