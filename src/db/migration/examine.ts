// What one row holds, and which of the keyring's secrets it needs.
import type { Envelope } from '../../envelope/envelope.js'
import { inspect, isEnvelope } from '../../envelope/inspect.js'
import { readValue } from '../../envelope/payload.js'
import { decodeStored, formOf, type Stored } from '../../envelope/text-form.js'
import type { KeyringCore } from '../../keyring/core.js'
import type { HeldSecret } from '../../keyring/secret.js'
import { isStale } from '../../keyring/staleness.js'
import { HIGHEST_LIMITS } from '../../limits.js'
import type { Task } from '../../task.js'
import type { Row } from '../store/rows.js'
import type { Binding } from './binding.js'
import { asProblem, NOT_STORED_DATA, type Problem } from './failures.js'
import type { CheckIndex, IndexCheck } from './index-column.js'
import { suspicionOf } from './suspicion.js'

export interface Finding {
  readonly format: string
  readonly suite?: number | undefined
  readonly keyId?: string | undefined
  readonly secret?: HeldSecret
  readonly isStale?: boolean
  readonly index?: IndexCheck | undefined
  readonly problem?: Problem | undefined
}

function ofEnvelope(core: KeyringCore, envelope: Envelope, secret: HeldSecret): Finding {
  const { suite, keyId } = envelope
  return {
    format: 'everseal',
    suite: suite.id,
    keyId,
    secret,
    isStale: isStale(core, envelope, secret, { limits: HIGHEST_LIMITS }),
  }
}

function ofUnreadable(value: Stored, problem: Problem): Finding {
  try {
    const { suite, keyId } = inspect(value)
    return { format: 'everseal', suite, keyId, problem }
  } catch {
    return { format: 'unknown', problem }
  }
}

export function* examine(
  core: KeyringCore,
  binding: Binding | undefined,
  checkIndex: CheckIndex | undefined,
  row: Row,
): Task<Finding> {
  const { key } = row
  const [value, token] = row.cells
  if (value == null) return { format: 'unknown', problem: NOT_STORED_DATA }
  const { limits } = core.policy
  try {
    const form = formOf(value)
    if (binding === undefined && form !== undefined && isEnvelope(value)) {
      const envelope = core.policy.admit(decodeStored(value, form))
      return ofEnvelope(core, envelope, (yield* core.finder.find(envelope, limits)).secret)
    }
    const opened = yield* core.open(
      value,
      { context: binding?.contextOf(key) ?? [], limits },
      readValue,
    )
    const found: Finding =
      'envelope' in opened
        ? ofEnvelope(core, opened.envelope, opened.secret)
        : { format: opened.format, isStale: true, problem: suspicionOf(opened) }
    const index = checkIndex?.(opened.value, token)
    return { ...found, index, problem: found.problem ?? index?.problem }
  } catch (error) {
    core.checkAlive()
    return ofUnreadable(value, asProblem(error))
  }
}
