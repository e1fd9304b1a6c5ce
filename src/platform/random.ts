// Random bytes for keys, and for nonces.
import { platform } from './index.js'

/** Straight from the system's generator: for keys, salts and epochs. */
export function randomBytes(length: number): Uint8Array {
  const bytes = new Uint8Array(length)
  platform.fillRandom(bytes)
  return bytes
}

const POOL_LIFETIME_MS = 1000
const pool = new Uint8Array(4096)
let used = pool.length
let filledAt = 0

/**
 * Writes a nonce from a pool, as one call to the generator costs more than sealing a short field.
 * A restored VM snapshot would replay the pool, so it is dropped when the wall clock moves on or back.
 */
export function writeNonce(target: Uint8Array, offset: number, length: number): void {
  const now = Date.now()
  if (used + length > pool.length || Math.abs(now - filledAt) >= POOL_LIFETIME_MS) {
    platform.fillRandom(pool)
    used = 0
    filledAt = now
  }
  for (let i = 0; i < length; i++) target[offset + i] = pool[used + i] as number
  used += length
}
