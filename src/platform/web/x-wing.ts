// Loaded on first use, so that a bundler gives it a chunk of its own.
import { EversealError } from '../../errors.js'
import type { Step } from '../../task.js'
import type { Kem } from '../types.js'

let loaded: Kem | undefined

export function remember(kem: Kem): Kem {
  loaded = kem
  return kem
}

export const xWing: Step<Kem> = {
  sync() {
    if (loaded !== undefined) return loaded
    throw new EversealError(
      'UNSUPPORTED',
      'Suite 7 is not loaded yet. Use the async form, or first await keyring.ready().',
    )
  },
  async: async () => loaded ?? remember((await import('../x-wing-kem.js')).ml_kem768_x25519),
}
