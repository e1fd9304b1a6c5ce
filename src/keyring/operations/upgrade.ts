import { isBytes, readOptions } from '../../arguments.js'
import { type Context, readContext, readNewContext } from '../../envelope/context.js'
import { formOf, type Output, readOutput, type Stored } from '../../envelope/stored.js'
import { readLimits } from '../../limits.js'
import { copyOf, equalBytes, utf8 } from '../../platform/bytes.js'
import type { Task } from '../../task.js'
import type { DecryptOptions, TargetOptions } from '../call-options.js'
import type { Core } from '../core.js'
import { openContents, reseal } from './contents.js'
import { isStale, type Wish } from './staleness.js'

export interface UpgradeOptions extends DecryptOptions, TargetOptions {
  /** Binds the result to another context than the one that it is read with. `null` binds none. */
  newContext?: Context | null | undefined
  /** Default: the input's form. */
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

  const [contents, result] = yield* openContents(core, captured, { context, limits })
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
