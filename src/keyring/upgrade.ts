import { isBytes, readOptions } from '../arguments.js'
import { type Context, type ContextParts, readContext } from '../envelope/context.js'
import { FLAG_PADDED } from '../envelope/format.js'
import { type Payload, readPayload, toPayload, wipePayload } from '../envelope/payload.js'
import { formOf, type Output, readOutput, type Stored } from '../envelope/text-form.js'
import { readLimits } from '../limits.js'
import { copyOf, equalBytes, utf8 } from '../platform/bytes.js'
import type { Task } from '../task.js'
import type { DecryptOptions, EncryptCall, TargetOptions } from './call-options.js'
import type { KeyringCore, OpenedEnvelope } from './core.js'
import type { LegacyResult } from './legacy.js'
import { isStale, upgradeTarget, type Wish } from './staleness.js'

export interface UpgradeOptions extends DecryptOptions, TargetOptions {
  /** Binds the result to another context than the one that it is read with. `null` binds none. */
  newContext?: Context | null | undefined
  /** Default: the input's form. */
  output?: Output | undefined
}

const UPGRADE_OPTIONS = ['context', 'newContext', 'suite', 'cost', 'output', 'limits']

export function* upgrade(core: KeyringCore, input: unknown, options: unknown): Task<Stored> {
  const given = readOptions(options, UPGRADE_OPTIONS)
  const limits = readLimits(given.limits, core.policy.limits)
  const context = readContext(given.context)
  const isRebinding = given.newContext !== undefined
  const newContext = isRebinding
    ? readContext(given.newContext ?? undefined, 'newContext')
    : context
  const wish = captureWish(core, { ...given, limits })

  const captured = isBytes(input) ? copyOf(input) : input
  const form = isBytes(captured) ? formOf(captured) : 'base64'
  const holdsText = form === 'base64' || form === 'hex'
  const output = readOutput(given.output ?? (holdsText ? 'text' : 'bytes'))
  const wantsTextInBytes = isBytes(captured) && holdsText && given.output === undefined

  const opened = yield* core.open(captured, { context, limits }, readPayload)
  const keepsForm =
    given.output === undefined || (output === 'text' ? !isBytes(captured) : !holdsText)
  if ('envelope' in opened && !isRebinding && keepsForm) {
    if (!isStale(core, opened.envelope, opened.secret, wish)) {
      wipePayload(opened.value)
      const wasChanged = isBytes(input) && !equalBytes(input, captured as Uint8Array)
      return (wasChanged ? captured : input) as Stored
    }
  }
  const stored = yield* reseal(core, opened, { wish, context: newContext, output })
  return wantsTextInBytes ? utf8(stored as string) : stored
}

/** Checks the call's suite and cost now, so that nothing of the caller's is read after a wait. */
function captureWish({ policy }: KeyringCore, { suite, cost, limits }: Wish): Wish {
  if (suite === undefined && cost === undefined) return { limits }
  const target = policy.target(suite, cost, limits)
  return {
    suite: suite === undefined ? undefined : target.suite.id,
    cost: cost === undefined ? undefined : target.cost,
    limits,
  }
}

export interface Reseal {
  readonly wish: Wish
  readonly context: ContextParts
  readonly output: Output
}

/** Encrypts again what was just opened, keeping its type, metadata and padded length. */
export function reseal(
  core: KeyringCore,
  opened: OpenedEnvelope<Payload> | LegacyResult,
  { wish, context, output }: Reseal,
): Task<Stored> {
  const { limits } = wish
  if (!('envelope' in opened)) {
    const target = core.policy.target(wish.suite, wish.cost, limits)
    const plain = { pad: undefined, metadata: undefined, stream: false }
    return core.seal(toPayload(opened.value, limits), { target, context, limits, output, ...plain })
  }
  const { envelope } = opened
  const { header, space } = envelope
  const call: EncryptCall = {
    target: upgradeTarget(core, envelope, wish),
    context,
    limits,
    output,
    pad: header.flags & FLAG_PADDED ? envelope.paddedLength : undefined,
    metadata: opened.metadata && copyOf(space.view(header.keyCheckEnd, header.end)),
    stream: envelope.isStream,
  }
  return core.seal(opened.value, call)
}
