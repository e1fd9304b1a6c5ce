// The platform that the build picked, with fresh memory and random bytes from it. The web build puts
// web/index.ts in place of node/index.ts.
import { platform } from './node/index.js'
import type { Workspace } from './types.js'

export type * from './types.js'
export { platform }

export function allocate(length: number): Workspace {
  return platform.wrap(new Uint8Array(length))
}

/** Straight from the system's generator: for keys, salts and epochs. */
export function randomBytes(length: number): Uint8Array {
  const bytes = new Uint8Array(length)
  platform.fillRandom(bytes)
  return bytes
}
