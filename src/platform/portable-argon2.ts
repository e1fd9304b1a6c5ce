import {
  argon2d,
  argon2dAsync,
  argon2i,
  argon2iAsync,
  argon2id,
  argon2idAsync,
} from '@noble/hashes/argon2.js'
import type { Step } from '../task.js'
import type { Argon2Cost, Argon2Variant, KdfInput } from './types.js'

const FUNCTIONS = {
  argon2id: [argon2id, argon2idAsync],
  argon2i: [argon2i, argon2iAsync],
  argon2d: [argon2d, argon2dAsync],
} as const

/** Argon2 in JavaScript. The async form gives way to the event loop every 10 ms. */
export function portableArgon2(
  input: KdfInput,
  cost: Argon2Cost,
  variant?: Argon2Variant,
): Step<Uint8Array> {
  const [sync, async] = FUNCTIONS[variant?.type ?? 'argon2id']
  const options = {
    m: cost.memoryKiB,
    t: cost.passes,
    p: cost.lanes,
    dkLen: input.length,
    ...(variant && { version: variant.version, personalization: variant.associatedData }),
    // Our own ceiling has been checked already.
    maxmem: 2 ** 32 - 1,
  }
  return {
    sync: () => sync(input.password, input.salt, options),
    async: async () => async(input.password, input.salt, { ...options, asyncTick: 10 }),
  }
}
