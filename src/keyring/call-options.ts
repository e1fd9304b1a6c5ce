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

export interface DecryptOptions {
  context?: Context | undefined
  limits?: Partial<Limits> | undefined
}

export interface TargetOptions {
  suite?: SuiteReference | undefined
  cost?: Cost | undefined
}

export interface EncryptOptions extends DecryptOptions, TargetOptions {
  /** Default `'text'`. */
  output?: Output | undefined
  /** Hides the length by padding the plaintext to a multiple of this many bytes. */
  pad?: number | undefined
  metadata?: Metadata | undefined
}

export type AsText = { output?: 'text' | undefined }
export type AsBytes = { output: 'bytes' }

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
