// open: decrypts, and says where the value came from.
import type { Metadata } from '../../envelope/metadata.js'
import { readValue } from '../../envelope/payload.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import type { Task } from '../../task.js'
import { readDecryptOptions } from '../call-options.js'
import type { Core } from '../core.js'
import { isStale } from './staleness.js'

/** A decrypted value, and how it was stored. */
export interface Opened<T = unknown> {
  /** The value, as `decrypt` would return it. */
  value: T
  /** This is `'everseal'` for an envelope, and otherwise the name of a legacy format. */
  format: string
  /** The number of the envelope's suite, or `undefined` for a legacy format. */
  suite: number | undefined
  /** The id of the key that the envelope names, if it names one. */
  keyId: string | undefined
  /** The metadata that was given to `encrypt`, if any. */
  metadata: Metadata | undefined
  /**
   * Whether it is proved that a holder of the secret wrote exactly this value. It is false for a
   * public key, which anyone can encrypt to, and for legacy formats that have no such proof.
   */
  authenticated: boolean
  /** Whether the value has an old key, suite, cost or salt, or is in a legacy format. */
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
