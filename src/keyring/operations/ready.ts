// ready: derives and loads keys ahead of the calls that need them.
import { isBytes, readList, readOptions } from '../../arguments.js'
import { readKeyId } from '../../envelope/format.js'
import { readStored } from '../../envelope/stored.js'
import { EversealError } from '../../errors.js'
import { encodeParams } from '../../kdf/password-kdfs.js'
import { copyOf } from '../../platform/bytes.js'
import { perform, type Task } from '../../task.js'
import type { Core } from '../core.js'
import { RootSource } from '../keys/root.js'
import { checkKey } from './staleness.js'

/** Names more keys for `keyring.ready` to prepare. */
export interface ReadyOptions {
  /**
   * The ids of keys to fetch through `resolveKey`, so that sync calls can use them. They are kept
   * for `cache.ttlMs`.
   */
  keyIds?: readonly string[] | undefined
  /** Envelopes whose keys are derived now, such as one from each writer that had its own salt. */
  envelopes?: readonly (string | Uint8Array)[] | undefined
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
