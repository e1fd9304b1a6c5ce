// Opens a stored value, and encrypts it again.
import { isBytes, readOptions } from '../../arguments.js'
import {
  type Context,
  type ContextParts,
  readContext,
  readNewContext,
} from '../../envelope/context.js'
import { beginStream, type StreamStart, tooMuchForDeterminism } from '../../envelope/crypt.js'
import type { Envelope, PayloadType } from '../../envelope/format.js'
import { type PayloadReader, readValue, toPayload } from '../../envelope/payload.js'
import { formOf, type Output, readOutput, type Stored, toOutput } from '../../envelope/stored.js'
import { type Limits, readLimits } from '../../limits.js'
import { copyOf, equalBytes, utf8 } from '../../platform/bytes.js'
import type { Task } from '../../task.js'
import type { DecryptOptions, EncryptCall, TargetOptions } from '../call-options.js'
import type { Core, EnvelopeResult } from '../core.js'
import type { LegacyResult } from '../legacy-hook.js'
import { isStale, upgradeTarget, type Wish } from './staleness.js'

/** The options of `keyring.upgrade`. */
export interface UpgradeOptions extends DecryptOptions, TargetOptions {
  /**
   * Ties the result to this context instead of `context`, or to none if it is `null`. By default
   * the context stays the same.
   */
  newContext?: Context | null | undefined
  /** Whether the result is a string or bytes. By default it has the same form as the input. */
  output?: Output | undefined
}

const UPGRADE_OPTIONS = ['context', 'newContext', 'suite', 'cost', 'output', 'limits']

export function* upgrade(core: Core, input: unknown, options: unknown): Task<Stored> {
  const given = readOptions(options, UPGRADE_OPTIONS)
  const limits = readLimits(given.limits, core.policy.limits)
  const context = readContext(given.context)
  const isRebinding = given.newContext !== undefined
  const newContext = isRebinding
    ? readNewContext(given.newContext ?? undefined, 'newContext')
    : context
  const wish = captureWish(core, { ...given, limits })

  const captured = isBytes(input) ? copyOf(input) : input
  const form = isBytes(captured) ? formOf(captured) : 'base64'
  const holdsText = form === 'base64' || form === 'hex'
  const output = readOutput(given.output ?? (holdsText ? 'text' : 'bytes'))
  const wantsTextInBytes = isBytes(captured) && holdsText && given.output === undefined
  const keepsForm =
    given.output === undefined || (output === 'text' ? !isBytes(captured) : !holdsText)

  const result = yield* core.open(captured, { context, limits }, readPlaintext)
  const contents = contentsIn(result, limits)
  try {
    const mayStay = result.kind === 'envelope' && !isRebinding && keepsForm
    if (mayStay && !isStale(core, result.envelope, result.author, wish)) {
      const wasChanged = isBytes(input) && !equalBytes(input, captured as Uint8Array)
      return (wasChanged ? captured : input) as Stored
    }
    const stored = yield* reseal(core, contents, wish, { context: newContext, output })
    return wantsTextInBytes ? utf8(stored as string) : stored
  } finally {
    contents.plaintext.fill(0)
  }
}

/** Checks the call's suite and cost now, so that nothing of the caller's is read after a wait. */
function captureWish({ policy }: Core, { suite, cost, limits }: Wish): Wish {
  if (suite === undefined && cost === undefined) return { limits }
  const target = policy.target(suite, cost, limits)
  return {
    suite: suite === undefined ? undefined : target.suite.id,
    cost: cost === undefined ? undefined : target.cost,
    limits,
  }
}

/** Everything about a stored value that survives encrypting it again. */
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

export const readPlaintext: PayloadReader<Plaintext> = (type, space, start, end, limits) => {
  const plaintext = copyOf(space.view(start, end))
  const value = type === 'bytes' ? plaintext : readValue(type, space, start, end, limits)
  return { type, plaintext, value }
}

export function contentsIn(
  result: EnvelopeResult<Plaintext> | LegacyResult,
  limits: Limits,
): Contents {
  if (result.kind === 'legacy') return contentsOf(result.value, undefined, limits)
  const { type, plaintext, value } = result.value
  return { type, plaintext, value, envelope: result.envelope }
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

export function reseal(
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
  if (envelope?.header.isStream) return resealStream(core, plaintext, call)
  return core.seal({ type, data: plaintext, length: plaintext.length }, call)
}

function* resealStream(core: Core, plaintext: Uint8Array, call: EncryptCall): Task<Stored> {
  checkStreamable(call)
  const { preamble, cipher } = yield* startStream(core, call)
  const space = yield* cipher.sealAll(preamble, plaintext)
  return toOutput(space, space.bytes.length, call.output)
}

export function checkStreamable({ target: { suite } }: EncryptCall): void {
  if (suite.deterministic) throw tooMuchForDeterminism(suite)
}

export function* startStream(core: Core, call: EncryptCall): Task<StreamStart> {
  core.checkAlive()
  core.checkWrite()
  // The chunks are under a key of their own, so they take nothing from the epoch's bytes.
  return beginStream(yield* core.writerFor(call.target).obtainKey(0), call)
}
