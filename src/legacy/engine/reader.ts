// Turns a format's reading into a keyring's reader, adding the checks that all formats share.

import { readCallback } from '../../arguments.js'
import type { Stored } from '../../envelope/text-form.js'
import { EversealError, invalidArgument } from '../../errors.js'
import { CLAIM, type Claim, type ClaimingReader, type LegacyTools } from '../../keyring/legacy.js'
import { checkMessageSize } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { immediately, type Task } from '../../task.js'
import { LegacyBlob } from './blob.js'
import {
  type Attempt,
  CONVINCING_LENGTH,
  hasProof,
  type Plain,
  type PlaintextType,
  type Reading,
} from './format.js'
import { Deriver } from './keys.js'
import { type Checked, choice, flag, optional } from './options.js'

/** Says whether a decrypted value is one that the application could have written. */
export type Validator = { check(value: string | Uint8Array): boolean }['check']

export const SHARED_OPTIONS = {
  plaintext: optional(choice('text', 'bytes')),
  allowUnauthenticated: flag,
  validate: readCallback<Validator>,
}

export type SharedOptions = Checked<typeof SHARED_OPTIONS>

export function requireConsent(format: string, options: SharedOptions): void {
  if (options.allowUnauthenticated) return
  throw invalidArgument(
    `"${format}" cannot authenticate with these options, so changed data or a wrong key may go ` +
      'unnoticed. Pass allowUnauthenticated: true to read it all the same.',
  )
}

/** A validator that throws, as JSON.parse does, has said no. Its error may quote the plaintext. */
export function isValid(value: Stored, { validate }: SharedOptions): boolean {
  try {
    return validate === undefined || validate(value) === true
  } catch {
    return false
  }
}

/** Undefined where text is wanted and the bytes are not UTF-8. */
export function toValue({ bytes, charset }: Plain, type: PlaintextType): Stored | undefined {
  if (type === 'bytes') return copyOf(bytes)
  return charset === undefined ? fromUtf8(bytes) : bytesToText(bytes, charset)
}

function doubtOf({ ciphertextLength, isBare }: Attempt): Claim['doubt'] {
  if (ciphertextLength === 0) return 'empty'
  return isBare && ciphertextLength < CONVINCING_LENGTH ? 'short' : undefined
}

export function createReader(
  format: string,
  reading: Reading,
  usualType: PlaintextType,
  options: SharedOptions,
): ClaimingReader {
  if (!reading.authenticates) requireConsent(format, options)

  function* open(
    attempt: Attempt,
    isAuthenticated: boolean,
    tools: LegacyTools,
  ): Task<Stored | undefined> {
    if (attempt.isDowngraded && !options.allowUnauthenticated) {
      throw new EversealError(
        'AUTH_FAILED',
        `The input is a form of "${format}" that has no authentication. If such data was really ` +
          'written, pass allowUnauthenticated: true; if not, it has been tampered with.',
      )
    }
    const deriver = new Deriver(tools)
    const plain = yield* attempt.open(deriver)
    if (plain === undefined) return undefined
    checkMessageSize(plain.bytes.length, tools.limits)
    const value = toValue(plain, options.plaintext ?? plain.type ?? usualType)
    plain.bytes.fill(0)
    if (value !== undefined && isValid(value, options)) {
      deriver.keepDerived()
      return value
    }
    if (!isAuthenticated) return undefined

    // The tag has settled whose blob this is, so no weaker reader may have it.
    const advice = reading.caveat === 'key unproven' ? 'Check the secret, or set' : 'Set'
    const problem =
      value === undefined
        ? `is not UTF-8. ${advice} plaintext: 'bytes'`
        : 'was refused by "validate"'
    throw new EversealError(
      'AUTH_FAILED',
      `The input is authentic "${format}", but its content ${problem}.`,
    )
  }

  return {
    format,
    [CLAIM](given): Claim | undefined {
      const blob = new LegacyBlob(given)
      const marked = reading.isMarked?.(blob) ?? false
      const attempt = reading.parse(blob) ?? (marked ? HOPELESS : undefined)
      if (attempt === undefined) return undefined
      const isAuthenticated = hasProof(reading, attempt)
      return {
        proof: isAuthenticated ? 'authenticated' : 'unauthenticated',
        caveat: reading.caveat,
        doubt: options.validate === undefined ? doubtOf(attempt) : undefined,
        marked,
        cost: attempt.cost,
        open: (tools) => open(attempt, isAuthenticated, tools),
      }
    },
  }
}

/** For a blob that has a format's marker and not its shape. */
const HOPELESS: Attempt = { cost: 0, ciphertextLength: 0, open: () => immediately(undefined) }
