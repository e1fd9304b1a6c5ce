// open: decrypts, and says where the value came from.
import type { Metadata } from '../../envelope/metadata.js'
import { readValue } from '../../envelope/payload.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import type { Task } from '../../task.js'
import { readDecryptOptions } from '../call-options.js'
import type { Core } from '../core.js'
import { isStale } from './staleness.js'

/** A value, and where it came from. */
export interface Opened<T = unknown> {
  value: T
  /** `'everseal'`, or the name of a legacy format. */
  format: string
  /** Undefined for a legacy format. */
  suite: number | undefined
  keyId: string | undefined
  metadata: Metadata | undefined
  /** Whether a tag proved that a holder of the secret wrote exactly this. Anyone can write to a public key. */
  authenticated: boolean
  needsUpgrade: boolean
}

export function* open(core: Core, input: unknown, options: unknown): Task<Opened> {
  const result = yield* core.open(input, readDecryptOptions(options, core.policy.limits), readValue)
  if (result.kind === 'legacy') {
    const { value, format, authenticated } = result
    const absent = { suite: undefined, keyId: undefined, metadata: undefined }
    return { value, format, ...absent, authenticated, needsUpgrade: true }
  }
  const { value, envelope, author, metadata } = result
  return {
    value,
    format: 'everseal',
    suite: envelope.suite.id,
    keyId: envelope.header.keyId,
    metadata,
    authenticated: author.pair === undefined,
    // The question is what the keyring would write, which this call's ceilings have no say in.
    needsUpgrade: isStale(core, envelope, author, { limits: HIGHEST_LIMITS }),
  }
}
