// Everything about a stored value that survives encrypting it again.
import type { ContextParts } from '../../envelope/context.js'
import {
  beginStream,
  type StreamStart,
  tooMuchForDeterminism,
  type UnsealOptions,
} from '../../envelope/crypt.js'
import type { Envelope, PayloadType } from '../../envelope/format.js'
import { type PayloadReader, readValue, toPayload } from '../../envelope/payload.js'
import { type Output, type Stored, toOutput } from '../../envelope/stored.js'
import type { Limits } from '../../limits.js'
import { copyOf, utf8 } from '../../platform/bytes.js'
import type { Task } from '../../task.js'
import type { EncryptCall } from '../call-options.js'
import type { Core, EnvelopeResult } from '../core.js'
import type { ClaimBlob, LegacyResult } from '../legacy-hook.js'
import { upgradeTarget, type Wish } from './staleness.js'

export interface Contents {
  readonly type: PayloadType
  /** As it is encrypted, without padding. Wipe it after use. */
  readonly plaintext: Uint8Array
  /** As `decrypt` would give it. Bytes are the plaintext itself. */
  readonly value: unknown
  /** With the rest that is kept. Undefined for a legacy blob. */
  readonly envelope: Envelope | undefined
}

type Plaintext = Omit<Contents, 'envelope'>

const readPlaintext: PayloadReader<Plaintext> = (type, space, start, end, limits) => {
  const plaintext = copyOf(space.view(start, end))
  const value = type === 'bytes' ? plaintext : readValue(type, space, start, end, limits)
  return { type, plaintext, value }
}

export function* openContents(
  core: Core,
  input: unknown,
  call: UnsealOptions,
  legacy?: ClaimBlob,
): Task<[Contents, EnvelopeResult<unknown> | LegacyResult]> {
  const result = yield* core.open(input, call, readPlaintext, legacy)
  if (result.kind === 'envelope') return [{ ...result.value, envelope: result.envelope }, result]
  return [contentsOf(result.value, undefined, call.limits), result]
}

export function contentsOf(
  value: unknown,
  envelope: Envelope | undefined,
  limits: Limits,
): Contents {
  const { type, data } = toPayload(value, limits)
  return { type, plaintext: typeof data === 'string' ? utf8(data) : data, value, envelope }
}

export interface ResealOptions {
  readonly context: ContextParts
  readonly output: Output
  /** Default: the padded length stays as it is. */
  readonly pad?: number | undefined
}

export function* reseal(
  core: Core,
  { type, plaintext, envelope }: Contents,
  wish: Wish,
  { context, output, pad }: ResealOptions,
): Task<Stored> {
  const { limits } = wish
  const call: EncryptCall = {
    target: envelope
      ? upgradeTarget(core, envelope, wish)
      : core.policy.target(wish.suite, wish.cost, limits),
    context,
    limits,
    output,
    pad: pad ?? (envelope?.header.isPadded ? envelope.paddedLength : undefined),
    metadata: envelope?.header.metadata,
  }
  if (!envelope?.header.isStream)
    return yield* core.seal({ type, data: plaintext, length: plaintext.length }, call)
  checkStreamable(call)
  const { preamble, cipher } = yield* startStream(core, call)
  const space = yield* cipher.sealAll(preamble, plaintext)
  return toOutput(space, space.bytes.length, output)
}

export function checkStreamable({ target: { suite } }: EncryptCall): void {
  if (suite.deterministic) throw tooMuchForDeterminism(suite)
}

export function* startStream(core: Core, call: EncryptCall): Task<StreamStart> {
  core.checkAlive()
  // The chunks are under a key of their own, so they take nothing from the epoch's bytes.
  return beginStream(yield* core.writerFor(call.target).obtainKey(0), call)
}
