// Says whether a stored value is what the keyring would write today, and encrypts it again if not.
import { isBytes, isRecord, readOptions } from '../arguments.js'
import { type ContextParts, readContext, readNewContext } from '../envelope/context.js'
import {
  beginStream,
  type StreamStart,
  toOutput,
  tooMuchForDeterminism,
} from '../envelope/crypt.js'
import {
  checkStoredCost,
  type Envelope,
  type PayloadType,
  readEnvelope,
} from '../envelope/format.js'
import { type PayloadReader, readValue, toPayload } from '../envelope/payload.js'
import {
  decodeInto,
  formOf,
  type Output,
  readOutput,
  roomFor,
  type Stored,
} from '../envelope/stored.js'
import { EversealError } from '../errors.js'
import { decodeParams, isWeaker } from '../kdf/password-kdfs.js'
import { type Limits, readLimits } from '../limits.js'
import { copyOf, equalBytes, utf8 } from '../platform/bytes.js'
import { allocate } from '../platform/index.js'
import type { WorkingSuite } from '../suites/registry.js'
import type { Task } from '../task.js'
import type { Core, EncryptCall } from './core.js'
import type { EnvelopeResult } from './fast-path.js'
import type { LegacyResult } from './legacy-hook.js'
import type { Policy, Target } from './policy.js'
import { type HeldSecret, isSameSecret } from './secrets.js'

/** A call's own `suite` and `cost`, unchecked, and its limits. */
interface Overrides {
  readonly suite?: unknown
  readonly cost?: unknown
  readonly limits: Limits
}

/** `author` is the secret that wrote the envelope. */
export function isStale(
  core: Core,
  envelope: Envelope,
  author: HeldSecret,
  asked: Overrides,
): boolean {
  const { writer } = core.secrets
  if (writer === undefined) return false
  if (!isSameSecret(author, writer) || envelope.header.keyId !== writer.id) return true
  if (core.policy.usual === undefined && asked.suite === undefined) return false
  if (!core.policy.accepts(envelope.suite)) return true

  const target = upgradeTarget(core, envelope, asked)
  if (target.suite !== envelope.suite) return true
  const kdf = envelope.suite.passwordKdf
  if (kdf === undefined) return false
  const { cost, salt } = decodeParams(kdf, envelope.header.params)
  return isWeaker(kdf, cost, target.cost) || !equalBytes(salt, writer.salt ?? salt)
}

function upgradeTarget({ policy }: Core, { suite, header }: Envelope, asked: Overrides): Target {
  const wanted = asked.suite === undefined ? suiteKeepingDeterminism(policy, suite) : asked.suite
  const target = policy.target(wanted, asked.cost, asked.limits)
  const kdf = suite.passwordKdf
  if (kdf === undefined || target.suite !== suite) return target
  const { cost } = decodeParams(kdf, header.params)
  return isWeaker(kdf, cost, target.cost) ? target : policy.target(suite.id, cost, asked.limits)
}

/** Losing determinism would break lookups, and gaining it would show equal values. */
function suiteKeepingDeterminism(policy: Policy, suite: WorkingSuite): number | undefined {
  const usual = policy.usual?.suite
  if (usual === undefined || usual.deterministic === suite.deterministic) return undefined
  return suite.deterministic ? suite.id : randomisedSuite(policy, suite)
}

/** The usual suite if it is randomised, and otherwise the nearest one that is. */
export function randomisedSuite(policy: Policy, preferred?: WorkingSuite): number {
  const fallback = policy.defaultSuite()
  const found = [policy.usual?.suite, preferred, fallback, ...policy.suites.values()].find(
    (suite) => suite?.secret === fallback.secret && !suite.deterministic && policy.accepts(suite),
  )
  return (found ?? fallback).id
}

export function* needsUpgrade(core: Core, input: unknown, options: unknown): Task<boolean> {
  const given = readOptions(options, ['suite', 'cost', 'limits'])
  const asked = { ...given, limits: readLimits(given.limits, core.policy.limits) }
  const blob = core.readBlob(input, asked.limits)
  const form = isRecord(blob) ? undefined : formOf(blob)
  if (form === undefined) return Boolean(core.claims(blob))

  const space = allocate(roomFor(blob as Stored, form))
  let envelope: Envelope
  try {
    // A suite outside `accept` is simply stale here.
    const length = decodeInto(space, blob as Stored, form)
    envelope = readEnvelope(space.bytes, length, core.policy.suites)
    checkStoredCost(envelope, asked.limits)
  } catch (error) {
    if (core.settings.legacy?.(blob)?.hasTag) return true
    throw error
  }
  const { writer } = core.secrets
  if (writer === undefined) return false
  if (envelope.suite.secret !== writer.kind || isStale(core, envelope, writer, asked)) return true

  // The header is the writer's. Without an id, or with one that two keys share, it could be another's too.
  const rivals = core.secrets.candidates(envelope).filter((one) => !isSameSecret(one, writer))
  if ((envelope.header.keyId !== undefined && writer.pair) || rivals.length === 0) return false
  try {
    return !isSameSecret((yield* core.finder.find(space, envelope, asked.limits)).author, writer)
  } catch (error) {
    // No private key opens it. A writer that has only a public key may well have written it.
    if (error instanceof EversealError && error.code === 'WRONG_KEY')
      return writer.pair?.isPrivate !== false
    throw error
  }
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
  const asked = captureOverrides(core, { ...given, limits })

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
    if (mayStay && !isStale(core, result.envelope, result.author, asked)) {
      const wasChanged = isBytes(input) && !equalBytes(input, captured as Uint8Array)
      return (wasChanged ? captured : input) as Stored
    }
    const stored = yield* reseal(core, contents, asked, { context: newContext, output })
    return wantsTextInBytes ? utf8(stored as string) : stored
  } finally {
    contents.plaintext.fill(0)
  }
}

/** Checks the call's suite and cost now, so that nothing of the caller's is read after a wait. */
function captureOverrides({ policy }: Core, { suite, cost, limits }: Overrides): Overrides {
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
  asked: Overrides,
  { context, output, pad }: ResealOptions,
): Task<Stored> {
  const { limits } = asked
  const call: EncryptCall = {
    target: envelope
      ? upgradeTarget(core, envelope, asked)
      : core.policy.target(asked.suite, asked.cost, limits),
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
  const start = beginStream(yield* core.writerFor(call.target).obtainKey(0), call)
  core.settings.usage?.wrote(core.secrets)
  return start
}
