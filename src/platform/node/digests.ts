// Checks that this runtime has a hash.
import { createHash } from 'node:crypto'
import { EversealError } from '../../errors.js'
import type { Digest } from '../types.js'

const proven = new Set<Digest>()

/** Other runtimes' node:crypto lacks some of them. */
export function available(digest: Digest): Digest {
  if (proven.has(digest)) return digest
  try {
    createHash(digest)
  } catch (cause) {
    throw new EversealError('UNSUPPORTED', `This runtime has no ${digest}. Use Node.`, { cause })
  }
  proven.add(digest)
  return digest
}
