// Whether an envelope is what the keyring would write today, and if not, what it should become.

import { isRecord, readOptions } from '../arguments.js'
import { Envelope } from '../envelope/envelope.js'
import { decodeStored, formOf, type Stored } from '../envelope/text-form.js'
import { EversealError } from '../errors.js'
import { decodeParams, isWeaker } from '../kdf/cost.js'
import { type Limits, readLimits } from '../limits.js'
import { equalBytes } from '../platform/bytes.js'
import type { Task } from '../task.js'
import type { KeyringCore } from './core.js'
import { collectClaims } from './legacy.js'
import type { Target } from './policy.js'
import { type HeldSecret, isSameSecret } from './secret.js'

/** A call's own `suite` and `cost`, unchecked, and its limits. */
export interface Wish {
  readonly suite?: unknown
  readonly cost?: unknown
  readonly limits: Limits
}

export function upgradeTarget(core: KeyringCore, envelope: Envelope, wish: Wish): Target {
  const suite = wish.suite === undefined ? suiteKeepingDeterminism(core, envelope) : wish.suite
  const target = core.policy.target(suite, wish.cost, wish.limits)
  const kdf = envelope.suite.passwordKdf
  if (kdf === undefined || target.suite !== envelope.suite) return target
  const { cost } = decodeParams(kdf, envelope.params)
  return isWeaker(kdf, cost, target.cost)
    ? target
    : core.policy.target(target.suite.id, cost, wish.limits)
}

/** Losing determinism would break lookups, and gaining it would show equal values. */
function suiteKeepingDeterminism({ policy }: KeyringCore, { suite }: Envelope): number | undefined {
  const usual = policy.usual?.suite
  if (usual === undefined || usual.deterministic === suite.deterministic) return undefined
  return suite.deterministic ? suite.id : policy.randomisedSuite(suite)
}

/** `author` is the secret that wrote the envelope. */
export function isStale(
  core: KeyringCore,
  envelope: Envelope,
  author: HeldSecret,
  wish: Wish,
): boolean {
  const [writer] = core.secrets
  if (writer === undefined) return false
  if (!isSameSecret(author, writer) || envelope.keyId !== writer.id) return true
  if (core.policy.usual === undefined && wish.suite === undefined) return false
  if (!core.policy.accepts(envelope.suite)) return true

  const target = upgradeTarget(core, envelope, wish)
  if (target.suite !== envelope.suite) return true
  const kdf = envelope.suite.passwordKdf
  if (kdf === undefined) return false
  const { cost, salt } = decodeParams(kdf, envelope.params)
  return isWeaker(kdf, cost, target.cost) || !equalBytes(salt, writer.salt ?? salt)
}

export function* needsUpgrade(core: KeyringCore, input: unknown, options: unknown): Task<boolean> {
  core.checkAlive()
  const given = readOptions(options, ['suite', 'cost', 'limits'])
  const wish = { ...given, limits: readLimits(given.limits, core.policy.limits) }
  const blob = core.readBlob(input, wish.limits)
  const form = isRecord(blob) ? undefined : formOf(blob)
  if (form === undefined) {
    core.requireClaims(blob)
    return true
  }

  let envelope: Envelope
  try {
    // A suite outside `accept` is simply stale here.
    envelope = new Envelope(decodeStored(blob as Stored, form), core.policy.suites)
    envelope.checkCost(wish.limits)
  } catch (error) {
    const claims = collectClaims(core.legacy, blob)
    if (claims.some(({ claim }) => claim.proof === 'authenticated')) return true
    throw error
  }
  const [writer] = core.secrets
  if (writer === undefined) return false
  if (envelope.suite.secret !== writer.kind || isStale(core, envelope, writer, wish)) return true

  // The header is the writer's. Without an id, though, it could be another secret's too.
  if (
    envelope.keyId !== undefined ||
    core.finder.candidates(envelope).every((one) => isSameSecret(one, writer))
  )
    return false
  try {
    const { secret } = yield* core.finder.find(envelope, wish.limits)
    return !isSameSecret(secret, writer)
  } catch (error) {
    // No private key opens it. A writer that has only a public key may well have written it.
    if (error instanceof EversealError && error.code === 'WRONG_KEY')
      return writer.pair?.isPrivate !== false
    throw error
  }
}
