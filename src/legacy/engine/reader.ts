// Turns a format's reading into a keyring's reader, adding the checks that all formats share.

import { readCallback } from '../../arguments.js'
import type { Stored } from '../../envelope/index.js'
import { advised, EversealError } from '../../errors.js'
import type { LegacyReader, LegacyTools } from '../../keyring/door.js'
import { checkMessageSize } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { fromUtf8 } from '../../platform/encoding.js'
import { bytesToText } from '../../platform/node/foreign.js'
import { immediately, type Task } from '../../task.js'
import { LegacyBlob } from './blob.js'
import { type Claim, toReader } from './claims.js'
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

const CONSENT = {
  remedy: 'allow unauthenticated',
  text: 'Pass allowUnauthenticated: true to read it all the same.',
} as const

export function requireConsent(format: string, options: SharedOptions): void {
  if (options.allowUnauthenticated) return
  const problem = `"${format}" cannot authenticate with these options, so changed data or a wrong key may go unnoticed.`
  throw advised('INVALID_ARGUMENT', problem, CONSENT)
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
): LegacyReader {
  if (!reading.authenticates) requireConsent(format, options)

  function* open(
    attempt: Attempt,
    isAuthenticated: boolean,
    tools: LegacyTools,
  ): Task<Stored | undefined> {
    if (attempt.isDowngraded && !options.allowUnauthenticated) {
      const problem = `The input is a form of "${format}" that has no authentication. Unless such data was really written, it has been tampered with.`
      throw advised('AUTH_FAILED', problem, CONSENT)
    }
    const deriver = new Deriver(tools)
    try {
      return accept(yield* attempt.open(deriver), isAuthenticated, deriver)
    } finally {
      deriver.wipe()
    }
  }

  function accept(
    plain: Plain | undefined,
    isAuthenticated: boolean,
    deriver: Deriver,
  ): Stored | undefined {
    if (plain === undefined) return undefined
    checkMessageSize(plain.bytes.length, deriver.limits)
    const value = toValue(plain, options.plaintext ?? plain.type ?? usualType)
    plain.bytes.fill(0)
    if (value !== undefined && isValid(value, options)) {
      deriver.keepDerived()
      return value
    }
    if (!isAuthenticated) return undefined

    // The tag has settled whose blob this is, so no weaker reader may have it.
    const problem = `The input is authentic "${format}", but its content`
    if (value !== undefined)
      throw new EversealError('AUTH_FAILED', `${problem} was refused by "validate".`)
    const doubt = reading.caveat === 'key unproven' ? ' The secret may be wrong.' : ''
    const text = "If it is binary, set plaintext: 'bytes'."
    throw advised('AUTH_FAILED', `${problem} is not UTF-8.${doubt}`, { remedy: 'read bytes', text })
  }

  return toReader(format, (given) => {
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
  })
}

/** For a blob that has a format's marker and not its shape. */
const HOPELESS: Attempt = { cost: 0, ciphertextLength: 0, open: () => immediately(undefined) }
