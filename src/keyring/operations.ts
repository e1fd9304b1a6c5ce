// A keyring's `open` and `ready`, and the key check on its own.
import { isBytes, readList, readOptions } from '../arguments.js'
import { type Envelope, readKeyId } from '../envelope/format.js'
import { readValue } from '../envelope/payload.js'
import { formOf, notAnEnvelope, readStored, roomFor } from '../envelope/stored.js'
import { EversealError } from '../errors.js'
import { encodeParams } from '../kdf/password-kdfs.js'
import { HIGHEST_LIMITS, type Limits } from '../limits.js'
import { copyOf } from '../platform/bytes.js'
import { allocate } from '../platform/index.js'
import { perform, type Task } from '../task.js'
import { type Core, readDecryptOptions } from './core.js'
import { RootSource } from './data-keys.js'
import type { HeldSecret } from './secrets.js'
import type { Opened } from './types.js'
import { isStale } from './upgrade.js'

export function* open(core: Core, input: unknown, options: unknown): Task<Opened> {
  const result = yield* core.open(input, readDecryptOptions(options, core.policy.limits), readValue)
  if (result.kind === 'legacy') {
    const { value, format, authenticated } = result
    const absent = { suite: undefined, keyId: undefined, metadata: undefined }
    return { value, format, ...absent, authenticated, needsUpgrade: true }
  }
  const { value, envelope, author, metadata } = result
  return {
    value,
    format: 'everseal',
    suite: envelope.suite.id,
    keyId: envelope.header.keyId,
    metadata,
    authenticated: author.pair === undefined,
    // The question is what the keyring would write, which this call's ceilings have no say in.
    needsUpgrade: isStale(core, envelope, author, { limits: HIGHEST_LIMITS }),
  }
}

export function* ready(core: Core, options: unknown): Task<void> {
  core.checkAlive()
  const { limits, resolver } = core.settings
  const given = readOptions(options, ['keyIds', 'envelopes'])
  const keyIds = readList(given.keyIds, 'keyIds').map((id, i) => readKeyId(id, `keyIds[${i}]`))
  const envelopes = readList(given.envelopes, 'envelopes')
    .map((input) => readStored(input, limits))
    .map((stored) => (isBytes(stored) ? copyOf(stored) : stored))
  if (resolver !== undefined && new Set(keyIds).size > resolver.capacity) {
    throw new EversealError('LIMIT_EXCEEDED', 'keyIds has more keys than fit. Raise cache.max.')
  }

  // Where suite 7 loads lazily, this loads it.
  for (const { pair } of core.secrets.all) if (pair) yield* pair.publicKey()
  yield* deriveOwnRoots(core)
  for (const id of keyIds) {
    if (core.secrets.withId(id).length > 0) continue
    if (yield* perform({ sync: () => false, async: async () => resolver?.load(id) })) continue
    throw new EversealError('UNKNOWN_KEY', `Neither "keys" nor resolveKey has the key "${id}".`)
  }
  for (const stored of envelopes) yield* checkKey(core, stored, limits)
}

/** The writer's root, and that of each password with a pinned salt, at the keyring's cost. */
function* deriveOwnRoots(core: Core): Task<void> {
  const { policy, secrets, settings } = core
  if (policy.usual === undefined) return
  const target = policy.target(undefined, undefined, policy.limits)
  yield* core.writerFor(target).obtainKey(0)

  const kdf = target.suite.passwordKdf
  for (const secret of secrets.all) {
    if (kdf === undefined || secret.salt === undefined) continue
    const params = encodeParams(kdf, target.cost, secret.salt)
    const source = new RootSource(secret, target.suite, params, settings.cache)
    const root = yield* source.obtain()
    source.remember(root, 'pin')
    root.fill(0)
  }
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
