// Makes a keyring's reader from a format's reading, or for plaintext, with the checks that all share.
import { isBytes, isRecord } from '../../arguments.js'
import { advised } from '../../errors.js'
import {
  type LegacyReader,
  type LegacyTools,
  type LegacyWriter,
  WRITER,
} from '../../keyring/door.js'
import { checkMessageSize } from '../../limits.js'
import { copyOf } from '../../platform/bytes.js'
import { platform } from '../../platform/index.js'
import { immediately, type Task } from '../../task.js'
import { LegacyBlob } from './blob.js'
import { type Claim, toReader, type Value } from './claims.js'
import {
  type Attempt,
  CONVINCING_LENGTH,
  hasProof,
  type PlaintextType,
  type Reading,
} from './format.js'
import { Deriver } from './keys.js'
import { CONSENT, checkShared, type SharedOptions } from './options.js'
import { type Origin, toValue } from './value.js'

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
  checkShared(format, reading.authenticates, options)

  function* open(
    attempt: Attempt,
    isAuthenticated: boolean,
    tools: LegacyTools,
  ): Task<Value | undefined> {
    if (attempt.isDowngraded && !options.allowUnauthenticated) {
      const problem = `The input is a form of "${format}" that has no authentication. Unless such data was really written, it has been tampered with.`
      throw advised('AUTH_FAILED', problem, CONSENT)
    }
    const deriver = new Deriver(tools)
    let bytes: Uint8Array | undefined
    try {
      const plain = yield* attempt.open(deriver)
      if (plain === undefined) return undefined
      bytes = plain.bytes
      checkMessageSize(bytes.length, tools.limits)
      const mayBeGarbage = !isAuthenticated || reading.caveat === 'key unproven'
      const value = toValue(plain, { format, usualType, isAuthenticated, mayBeGarbage }, options)
      if (value !== undefined) deriver.keepDerived()
      return value
    } finally {
      bytes?.fill(0)
      deriver.wipe()
    }
  }

  return toReader(format, (given) => {
    const blob = new LegacyBlob(given)
    const marked = reading.isMarked?.(blob) ?? false
    const parsed = reading.parse(blob)
    const nearMiss = parsed ? undefined : reading.nearMiss?.(blob)
    if (parsed === undefined && !marked) return nearMiss
    const attempt = parsed ?? NEVER_OPENS
    const isAuthenticated = hasProof(reading, attempt)
    return {
      proof: isAuthenticated ? 'authenticated' : 'unauthenticated',
      caveat: reading.caveat,
      doubt: options.validate === undefined ? doubtOf(attempt) : undefined,
      marked,
      nearMiss,
      cost: attempt.cost,
      open: (tools) => open(attempt, isAuthenticated, tools),
    }
  })
}

/** For a blob that has a format's marker and not its shape. */
const NEVER_OPENS: Attempt = { cost: 0, ciphertextLength: 0, open: () => immediately(undefined) }

const PLAINTEXT: Origin = {
  format: 'plaintext',
  usualType: 'bytes',
  isAuthenticated: false,
  mayBeGarbage: false,
}

/** For a column that is not encrypted yet. It gives the value back exactly, untrimmed. */
export function plaintextReader(options: SharedOptions): LegacyReader {
  checkShared('plaintext', false, options)
  const reader = toReader('plaintext', (given) => {
    if (isRecord(given)) return undefined
    const stored = isBytes(given) ? copyOf(given) : given
    return {
      proof: 'none',
      marked: false,
      cost: 0,
      open({ limits }) {
        const isText = typeof stored === 'string'
        checkMessageSize(isText ? platform.utf8Length(stored) : stored.length, limits)
        return immediately(toValue(isText ? stored : { bytes: stored }, PLAINTEXT, options))
      },
    }
  })
  // With these, a value is not stored as its column would spell it.
  if (options.parse !== undefined || options.textEncoding !== undefined) return reader
  const writer: LegacyWriter = { deterministic: true, encrypt: undefined }
  return Object.assign(reader, { [WRITER]: writer })
}
