// Whether an envelope is what the keyring would write today, and if not, what it should become.
import { isRecord, readOptions } from '../../arguments.js'
import { checkStoredCost, type Envelope, readEnvelope } from '../../envelope/format.js'
import { notAnEnvelope } from '../../envelope/not-an-envelope.js'
import { decodeInto, formOf, readStored, roomFor, type Stored } from '../../envelope/stored.js'
import { EversealError } from '../../errors.js'
import { decodeParams, isWeaker } from '../../kdf/password-kdfs.js'
import { type Limits, readLimits } from '../../limits.js'
import { equalBytes } from '../../platform/bytes.js'
import { allocate } from '../../platform/scratch.js'
import type { WorkingSuite } from '../../suites/suite.js'
import type { Task } from '../../task.js'
import type { Core } from '../core.js'
import type { Policy, Target } from '../keys/policy.js'
import type { HeldSecret } from '../secrets/secret.js'
import { isSameSecret } from '../secrets/secrets.js'

/** A call's own `suite` and `cost`, unchecked, and its limits. */
export interface Wish {
  readonly suite?: unknown
  readonly cost?: unknown
  readonly limits: Limits
}

/** The usual suite if it is randomised, and otherwise the nearest one that is. */
export function randomisedSuite(policy: Policy, preferred?: WorkingSuite): number {
  const fallback = policy.defaultSuite()
  const found = [policy.usual?.suite, preferred, fallback, ...policy.suites.values()].find(
    (suite) => suite?.secret === fallback.secret && !suite.deterministic && policy.accepts(suite),
  )
  return (found ?? fallback).id
}

export function upgradeTarget({ policy }: Core, { suite, header }: Envelope, wish: Wish): Target {
  const wanted = wish.suite === undefined ? suiteKeepingDeterminism(policy, suite) : wish.suite
  const target = policy.target(wanted, wish.cost, wish.limits)
  const kdf = suite.passwordKdf
  if (kdf === undefined || target.suite !== suite) return target
  const { cost } = decodeParams(kdf, header.params)
  return isWeaker(kdf, cost, target.cost) ? target : policy.target(suite.id, cost, wish.limits)
}

/** Losing determinism would break lookups, and gaining it would show equal values. */
function suiteKeepingDeterminism(policy: Policy, suite: WorkingSuite): number | undefined {
  const usual = policy.usual?.suite
  if (usual === undefined || usual.deterministic === suite.deterministic) return undefined
  return suite.deterministic ? suite.id : randomisedSuite(policy, suite)
}

/** `author` is the secret that wrote the envelope. */
export function isStale(core: Core, envelope: Envelope, author: HeldSecret, wish: Wish): boolean {
  const { writer } = core.secrets
  if (writer === undefined) return false
  if (!isSameSecret(author, writer) || envelope.header.keyId !== writer.id) return true
  if (core.policy.usual === undefined && wish.suite === undefined) return false
  if (!core.policy.accepts(envelope.suite)) return true

  const target = upgradeTarget(core, envelope, wish)
  if (target.suite !== envelope.suite) return true
  const kdf = envelope.suite.passwordKdf
  if (kdf === undefined) return false
  const { cost, salt } = decodeParams(kdf, envelope.header.params)
  return isWeaker(kdf, cost, target.cost) || !equalBytes(salt, writer.salt ?? salt)
}

/** Finds the secret that wrote an envelope, and leaves the tag unchecked. */
export function* checkKey(
  core: Core,
  input: unknown,
  limits: Limits,
): Task<{ envelope: Envelope; author: HeldSecret }> {
  const stored = readStored(input, limits)
  const form = formOf(stored)
  if (form === undefined) throw notAnEnvelope(stored)
  // The body is not opened, and so may be of any size.
  const space = allocate(roomFor(stored, form))
  const envelope = core.admit(space, stored, form)
  const { author } = yield* core.finder.find(space, envelope, limits)
  return { envelope, author }
}

export function* needsUpgrade(core: Core, input: unknown, options: unknown): Task<boolean> {
  const given = readOptions(options, ['suite', 'cost', 'limits'])
  const wish = { ...given, limits: readLimits(given.limits, core.policy.limits) }
  const blob = core.readBlob(input, wish.limits)
  const form = isRecord(blob) ? undefined : formOf(blob)
  if (form === undefined) return Boolean(core.claims(blob))

  const space = allocate(roomFor(blob as Stored, form))
  let envelope: Envelope
  try {
    // A suite outside `accept` is simply stale here.
    const length = decodeInto(space, blob as Stored, form)
    envelope = readEnvelope(space.bytes, length, core.policy.suites)
    checkStoredCost(envelope, wish.limits)
  } catch (error) {
    if (core.settings.legacy?.(blob)?.hasTag) return true
    throw error
  }
  const { writer } = core.secrets
  if (writer === undefined) return false
  if (envelope.suite.secret !== writer.kind || isStale(core, envelope, writer, wish)) return true

  // The header is the writer's. Without an id, or with one that two keys share, it could be another's too.
  const rivals = core.secrets.candidates(envelope).filter((one) => !isSameSecret(one, writer))
  if ((envelope.header.keyId !== undefined && writer.pair) || rivals.length === 0) return false
  try {
    return !isSameSecret((yield* core.finder.find(space, envelope, wish.limits)).author, writer)
  } catch (error) {
    // No private key opens it. A writer that has only a public key may well have written it.
    if (error instanceof EversealError && error.code === 'WRONG_KEY')
      return writer.pair?.isPrivate !== false
    throw error
  }
}
