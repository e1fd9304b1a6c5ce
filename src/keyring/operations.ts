import type { Metadata } from '../envelope/metadata.js'
import { readValue, toPayload } from '../envelope/payload.js'
import type { Stored } from '../envelope/text-form.js'
import { HIGHEST_LIMITS } from '../limits.js'
import type { Task } from '../task.js'
import { readDecryptOptions, readEncryptOptions } from './call-options.js'
import type { KeyringCore } from './core.js'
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

export function* encrypt(core: KeyringCore, value: unknown, options: unknown): Task<Stored> {
  const call = readEncryptOptions(options, core.policy)
  return yield* core.seal(toPayload(value, call.limits), call)
}

export function* decrypt(core: KeyringCore, input: unknown, options: unknown): Task<unknown> {
  return (yield* core.open(input, readDecryptOptions(options, core.policy), readValue)).value
}

export function* open(core: KeyringCore, input: unknown, options: unknown): Task<Opened> {
  const call = readDecryptOptions(options, core.policy)
  const opened = yield* core.open(input, call, readValue)
  if (!('envelope' in opened)) {
    const { value, format, authenticated } = opened
    const absent = { suite: undefined, keyId: undefined, metadata: undefined }
    return { value, format, ...absent, authenticated, needsUpgrade: true }
  }
  const { value, envelope, secret, metadata } = opened
  return {
    value,
    format: 'everseal',
    suite: envelope.suite.id,
    keyId: envelope.keyId,
    metadata,
    authenticated: secret.pair === undefined,
    // The question is what the keyring would write, which this call's ceilings have no say in.
    needsUpgrade: isStale(core, envelope, secret, { limits: HIGHEST_LIMITS }),
  }
}
