import { argon2id, argon2idAsync } from '@noble/hashes/argon2.js'
import type { Step } from '../task.js'
import type { Argon2Cost, KdfInput } from './types.js'

/** Argon2id in JavaScript. The async form gives way to the event loop every 10 ms. */
export function portableArgon2id(input: KdfInput, cost: Argon2Cost): Step<Uint8Array> {
  const options = {
    m: cost.memoryKiB,
    t: cost.passes,
    p: cost.lanes,
    dkLen: input.length,
    // Our own ceiling has been checked already.
    maxmem: 2 ** 32 - 1,
  }
  return {
    sync: () => argon2id(input.password, input.salt, options),
    async: () => argon2idAsync(input.password, input.salt, { ...options, asyncTick: 10 }),
  }
}
