// The options of one call to encrypt or decrypt, and their checks.
import { readOptions } from '../arguments.js'
import { type Context, readContext, readNewContext } from '../envelope/context.js'
import type { SealOptions, UnsealOptions } from '../envelope/crypt.js'
import { encodeMetadata, type Metadata } from '../envelope/metadata.js'
import { readPad } from '../envelope/payload.js'
import { type Output, readOutput } from '../envelope/stored.js'
import type { Cost } from '../kdf/password-kdfs.js'
import { type Limits, readLimits } from '../limits.js'
import type { SuiteReference } from '../suites/suite.js'
import type { Policy, Target } from './keys/policy.js'

/** The options of a call that decrypts. An unknown option is an error. */
export interface DecryptOptions {
  /**
   * Ties the value to where it belongs, such as `['users.ssn', id]`, so that a copy elsewhere fails
   * to decrypt. It is not stored: give the same context to encrypt and to decrypt. By default there
   * is none.
   */
  context?: Context | undefined
  /** Changes the limits on size and cost for this call. The others stay as they are. */
  limits?: Partial<Limits> | undefined
}

/** Chooses the algorithms that new envelopes are written with. */
export interface TargetOptions {
  /**
   * The suite (the set of algorithms) to write with, which must be one for the kind of secret that
   * encrypts. The default is 5 for a key, 2 for a password, and 7 or 8 for a public key. A call's
   * suite overrides the keyring's.
   */
  suite?: SuiteReference | undefined
  /** How much work it takes to derive a key from a password. Each field has a default. */
  cost?: Cost | undefined
}

/** The options of a call that encrypts. An unknown option is an error. */
export interface EncryptOptions extends DecryptOptions, TargetOptions {
  /** Whether the envelope is returned as a string or as bytes. The default is `'text'`. */
  output?: Output | undefined
  /**
   * Hides the value's exact length by padding it to a multiple of this many bytes. By default there
   * is no padding.
   */
  pad?: number | undefined
  /**
   * Up to 4 KiB of data to store in the envelope. Anyone can read it, and decrypting fails if it
   * was changed.
   */
  metadata?: Metadata | undefined
}

export type AsText = {
  /** The envelope is returned as a string. This is the default. */
  output?: 'text' | undefined
}
export type AsBytes = {
  /** The envelope is returned as a `Uint8Array`. */
  output: 'bytes'
}

export interface EncryptCall extends SealOptions {
  readonly target: Target
}

export const DECRYPT_OPTIONS = ['context', 'limits']
const ENCRYPT_OPTIONS = ['context', 'output', 'suite', 'cost', 'pad', 'metadata', 'limits']

export function readDecryptOptions(
  options: unknown,
  usualLimits: Limits,
  known = DECRYPT_OPTIONS,
): UnsealOptions {
  const given = readOptions(options, known)
  return { context: readContext(given.context), limits: readLimits(given.limits, usualLimits) }
}

export function readEncryptOptions(options: unknown, policy: Policy): EncryptCall {
  const given = readOptions(options, ENCRYPT_OPTIONS)
  const limits = readLimits(given.limits, policy.limits)
  return {
    context: readNewContext(given.context),
    limits,
    output: readOutput(given.output),
    pad: readPad(given.pad),
    metadata: encodeMetadata(given.metadata),
    target: policy.target(given.suite, given.cost, limits),
  }
}
